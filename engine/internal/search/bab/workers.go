package bab

import (
	"cmp"
	"context"
	"slices"
)

// On a small network, taking a batch and putting it back holds the queue's lock for up to a twentieth of the time
// that expanding it takes. So one lock cannot serve many workers at every batch, and there are two ways around it.
// Where only closing everything counts, the order of the nodes is free, and a worker goes on from its own results
// for some batches. Where each tree has a budget and must stay best first, the trees are dealt to several queues.

// queues returns one or more queues with about equal budgets, given how many workers can use one at every batch.
// Neighbouring trees, which may be rivals, stay together in pairs.
func (l loop[P]) queues(trees []*tree[P], workersPerQueue int) []*queue[P] {
	if len(trees) > 0 && trees[0].exhaustive && l.width > 1 { // a batch of one is slow enough for any lock
		return []*queue[P]{newQueue(trees, l.width, l.workers, (l.workers+workersPerQueue-1)/workersPerQueue, l.memory)}
	}
	n := min(l.workers/workersPerQueue, len(trees)/(2*workersPerQueue))
	if n < 2 {
		return []*queue[P]{newQueue(trees, l.width, l.workers, 1, l.memory)}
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
		queues[i] = newQueue(part, l.width, (l.workers-i+n-1)/n, 1, l.memory/int64(n))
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

// maxLocalBatches is how many batches a worker expands before it returns its nodes to the queue. It is 1 while
// the other workers may lack nodes.
func (q *queue[P]) maxLocalBatches() int {
	if q.open < q.width*q.workers/2 {
		return 1
	}
	return q.localBatches
}

// localSearch is what a worker does between taking nodes from the queue and putting their results back.
type localSearch[P any] struct {
	width         int
	results, next []job[P]
}

// run expands some jobs, and then the latest open results, for that many batches in all. It returns results that
// cover the jobs, which are valid until the next call, and the number of nodes bounded.
func (s *localSearch[P]) run(ctx context.Context, jobs []job[P], batches int, expand expander[P]) (results []job[P], nodes int) {
	s.results = expand(jobs, s.results[:0])
	nodes = len(s.results)
	for ; batches > 1 && ctx.Err() == nil && s.pick(); batches-- {
		kept := len(s.results)
		s.results = expand(s.next, s.results)
		nodes += len(s.results) - kept
	}
	return s.results, nodes
}

// pick moves the latest open results into the next batch. If they would not fill half of it, it moves none and
// reports false.
func (s *localSearch[P]) pick() bool {
	first, room := len(s.results), s.width
	for first > 0 && s.results[first-1].size <= room {
		first--
		room -= s.results[first].size
	}
	if room > s.width/2 {
		return false
	}
	s.next = s.next[:0]
	kept := s.results[:first]
	for _, r := range s.results[first:] {
		if r.size > 0 {
			s.next = append(s.next, r)
		} else {
			kept = append(kept, r)
		}
	}
	s.results = kept
	return true
}
