package bab

import (
	"context"
	"math"
	"sync/atomic"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Splitting a neuron narrows the range of its argument, and the multiplier δ then holds the
// argument to that range. A child starts from its parent's lines, so a few steps suffice. The same
// search solves a shallow MIP, tightens a hidden neuron, and refutes a case.

// Neurons searches for bounds on goals in one layer. Set the exported fields before any call, and
// leave the bounds of the layers below as they are while it is in use. Between calls, Bounds may be
// replaced by what a sweep has made of them.
type Neurons[T cpu.Float] struct {
	Space  *crown.Workspace[T]
	Bounds *crown.Bounds[T]
	Limits *Limits
	Top    int
	Root   crown.Schedule
	Child  crown.Schedule
	// Trials is how many candidates are tried before each split. Below 2, the best rated is taken.
	Trials int
	// Rough gives up on a piece where only gradient steps could still lower its bound.
	Rough bool
	// Memory, if set, lowers that of the Limits, for each worker.
	Memory int64
	// Attack, if set, is given the corners found for the goals that have a Case.
	Attack *attack.Attack[T]
	// OnRoots, if set, is shown each batch of roots once it is optimised, on that batch's worker.
	OnRoots func(b *crown.Batch[T], trees []*Tree)

	slot     []int32 // of each tunable row in a node's lines
	slots    int
	nodes    atomic.Int64
	batches  atomic.Int64
	blocked  atomic.Int64
	throttle throttle
}

// Tree is the search for one goal.
type Tree struct {
	Goal crown.Goal
	Case *spec.Case // set if only a bound below 0 is of use
	// Allowance is the part of its bound that is due to rounding, if it was planted without splits.
	Allowance float64
	tree[branch]
	root *note // nil unless a certificate is being recorded
}

// Upper is the goal's bound.
func (t *Tree) Upper() float64 { return t.upper() }

// Open is the number of pieces left to split.
func (t *Tree) Open() int { return t.open() }

// Limit sets how many more nodes the tree may bound.
func (t *Tree) Limit(nodes int) { t.budget = nodes }

// Rivals makes either tree end the other by closing, as the two sides of a ReLU do.
func Rivals(a, b *Tree) { a.rival, b.rival = &b.tree, &a.tree }

// branch is a piece of a Tree.
type branch struct {
	owner      *Tree
	cuts       *cut
	lines      lines
	candidates []split
	note       *note
	pace
}

// cut narrows a row's range, after the cuts before it.
type cut struct {
	before *cut
	row    int32
	layer  int32
	lo, hi float64
}

// BoundRoots optimises the lines of each tree's goal. If split is false the trees only get that bound.
func (s *Neurons[T]) BoundRoots(ctx context.Context, trees []*Tree, split bool) {
	if split {
		s.numberSlots()
	}
	for _, t := range trees {
		t.tree = *newTree[branch]()
		t.exhaustive, t.ended = t.Case != nil, math.Inf(1)
	}
	size := groupSize(len(trees), s.Space.Workers(ctx))
	s.Space.Each(ctx, (len(trees)+size-1)/size, func(b *crown.Batch[T], i int) {
		group := trees[i*size : min(len(trees), (i+1)*size)]
		b.Idle()
		pieces := make([]job[branch], len(group))
		for lane, t := range group {
			b.Aim(lane, t.Goal)
			pieces[lane] = job[branch]{&t.tree, node[branch]{bound: math.Inf(1), piece: branch{owner: t, note: s.rootNote(t)}}}
		}
		b.Load(s.Bounds, s.Top)
		plain := !split && s.Root.Steps == 0
		if plain {
			b.Plain()
		} else {
			b.Start()
			b.Optimize(ctx, s.Root, &[lanes]float64{})
			b.Recall(math.Inf(1))
		}
		if s.OnRoots != nil {
			s.OnRoots(b, group)
		}
		s.probe(ctx, b, pieces, s.Root.Steps/3)
		if !split {
			for lane, t := range group {
				t.ended = b.Upper[lane]
				t.Allowance = b.Allowance[lane]
			}
			s.noteRoots(b, group, plain)
			return
		}
		for _, r := range s.collect(ctx, b, pieces, nil) {
			if r.tree.ended = r.bound; r.lanes > 0 {
				r.tree.ended, r.tree.bytes = math.Inf(-1), int64(r.bytes)
				r.tree.best.push(r.node)
			}
		}
	})
}

// groupSize is how many goals go in a batch. Where workers would stand idle the batches are smaller,
// for then so are their cones. It is even, which keeps the two sides of a neuron together.
func groupSize(goals, workers int) int {
	if goals <= lanes {
		return lanes
	}
	pairs := (goals + 2*workers - 1) / (2 * workers)
	return min(2*pairs, lanes)
}

// Branch splits planted trees until they are closed or out of budget, or the task has spent the amount given.
func (s *Neurons[T]) Branch(ctx context.Context, trees []*Tree, until work.Amount) {
	inner := make([]*tree[branch], len(trees))
	for i, t := range trees {
		inner[i] = &t.tree
	}
	memory := s.Limits.Memory
	if s.Memory > 0 {
		memory = min(memory, s.Memory*int64(s.Space.Workers(ctx)))
	}
	count := func(nodes int) {
		s.nodes.Add(int64(nodes))
		s.Limits.count(nodes)
	}
	grow(ctx, s.Space.Workers(ctx), memory, count, inner, until, func(use func(expander[branch])) {
		b := s.Space.Take(ctx)
		defer s.Space.Put(b)
		use(func(jobs, results []job[branch]) []job[branch] { return s.expand(ctx, b, jobs, results) })
	})
}

// Nodes is the number of nodes that Branch has bounded.
func (s *Neurons[T]) Nodes() int64 { return s.nodes.Load() }

// Blocked reports whether rounding is what keeps many of the nodes open.
func (s *Neurons[T]) Blocked() bool { return s.blocked.Load() > 200+s.batches.Load()*lanes/4 }

func (s *Neurons[T]) expand(ctx context.Context, b *crown.Batch[T], jobs, results []job[branch]) []job[branch] {
	due, pieces := make([]job[branch], 0, len(jobs)), make([]job[branch], 0, lanes)
	for _, j := range jobs {
		if j.piece.owner.Case != nil && j.piece.squeezeDue(j.bound) {
			results = append(results, s.squeeze(ctx, b, j))
		} else {
			due = append(due, j)
		}
	}
	if jobs = due; len(jobs) == 0 {
		return results
	}
	b.Idle()
	for _, j := range jobs {
		b.Aim(len(pieces), j.piece.owner.Goal)
		b.Aim(len(pieces)+1, j.piece.owner.Goal)
		pieces = append(pieces, j, j)
	}
	b.Load(s.Bounds, s.Top)
	s.restore(b, pieces)
	for i, j := range jobs {
		s.confine(b, 2*i, 2, j.piece.cuts)
	}
	for i, chosen := range s.choose(b, jobs) {
		for side := range 2 {
			c := chosen.half(side, jobs[i].piece.cuts)
			pieces[2*i+side].piece.cuts = &c
		}
		divide(b, 2*i, chosen)
		s.noteHalves(b, 2*i, pieces[2*i:2*i+2], chosen)
	}
	if s.follows() {
		upper := b.Follow(s.Bounds)
		for lane := range pieces {
			pieces[lane].bound = min(pieces[lane].bound, upper[lane])
		}
	}
	s.throttle.note(b.Optimize(ctx, s.throttle.apply(s.Child), &[lanes]float64{}))
	b.Recall(math.Inf(1))
	s.probeInTurn(ctx, b, pieces)
	for lane := range pieces {
		pieces[lane].piece.noteSplit(max(pieces[lane].bound-b.Upper[lane], 0))
	}
	results = s.collect(ctx, b, pieces, results)
	forgetPasses(jobs)
	return results
}

// confine applies a node's cuts to n lanes that have the same ranges.
func (s *Neurons[T]) confine(b *crown.Batch[T], first, n int, cuts *cut) {
	for c := cuts; c != nil; c = c.before {
		at := int(c.row)*lanes + first
		lo, hi := max(T(c.lo), b.Lo[at]), min(T(c.hi), b.Hi[at])
		if lo > b.Lo[at] || hi < b.Hi[at] {
			for lane := first; lane < first+n; lane++ {
				b.Confine(lane, int(c.layer), c.row, min(lo, hi), hi) // any range will do for an empty piece
			}
		}
	}
}

// probeInTurn tries the corners of some batches, and climbs from those of a few. That takes a sixth of the
// work, and so is done less often once a search is long.
func (s *Neurons[T]) probeInTurn(ctx context.Context, b *crown.Batch[T], pieces []job[branch]) {
	const longSearch = 128 // batches
	n, period := s.batches.Add(1), int64(2)
	if n > longSearch {
		period = 8
	}
	switch {
	case n%(8*period) == 0:
		s.probe(ctx, b, pieces, 10)
	case n%period == 0:
		s.probe(ctx, b, pieces, 0)
	}
}

func (s *Neurons[T]) probe(ctx context.Context, b *crown.Batch[T], pieces []job[branch], steps int) {
	if s.Attack == nil {
		return
	}
	var cases [lanes]*spec.Case
	open := false
	for lane, p := range pieces {
		if b.Upper[lane] >= 0 {
			cases[lane], open = p.piece.owner.Case, true
		}
	}
	if open {
		s.Attack.Corners(ctx, b, &cases, steps)
	}
}

// What keeping a node costs, as work: once, and for each of its lines.
const nodeCost, slotCost = 800, 5

// collect turns the lanes just optimised into results.
func (s *Neurons[T]) collect(ctx context.Context, b *crown.Batch[T], pieces, results []job[branch]) []job[branch] {
	ranks := make([][lanes]crown.Candidate, max(s.Trials, 1))
	b.Candidates(ranks)
	b.Tally.Add(work.Amount(len(pieces)*(nodeCost+slotCost*s.slots) + len(ranks)*slotCost*s.slots))
	var leaves []int
	for lane := range pieces {
		p := &pieces[lane]
		p.bound, p.lanes, p.bytes = min(p.bound, b.Upper[lane]), 0, 0
		if p.bound < 0 {
			continue
		}
		if b.Upper[lane] < b.Allowance[lane] || math.IsInf(b.Upper[lane], 1) {
			s.blocked.Add(1)
		}
		p.piece.candidates = make([]split, 0, len(ranks))
		for _, rank := range ranks {
			if !(rank[lane].Score > 0) || s.Rough && rank[lane].Convex {
				continue
			}
			if at, smaller := s.splitAt(b, lane, rank[lane].Row); smaller {
				p.piece.candidates, p.lanes = append(p.piece.candidates, at), 2
			}
		}
		if p.lanes == 0 && !s.Rough {
			leaves = append(leaves, lane)
		}
	}
	s.save(b, pieces)
	s.notePasses(b, pieces)
	for _, lane := range leaves {
		p := &pieces[lane]
		p.bound = min(p.bound, s.settle(ctx, b, p.piece))
		if p.bound >= 0 && b.Plan.Sets != nil {
			s.settleInSets(ctx, b, p)
		}
	}
	return append(results, pieces...)
}

// NewTrees returns an unplanted tree for each goal.
func NewTrees(goals []crown.Goal) []*Tree {
	all, trees := make([]Tree, len(goals)), make([]*Tree, len(goals))
	for i, goal := range goals {
		all[i].Goal, trees[i] = goal, &all[i]
	}
	return trees
}

// Uppers lists the trees' bounds.
func Uppers(trees []*Tree) []float64 {
	uppers := make([]float64, len(trees))
	for i, t := range trees {
		uppers[i] = t.Upper()
	}
	return uppers
}
