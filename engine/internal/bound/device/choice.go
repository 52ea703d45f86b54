package device

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Choice says which device a run uses. It travels in the run's context. Without one, the run uses only the cores.
type Choice struct {
	device atomic.Pointer[Device]
	begin  func()      // starts to open the device, unless that has been done
	fail   func(error) // ends the run; nil unless the device is required

	mu   sync.Mutex
	lost work.Amount // by waiting for the device in sweeps, since that last paid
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

// Open returns the device, or nil if it is not open or has failed.
func (c *Choice) Open() *Device {
	if c == nil {
		return nil
	}
	return c.device.Load()
}

// Fail notes a fault of the device. That ends a run which requires it, and any other goes on without it.
func (c *Choice) Fail(err error) {
	if c.device.Store(nil); c.fail != nil {
		c.fail(err)
	}
}

// OrCores returns what is to bound that many goals of a sweep: the twin of a bounder on the run's device, or else that
// bounder itself.
func OrCores[T cpu.Float](ctx context.Context, cores *crown.NodeBounder[T], goals int) bound.SweepBounder[T] {
	c := Of(ctx)
	host, single := any(cores).(*crown.NodeBounder[float32])
	if c == nil || !single || !c.Required() && !c.pays(ctx, host, goals) {
		return cores
	}
	twin := c.NewBounder(host)
	if twin == nil {
		return cores
	}
	twin.instead = !c.Required()
	return any(twin).(bound.SweepBounder[T])
}

// mostLost is the share of a task's work that it may lose by trying a device that is slower than the cores.
const mostLost = 0.05

// pays reports whether a device that is offered should take some goals of a sweep. They must be enough to make up for
// its latency, and it must not have lost much against the cores.
func (c *Choice) pays(ctx context.Context, host *crown.NodeBounder[float32], goals int) bool {
	t, task := tuning.Of(ctx), work.Of(ctx)
	cores := work.Amount(task.Cores())
	if task.Spent() < t.DeviceAfter*cores || !c.Ready() {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	size := work.Amount(goals * host.Bounds.View[:host.Top+1].Work() / crown.Lanes)
	return size >= t.DeviceSweep*cores && c.lost <= task.Spent().Scaled(mostLost)
}

// compare notes how long a batch of a sweep took, and what work it would have been for the cores. They could all have
// worked meanwhile, but several batches wait at a time.
func (c *Choice) compare(ctx context.Context, took time.Duration, onCores work.Amount) {
	cores := work.Of(ctx).Cores()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lost = max(0, c.lost+work.Second.Scaled(took.Seconds()*float64(cores)/float64(min(cores, queues)))-onCores)
}

// Offer returns a context whose run may use the first device of some kind. Nothing is loaded before a call of Ready.
// If there is no such device, or it fails, the run goes on without it.
func Offer(ctx context.Context, kind opencl.Kind) context.Context {
	c := &Choice{}
	c.begin = sync.OnceFunc(func() {
		go func() {
			if kind == opencl.GPU && !opencl.MayHaveGPU() {
				return
			}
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
