package bab

import (
	"context"
	"math"
	"sync/atomic"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Splitting a neuron divides the range of its argument, which makes a ReLU linear in both children. The same
// search refutes a case, tightens a hidden neuron, and solves a shallow MIP.

// Neurons is branch and bound on neurons, for any number of goals. Set the exported fields before any call.
type Neurons struct {
	Bounder bound.NodeBounder
	Limits  *Limits
	// Root is the schedule of gradient steps for the roots, and Child that for all other nodes.
	Root, Child bound.Schedule
	// Trials is how many candidates strong branching tries before each split. Below 2, the candidate with the best
	// score is split without a trial.
	Trials int
	// Rough is passed on to the bounder; see bound.Options.
	Rough bool
	// Memory, if set, is a further limit on the bytes of open nodes, for each worker.
	Memory int64

	nodes     atomic.Int64
	batches   atomic.Int64
	blocked   atomic.Int64 // nodes
	tightened atomic.Int64 // neurons
	throttle  throttle
}

// Tree is the search for one goal.
type Tree struct {
	Goal spec.Goal
	Case *spec.Case // set if only a bound below 0 is of use
	// Rounding is the part of the root's bound that is due to rounding.
	Rounding float64
	// Proof is the handle on the proof of Upper. It is nil unless a certificate is being recorded.
	Proof *bound.Proof

	tree[branch]
}

// NewTrees returns a tree for each goal. They need BoundRoots before anything else.
func NewTrees(goals []spec.Goal) []*Tree {
	all, trees := make([]Tree, len(goals)), make([]*Tree, len(goals))
	for i, goal := range goals {
		all[i].Goal, trees[i] = goal, &all[i]
	}
	return trees
}

// Upper is the goal's bound.
func (t *Tree) Upper() float64 { return t.upper() }

// Open is the number of nodes left to split.
func (t *Tree) Open() int { return t.open() }

// Limit sets how many more nodes the tree may bound.
func (t *Tree) Limit(nodes int) { t.budget = nodes }

// Rivals ties two trees together, so that both end as soon as either is closed. That suits the two sides of a ReLU's
// range, since a bound below 0 on either side shows that the ReLU is stable.
func Rivals(a, b *Tree) { a.rival, b.rival = &b.tree, &a.tree }

// branch is a node of a Tree.
type branch struct {
	bound.Node
	progress
	risen float64 // the goal's, just after the node was bounded
}

// catchUp lowers the bound by as much as the goal's level has risen since it was found.
func (b *branch) catchUp() {
	if now := b.Goal.Risen(); now > b.risen {
		b.Upper, b.risen = b.Upper-(now-b.risen)+0x1p-50*(math.Abs(b.Upper)+now), now
	}
}

func (s *Neurons) options(schedule bound.Schedule) bound.Options {
	return bound.Options{Schedule: schedule, Candidates: max(s.Trials, 1), Rough: s.Rough}
}

// BoundRoots bounds the goal of each tree. With split false it prepares no splits, so a later Branch does nothing.
func (s *Neurons) BoundRoots(ctx context.Context, trees []*Tree, split bool) {
	o := s.options(s.Root)
	o.Attack, o.AttackSteps = true, s.Root.Steps/3
	if !split {
		o.Candidates = 0
	}
	for _, t := range trees {
		t.tree = *newTree[branch]()
		t.exhaustive, t.ended = t.Case != nil, math.Inf(1)
	}
	workers := s.Bounder.Workers(ctx)
	size := s.Bounder.Width()
	groups := (len(trees) + size - 1) / size
	var taken atomic.Int64
	work.Of(ctx).NewTeam(min(workers, groups), func(int) {
		s.Bounder.Lend(ctx, func(w bound.NodeWorker) {
			r := newRootBatch(min(size, len(trees)))
			for work.Proceed(ctx) {
				first := size * int(taken.Add(1)-1)
				if first >= len(trees) {
					return
				}
				s.boundGroup(ctx, w, r, trees[first:min(first+size, len(trees))], o)
			}
		})
	}).Run(groups)
}

// rootBatch is one worker's memory for a group of roots.
type rootBatch struct {
	nodes   []*bound.Node
	results []bound.Result
}

func newRootBatch(size int) rootBatch {
	r, all := rootBatch{make([]*bound.Node, size), make([]bound.Result, 0, size)}, make([]bound.Node, size)
	for i := range all {
		r.nodes[i] = &all[i]
	}
	return r
}

func (s *Neurons) boundGroup(ctx context.Context, w bound.NodeWorker, r rootBatch, group []*Tree, o bound.Options) {
	for i, t := range group {
		r.nodes[i].Goal, r.nodes[i].Case = t.Goal, t.Case
	}
	results := w.BoundRoots(ctx, r.results, r.nodes[:len(group)], o)
	for i, t := range group {
		root := s.nodeOf(&results[i], progress{})
		t.Rounding, t.Proof, t.ended = results[i].Rounding, results[i].Proof, root.bound
		if root.size > 0 {
			t.ended, t.bytes = math.Inf(-1), int64(root.bytes)
			t.best.push(root)
		}
	}
}

// nodeOf turns a result into a node of a tree.
func (s *Neurons) nodeOf(r *bound.Result, p progress) node[branch] {
	if r.Blocked {
		s.blocked.Add(1)
	}
	if len(r.Candidates) == 0 {
		return node[branch]{bound: r.Upper}
	}
	return node[branch]{bound: r.Upper, size: 2, bytes: nodeBytes + r.Start.Bytes(), problem: branch{r.Node, p, r.Goal.Risen()}}
}

// Branch splits the nodes of some trees until they are closed or out of budget, or the task has spent the amount given.
func (s *Neurons) Branch(ctx context.Context, trees []*Tree, until work.Amount) {
	inner := make([]*tree[branch], len(trees))
	for i, t := range trees {
		inner[i] = &t.tree
	}
	l := loop[branch]{width: s.Bounder.Width(), workers: s.Bounder.Workers(ctx), memory: s.Limits.Memory}
	if s.Memory > 0 {
		l.memory = min(l.memory, s.Memory*int64(l.workers))
	}
	l.count = func(nodes int) {
		s.nodes.Add(int64(nodes))
		s.Limits.count(nodes)
	}
	tighteningDepth := tuning.Of(ctx).TighteningDepth
	l.lend = func(use func(expander[branch])) {
		s.Bounder.Lend(ctx, func(worker bound.NodeWorker) {
			w := &neuronWorker{Neurons: s, worker: worker, tighteningDepth: tighteningDepth}
			use(func(jobs, results []job[branch]) []job[branch] { return w.expand(ctx, jobs, results) })
		})
	}
	l.run(ctx, inner, until)
}

// Nodes is the number of nodes that Branch has bounded.
func (s *Neurons) Nodes() int64 { return s.nodes.Load() }

// Blocked reports whether rounding is what keeps many of the nodes open.
func (s *Neurons) Blocked() bool {
	return s.blocked.Load() > 200+s.batches.Load()*int64(s.Bounder.Width())/4
}

// neuronWorker is one worker of the search, with memory that it uses for batch after batch.
type neuronWorker struct {
	*Neurons
	worker          bound.NodeWorker
	tighteningDepth float64

	split    []*job[branch]
	parents  []*bound.Node // of those jobs
	children []bound.Result
}

// expand tightens the jobs for which splitting has become too slow, and splits the others.
func (w *neuronWorker) expand(ctx context.Context, jobs, results []job[branch]) []job[branch] {
	w.split, w.parents = w.split[:0], w.parents[:0]
	for i := range jobs {
		j := &jobs[i]
		switch j.problem.catchUp(); {
		case j.problem.Upper < 0:
			results = append(results, job[branch]{j.tree, node[branch]{bound: j.problem.Upper}})
		case j.problem.tighteningDue(w.tighteningDepth) && w.affordsTightening():
			results = append(results, job[branch]{j.tree, w.tighten(ctx, &j.problem)})
		default:
			w.split, w.parents = append(w.split, j), append(w.parents, &j.problem.Node)
		}
	}
	if len(w.parents) == 0 {
		return results
	}
	o := w.options(refined(w.throttle.apply(w.Child), w.split))
	o.Attack, o.AttackSteps = attackOn(w.batches.Add(1))
	var setbacks float64
	w.children, setbacks = w.worker.BoundChildren(ctx, w.children[:0], w.parents, o)
	w.throttle.observe(setbacks)
	for i := range w.children {
		child, parent := &w.children[i], w.split[i/2]
		results = append(results, job[branch]{parent.tree, w.nodeOf(child, parent.problem.afterSplit(child.Gain))})
	}
	return results
}

// attackOn says whether to try the maximisers of the batch with some number, and how far to climb from them. That
// takes a sixth of the work, and so is done less often once a search is long.
func attackOn(batch int64) (attack bool, steps int) {
	const longSearch = 128 // batches
	period := int64(2)
	if batch > longSearch {
		period = 8
	}
	if batch%(8*period) == 0 {
		steps = climbSteps
	}
	return batch%period == 0, steps
}

// climbSteps is the length of an attack from the maximisers of a batch, where they are more than tried.
const climbSteps = 10
