// Package onnxruntime runs ONNX models in onnxruntime, whose C library is loaded at run time.
//
// Near a threshold, only the runtime that the competition uses can say what that runtime computes.
// So a session has the settings of the competition's scorer: the CPU provider, one thread, and
// otherwise the defaults. Nothing is loaded before the first run.
package onnxruntime

import (
	"errors"
	"fmt"
	"sync"

	"deepmip/engine/network"
)

// Model is an ONNX file, gzipped or not, and the tensors to feed and to read.
type Model struct {
	Path            string
	Inputs, Outputs []network.Tensor
	// Hidden names those of the outputs that the file does not list as such.
	Hidden []string
	// Session, if set, is shared with other runtimes of the same model, so that only the first opens it.
	Session *Session
}

// Session is a place for a model that the library has loaded.
type Session struct {
	// Holds reports whether the file at a path is the model that the session is for. The library reads that file only
	// at the first run, by when it may have changed.
	Holds func(path string) bool

	mu     sync.Mutex
	opened session
	err    error
}

func (m Model) open() (session, error) {
	s := m.Session
	if s == nil {
		return openSession(m)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.opened == nil && s.err == nil {
		opened, err := openSession(m)
		if !s.Holds(m.Path) {
			return nil, errors.New("the file has changed since it was read")
		}
		s.opened, s.err = opened, err
	}
	return s.opened, s.err
}

// Runtime runs some models side by side. It is safe for concurrent use.
type Runtime struct {
	models   []Model
	sessions func() ([]session, error)
}

// session maps a model's input vector to its output vector.
type session interface {
	run(inputs []float64) (outputs []float64, err error)
}

// New prepares to run the models, and opens no file.
func New(models ...Model) *Runtime {
	return &Runtime{models, sync.OnceValues(func() ([]session, error) { return openSessions(models) })}
}

func openSessions(models []Model) ([]session, error) {
	if err := Available(); err != nil {
		return nil, err
	}
	sessions := make([]session, len(models))
	for i, m := range models {
		s, err := m.open()
		if err != nil {
			return nil, unavailable{fmt.Errorf("onnxruntime cannot load %s: %w", m.Path, err)}
		}
		sessions[i] = s
	}
	return sessions, nil
}

// Run casts the joined inputs of the models to their types, and returns their joined outputs.
// An error matches errors.ErrUnsupported if the library is absent or cannot load a model. Any other
// error is about these inputs.
func (r *Runtime) Run(inputs []float64) (outputs []float64, err error) {
	sessions, err := r.sessions()
	if err != nil {
		return nil, err
	}
	want := 0
	for _, m := range r.models {
		want += length(m.Inputs)
	}
	if len(inputs) != want {
		return nil, fmt.Errorf("the models have %d inputs, not %d", want, len(inputs))
	}
	for i, s := range sessions {
		n := length(r.models[i].Inputs)
		values, err := s.run(inputs[:n])
		if err != nil {
			return nil, fmt.Errorf("onnxruntime: %w", err)
		}
		inputs = inputs[n:]
		outputs = append(outputs, values...)
	}
	return outputs, nil
}

// Available loads the library, once, and says why if it cannot. It takes the file or directory that
// DEEPMIP_ONNXRUNTIME names, and none if that is "none". If it is not set, it takes the library that pip
// installed with the program. Failing that, it looks for the scorer's version beside the program and then
// in the system's directories, but never in the working directory.
func Available() error {
	if err := openLibrary(); err != nil {
		return unavailable{err}
	}
	return nil
}

// unavailable is the reason why no input can be run.
type unavailable struct{ error }

// Is makes the error match errors.ErrUnsupported.
func (unavailable) Is(target error) bool { return target == errors.ErrUnsupported }

func length(tensors []network.Tensor) int {
	n := 0
	for _, t := range tensors {
		n += t.Len()
	}
	return n
}
