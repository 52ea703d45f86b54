package mip

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// Outcome says how a search has ended.
type Outcome uint8

// The outcomes.
const (
	Open    Outcome = iota // it has not
	Refuted                // no input meets the goal
	Met                    // an input meets the goal but for the errors of the outputs, so that no search can refute it
	Thin                   // what is left is within the errors of the neurons, or the tolerances
	Failed                 // the simplex method did not converge, or the context ended
)

// Search refutes a goal on a network, depth first, so that a child goes on from its parent's basis.
type Search struct {
	separator
	Outcome Outcome
	// Nodes counts the nodes that have been bounded.
	Nodes int64
	// Twins counts the neurons whose argument is almost exactly a multiple of another's, plus a constant.
	Twins int

	// The atoms that read only inputs are constraints. The least of the others is the objective.
	constraints, atoms []*lp.Row
	objective          []float64
	goal               spec.Goal
	constants          []float64 // of its atoms, as the rows have them
	centre             []float64 // a point well within the constraints
	offer              func(x []float64)

	unbounded    []pair // whose differences are still to be bounded, each after those that it depends on
	scratch      lp.Program
	stack, spare []*node
	// ending is the outcome once the stack is empty. Unless it is Refuted, the search goes on only for the sake of a
	// counterexample, and drops the nodes whose bound is not above floor.
	ending Outcome
	floor  float64
	root   *proof // nil unless a certificate is being recorded
}

// node is a subproblem, with its solved program.
type node struct {
	program lp.Program
	ranges  []Range
	upper   float64
	split   int     // the neuron to split, or -1
	share   float64 // an estimate of its part of the whole search
	proof   *proof
}

// NewSearch finds the correlated neurons for a goal. The search hands offer the inputs that seem to meet the goal.
func NewSearch(ctx context.Context, n *Network, goal spec.Goal, offer func(x []float64)) *Search {
	s := &Search{separator: separator{Network: *n}, goal: goal, offer: offer, ending: Refuted}
	last := len(s.lo) - 1
	s.hi, s.objective = slices.Clone(s.hi), make([]float64, len(s.lo))
	s.objective[last] = 1
	for _, a := range goal {
		s.hi[last] = max(s.hi[last], min(s.outputs[a.Row].size+math.Abs(a.Constant()), largest))
	}
	s.needed, s.arguments = make([]bool, len(s.lo)), make([]float64, len(s.neurons))
	s.writeGoal()
	s.findPairs(ctx)
	return s
}

// writeGoal makes the rows of the atoms, for their present constants. Those only fall, so older rows stay valid.
func (s *Search) writeGoal() {
	last := len(s.lo) - 1
	s.constraints, s.atoms, s.constants = nil, nil, nil
	for i, a := range s.goal {
		z, constant := &s.outputs[a.Row], a.Constant()
		atom := &origin{cut: cut{premise: record.Premise{Kind: check.OfAtom, Index: i}}}
		row := &lp.Row{Slopes: make([]float64, len(s.lo)), Label: -1, Origin: atom}
		floats.AddScaled(row.Slopes[:len(z.slopes)], a.Sign, z.slopes)
		room := s.rounding(z.size + math.Abs(constant) + s.hi[last])
		row.Constant = a.Sign*z.constant + constant + z.err + room
		if atom.unit = s.roundCount(row, room); atom.unit > 0 {
			atom.count = row
		}
		if slices.ContainsFunc(row.Slopes[len(s.inputs):], func(w float64) bool { return w != 0 }) {
			row.Slopes[last], s.atoms = -1, append(s.atoms, row)
		} else {
			s.constraints = append(s.constraints, row)
		}
		s.constants = append(s.constants, constant)
	}
}

// risen reports whether the goal's threshold has risen since its rows were made.
func (s *Search) risen() bool {
	return !slices.EqualFunc(s.goal, s.constants, func(a spec.Atom, constant float64) bool { return a.Constant() == constant })
}

// Left estimates the share of the search that is still to do, and bounds the goal in it.
func (s *Search) Left() (share, upper float64) {
	if s.Nodes == 0 {
		return 1, math.Inf(1)
	}
	for _, n := range s.stack {
		share, upper = share+n.share, max(upper, n.upper)
	}
	return share, upper
}

// Bytes estimates the memory of the nodes, each of which has three square matrices.
func (s *Search) Bytes() int64 {
	return int64(len(s.stack)+len(s.spare)) * 3 * 8 * int64(len(s.lo)*len(s.lo))
}

// Step does the next piece of the search: it bounds the difference of a pair of neurons, bounds the root, or splits a
// node. It may be called only while the outcome is Open.
func (s *Search) Step(ctx context.Context) {
	switch {
	case len(s.unbounded) > 0:
		s.boundPair(ctx, s.unbounded[0])
		s.unbounded = s.unbounded[1:]
		return
	case s.Nodes == 0:
		s.begin(ctx)
	default:
		parent := s.stack[len(s.stack)-1]
		s.stack = s.stack[:len(s.stack)-1]
		if parent.upper >= s.floor {
			s.branch(ctx, parent)
		}
		s.spare = append(s.spare, parent)
	}
	if len(s.stack) == 0 || s.ending == Failed {
		s.Outcome = s.ending
	}
}

func (s *Search) begin(ctx context.Context) {
	var atoms [][]float64
	for _, row := range s.atoms {
		atoms = append(atoms, row.Slopes)
	}
	s.need(atoms...)
	if s.Proof != nil {
		s.root = &proof{}
	}
	root := s.newNode(s.ranges, s.root)
	root.program.Reset(s.objective, s.lo, s.hi)
	s.bound(ctx, root)
	root.share = 1
	s.push(root)
}

func (s *Search) newNode(ranges []Range, p *proof) *node {
	n := &node{}
	if last := len(s.spare) - 1; last >= 0 {
		n, s.spare = s.spare[last], s.spare[:last]
	}
	n.ranges, n.proof = append(n.ranges[:0], ranges...), p
	return n
}

// branch bounds the two halves of a node. The worse is to be split first, since it is likelier to hold a counterexample.
func (s *Search) branch(ctx context.Context, parent *node) {
	i := parent.split
	lower, upper := halves(s.neurons[i].f, parent.ranges[i])
	below, above := parent.proof.divide(&s.Network, i, lower, upper)
	child := func(half Range, p *proof) *node {
		n := s.newNode(parent.ranges, p)
		n.ranges[i] = half
		s.propagate(i, n.ranges, p)
		n.program.Set(&parent.program)
		s.bound(ctx, n)
		return n
	}
	better, worse := child(lower, below), child(upper, above)
	if better.upper > worse.upper {
		better, worse = worse, better
	}
	ratio := math.Pow(max(better.upper, 0)/worse.upper, 2) // a guess at that of the sizes of their trees
	better.share, worse.share = parent.share*ratio/(1+ratio), parent.share/(1+ratio)
	s.push(better)
	s.push(worse)
}

// push puts a node on the stack, unless it is refuted or cannot be split.
func (s *Search) push(n *node) {
	switch {
	case n.upper < 0:
	case n.split >= 0:
		s.stack = append(s.stack, n)
		return
	case !(n.upper < math.Inf(1)):
		s.ending = Failed
	default:
		if s.floor = max(s.floor, 2*n.upper); s.ending == Refuted {
			s.ending = Thin
		}
	}
	s.spare = append(s.spare, n)
}

// bound solves a node's program, chooses its split, and tries its optimum as a counterexample.
func (s *Search) bound(ctx context.Context, n *node) {
	s.Nodes++
	n.upper, n.split = math.Inf(-1), -1
	if slices.ContainsFunc(n.ranges, func(r Range) bool { return r.Lo > r.Hi }) {
		return
	}
	rows := slices.Concat(s.constraints, s.atoms)
	if n.upper = s.optimise(ctx, &n.program, rows, n.ranges); n.upper == math.Inf(1) { // the basis may be ill-conditioned
		n.program.Reset(s.objective, s.lo, s.hi)
		n.upper = s.optimise(ctx, &n.program, rows, n.ranges)
	}
	if n.upper < 0 && n.proof != nil {
		n.proof.sum = s.sumOf(&n.program)
	}
	if !math.IsInf(n.upper, 0) {
		if n.split = s.costliest(n); n.split < 0 && n.upper >= 0 && s.HasSteps() {
			s.tryOffTheJumps(ctx, n)
		} else {
			s.tryOptimum(ctx, n)
		}
	}
	if s.risen() {
		s.writeGoal()
		s.bound(ctx, n)
	}
}

// costliest is the neuron whose relaxation adds most to a node's bound, or -1 if all are exact at the optimum. A
// neuron's cost is its error there, times the multipliers of its cuts. Trying several candidates would cost more work
// than the better splits save.
func (s *Search) costliest(n *node) (neuron int) {
	weights := slices.Repeat([]float64{1e-9}, len(s.neurons))
	n.program.Multipliers(func(r *lp.Row, y float64) {
		if r.Label >= 0 {
			weights[r.Label] += y * math.Abs(r.Slopes[s.neurons[r.Label].column])
		}
	})
	neuron, most := -1, 0.0
	for i, u := range s.neurons {
		r, err := n.ranges[i], math.Abs(s.point[u.column]-u.f.Eval(s.arguments[i]))
		exact := u.f.Kind == relax.ReLU && (r.Lo >= 0 || r.Hi <= 0) || u.f.Straight(r.Lo, r.Hi) || isLevel(u.f, r)
		gains := min(err, r.Hi-r.Lo) > 2*u.argument.err+10*violated*u.size
		if u.f.Stepwise() { // however narrow its range is, it may jump
			gains, weights[i] = err > 10*violated*u.size, weights[i]*doubt(u.f, err)
		}
		if s.needed[u.column] && !exact && gains && err*weights[i] > most {
			neuron, most = i, err*weights[i]
		}
	}
	return neuron
}

// tryOptimum offers the inputs of a node's optimum, if they meet the goal. They may lie on a constraint, and cross it
// when they are rounded. So the node is also solved a little further in.
func (s *Search) tryOptimum(ctx context.Context, n *node) {
	if !s.tryPoint() || len(s.constraints) == 0 {
		return
	}
	s.scratch.Set(&n.program)
	for _, inward := range [...]float64{1e-3, 3e-2} {
		rows := slices.Clone(s.atoms)
		for _, r := range s.constraints {
			room := r.Constant + floats.Dot(r.Slopes, s.centre)
			rows = append(rows, &lp.Row{Slopes: r.Slopes, Constant: r.Constant - inward*room, Label: r.Label})
		}
		if math.IsInf(s.optimise(ctx, &s.scratch, rows, n.ranges), 0) || !s.tryPoint() {
			return
		}
	}
}

// tryPoint offers the inputs of the latest optimum if they meet the goal, and reports whether they do.
func (s *Search) tryPoint() bool {
	misses := func(offset func(spec.Atom) float64) bool {
		return slices.ContainsFunc(s.goal, func(a spec.Atom) bool {
			z := &s.outputs[a.Row]
			return a.Sign*z.at(s.point)+offset(a) < -z.err-s.rounding(z.size)*8
		})
	}
	if s.run(s.point); misses(spec.Atom.Aimed) {
		return false
	}
	s.offer(s.input(s.point))
	if s.ending != Failed && !misses(spec.Atom.Constant) {
		s.ending = Met
	}
	return true
}
