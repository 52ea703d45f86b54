package search

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/team"
)

// Splitting a neuron narrows the range of its argument, and the multiplier δ then holds the
// argument to that range. A child starts from its parent's lines, so a few steps suffice. The same
// search solves a shallow MIP, tightens a hidden neuron, and refutes a case.

// Neurons searches for bounds on goals in one layer. Set the exported fields before any call, and
// leave the bounds of the layers below as they are while it is in use.
type Neurons[T kernel.Float] struct {
	Crew   *backsub.Crew[T]
	Bounds *backsub.Bounds[T]
	Limits *Limits
	Top    int
	Root   backsub.Schedule
	Child  backsub.Schedule
	// Trials is how many candidates are tried before each split. Below 2, the best rated is taken.
	Trials int
	// Rough gives up on a piece where only gradient steps could still lower its bound.
	Rough bool
	// Attack, if set, is given the corners found for the goals that have a Case.
	Attack *attack.Attack[T]

	slot    []int32 // of each tunable row in a node's lines
	slots   int
	batches atomic.Int64
	blocked atomic.Int64
}

// Tree is the search for one goal.
type Tree struct {
	Goal backsub.Goal
	Case *attack.Case // set if only a bound below 0 is of use
	tree[branch]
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
	candidates []backsub.Candidate
	pace
}

// cut narrows a row's range, after the cuts before it.
type cut struct {
	before *cut
	row    int32
	layer  int32
	lo, hi float64
}

// Plant optimises the lines of each tree's goal. If split is false the trees only get that bound.
func (s *Neurons[T]) Plant(ctx context.Context, trees []*Tree, split bool) {
	if split {
		s.numberSlots()
	}
	for _, t := range trees {
		t.tree = *newTree[branch]()
		t.exhaustive, t.ended = t.Case != nil, math.Inf(1)
	}
	team.Each(s.Crew.Size(), (len(trees)+lanes-1)/lanes, func(worker, i int) {
		if ctx.Err() != nil {
			return
		}
		b, group := s.Crew.Batch(worker), trees[i*lanes:min(len(trees), (i+1)*lanes)]
		b.Idle()
		pieces := make([]job[branch], len(group))
		for lane, t := range group {
			b.Aim(lane, t.Goal)
			pieces[lane] = job[branch]{&t.tree, node[branch]{bound: math.Inf(1), piece: branch{owner: t}}}
		}
		b.Load(s.Bounds, s.Top)
		if !split && s.Root.Steps == 0 {
			b.Plain()
		} else {
			b.Start()
			b.Optimize(ctx, s.Root, &[lanes]float64{})
		}
		s.probe(ctx, worker, pieces, s.Root.Steps/3)
		if !split {
			for lane, t := range group {
				t.ended = b.Upper[lane]
			}
			return
		}
		for _, r := range s.harvest(ctx, b, pieces, nil) {
			if r.tree.ended = r.bound; r.lanes > 0 {
				r.tree.ended, r.tree.bytes = math.Inf(-1), int64(r.bytes)
				r.tree.best.push(r.node)
			}
		}
	})
}

// Grow splits planted trees until they are closed or out of budget, or the time given has passed.
func (s *Neurons[T]) Grow(ctx context.Context, trees []*Tree, until time.Time) {
	inner := make([]*tree[branch], len(trees))
	for i, t := range trees {
		inner[i] = &t.tree
	}
	grow(ctx, s.Crew.Size(), s.Limits, inner, until, func(worker int, jobs, results []job[branch]) []job[branch] {
		return s.expand(ctx, worker, jobs, results)
	})
}

// Blocked reports whether rounding is what keeps many of the nodes open.
func (s *Neurons[T]) Blocked() bool { return s.blocked.Load() > 200+s.batches.Load()*lanes/4 }

func (s *Neurons[T]) expand(ctx context.Context, worker int, jobs, results []job[branch]) []job[branch] {
	b := s.Crew.Batch(worker)
	var split, pieces []job[branch]
	for _, j := range jobs {
		if j.piece.owner.Case != nil && j.piece.squeezeDue(j.bound) {
			results = append(results, s.squeeze(ctx, b, j))
		} else {
			split = append(split, j)
		}
	}
	if jobs = split; len(jobs) == 0 {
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
	for i, row := range s.choose(b, jobs) {
		pair, _ := s.halves(jobs[i].piece.cuts, row)
		for side, c := range pair {
			pieces[2*i+side].piece.cuts = &c
			b.Confine(2*i+side, int(c.layer), row, T(c.lo), T(c.hi))
		}
	}
	b.Optimize(ctx, s.Child, &[lanes]float64{})
	switch n := s.batches.Add(1); {
	case n%16 == 0:
		s.probe(ctx, worker, pieces, 10)
	case n%2 == 0:
		s.probe(ctx, worker, pieces, 0)
	}
	for lane := range pieces {
		pieces[lane].piece.noteSplit(max(pieces[lane].bound-b.Upper[lane], 0))
	}
	return s.harvest(ctx, b, pieces, results)
}

// confine applies a node's cuts to n lanes that have the same ranges.
func (s *Neurons[T]) confine(b *backsub.Batch[T], first, n int, cuts *cut) {
	for c := cuts; c != nil; c = c.before {
		at := int(c.row)*lanes + first
		lo, hi := max(T(c.lo), b.Lo[at]), min(T(c.hi), b.Hi[at])
		if lo > b.Lo[at] || hi < b.Hi[at] {
			for lane := first; lane < first+n; lane++ {
				b.Confine(lane, int(c.layer), c.row, lo, hi)
			}
		}
	}
}

// halves returns two cuts that cover a row's range after some cuts, and whether each is smaller.
func (s *Neurons[T]) halves(before *cut, row int32) (pair [2]cut, smaller bool) {
	lo, hi, point := float64(s.Bounds.Lo[row]), float64(s.Bounds.Hi[row]), 0.0
	for c := before; c != nil; c = c.before {
		if c.row == row {
			lo, hi = c.lo, c.hi
			break
		}
	}
	k := s.Crew.Plan.LayerOf(row)
	if l := &s.Crew.Plan.Layers[k]; l.Kind == plan.Curve {
		point = float64(T(l.F.Split(lo, hi)))
	}
	if !(point > lo && point < hi) {
		point = float64(T(max(lo, -plan.Huge[T]())/2 + min(hi, plan.Huge[T]())/2))
	}
	return [2]cut{{before, row, int32(k), lo, point}, {before, row, int32(k), point, hi}}, point > lo && point < hi
}

// choose picks the row to split for each job, whose piece is in two lanes. It bounds both halves
// of each candidate with the parent's lines, and takes the candidate that gains most on both.
func (s *Neurons[T]) choose(b *backsub.Batch[T], jobs []job[branch]) []int32 {
	rows, best := make([]int32, len(jobs)), make([]float64, len(jobs))
	for i, j := range jobs {
		rows[i], best[i] = j.piece.candidates[0].Row, math.Inf(-1)
	}
	if s.Trials < 2 {
		return rows
	}
	b.Backward()
	base := b.Upper
	tried := make([][2]cut, len(jobs))
	for trial := range s.Trials {
		for i, j := range jobs {
			tried[i], _ = s.halves(j.piece.cuts, j.piece.candidates[min(trial, len(j.piece.candidates)-1)].Row)
			for side, c := range tried[i] {
				b.Confine(2*i+side, int(c.layer), c.row, T(c.lo), T(c.hi))
			}
		}
		b.Backward()
		for i, c := range tried {
			if gain := 2*base[2*i] - b.Upper[2*i] - b.Upper[2*i+1]; gain > best[i] {
				rows[i], best[i] = c[0].row, gain
			}
			for side := range c {
				b.Confine(2*i+side, int(c[0].layer), c[0].row, T(c[0].lo), T(c[1].hi))
			}
		}
	}
	return rows
}

func (s *Neurons[T]) probe(ctx context.Context, worker int, pieces []job[branch], steps int) {
	if s.Attack == nil {
		return
	}
	var cases [lanes]*attack.Case
	b, open := s.Crew.Batch(worker), false
	for lane, p := range pieces {
		if b.Upper[lane] >= 0 {
			cases[lane], open = p.piece.owner.Case, true
		}
	}
	if open {
		s.Attack.Corners(ctx, worker, b, &cases, steps)
	}
}

// harvest turns the lanes just optimised into results.
func (s *Neurons[T]) harvest(ctx context.Context, b *backsub.Batch[T], pieces, results []job[branch]) []job[branch] {
	ranks := make([][lanes]backsub.Candidate, max(s.Trials, 1))
	b.Candidates(ranks)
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
		p.piece.candidates = nil
		for _, rank := range ranks {
			if _, smaller := s.halves(p.piece.cuts, rank[lane].Row); smaller && rank[lane].Score > 0 && (!s.Rough || !rank[lane].Convex) {
				p.piece.candidates, p.lanes = append(p.piece.candidates, rank[lane]), 2
			}
		}
		if p.lanes == 0 && !s.Rough {
			leaves = append(leaves, lane)
		}
	}
	s.save(b, pieces)
	for _, lane := range leaves {
		p := &pieces[lane]
		p.bound = min(p.bound, s.settle(ctx, b, p.piece))
	}
	return append(results, pieces...)
}

// NewTrees returns an unplanted tree for each goal.
func NewTrees(goals []backsub.Goal) []*Tree {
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
