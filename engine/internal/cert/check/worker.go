package check

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/model/graph"
)

var inf = math.Inf(1)

const (
	huge = 1e130  // a magnitude from here up counts as infinite
	tiny = 1e-175 // exceeds the effect of 10¹⁸ underflows, each magnified by huge

	workerBytes  = 160  // about what a worker needs for each value
	blockBytes   = 128  // for each block that is read before its turn
	depthBytes   = 4096 // of the stack, for each level of nesting
	weightBytes  = 32   // for a weight of a reduced graph, with its copies
	rangeBytes   = 64   // for an entry of a map of ranges
	changeBytes  = 160  // for a change or a cut: twice its size, as a list is copied when it grows
	worthSharing = 512  // the least bytes of proof for which another core is called in, in a small graph
	smallGraph   = 1024 // values; in a larger graph a byte stands for more work
)

// up exceeds the true result of a few operations that gave x without cancelling, or of any single one.
func up(x float64) float64   { return x + 0x1p-50*math.Abs(x) + tiny }
func down(x float64) float64 { return -up(-x) }

type span struct{ lo, hi float64 }

func (s *span) cut(to span) { *s = span{max(s.lo, to.lo), min(s.hi, to.hi)} }

// fact is what is known of a value.
type fact struct {
	lo, hi float64
	size   float64 // bounds its magnitude
	slack  float64 // for an affine row: the error of its weights and bias, and of any sum of their products
	advice span    // for the result of a function: narrows the range that its lines are drawn for
	factor span    // narrows the range that the planes of its products are drawn for

	openLo, openHi bool // whether it cannot be at that end
	settled        bool // whether its range is still as a pass of intervals has left it
}

// scope is what a block may change besides the facts. Its slices are replaced, never written to.
type scope struct {
	open    []int // the cases that are not refuted, in ascending order
	frames  []*frame
	proved  []*inequality
	forest  *forest
	doubt   string // a condition that is still to be shown, or ""
	depth   int
	mark    int     // where the block's changes begin in the trail
	holding int64   // bytes
	last    float64 // the latest bound, which only explains a rejection
}

// worker checks blocks on one core.
type worker struct {
	*network
	scope
	facts []fact
	trail []change // undoes the changes to facts
	saved []int32  // where each value was last put in the trail
	lists int      // the bytes of the trail and the cuts, as last counted
	kept  int64    // those and the bytes of the vectors, which all outlast a block
	backward
	vectors      [][]float64 // memory for sweeps
	lower, upper []float64   // and for a box, or for the pulls and the anchor of some cuts
}

type change struct {
	value graph.Value
	was   fact
}

func (n *network) noFacts() []fact {
	return slices.Repeat([]fact{{lo: -inf, hi: inf, size: inf, slack: inf, advice: span{-inf, inf}, factor: span{-inf, inf}}}, n.Len())
}

func (n *network) newWorker(facts []fact) *worker {
	w := &worker{network: n, facts: facts, saved: make([]int32, n.Len()), backward: backward{
		coef: make([]float64, n.Len()), delta: make([]float64, n.Len()), touched: make([]uint64, n.Len()/64+1),
		values: make([]graph.Value, n.Len()), queued: make([]bool, n.mostBlocks), sums: make([]float64, n.mostColumns),
	}}
	w.lower, w.upper = make([]float64, n.Inputs), make([]float64, n.Inputs)
	return w
}

func (w *worker) rangeOf(value int) (lo, hi float64) { return w.facts[value].lo, w.facts[value].hi }

// trusts reports whether an atom may be used: an output means nothing while a condition is in doubt.
func (w *worker) trusts(a atom) bool { return w.doubt == "" || a.ofInputs }

// edit returns a fact to change until the end of the block.
func (w *worker) edit(v graph.Value) *fact {
	if at := int(w.saved[v]); at < w.mark || at >= len(w.trail) || w.trail[at].value != v {
		w.saved[v], w.trail = int32(len(w.trail)), append(w.trail, change{v, w.facts[v]})
	}
	return &w.facts[v]
}

// narrow intersects a value's range with another. A NaN narrows nothing, and an empty range closes every case.
func (w *worker) narrow(v graph.Value, lo, hi float64) {
	if f := &w.facts[v]; !(lo > f.lo || hi < f.hi) {
		return
	}
	f := w.edit(v)
	if lo > f.lo {
		f.lo, f.openLo = lo, false
	}
	if hi < f.hi {
		f.hi, f.openHi = hi, false
	}
	if f.size, f.settled = max(-f.lo, f.hi), false; f.size >= huge {
		f.size = inf
	}
	if f.lo > f.hi {
		w.open = nil
	}
}

// hold counts memory until the end of the block.
func (w *worker) hold(r *reader, bytes int) {
	w.holding += int64(bytes)
	w.reserve(r, bytes)
}

// keep counts memory until the worker is dismissed.
func (w *worker) keep(r *reader, bytes int) {
	w.kept += int64(bytes)
	w.reserve(r, bytes)
}

func (n *network) reserve(r *reader, bytes int) {
	if n.held.Add(int64(bytes)) > maxHeld {
		r.fail("checking needs more than %d MiB", maxHeld>>20)
	}
}

// poll ends the check if the context has ended, or if the lists have grown too long.
func (w *worker) poll(r *reader) {
	if err := w.ctx.Err(); err != nil {
		panic(abort{err})
	}
	if grown := changeBytes*(cap(w.trail)+cap(w.cuts)) - w.lists; grown > 0 {
		w.lists += grown
		w.keep(r, grown)
	}
}

// nested runs a job, and then forgets what it has learnt.
func (w *worker) nested(r *reader, job func()) {
	outer := w.scope
	w.mark = len(w.trail)
	if w.depth++; w.depth > MaxDepth {
		r.fail("blocks are nested more than %d deep", MaxDepth)
	}
	w.hold(r, depthBytes)
	w.poll(r)
	job()
	for _, c := range slices.Backward(w.trail[w.mark:]) {
		w.facts[c.value] = c.was
	}
	w.held.Add(outer.holding - w.holding)
	w.scope, w.trail = outer, w.trail[:w.mark]
}

// each runs a nested job for each block. Idle cores take some, on copies of w. If any fail, the first does.
func (w *worker) each(blocks []*reader, job func(w *worker, i int)) {
	var next atomic.Int64
	var helpers sync.WaitGroup
	failures := make([]error, len(blocks))
	var work func(w *worker)
	work = func(w *worker) {
		for i := int(next.Add(1)) - 1; i < len(blocks); i = int(next.Add(1)) - 1 {
			if i+1 < len(blocks) && w.hire(blocks[len(blocks)-1].end-blocks[i].end) {
				helper := w.newWorker(slices.Clone(w.facts))
				helper.scope = w.scope
				helpers.Go(func() { work(helper); helper.dismiss() })
			}
			func() {
				defer catch(&failures[i])
				w.nested(blocks[i], func() { job(w, i) })
			}()
			if failures[i] != nil {
				next.Store(int64(len(blocks)))
			}
		}
	}
	work(w)
	w.idle.Add(1)
	helpers.Wait()
	w.idle.Add(-1)
	if i := slices.IndexFunc(failures, func(err error) bool { return err != nil }); i >= 0 {
		panic(abort{failures[i]})
	}
}

// hire reserves a core and memory for another worker, if there are any to spare and enough of the proof is left.
func (n *network) hire(bytesLeft int) bool {
	if bytesLeft < worthSharing*smallGraph/max(n.Len(), smallGraph) {
		return false
	}
	idle := n.idle.Load()
	if idle <= 0 || n.held.Load()+int64(workerBytes*n.Len()) > maxHeld/4 || !n.idle.CompareAndSwap(idle, idle-1) {
		return false
	}
	n.held.Add(int64(workerBytes * n.Len()))
	return true
}

func (w *worker) dismiss() {
	w.held.Add(-int64(workerBytes*w.Len()) - w.kept)
	w.idle.Add(1)
}
