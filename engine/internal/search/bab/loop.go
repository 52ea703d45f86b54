// Package bab is branch and bound: it splits neurons or inputs until every piece is bounded
// below its target. The pieces cover the whole, so the largest open bound is valid at any moment.
package bab

import (
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/work"
)

const lanes = crown.Lanes

// node is an open piece of a problem. P says which piece.
type node[P any] struct {
	bound float64
	lanes int // that expanding it takes
	bytes int
	piece P
}

// tree is the open pieces of one problem, which are closed once bounded below 0.
type tree[P any] struct {
	best   nodeHeap[P]
	stack  []node[P] // taken first, and used in place of best when memory is short
	busy   int
	bytes  int64
	budget int     // nodes that may still be bounded
	ended  float64 // the largest bound of a piece that left the tree
	// exhaustive is set where only closing everything counts. Otherwise only the largest bound
	// does, and a piece below ended is of no interest.
	exhaustive bool
	rival      *tree[P] // loses its budget when this tree is closed
}

func newTree[P any]() *tree[P] { return &tree[P]{budget: math.MaxInt, ended: math.Inf(-1)} }

func (t *tree[P]) open() int { return len(t.best) + len(t.stack) }

// upper bounds the whole problem, while no piece is being worked on.
func (t *tree[P]) upper() float64 {
	upper := t.ended
	if len(t.best) > 0 {
		upper = max(upper, t.best[0].bound)
	}
	for _, n := range t.stack {
		upper = max(upper, n.bound)
	}
	return upper
}

func (t *tree[P]) ready() bool {
	return t.budget > 0 && (len(t.stack) > 0 || len(t.best) > 0 && (t.exhaustive || t.best[0].bound > t.ended))
}

func (t *tree[P]) pop() node[P] {
	if last := len(t.stack) - 1; last >= 0 {
		n := t.stack[last]
		t.stack[last], t.stack = node[P]{}, t.stack[:last]
		return n
	}
	return t.best.pop()
}

// job is a node with its tree. A result whose node has no lanes leaves the tree with its bound.
type job[P any] struct {
	tree *tree[P]
	node[P]
}

// Limits are shared by the searches of a run.
type Limits struct {
	Memory int64         // bytes of open nodes beyond which a search goes depth first
	Nodes  *atomic.Int64 // counts the nodes bounded; may be nil
	// ClosedHalves makes both halves of a split at a step hold the jump's own point.
	ClosedHalves bool
}

// Part returns the limits of one of n searches that run at the same time.
func (l Limits) Part(n int) *Limits {
	l.Memory /= int64(n)
	return &l
}

func (l *Limits) count(nodes int) {
	if l.Nodes != nil {
		l.Nodes.Add(int64(nodes))
	}
}

// queue is the state of one run of the loop.
type queue[P any] struct {
	sync.Mutex
	trees   []*tree[P]
	memory  int64 // as in Limits
	workers int
	open    int // nodes that wait to be expanded
	idle    int // workers without a batch
	bytes   int64
}

func newQueue[P any](trees []*tree[P], workers int, memory int64) *queue[P] {
	f := &queue[P]{trees: slices.Clone(trees), memory: memory, workers: workers, idle: workers}
	for _, t := range trees {
		f.bytes += t.bytes
		f.open += t.open()
	}
	return f
}

// expander appends to results what becomes of some jobs. The results must cover the jobs.
type expander[P any] func(jobs, results []job[P]) []job[P]

// lender calls use with an expander that has scratch memory of its own for that long.
type lender[P any] func(use func(expander[P]))

// grow searches some trees until they are closed or out of budget, the context ends, or its task has spent
// the amount given.
func grow[P any](ctx context.Context, workers int, memory int64, count func(nodes int), trees []*tree[P], until work.Amount, lend lender[P]) {
	queues := share(trees, workers, memory)
	work.Of(ctx).Each(len(queues), len(queues), func(_, i int) { queues[i].search(ctx, count, until, lend) })
}

// search is the search loop: take the worst open nodes, expand them, and file the results. A worker that
// finds no node gives its core back, and is recruited again when there are more.
func (f *queue[P]) search(ctx context.Context, count func(nodes int), until work.Amount, lend lender[P]) {
	task := work.Of(ctx)
	var team *work.Team
	loop := func(expand expander[P]) {
		var d dive[P]
		var jobs []job[P]
		for work.Proceed(ctx) {
			var batches int
			if jobs, batches = f.take(jobs); len(jobs) == 0 {
				return
			}
			nodes := d.run(ctx, jobs, batches, expand)
			if ctx.Err() != nil {
				f.put(jobs, jobs) // the expansion may be incomplete
				return
			}
			count(nodes)
			open := f.put(jobs, d.results)
			if task.Spent() >= until {
				return
			}
			team.Recruit(open - 1)
		}
	}
	team = task.NewTeam(f.workers, func(int) { lend(loop) })
	team.Run(f.open)
}

// take fills a batch, from as many different trees as it can, so that each stays best first. It leaves
// the idle workers their share. It also says for how many batches the worker may go on alone.
func (f *queue[P]) take(jobs []job[P]) (taken []job[P], batches int) {
	f.Lock()
	defer f.Unlock()
	for len(f.trees) > 0 && f.trees[0].busy == 0 && !f.trees[0].ready() {
		f.trees = f.trees[1:]
	}
	jobs = jobs[:0]
	share := (f.open + f.idle - 1) / f.idle
	for room, crowd, more := lanes, 0, true; more && room > 1 && len(jobs) < share; crowd++ {
		more = false
		for _, t := range f.trees {
			if room < 2 || len(jobs) == share {
				break
			}
			if more = more || t.ready(); t.ready() && t.busy <= crowd {
				n := t.pop()
				jobs, room = append(jobs, job[P]{t, n}), room-n.lanes
				t.busy, t.budget = t.busy+1, t.budget-n.lanes
				t.bytes, f.bytes = t.bytes-int64(n.bytes), f.bytes-int64(n.bytes)
			}
		}
	}
	if len(jobs) > 0 {
		f.open, f.idle = f.open-len(jobs), f.idle-1
	}
	return jobs, f.maxLocalBatches()
}

// put puts the results of some jobs into their trees, and returns the number of open nodes.
func (f *queue[P]) put(jobs, results []job[P]) (open int) {
	f.Lock()
	defer f.Unlock()
	for _, r := range results {
		switch t := r.tree; {
		case r.lanes == 0:
			t.ended = max(t.ended, r.bound)
		case f.bytes > f.memory:
			t.stack = append(t.stack, r.node)
		default:
			t.best.push(r.node)
		}
		f.open += min(r.lanes, 1)
		r.tree.bytes, f.bytes = r.tree.bytes+int64(r.bytes), f.bytes+int64(r.bytes)
	}
	for _, j := range jobs {
		t := j.tree
		if t.busy--; t.rival != nil && t.busy == 0 && t.open() == 0 && t.ended < 0 {
			t.rival.budget = 0
		}
	}
	f.idle++
	return f.open
}
