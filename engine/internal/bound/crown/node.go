package crown

import (
	"context"
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// This is β-CROWN, with a node in each lane. A split constraint narrows the range of a neuron's argument,
// and the multiplier β then holds the argument to that range. A child starts from its parent's relaxation,
// so a few gradient steps suffice.

// NodeBounder is a bound.NodeBounder for goals in the layer Top. Set the exported fields before any call, and
// leave the bounds of the layers below as they are while it is in use. Between calls, Bounds may be replaced
// by what a sweep has made of them.
type NodeBounder[T cpu.Float] struct {
	Space  *Workspace[T]
	Bounds *Bounds[T]
	Top    int
	// Attacker, if set, is given the maximisers. Every node must then have a Case.
	Attacker bound.Attacker[T]

	numbered sync.Once
	slot     []int32 // of each row that has a slope, in a warm start
	slots    int
}

// Width is the number of lanes.
func (n *NodeBounder[T]) Width() int { return Lanes }

// Workers is the number of cores.
func (n *NodeBounder[T]) Workers(ctx context.Context) int { return work.Of(ctx).Cores() }

// Lend lends one of the workspace's batches.
func (n *NodeBounder[T]) Lend(ctx context.Context, use func(bound.NodeWorker)) {
	b := n.Space.Take(ctx)
	defer n.Space.Put(b)
	use(&nodeWorker[T]{NodeBounder: n, b: b})
}

// nodeWorker is a bound.NodeWorker.
type nodeWorker[T cpu.Float] struct {
	*NodeBounder[T]
	b *Batch[T]
}

func (w *nodeWorker[T]) BoundRoots(ctx context.Context, results []bound.Result, roots []*bound.Node, o bound.Options) []bound.Result {
	b, first := w.b, len(results)
	b.clearGoals()
	for lane, root := range roots {
		b.setGoal(lane, root.Goal)
		results = append(results, bound.Result{Node: bound.Node{Goal: root.Goal, Case: root.Case, Upper: inf, Proof: w.newProof()}})
	}
	nodes := results[first:]
	b.load(w.Bounds, w.Top)
	plain := o.Candidates == 0 && o.Schedule.Steps == 0
	if plain {
		b.deepPoly()
	} else {
		b.initSlopes()
		b.optimize(ctx, o.Schedule, 0)
		b.restoreBest(inf)
	}
	w.attack(ctx, nodes, o)
	if o.Candidates > 0 {
		w.numbered.Do(w.numberSlots)
		w.collect(ctx, nodes, o)
		return results
	}
	for lane := range nodes {
		n := &nodes[lane]
		n.Upper, n.Rounding = b.upper[lane], b.rounding[lane]
		if n.Proof != nil && n.Upper < inf {
			n.Proof.SetPass(n.Upper, b.recordedPass(lane, w.Bounds.Snapshot, plain))
		}
	}
	return results
}

func (w *nodeWorker[T]) BoundChildren(ctx context.Context, results []bound.Result, parents []*bound.Node, o bound.Options) ([]bound.Result, float64) {
	b, first := w.b, len(results)
	w.loadPairs(parents)
	for i, parent := range parents {
		b.constrain(2*i, 2, parent.Constraints)
	}
	chosen := w.chooseSplits(parents, o.Candidates)
	for i, parent := range parents {
		var shared [2]*bound.Constraint
		for side := range 2 {
			constraint := chosen[i].Child(side, parent.Constraints)
			shared[side] = b.shareWithReLU(2*i+side, &constraint)
			results = append(results, bound.Result{Node: *parent})
			results[len(results)-1].Constraints = &constraint
		}
		b.applySplit(2*i, chosen[i])
		w.recordSplit(2*i, results[len(results)-2:], chosen[i], shared)
	}
	children := results[first:]
	if w.hasSteps() {
		upper := b.propagateIntervals(w.Bounds)
		for lane := range children {
			children[lane].Upper = min(children[lane].Upper, upper[lane])
			w.recordIntervals(lane, children[lane].Proof, upper[lane])
		}
	}
	setbacks := b.optimize(ctx, o.Schedule, 0)
	b.restoreBest(inf)
	w.attack(ctx, children, o)
	for lane := range children {
		children[lane].Gain = max(children[lane].Upper-b.upper[lane], 0)
	}
	w.collect(ctx, children, o)
	for _, parent := range parents {
		if parent.Proof != nil {
			parent.Proof.Prune()
		}
	}
	return results, setbacks
}

// loadPairs gives each node two lanes, with its goal and its warm start but without its constraints.
func (w *nodeWorker[T]) loadPairs(nodes []*bound.Node) {
	w.b.clearGoals()
	for i, n := range nodes {
		w.b.setGoal(2*i, n.Goal)
		w.b.setGoal(2*i+1, n.Goal)
	}
	w.load()
	w.restoreStarts(nodes)
}

// loadAlone gives a node's goal to the first lane, and its constraints to all.
func (w *nodeWorker[T]) loadAlone(n *bound.Node) {
	w.b.clearGoals()
	w.b.setGoal(0, n.Goal)
	w.load()
	w.b.constrain(0, Lanes, n.Constraints)
}

// load is Batch.load for nodes. Intervals, where they may follow, give a range to the stable neurons too.
func (w *nodeWorker[T]) load() {
	b := w.b
	b.narrowView(w.Bounds.View[:w.Top+1])
	b.useLocalRows(w.Bounds)
	if w.hasSteps() {
		b.reserve(b.rows.Len(), b.rows.Len())
	}
	b.loadRanges(w.Bounds)
}

// constrain applies a list of constraints to n lanes that have the same ranges.
func (b *Batch[T]) constrain(first, n int, list *bound.Constraint) {
	for c := list; c != nil; c = c.Before {
		if !b.rows.HasRange(c.Row) {
			continue
		}
		at := b.at(c.Row, first)
		lo, hi := max(T(c.Lo), b.lo[at]), min(T(c.Hi), b.hi[at])
		if lo > b.lo[at] || hi < b.hi[at] {
			for lane := first; lane < first+n; lane++ {
				b.setRange(lane, int(c.Layer), c.Row, min(lo, hi), hi) // any range will do for an empty node
			}
		}
	}
}

// attack hands the maximisers of the lanes that are open to the attacker.
func (w *nodeWorker[T]) attack(ctx context.Context, nodes []bound.Result, o bound.Options) {
	if w.Attacker == nil || !o.Attack {
		return
	}
	var cases [Lanes]*spec.Case
	for lane := range nodes {
		if w.b.upper[lane] >= 0 {
			cases[lane] = nodes[lane].Case
		}
	}
	w.b.attack(ctx, w.Attacker, &cases, o.AttackSteps)
}

// What keeping a node costs, as work: once, and for each of its slopes.
const nodeWork, slotWork = 800, 5

// collect reads the results of the nodes that have just been optimised, one from each lane.
func (w *nodeWorker[T]) collect(ctx context.Context, nodes []bound.Result, o bound.Options) {
	b := w.b
	ranks := b.rankNeurons(o.Candidates)
	if len(ranks) > 0 && !o.Rough && b.lacksOnlySteps(&ranks[0]) {
		for lane := range nodes { // the further steps may not get as low
			w.recordPass(lane, &nodes[lane].Node)
		}
		b.improve(ctx, tangentSteps)
		ranks = b.rankNeurons(o.Candidates)
	}
	b.charge(len(nodes)*(nodeWork+slotWork*w.slots) + len(ranks)*slotWork*w.slots)
	for lane := range nodes {
		n, upper := &nodes[lane], b.upper[lane]
		n.Upper, n.Rounding, n.Candidates = min(n.Upper, upper), b.rounding[lane], nil
		if n.Upper < 0 {
			continue
		}
		n.Blocked = upper < n.Rounding || math.IsInf(upper, 1)
		for _, rank := range ranks {
			if !(rank[lane].score > 0) || o.Rough && rank[lane].convex {
				continue
			}
			if at, smaller := b.splitAt(lane, rank[lane].row); smaller {
				n.Candidates = append(slices.Grow(n.Candidates, len(ranks)-len(n.Candidates)), at)
			}
		}
	}
	w.saveStarts(nodes)
	w.recordPasses(nodes)
	for lane := range nodes {
		if n := &nodes[lane]; !o.Rough && !(n.Upper < 0) && len(n.Candidates) == 0 {
			w.boundLeaf(ctx, nodes[lane:lane+1])
		}
	}
}

// boundLeaf does what can still be done for one open node that has no neuron left to split. It overwrites all the
// lanes.
func (w *nodeWorker[T]) boundLeaf(ctx context.Context, leaf []bound.Result) {
	n := &leaf[0].Node
	n.Upper = min(n.Upper, w.solveLP(ctx, n))
	if n.Upper >= 0 && w.b.plan.Sets != nil {
		w.boundInSets(ctx, n)
		w.saveStarts(leaf)
	}
}
