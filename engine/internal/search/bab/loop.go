// Package bab is branch and bound: it splits neurons or inputs until every subproblem is bounded below 0. The
// open subproblems always cover what is not yet refuted, so the largest of their bounds is valid at any moment.
//
// The package decides what to split and when. All the bounds come from a bound.Bounder. One loop, in this file,
// serves the search on neurons (neurons.go) and the search on inputs (inputs.go).
package bab

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Limits are shared by the searches of a run.
type Limits struct {
	Memory int64         // bytes of open nodes beyond which a search goes depth first
	Nodes  *atomic.Int64 // counts the nodes bounded; may be nil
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

// job is a node with its tree.
type job[P any] struct {
	tree *tree[P]
	node[P]
}

// expander splits some jobs, bounds their children, and appends those to results. The results must cover the jobs.
type expander[P any] func(jobs, results []job[P]) []job[P]

// loop is what the search loop needs to know of a search.
type loop[P any] struct {
	width   int   // of the bounder
	workers int   // likewise
	memory  int64 // as in Limits
	count   func(nodes int)
	// lend calls use with an expander that is the caller's alone for that long.
	lend func(use func(expander[P]))
}

// run searches some trees until they are closed or out of budget, the context ends, or its task has spent the
// amount given.
func (l loop[P]) run(ctx context.Context, trees []*tree[P], until work.Amount) {
	queues := l.queues(trees, tuning.Of(ctx).WorkersPerQueue)
	work.Of(ctx).Each(len(queues), len(queues), func(_, i int) { l.search(ctx, queues[i], until) })
}

// search is the search loop: take the worst open nodes, expand them, and put the results back. A worker that
// finds no node gives its core back, and is recruited again when there are more.
func (l loop[P]) search(ctx context.Context, q *queue[P], until work.Amount) {
	task := work.Of(ctx)
	var team *work.Team
	worker := func(expand expander[P]) {
		local := localSearch[P]{width: l.width}
		var jobs []job[P]
		for work.Proceed(ctx) {
			var batches int
			if jobs, batches = q.take(jobs); len(jobs) == 0 {
				return
			}
			results, nodes := local.run(ctx, jobs, batches, expand)
			if ctx.Err() != nil {
				q.put(jobs, jobs) // the expansion may be incomplete
				return
			}
			l.count(nodes)
			open := q.put(jobs, results)
			if task.Spent() >= until {
				return
			}
			team.Recruit(open - 1)
		}
	}
	team = task.NewTeam(q.workers, func(int) { l.lend(worker) })
	team.Run(q.open)
}

// queue hands the open nodes of some trees to some workers.
type queue[P any] struct {
	width, workers int
	memory         int64
	localBatches   int // the most that a worker may expand between take and put

	sync.Mutex
	trees []*tree[P]
	open  int // nodes that wait to be expanded
	idle  int // workers without a batch
	bytes int64
}

func newQueue[P any](trees []*tree[P], width, workers, localBatches int, memory int64) *queue[P] {
	q := &queue[P]{width: width, workers: workers, memory: memory, localBatches: localBatches, trees: slices.Clone(trees), idle: workers}
	for _, t := range trees {
		q.bytes += t.bytes
		q.open += t.open()
	}
	return q
}

// take fills a batch, from as many different trees as it can, so that each stays best first. It leaves the idle
// workers their share. It also says for how many batches the worker may go on alone.
func (q *queue[P]) take(jobs []job[P]) (taken []job[P], batches int) {
	q.Lock()
	defer q.Unlock()
	for len(q.trees) > 0 && q.trees[0].busy == 0 && !q.trees[0].ready() {
		q.trees = q.trees[1:]
	}
	jobs = jobs[:0]
	room, largest := q.width, min(2, q.width) // no node is larger
	share := (q.open + q.idle - 1) / q.idle
	full := func() bool { return room < largest || len(jobs) == share }
	// Each round takes a node from the trees that have at most that many being worked on.
	for busy, more := 0, true; more && !full(); busy++ {
		more = false
		for _, t := range q.trees {
			if full() {
				break
			}
			if more = more || t.ready(); t.ready() && t.busy <= busy {
				n := t.pop()
				jobs, room = append(jobs, job[P]{t, n}), room-n.size
				t.busy, t.budget = t.busy+1, t.budget-n.size
				t.bytes, q.bytes = t.bytes-int64(n.bytes), q.bytes-int64(n.bytes)
			}
		}
	}
	if len(jobs) > 0 {
		q.open, q.idle = q.open-len(jobs), q.idle-1
	}
	return jobs, q.maxLocalBatches()
}

// put enters the results of some jobs in their trees, and returns the number of open nodes.
func (q *queue[P]) put(jobs, results []job[P]) (open int) {
	q.Lock()
	defer q.Unlock()
	for i := range results {
		r := &results[i]
		switch t := r.tree; {
		case r.size == 0:
			t.ended = max(t.ended, r.bound)
		case q.bytes > q.memory:
			t.stack = append(t.stack, r.node)
		default:
			t.best.push(r.node)
		}
		q.open += min(r.size, 1)
		r.tree.bytes, q.bytes = r.tree.bytes+int64(r.bytes), q.bytes+int64(r.bytes)
	}
	for i := range jobs {
		t := jobs[i].tree
		if t.busy--; t.rival != nil && t.busy == 0 && t.open() == 0 && t.ended < 0 {
			t.rival.budget = 0
		}
	}
	q.idle++
	return q.open
}
