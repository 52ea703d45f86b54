package device

import (
	"context"
	"errors"
	"time"
	"unsafe"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/work"
)

// client is what has a device run its batches.
type client struct {
	choice *Choice
	device *Device
}

// Failed reports whether the device has had a fault.
func (c client) Failed() bool { return c.choice.Open() == nil }

// Workers is one for each queue.
func (c client) Workers(ctx context.Context) int { return min(work.Of(ctx).Cores(), queues) }

// job is one batch.
type job struct {
	network                   *network
	sent                      image
	scratchWords, resultWords int
	// launch runs the kernels, and reads the results unless the context has ended.
	launch func(*queue)
	// onHost is the work of writing and reading the batch, and onCores what its kernels would be for the cores.
	onHost, onCores work.Amount
	// insteadOf is 0, unless the cores wait for the job, and could have done it with that much work.
	insteadOf work.Amount
}

// passWork is what a pass through the network would be for the cores, with the calls for each layer.
func (n *network) passWork() int {
	const layerWork = 300
	return n.work + layerWork*len(n.layers)
}

// run has the device do a job, and reports whether there are results. If not, the device may still use the job's memory.
func (c client) run(ctx context.Context, j job) bool {
	if c.Failed() {
		return false
	}
	waiting := ctx
	if j.insteadOf > 0 { // a device that hangs must not hold the cores up
		var cancel context.CancelFunc
		waiting, cancel = context.WithTimeout(ctx, longestLatency+time.Duration(j.onCores/work.Millisecond)*time.Millisecond)
		defer cancel()
	}
	err, began := errors.New("the network is too large for a device"), time.Now()
	if j.network.addressable(max(len(j.sent), j.resultWords)) {
		err = c.device.submit(waiting, func(q *queue) {
			q.send(j.network, j.sent, j.scratchWords, j.resultWords)
			j.launch(q)
		})
	}
	if err != nil {
		if ctx.Err() == nil {
			c.choice.Fail(err)
		}
		return false
	}
	took := time.Since(began)
	c.device.charge(ctx, j.onCores, took)
	work.Of(ctx).Add(j.onHost)
	if j.insteadOf > 0 {
		c.choice.compare(ctx, took, j.insteadOf)
	}
	return true
}

// longestLatency is more than a sound device takes to start a batch, even if it is shared.
var longestLatency = 5 * time.Second

// charge counts a batch as work. Devices differ a hundredfold in speed, so it is what the core that waited could have
// done in that time. An implementation on the CPU is charged as the cores would be, which keeps tests repeatable.
func (d *Device) charge(ctx context.Context, onCores work.Amount, took time.Duration) {
	d.Work.Add(int64(onCores))
	if d.Kind != opencl.CPU {
		onCores = work.Second.Scaled(took.Seconds())
	}
	work.Of(ctx).Add(onCores)
}

// widthFor is how many items a batch takes, in whole steps, given the memory and the multiplications of each. It is 0 if
// not even one step fits a quarter of the memory. On a GPU a batch takes some tens of milliseconds at most, unless one
// step takes longer.
func (d *Device) widthFor(step, words, multiplications int) int {
	const most, ofUnit = 4096, 1 << 30
	fit := int(min(d.Memory/4/queues, d.LargestBuffer, 4<<30) / 4 / int64(words))
	wanted := max(min(d.Units*laneStep, most, int(int64(d.Units)*ofUnit/int64(multiplications))), step)
	if d.Kind == opencl.CPU {
		wanted = step
	}
	return min(wanted, fit) / step * step
}

// itemsAt is the memory of that many items, from some word on.
func itemsAt[E any](words []uint32, at, count int32) []E {
	words = words[at:][:int(count)*sizeOf[E]()]
	return unsafe.Slice((*E)(unsafe.Pointer(unsafe.SliceData(words))), count)
}
