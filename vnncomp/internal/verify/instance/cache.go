package instance

import (
	"context"
	"fmt"
	"hash/maphash"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/verify/onnxruntime"
)

// Cache keeps loaded models, with their onnxruntime sessions, from one command to the next. It knows a model by
// the contents of its files. Their sizes and times would not do: a training loop may rewrite a file within one
// tick of the file system's clock. The zero value is ready for use.
type Cache struct {
	mu      sync.Mutex
	models  []*cachedModel // the latest used comes last
	command int            // counts the calls of Begin
}

// Besides the models of the running command, a cache keeps so many others, with files of so many bytes in all.
const spareModels, spareBytes = 16, 64 << 20

type cachedModel struct {
	ports    string
	file     digest
	external []string // the names of the files that hold its external data
	data     digest   // of those
	command  int      // the latest that used it
	net      *network.Network
	session  onnxruntime.Session
}

type cacheKey struct{}

// Begin returns the context of the next command, in which Load uses the cache.
func (c *Cache) Begin(ctx context.Context) context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.command++
	return context.WithValue(ctx, cacheKey{}, c)
}

// loadModel is onnx.LoadPorts, through the context's cache if it has one.
func loadModel(ctx context.Context, path string, ports onnx.Ports) (*network.Network, error) {
	c, cached := ctx.Value(cacheKey{}).(*Cache)
	if !cached {
		return onnx.LoadPorts(ctx, path, ports)
	}
	folder, name := locate(path)
	m := &cachedModel{ports: fmt.Sprintf("%#v", ports), file: digestOf(folder, name)}
	if net := c.find(m, folder); net != nil {
		return net, nil
	}
	if !m.file.valid { // it may be a pipe, which can be read only once
		return onnx.LoadPorts(ctx, path, ports)
	}
	var err error
	if m.external, err = onnx.ExternalFiles(ctx, path); err != nil {
		return nil, err
	}
	m.data = digestOf(folder, m.external...)
	m.session.Holds = func(path string) bool {
		folder, name := locate(path)
		return m.file == digestOf(folder, name)
	}
	if m.net, err = onnx.LoadPorts(ctx, path, ports); err != nil {
		return nil, err
	}
	if m.data.valid && m.file == digestOf(folder, name) && m.data == digestOf(folder, m.external...) { // nothing changed meanwhile
		c.mu.Lock()
		defer c.mu.Unlock()
		m.command, c.models = c.command, append(c.models, m)
	}
	return m.net, nil
}

// locate finds a model's file. If there is none, its digest will not be valid.
func locate(path string) (folder, name string) {
	located, _ := suite.Locate(path)
	return filepath.Split(located)
}

// find returns the network that was loaded with the same ports from the same files, or nil. Either way it drops
// the models that there is no room for.
func (c *Cache) find(wanted *cachedModel, folder string) (net *network.Network) {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.IndexFunc(c.models, func(m *cachedModel) bool {
		return m.ports == wanted.ports && m.file == wanted.file && m.data == digestOf(folder, m.external...)
	})
	if i >= 0 {
		m := c.models[i]
		m.command, net = c.command, m.net
		c.models = append(slices.Delete(c.models, i, i+1), m)
	}
	count, bytes := 0, int64(0)
	for i, m := range slices.Backward(c.models) {
		if m.command == c.command {
			continue
		}
		count, bytes = count+1, bytes+m.file.size+m.data.size
		if count > spareModels || bytes > spareBytes {
			c.models = slices.Delete(c.models, 0, i+1)
			break
		}
	}
	return net
}

// sessionOf returns the session that the context's cache keeps for a network, or nil. It keeps none for a model with
// external data: the library maps those files into memory, so the session would follow their later changes.
func sessionOf(ctx context.Context, net *network.Network) *onnxruntime.Session {
	c, cached := ctx.Value(cacheKey{}).(*Cache)
	if !cached {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.models, func(m *cachedModel) bool { return m.net == net }); i >= 0 && len(c.models[i].external) == 0 {
		return &c.models[i].session
	}
	return nil
}

// digest stands for the contents of some files. It is not valid unless all of them are regular and could be read.
type digest struct {
	valid bool
	size  int64
	sum   uint64
}

// digestSeed differs in every process, so no two files can be made to collide on purpose.
var digestSeed = maphash.MakeSeed()

// digestOf reads files of a folder, which is empty or ends with a separator.
func digestOf(folder string, names ...string) digest {
	d := digest{valid: true}
	var hash maphash.Hash
	hash.SetSeed(digestSeed)
	for _, name := range names {
		size, ok := hashFile(&hash, folder+name) // Join would take link/../name for another file
		if !ok {
			return digest{}
		}
		maphash.WriteComparable(&hash, size)
		d.size += size
	}
	d.sum = hash.Sum64()
	return d
}

func hashFile(hash *maphash.Hash, path string) (size int64, ok bool) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return 0, false
	}
	file, err := os.Open(path)
	if err != nil {
		return 0, false
	}
	defer file.Close()
	size, err = file.WriteTo(hash)
	return size, err == nil
}
