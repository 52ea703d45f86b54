package cells

import (
	"slices"
	"sort"

	"deepmip/engine/internal/work"
)

// Tables are made as decision trees, from those of the operands: the new tree asks their questions in turn, until the
// answers settle the result. It is kept only if it has no more leaves than they have together. That holds for the
// conditions along a path, and for the paths of one tree, but not for the sum of two unlike trees.

// tree numbers a decision tree, or a part of one, in its forest.
type tree int32

// branch is the top of a tree. It is a leaf if it has only one.
type branch struct {
	values       interval // of all its leaves
	leaves       int32
	axis, cut    int32
	below, above tree // for the cells up to the cut, and for those beyond it
}

// forest holds the trees of a graph.
type forest struct {
	branches []branch
	box      []span // the cells that are in reach at this point of a walk
	pending  []term // a stack of the operands that are not yet decided
	tally    work.Tally
}

// term is a tree with a weight, as a part of the first or the second operand of an operation.
type term struct {
	weight  interval
	tree    tree
	operand uint8
}

func (f *forest) add(b branch) tree {
	f.branches = append(f.branches, b)
	return tree(len(f.branches) - 1)
}

func (f *forest) leaf(values interval) tree { return f.add(branch{values: values, leaves: 1}) }

// fork returns a tree that asks for the side of a cut. It calls side to make the tree for each, with the box
// narrowed to it.
func (f *forest) fork(axis, cut int32, side func() tree) tree {
	cells := f.box[axis]
	f.box[axis] = span{cells.first, cut}
	below := side()
	f.box[axis] = span{cut + 1, cells.last}
	above := side()
	f.box[axis] = cells
	b, a := f.branches[below], f.branches[above]
	if b.leaves == 1 && a.leaves == 1 && b.values == a.values {
		return below
	}
	return f.add(branch{b.values.hull(a.values), b.leaves + a.leaves, axis, cut, below, above})
}

// descend follows a tree for as long as the box decides its questions.
func (f *forest) descend(t tree) tree {
	for {
		switch b := &f.branches[t]; {
		case b.leaves == 1:
			return t
		case f.box[b.axis].last <= b.cut:
			t = b.below
		case f.box[b.axis].first > b.cut:
			t = b.above
		default:
			return t
		}
	}
}

// ofStaircase makes a balanced tree of a step function, given the cells in which each of its jumps is undecided.
func (f *forest) ofStaircase(axis int32, levels []interval, jumps []span) tree {
	cells := f.box[axis]
	surely := sort.Search(len(jumps), func(i int) bool { return jumps[i].last >= cells.first })
	possibly := sort.Search(len(jumps), func(i int) bool { return jumps[i].first > cells.last })
	if open := jumps[surely:possibly]; len(open) > 0 {
		middle := open[len(open)/2]
		for _, cut := range [...]int32{middle.first - 1, middle.last, open[len(open)-1].first - 1, open[0].last} {
			if cells.first <= cut && cut < cells.last {
				return f.fork(axis, cut, func() tree { return f.ofStaircase(axis, levels, jumps) })
			}
		}
	}
	return f.leaf(levels[surely].hull(levels[possibly]))
}

// operation gives a result from the ranges of its two operands. If it is nil, the result is the first operand.
type operation func(x, y interval) interval

// A join gives up after visitsPerLeaf visits of a term for each leaf that it may make.
const visitsPerLeaf, visitWork = 32, 40

// join makes one tree of an operation whose operands are some constants plus some terms. It reports false if that
// would take more leaves than the terms have.
func (f *forest) join(op operation, constants [2]interval, terms []term) (_ tree, ok bool) {
	leaves, mark := 0, len(f.branches)
	for _, t := range terms {
		leaves += int(f.branches[t.tree].leaves)
	}
	leaves = max(leaves, 1)
	j := joining{forest: f, op: op, leavesLeft: leaves, visitsLeft: visitsPerLeaf * leaves}
	joined := j.join(constants, terms)
	f.tally.Add(visitWork * work.Amount(visitsPerLeaf*leaves-j.visitsLeft))
	if j.failed() || !f.branches[joined].values.finite() {
		f.branches = f.branches[:mark]
		return 0, false
	}
	return joined, true
}

// joining is a call of join.
type joining struct {
	*forest
	op                     operation
	leavesLeft, visitsLeft int
}

func (j *joining) failed() bool { return j.leavesLeft < 0 || j.visitsLeft < 0 }

func (j *joining) join(decided [2]interval, terms []term) tree {
	if j.visitsLeft -= len(terms); j.failed() {
		return j.leaf(everything)
	}
	mark := len(j.pending)
	defer func() { j.pending = j.pending[:mark] }()
	for _, t := range terms {
		t.tree = j.descend(t.tree)
		if b := &j.branches[t.tree]; b.leaves > 1 {
			j.pending = append(j.pending, t)
		} else if b.values != zero {
			decided[t.operand] = decided[t.operand].plus(t.weight.times(b.values))
		}
	}
	open, result := slices.Clip(j.pending[mark:]), decided[0]
	if j.op != nil {
		operands := decided
		for _, t := range open {
			operands[t.operand] = operands[t.operand].plus(t.weight.times(j.branches[t.tree].values))
		}
		if result = j.op(operands[0], operands[1]); result.isPoint() {
			open = nil
		}
	}
	if len(open) == 0 {
		j.leavesLeft--
		return j.leaf(result)
	}
	// The order of the terms is that in which the model asks its questions. But a sum of many steps of one input, as
	// in a lookup, would then become a chain.
	next := j.branches[open[0].tree]
	if j.op == nil && !slices.ContainsFunc(open, func(t term) bool { return j.branches[t.tree].axis != next.axis }) {
		next = j.branches[open[len(open)/2].tree]
	}
	return j.fork(next.axis, next.cut, func() tree { return j.join(decided, open) })
}

// walk visits the branches of a tree, each with the box that leads to it.
func (f *forest) walk(t tree, visit func(*branch)) {
	b := &f.branches[t]
	if visit(b); b.leaves == 1 {
		return
	}
	cells := f.box[b.axis]
	f.box[b.axis].last = b.cut
	f.walk(b.below, visit)
	f.box[b.axis] = span{b.cut + 1, cells.last}
	f.walk(b.above, visit)
	f.box[b.axis] = cells
}

// scope lists the axes that a tree asks about, in order.
func (f *forest) scope(t tree) (axes []int32) {
	f.walk(t, func(b *branch) {
		if b.leaves > 1 {
			axes = append(axes, b.axis)
		}
	})
	slices.Sort(axes)
	return slices.Compact(axes)
}
