// Package device is β-CROWN on an OpenCL device: a bound.SweepBounder in float32.
//
// The mathematics is that of package crown, and the elementwise kernels are generated from the same source. A lane
// is a node here too, but there are thousands. A batch costs two transfers: the nodes go to the device, and their
// bounds, warm starts and candidates come back. All the passes and gradient steps in between need no word from the host.
//
//   - device, queue and selftest open a device, and choice says which one a run uses, and for what.
//   - network, neuron, product and anchor lay a view out for the kernels, and allowance extends the allowance for rounding to them.
//   - node and pass are the bounder, batch has what it sends and gets back, and launch is the sequence of kernels.
//   - box bounds the boxes of a search on inputs, and attack takes the steps of PGD. client runs their batches.
//   - The files *.cl are the kernels.
package device

import (
	"context"
	_ "embed"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/backend/opencl"
)

var (
	//go:embed generated.cl
	generatedSource string
	//go:embed memory.cl
	memorySource string
	//go:embed product.cl
	productSource string
	//go:embed backward.cl
	backwardSource string
	//go:embed optimize.cl
	optimizeSource string
	//go:embed nodes.cl
	nodesSource string
	//go:embed boxes.cl
	boxesSource string
	//go:embed box_passes.cl
	boxPassesSource string
	//go:embed attack.cl
	attackSource string
)

const (
	tileRows  = 16               // that a work-group of a product computes
	chunkRows = 32               // whose terms one work-item adds up; a layer is padded to whole chunks
	laneStep  = 4 * opencl.Group // the lanes of a work-group of a product
)

func source() string {
	sizes := fmt.Sprintf("#define GROUP %d\n#define TILE %d\n#define CHUNK %d\n#define MOST_AXES %d\n", opencl.Group, tileRows, chunkRows, mostAxes)
	return strings.Join([]string{
		sizes, generatedSource, memorySource, productSource, backwardSource, optimizeSource, nodesSource,
		boxesSource, boxPassesSource, attackSource,
	}, "\n")
}

// queues is how many batches a device has at a time. With two, the host prepares one while the other runs.
const queues = 2

// Device is an OpenCL device with the kernels compiled for it. All the runs of a process share it.
type Device struct {
	opencl.Info
	program *opencl.Program
	idle    chan *queue
	// Batches, Launches and Transfers count what the process has asked of the device. Work is what that was charged as.
	Batches, Launches, Transfers, Work atomic.Int64
}

// opened has a function for each device that has been asked for, which opens it once.
var opened sync.Map

// open opens a device, compiles the kernels and tests them, unless that has been done.
func open(info opencl.Info) (*Device, error) {
	once, _ := opened.LoadOrStore(info, sync.OnceValues(func() (*Device, error) {
		d, err := compile(info)
		if err != nil {
			return nil, err
		}
		return d, d.selfTest()
	}))
	d, err := once.(func() (*Device, error))()
	if err != nil {
		return nil, fmt.Errorf("device %s: %w", info.Name, err)
	}
	return d, nil
}

func compile(info opencl.Info) (*Device, error) {
	cl, err := opencl.Open(info)
	if err != nil {
		return nil, err
	}
	d := &Device{Info: info, idle: make(chan *queue, queues)}
	if d.program, err = cl.Build(source()); err != nil {
		return nil, err
	}
	for range queues {
		d.idle <- &queue{Queue: d.program.NewQueue()}
	}
	return d, nil
}

// submit calls job with a queue. No kernel can be interrupted, so if the context ends first, submit returns its error
// and leaves the job to finish in the background.
func (d *Device) submit(ctx context.Context, job func(*queue)) error {
	var q *queue
	select {
	case q = <-d.idle:
	case <-ctx.Done():
		return ctx.Err()
	}
	done := make(chan error, 1)
	go func() {
		q.Launches, q.Transfers = 0, 0
		job(q)
		d.Batches.Add(1)
		d.Launches.Add(q.Launches)
		d.Transfers.Add(q.Transfers)
		err := q.Err()
		if err != nil {
			err = fmt.Errorf("device %s: %w", d.Name, err)
			q.Close()
			q = &queue{Queue: d.program.NewQueue()}
		}
		d.idle <- q
		done <- err
	}()
	select {
	case err := <-done:
		if ctx.Err() == nil { // or else the job may have stopped early
			return err
		}
	case <-ctx.Done():
	}
	return ctx.Err()
}
