package bound

import (
	"context"

	"deepmip/engine/internal/model/spec"
)

// NodeBounder bounds goals over one input box, under constraints on the neurons. Its Width is at least 2.
type NodeBounder = Bounder[NodeWorker]

// NodeWorker bounds the nodes of a search on neurons. It changes no node that it is given, except that it adds
// to the node's Proof. If the context ends during a call, the bounds are looser but still valid.
type NodeWorker interface {
	// BoundRoots appends a result for each of up to Width nodes, which have only a Goal and perhaps a Case.
	BoundRoots(ctx context.Context, results []Result, roots []*Node, o Options) []Result

	// BoundChildren splits each of up to Width/2 nodes at one of its Candidates, and appends the results of
	// both children, in the order of the parents. The two children together cover their parent.
	//
	// It also returns the share of the children whose last gradient step ended on a worse bound than they
	// began with, which tells the search whether the steps are too long.
	BoundChildren(ctx context.Context, results []Result, parents []*Node, o Options) (_ []Result, setbacks float64)

	// Tighten narrows the ranges of up to that many neurons in a node that has a Case, and bounds the node
	// again. The new constraints lose no input that meets the case. Where that would not pay, the result is
	// the same node.
	Tighten(ctx context.Context, n *Node, neurons int, o Options) Result
}

// Options say how much effort a batch of nodes gets.
type Options struct {
	// Schedule optimises the relaxation of each node.
	Schedule Schedule
	// Candidates is the most splits to propose for a node that stays open. Where there is more than one, they
	// are all tried before the node is split, which is strong branching. Roots that are not to be split take 0.
	Candidates int
	// Rough gives a node up when no split could gain more than further gradient steps would.
	Rough bool
	// Attack hands the maximisers of the open nodes to the bounder's Attacker, if it has one, for AttackSteps steps.
	Attack      bool
	AttackSteps int
}

// Node is a subproblem of a search on neurons: to bound a goal over the inputs that meet some constraints.
type Node struct {
	Goal spec.Goal
	// Case is set if the goal is that of a case. Then only a bound below 0 is of use.
	Case        *spec.Case
	Constraints *Constraint

	// The rest is what a bounder has found out.

	// Upper is the best bound known.
	Upper float64
	// Candidates are the splits that promise most, the best first. There are none if the node is closed, or if
	// no split can help.
	Candidates []Split
	// Start is what the optimisation of the node's children starts from.
	Start WarmStart
	// Proof is nil unless a certificate is being recorded.
	Proof *Proof
}

// Result is a node that has just been bounded.
type Result struct {
	Node
	// Gain is how far a child's bound has fallen below its parent's.
	Gain float64
	// Rounding is the part of the bound that only allows for the bounder's own rounding.
	Rounding float64
	// Blocked says that rounding or overflow, and not the relaxation, is what keeps the node open.
	Blocked bool
}

// Constraint holds the argument of a neuron to a range. Constraints form a list, whose tail a node shares with
// its ancestors.
type Constraint struct {
	Before     *Constraint
	Row, Layer int32
	Lo, Hi     float64
}

// Split divides the range that a neuron's argument has in a node, from Lo to Hi, at a point.
type Split struct {
	Row, Layer    int32
	Lo, Point, Hi float64
	// Skip, unless it is 0, makes the child on its side stop that far short of the point. A step function
	// needs this, so that the point of its jump belongs to one child only.
	Skip float64
}

// Child returns the constraints of the lower (0) or the upper (1) child, given those of the parent.
func (s Split) Child(side int, parent *Constraint) Constraint {
	if side == 0 {
		return Constraint{parent, s.Row, s.Layer, s.Lo, s.Point + min(s.Skip, 0)}
	}
	return Constraint{parent, s.Row, s.Layer, s.Point + max(s.Skip, 0), s.Hi}
}

// WarmStart is the relaxation that a node's optimisation ended with. Any relaxation gives a valid bound, so it is
// stored coarsely to save memory. A slot is the number of a neuron among those that have a slope, in the order
// of their rows.
type WarmStart struct {
	Alpha []uint8   // the slopes by slot, in 255ths
	Beta  []Beta    // the multipliers of the constraints, except those that are 0
	Mix   []float64 // the weight of each atom of the goal
	// Cuts has two bytes for each slot if there are anchored cutting planes. CutCodes says the same as a
	// certificate does, if one may need it.
	Cuts, CutCodes []uint8
}

// Beta is the Lagrange multiplier that holds the argument of a neuron to its range.
type Beta struct {
	Row   int32
	Value float32
}

// Bytes is about how much memory the warm start refers to.
func (w *WarmStart) Bytes() int { return len(w.Alpha) + len(w.Cuts) + 8*cap(w.Beta) }
