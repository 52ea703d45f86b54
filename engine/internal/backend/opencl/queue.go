package opencl

import (
	"fmt"
	"unsafe"
)

// Group is the number of work-items in every work-group.
const Group = 32

// Queue runs the kernels of a program one after another. Only one goroutine may use it at a time. After the first
// error it does nothing more, so a caller checks once, at the end of a sequence.
type Queue struct {
	// Launches and Transfers count the kernels that were run, and the copies to and from the device.
	Launches, Transfers int64

	*api
	program *Program
	id      uintptr
	kernels map[string]uintptr
	buffers []*Buffer
	err     error
}

// Buffer is some words of the device's memory. Its zero value has none. It belongs to the queue that reserves it.
type Buffer struct {
	id    uintptr
	words int
}

// Len is the number of words.
func (b *Buffer) Len() int { return b.words }

const wordBytes = 4

// NewQueue returns a queue for the program's kernels.
func (p *Program) NewQueue() *Queue {
	var s status
	d := p.device
	q := &Queue{api: d.api, program: p, kernels: map[string]uintptr{}}
	q.id = q.CreateCommandQueue(d.context, d.id, 0, &s)
	q.err = s.err("create a queue")
	return q
}

// Err is the first error, or nil.
func (q *Queue) Err() error { return q.err }

// Close frees the queue and its buffers.
func (q *Queue) Close() {
	for _, b := range q.buffers {
		q.free(b)
	}
	for _, kernel := range q.kernels {
		q.ReleaseKernel(kernel)
	}
	if q.id != 0 {
		q.ReleaseCommandQueue(q.id)
	}
}

func (q *Queue) free(b *Buffer) {
	if b.id != 0 {
		q.ReleaseMemObject(b.id)
		b.id = 0
	}
}

// Reserve makes a buffer hold at least that many words. One that grows loses what it held.
func (q *Queue) Reserve(b *Buffer, words int) {
	if q.err != nil || words <= b.words {
		return
	}
	if b.words == 0 {
		q.buffers = append(q.buffers, b)
	}
	q.free(b)
	var s status
	b.id, b.words = q.CreateBuffer(q.program.device.context, readWrite, uintptr(words)*wordBytes, 0, &s), words
	q.err = s.err(fmt.Sprintf("allocate %d MiB", words*wordBytes>>20))
}

// Write copies some words to the start of a buffer, which grows if it must.
func (q *Queue) Write(b *Buffer, words []uint32) {
	q.Reserve(b, len(words))
	q.WriteAt(b, 0, words)
}

// WriteAt copies some words to a place in a buffer, which must have room for them.
func (q *Queue) WriteAt(b *Buffer, at int, words []uint32) {
	q.transfer(q.EnqueueWriteBuffer, b, at, words, "copy to the device")
}

// Read waits for the kernels that have been launched, and copies the first words of a buffer.
func (q *Queue) Read(b *Buffer, words []uint32) {
	q.transfer(q.EnqueueReadBuffer, b, 0, words, "get results from the device")
}

func (q *Queue) transfer(enqueue transferFunc, b *Buffer, at int, words []uint32, action string) {
	if q.err == nil {
		const blocking = 1 // so the driver keeps no pointer to Go's memory
		q.err = enqueue(q.id, b.id, blocking, uintptr(at)*wordBytes, uintptr(len(words))*wordBytes, words, 0, 0, 0).err(action)
		q.Transfers++
	}
}

// Launch runs a kernel on a grid of work-items, whose width is rounded up to whole work-groups. It does not wait.
// Each argument is a *Buffer, a float32, or an int or a bool, which the kernel takes as an int.
func (q *Queue) Launch(name string, width, height int, args ...any) {
	if q.err != nil || width == 0 || height == 0 {
		return
	}
	kernel, s := q.kernel(name)
	for i := 0; i < len(args) && s == 0; i++ {
		s = q.setArgument(kernel, uint32(i), args[i])
	}
	if s == 0 {
		grid := [2]uintptr{uintptr((width + Group - 1) / Group * Group), uintptr(height)}
		s = q.EnqueueNDRangeKernel(q.id, kernel, 2, nil, &grid, &[2]uintptr{Group, 1}, 0, 0, 0)
	}
	if q.Launches++; s != 0 {
		q.err = s.err("run the kernel " + name)
	}
}

func (q *Queue) kernel(name string) (kernel uintptr, s status) {
	kernel, known := q.kernels[name]
	if !known {
		if kernel = q.CreateKernel(q.program.id, name, &s); s == 0 {
			q.kernels[name] = kernel
		}
	}
	return kernel, s
}

func (q *Queue) setArgument(kernel uintptr, index uint32, arg any) status {
	switch a := arg.(type) {
	case *Buffer:
		return q.SetKernelArg(kernel, index, unsafe.Sizeof(a.id), unsafe.Pointer(&a.id))
	case int:
		return q.SetKernelArg(kernel, index, wordBytes, unsafe.Pointer(new(int32(a))))
	case bool:
		if a {
			return q.setArgument(kernel, index, 1)
		}
		return q.setArgument(kernel, index, 0)
	case float32:
		return q.SetKernelArg(kernel, index, wordBytes, unsafe.Pointer(&a))
	}
	panic(fmt.Sprintf("opencl: an argument of type %T", arg))
}
