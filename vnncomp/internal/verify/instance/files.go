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
// Unless ports has shapes, those of the declaration give symbolic dimensions their lengths.
func (files modelFiles) load(ctx context.Context, path string, declared vnnlib.Network, ports onnx.Ports) (*network.Network, error) {
	ports.Hidden = hiddenNodes(declared)
	net, err := files.start(ctx, path, ports).wait()
	if err == nil && len(declared.Inputs) > len(net.Inputs()) {
		ports.Initialized = true
		net, err = files.start(ctx, path, ports).wait()
	}
	if err != nil || len(ports.Shapes) > 0 {
		return net, err
	}
	if ports.Shapes = longerShapes(declared.Inputs, net.Inputs()); ports.Shapes == nil {
		return net, nil
	}
	if shaped, err := files.start(ctx, path, ports).wait(); err == nil || ctx.Err() != nil {
		return shaped, err
	}
	return net, nil // the lengths are fixed, and match says how they differ
}

// longerShapes lists the declared shapes that may give lengths to the symbolic dimensions of some inputs, which
// have counted as 1.
func longerShapes(declared []vnnlib.Tensor, inputs []network.Tensor) (shapes map[string][]int) {
	for i, t := range declared[:min(len(declared), len(inputs))] {
		if in := inputs[i]; t.Len() > in.Len() && len(t.Shape) == len(in.Shape) {
			if shapes == nil {
				shapes = map[string][]int{}
			}
			shapes[in.Name] = t.Shape
		}
	}
	return shapes
}

func hiddenNodes(declared vnnlib.Network) (names []string) {
	for _, t := range declared.Hidden {
		names = append(names, t.Node)
	}
	return names
}

func (files modelFiles) start(ctx context.Context, path string, ports onnx.Ports) *loading {
	key := fmt.Sprintf("%q %q %t %v", filepath.Clean(path), ports.Hidden, ports.Initialized, ports.Shapes)
	if files[key] == nil {
		l := &loading{done: make(chan struct{})}
		files[key] = l
		go func() {
			defer close(l.done)
			l.net, l.err = loadModel(ctx, path, ports)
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
