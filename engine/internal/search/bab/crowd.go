package bab

import (
	"cmp"
	"context"
	"slices"
)

// Taking and filing a batch holds a forest's lock for up to a twentieth of the time that a small
// network needs to expand it, so one lock cannot serve a crowd of workers. Where only closing counts,
// the order of the nodes is free, and a worker dives: it goes on from its own results for some
// batches. Where each tree has a budget and must stay best first, the trees are shared out instead.

// lockServes is how many workers can use one lock at every batch.
const lockServes = 8

// maxLocalBatches is how many batches a worker may expand before it files. It is 1 while others may lack nodes.
func (f *queue[P]) maxLocalBatches() int {
	plenty := f.open >= lanes*f.workers/2
	if !plenty || len(f.trees) == 0 || !f.trees[0].exhaustive {
		return 1
	}
	return (f.workers + lockServes - 1) / lockServes
}

// dive is a worker's run of batches between taking and filing.
type dive[P any] struct{ results, next []job[P] }

// run expands some jobs, and then the latest open results, for that many batches in all. It leaves
// results that cover the jobs, and returns the number of nodes bounded.
func (d *dive[P]) run(ctx context.Context, jobs []job[P], batches int, expand expander[P]) (nodes int) {
	d.results = expand(jobs, d.results[:0])
	nodes = len(d.results)
	for ; batches > 1 && ctx.Err() == nil && d.pick(); batches-- {
		kept := len(d.results)
		d.results = append(d.results, expand(d.next, d.results[kept:])...)
		nodes += len(d.results) - kept
	}
	return nodes
}

// pick moves the latest open results into the next batch. If they would not fill half of it, it moves
// none and reports false.
func (d *dive[P]) pick() bool {
	first, room := len(d.results), lanes
	for first > 0 && d.results[first-1].lanes <= room {
		first--
		room -= d.results[first].lanes
	}
	if room > lanes/2 {
		return false
	}
	d.next = d.next[:0]
	kept := d.results[:first]
	for _, r := range d.results[first:] {
		if r.lanes > 0 {
			d.next = append(d.next, r)
		} else {
			kept = append(kept, r)
		}
	}
	d.results = kept
	return true
}

// share returns one or more forests with about equal budgets. Neighbouring
// trees, which may be rivals, stay together in pairs.
func share[P any](trees []*tree[P], workers int, memory int64) []*queue[P] {
	n := min(workers/lockServes, len(trees)/(2*lockServes))
	if n < 2 || trees[0].exhaustive {
		return []*queue[P]{newQueue(trees, workers, memory)}
	}
	pairs := slices.Collect(slices.Chunk(trees, 2))
	slices.SortStableFunc(pairs, func(a, b []*tree[P]) int { return cmp.Compare(budget(b), budget(a)) })
	parts := make([][]*tree[P], n)
	loads := make([]float64, n)
	for _, pair := range pairs {
		lightest := slices.Index(loads, slices.Min(loads))
		parts[lightest] = append(parts[lightest], pair...)
		loads[lightest] += budget(pair)
	}
	queues := make([]*queue[P], n)
	for i, part := range parts {
		queues[i] = newQueue(part, (workers-i+n-1)/n, memory/int64(n))
	}
	return queues
}

func budget[P any](trees []*tree[P]) (nodes float64) {
	for _, t := range trees {
		if t.ready() {
			nodes += float64(t.budget)
		}
	}
	return nodes
}
