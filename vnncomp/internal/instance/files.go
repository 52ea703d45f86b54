package instance

import (
	"context"
	"fmt"
	"path/filepath"

	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnnlib"
)

// modelFiles loads each model once, in the background.
type modelFiles map[string]*loading

type loading struct {
	done chan struct{}
	net  *network.Network
	err  error
}

// load returns the model of a declared network. The standard has a query declare the inputs that
// have an initializer too, while published queries leave them out. Their number tells which is meant.
func (files modelFiles) load(ctx context.Context, path string, declared vnnlib.Network, ports onnx.Ports) (*network.Network, error) {
	ports.Hidden = hiddenNodes(declared)
	net, err := files.start(ctx, path, ports).wait()
	if err != nil || len(declared.Inputs) <= len(net.Inputs()) {
		return net, err
	}
	ports.Initialized = true
	return files.start(ctx, path, ports).wait()
}

func hiddenNodes(declared vnnlib.Network) (names []string) {
	for _, t := range declared.Hidden {
		names = append(names, t.Node)
	}
	return names
}

func (files modelFiles) start(ctx context.Context, path string, ports onnx.Ports) *loading {
	key := fmt.Sprintf("%q %q %t", filepath.Clean(path), ports.Hidden, ports.Initialized)
	if files[key] == nil {
		l := &loading{done: make(chan struct{})}
		files[key] = l
		go func() {
			defer close(l.done)
			l.net, l.err = onnx.LoadPorts(ctx, path, ports)
		}()
	}
	return files[key]
}

func (files modelFiles) waitAll() {
	for _, l := range files {
		<-l.done
	}
}

func (l *loading) wait() (*network.Network, error) {
	<-l.done
	return l.net, l.err
}
