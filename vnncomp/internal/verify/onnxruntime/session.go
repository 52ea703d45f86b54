//go:build !nohighs && (linux || darwin) && (amd64 || arm64)

package onnxruntime

import (
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"unsafe"

	"deepmip/engine/network"
)

// nativeSession is a model loaded in the library, which lets several runs share it.
type nativeSession struct {
	lib    *library
	handle handle
	model  Model

	inputTypes []elementType
	// The library takes a name only once, though a hidden tensor may be an output too.
	fetched                 []string
	inputNames, outputNames []*byte
}

func openSession(m Model) (session, error) {
	lib, err := loaded()
	if err != nil {
		return nil, err
	}
	s := &nativeSession{lib: lib, model: m}
	if err := s.create(); err != nil {
		return nil, err
	}
	runtime.AddCleanup(s, lib.releaseSession, s.handle)
	if err := s.describeInputs(); err != nil {
		return nil, err
	}
	for _, t := range m.Outputs {
		if !slices.Contains(s.fetched, t.Name) {
			s.fetched = append(s.fetched, t.Name)
			s.outputNames = append(s.outputNames, cString(t.Name))
		}
	}
	return s, nil
}

func cString(text string) *byte { return &append([]byte(text), 0)[0] }

func (s *nativeSession) create() error {
	lib := s.lib
	path, contents, err := source(s.model)
	if err != nil {
		return err
	}
	var options handle
	if err := lib.check(lib.createOptions(&options)); err != nil {
		return err
	}
	defer lib.releaseOptions(options)
	if err := lib.check(lib.setSeverity(options, fatalOnly), lib.setThreads(options, 1)); err != nil {
		return err
	}
	if contents == nil {
		return lib.check(lib.sessionFromFile(lib.env, path, options, &s.handle))
	}
	const externalData = "session.model_external_initializers_file_folder_path"
	if err := lib.check(lib.setConfig(options, externalData, filepath.Dir(path))); err != nil {
		return err
	}
	return lib.check(lib.sessionFromBytes(lib.env, contents, len(contents), options, &s.handle))
}

// describeInputs asks for the exact type of each input, which may be one that has an initializer.
func (s *nativeSession) describeInputs() error {
	defer runtime.KeepAlive(s)
	types := map[string]elementType{}
	for _, list := range []portList{s.lib.inputs, s.lib.initializers} {
		var count int
		if err := s.lib.check(list.count(s.handle, &count)); err != nil {
			return err
		}
		for i := range count {
			name, element, err := s.lib.port(s.handle, list, i)
			if err != nil {
				return err
			}
			types[name] = element
		}
	}
	for _, t := range s.model.Inputs {
		if codecFor(types[t.Name]) == nil {
			return fmt.Errorf("it takes no input %q of numbers", t.Name)
		}
		s.inputTypes = append(s.inputTypes, types[t.Name])
		s.inputNames = append(s.inputNames, cString(t.Name))
	}
	return nil
}

func (s *nativeSession) run(inputs []float64) (outputs []float64, err error) {
	defer runtime.KeepAlive(s)
	fed := make([]handle, len(s.inputNames))
	defer s.release(fed)
	for i, t := range s.model.Inputs {
		if err := s.write(&fed[i], t, s.inputTypes[i], inputs[:t.Len()]); err != nil {
			return nil, err
		}
		inputs = inputs[t.Len():]
	}
	results := make([]handle, len(s.outputNames))
	defer s.release(results)
	err = s.lib.check(s.lib.run(s.handle, 0, s.inputNames, fed, len(fed), s.outputNames, len(results), results))
	if err != nil {
		return nil, err
	}
	for _, t := range s.model.Outputs {
		values, err := s.read(results[slices.Index(s.fetched, t.Name)], t.Len())
		if err != nil {
			return nil, fmt.Errorf("output %q: %w", t.Name, err)
		}
		outputs = append(outputs, values...)
	}
	return outputs, nil
}

func (s *nativeSession) release(values []handle) {
	for _, value := range values {
		if value != 0 {
			s.lib.releaseValue(value)
		}
	}
}

// write creates a tensor in the library's memory, and fills it.
func (s *nativeSession) write(value *handle, t network.Tensor, element elementType, values []float64) error {
	lib := s.lib
	shape := make([]int64, len(t.Shape))
	for i, size := range t.Shape {
		shape[i] = int64(size)
	}
	if err := lib.check(lib.createTensor(lib.allocator, shape, len(shape), element, value)); err != nil {
		return err
	}
	var data unsafe.Pointer
	if err := lib.check(lib.tensorData(*value, &data)); err != nil {
		return err
	}
	codecFor(element).write(data, values)
	return nil
}

// read copies a tensor that should have n elements.
func (s *nativeSession) read(value handle, n int) ([]float64, error) {
	lib := s.lib
	var info handle
	if err := lib.check(lib.valueInfo(value, &info)); err != nil {
		return nil, unavailable{fmt.Errorf("it is not a tensor: %w", err)} // such as the maps of a ZipMap
	}
	defer lib.releaseInfo(info)
	var (
		element elementType
		count   int
		data    unsafe.Pointer
	)
	err := lib.check(lib.elementType(info, &element), lib.elementCount(info, &count), lib.tensorData(value, &data))
	switch {
	case err != nil:
		return nil, err
	case codecFor(element) == nil:
		return nil, fmt.Errorf("its element type, %d, is not a type of numbers", element)
	case count != n:
		return nil, fmt.Errorf("it has %d elements, not %d", count, n)
	}
	return codecFor(element).read(data, n), nil
}
