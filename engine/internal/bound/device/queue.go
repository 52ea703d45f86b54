package device

import (
	"slices"
	"unsafe"

	"deepmip/engine/internal/backend/opencl"
)

// queue runs one batch at a time. It keeps its memory for the next, which seldom needs other weights, and often has the
// same network.
type queue struct {
	*opencl.Queue
	sent, scratch, results opencl.Buffer
	held                   []image // what sent begins with
	netAt, batchAt         int
	staged                 image
}

// send begins a batch, with one transfer of all that the device does not have yet.
func (q *queue) send(n *network, batch image, scratchWords, resultWords int) {
	q.netAt, q.batchAt = n.weightWords, n.weightWords+len(n.words)
	if size := q.batchAt + len(batch); size > q.sent.Len() {
		q.Reserve(&q.sent, size+(size-q.netAt)/2)
		q.held = nil
	}
	parts := slices.Concat(n.weights, []image{n.words})
	kept, at := 0, 0
	for ; kept < min(len(parts), len(q.held)) && same(parts[kept], q.held[kept]); kept++ {
		at += len(parts[kept])
	}
	q.staged, q.held = q.staged[:0], parts
	for _, part := range parts[kept:] {
		q.staged = append(q.staged, part...)
	}
	q.staged = append(q.staged, batch...)
	q.WriteAt(&q.sent, at, q.staged)
	q.Reserve(&q.scratch, scratchWords)
	q.Reserve(&q.results, resultWords)
}

// same reports whether two images are the same memory.
func same(a, b image) bool { return len(a) == len(b) && unsafe.SliceData(a) == unsafe.SliceData(b) }

// launch runs a kernel on the batch that was sent last.
func (q *queue) launch(kernel string, width, height int, args ...any) {
	q.Launch(kernel, width, height, append([]any{&q.sent, q.netAt, q.batchAt, &q.scratch, &q.results}, args...)...)
}
