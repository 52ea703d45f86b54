package device

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/backend/opencl"
)

// Choice says which device a run uses. It travels in the run's context. Without one, the run uses only the cores.
type Choice struct {
	device atomic.Pointer[Device]
	begin  func()      // starts to open the device, unless that has been done
	fail   func(error) // ends the run; nil unless the device is required
}

type choiceKey struct{}

// Of returns the choice of a context, or nil.
func Of(ctx context.Context) *Choice {
	c, _ := ctx.Value(choiceKey{}).(*Choice)
	return c
}

// Required reports whether every search that the device supports must run on it.
func (c *Choice) Required() bool { return c != nil && c.fail != nil }

// Ready reports whether the device is open. The first call starts to open it in the background.
func (c *Choice) Ready() bool {
	c.begin()
	return c.device.Load() != nil
}

// Offer returns a context whose run may use the first device of some kind. Nothing is loaded before a call of Ready.
// If there is no such device, or it fails, the run goes on without it.
func Offer(ctx context.Context, kind opencl.Kind) context.Context {
	c := &Choice{}
	c.begin = sync.OnceFunc(func() {
		go func() {
			devices, _ := opencl.List()
			if i := firstOf(devices, kind); i >= 0 {
				d, _ := open(devices[i])
				c.device.Store(d)
			}
		}()
	})
	return context.WithValue(ctx, choiceKey{}, c)
}

func firstOf(devices []opencl.Info, kind opencl.Kind) int {
	return slices.IndexFunc(devices, func(d opencl.Info) bool { return d.Kind == kind })
}

// Best stands for the first GPU, or the first device if there is no GPU.
const Best = -1

// fault is an error that has ended a run.
type fault struct{ error }

// Require opens the device with some number in opencl.List, and calls run with a context in which it is required.
// A fault of the device ends that context, and is returned. If the context ends before the device is open, run is
// called all the same, so that it can say that the time is up.
func Require(ctx context.Context, number int, run func(context.Context)) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	c := &Choice{begin: func() {}, fail: func(err error) { cancel(fault{err}) }}
	done := make(chan error, 1)
	go func() {
		d, err := Open(number)
		c.device.Store(d)
		done <- err
	}()
	select {
	case err := <-done:
		if err != nil {
			return err
		}
	case <-ctx.Done():
	}
	run(context.WithValue(ctx, choiceKey{}, c))
	if f, failed := errors.AsType[fault](context.Cause(ctx)); failed {
		return f.error
	}
	return nil
}

// Open opens the device with some number in opencl.List. That leaves its kernels in the cache.
func Open(number int) (*Device, error) {
	devices, err := opencl.List()
	switch {
	case err != nil:
		return nil, err
	case number == Best:
		number = max(firstOf(devices, opencl.GPU), 0)
	case number >= len(devices):
		return nil, fmt.Errorf("there is no OpenCL device %d: the last has the number %d", number, len(devices)-1)
	}
	return open(devices[number])
}
