// Package meanvalue turns a case about one network at two inputs into a case about its derivative.
//
// Monotonicity and Lipschitz claims have no margin where the two inputs meet, so no search on two copies of a
// network can end. But with d the difference of the inputs, the difference of the outputs is the mean of J(ξ)·d
// over the points ξ between them, for the Jacobian J. So if a constraint is concave in that difference and is met,
// it is also met with J(ξ)·d in its place for some ξ. That holds across kinks too, since along a line the chain
// rule is right almost everywhere. The new case has one copy of the network, with the inputs ξ and d.
//
// Where the case is homogeneous in d, a solution can be scaled up until d lies on a face of its box. There the case
// has a margin.
package meanvalue

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/derivative"
	"deepmip/engine/internal/presolve/homogeneous"
	"deepmip/engine/internal/presolve/prepare"
)

// mostFaces limits the regions that one case is turned into.
const mostFaces = 256

// Pair is a query about one network at two points.
type Pair struct {
	*prepare.Query
	network *graph.Graph
	moves   []bool // of each of the network's inputs: whether the query lets the two points differ there
}

// PairOf returns nil unless a query has just two networks, and they are the same.
func PairOf(q *prepare.Query) *Pair {
	if len(q.Models) != 2 || len(q.Fed)+len(q.Ties) > 0 || !q.Models[0].Graph().Equal(q.Models[1].Graph()) {
		return nil
	}
	p := &Pair{Query: q, network: q.Models[0].Graph()}
	for i := range p.network.Inputs {
		p.moves = append(p.moves, q.Values[prepare.Input][i] != q.Values[prepare.Input][p.network.Inputs+i])
	}
	if !slices.Contains(p.moves, true) {
		return nil
	}
	return p
}

// Reduce returns a problem that has a solution if some constraints have one in a box, in exact arithmetic. Its inputs
// are ξ and then d. The second result says that it has been scaled, and the third whether there is such a problem.
func (p *Pair) Reduce(box spec.Box, constraints []prepare.Constraint) (problem prepare.Problem, scaled, ok bool) {
	t := newTranslator(p)
	var main *constraint // the one that reads the outputs; two of those might be met at different points
	var others []constraint
	for _, c := range constraints {
		switch e, ok := t.expression(c.Linear); {
		case !ok:
		case e.bend == constant:
			others = append(others, constraint{e, c.Strict})
		case main == nil && e.bend&convex == 0:
			main = &constraint{e, c.Strict}
		}
	}
	if main == nil {
		return problem, false, false
	}
	box = p.box(box, others)
	kept, boxes := append(slices.Clip(others), *main), []spec.Box{box}
	// A fixed limit on the outputs' difference has a margin as it is.
	faces := p.faces(box)
	if scaled = len(faces) > 0 && (main.Const == 0 || main.readsStep); scaled {
		kept, boxes = slices.DeleteFunc(kept, func(c constraint) bool { return !c.survivesScaling() }), faces
		if !main.survivesScaling() || !slices.ContainsFunc(kept, constraint.excludesOrigin) || len(faces) > mostFaces {
			return problem, false, false
		}
	} else if len(faces) > 0 && main.Const < 0 {
		return problem, false, false // two equal points meet it
	}

	var conjunction []prepare.Constraint
	for _, c := range kept {
		conjunction = append(conjunction, prepare.Constraint{Linear: c.Linear, Strict: c.strict})
	}
	if cut, found := t.cauchySchwarz(*main); found {
		conjunction = append(conjunction, prepare.Constraint{Linear: cut})
	}
	for _, box := range boxes {
		problem.Regions = append(problem.Regions, prepare.Region{Box: box, Cases: [][]prepare.Constraint{conjunction}})
	}
	n := p.network.Inputs
	steps := graph.NewModel(&graph.Graph{Inputs: n}, []graph.Port{{Shape: []int{n}, Element: graph.Float64}}, nil)
	problem.Models, problem.Derived, problem.Sets = []*graph.Model{p.Models[0], steps}, t.derived, p.sharedSets()
	return problem, scaled, true
}

// Margin is by how much some constraints fail where the two points meet, if only the one on the outputs fails there.
// Otherwise it is +Inf.
func (p *Pair) Margin(box spec.Box, constraints []prepare.Constraint) float64 {
	t, margin := newTranslator(p), math.Inf(1)
	for _, c := range constraints {
		switch e, ok := t.expression(c.Linear); {
		case !ok || !(e.degree > 0), e.bend == constant && e.Const > 0, e.bend != constant && margin < math.Inf(1):
			return math.Inf(1)
		case e.bend != constant:
			margin = e.Const
		}
	}
	if len(p.faces(p.box(box, nil))) == 0 {
		return math.Inf(1)
	}
	return margin
}

// faces lists those of the box of d, if that holds the origin.
func (p *Pair) faces(box spec.Box) []spec.Box {
	return homogeneous.Faces(box, slices.Concat(make([]bool, len(p.moves)), p.moves))
}

// constraint says that an expression is at most 0, or below 0.
type constraint struct {
	expression
	strict bool
}

// survivesScaling reports whether the constraint is still met when d is multiplied by more than 1.
func (c constraint) survivesScaling() bool { return c.degree == 0 || c.degree > 0 && c.Const >= 0 }

func (c constraint) excludesOrigin() bool {
	return c.degree > 0 && (c.Const > 0 || c.Const == 0 && c.strict)
}

// box bounds ξ and d, given the box of the two points and some constraints.
func (p *Pair) box(points spec.Box, constraints []constraint) spec.Box {
	n := p.network.Inputs
	box := spec.Box{Lower: make([]float64, 2*n), Upper: make([]float64, 2*n)}
	for i, moves := range p.moves {
		a, b := p.Values[prepare.Input][i], p.Values[prepare.Input][n+i]
		box.Lower[i], box.Upper[i] = min(points.Lower[a], points.Lower[b]), max(points.Upper[a], points.Upper[b])
		if moves {
			box.Lower[n+i], box.Upper[n+i] = -sumUp(points.Upper[a], -points.Lower[b]), sumUp(points.Upper[b], -points.Lower[a])
		}
	}
	for _, c := range constraints {
		if len(c.Terms) != 1 || c.Terms[0].Var.Kind != prepare.Input || c.degree != 1 || c.Err > 0.25 {
			continue
		}
		i, limit := c.Terms[0].Var.Index, -c.Const/c.Terms[0].Coef
		room := (4*c.Err + 0x1p-50) * math.Abs(limit)
		if c.Const != 0 {
			room += 0x1p-1022
		}
		if c.Terms[0].Coef > 0 {
			box.Upper[i] = min(box.Upper[i], limit+room)
		} else {
			box.Lower[i] = max(box.Lower[i], limit-room)
		}
	}
	return box
}

// sumUp is a + b, rounded up.
func sumUp(a, b float64) float64 {
	if graph.SumErr(a, b) == 0 {
		return a + b
	}
	return math.Nextafter(a+b, math.Inf(1))
}

// sharedSets lists the balls and choices on the inputs that both points share, which therefore hold for ξ.
func (p *Pair) sharedSets() (sets spec.Sets) {
	differs := func(i int) bool { return i >= len(p.moves) || p.moves[i] }
	sets.Balls = slices.DeleteFunc(slices.Clone(p.GivenBalls), func(b spec.Ball) bool { return slices.ContainsFunc(b.Inputs, differs) })
	sets.Choices = slices.DeleteFunc(slices.Clone(p.Sets.Choices), func(c spec.Choice) bool { return slices.ContainsFunc(c.Inputs, differs) })
	return sets
}

// Points returns the inputs of both copies for a solution of a reduced problem, with a multiple of its step.
func (p *Pair) Points(solution []float64, scale float64) []float64 {
	n := p.network.Inputs
	points := slices.Clone(solution)
	for i, xi := range solution[:n] {
		points[i], points[n+i] = xi-scale*solution[n+i]/2, xi+scale*solution[n+i]/2
	}
	return points
}

// ContradictsOrder reports whether some constraints order the inputs of the two points, and ask for an order of two
// outputs that the signs of the weights rule out. This also holds for a runtime, however it rounds, as long as
// nothing overflows. It reads only comparisons that need no arithmetic, which mean the same in every type.
func (p *Pair) ContradictsOrder(constraints []prepare.Constraint) bool {
	inputs := make([]derivative.Sign, len(p.moves))
	for i, moves := range p.moves {
		if moves {
			inputs[i] = derivative.Either
		}
	}
	for _, c := range constraints {
		if i, coef, ok := change(c.Linear, prepare.Input, len(inputs)); ok && c.Const >= 0 {
			inputs[i] &= derivative.Negative.Times(coef)
		}
	}
	changes := derivative.Changes(p.network, inputs)
	return slices.ContainsFunc(constraints, func(c prepare.Constraint) bool {
		i, coef, ok := change(c.Linear, prepare.Output, len(p.network.Outputs))
		// In a type of the query's own, a tiny constant may be lost in a sum.
		needsNegative := c.Const >= 0 && c.Strict || c.Const > 0 && !p.Typed
		return ok && needsNegative && changes[p.network.Outputs[i]].Times(coef)&derivative.Negative == 0
	})
}

// change reads the terms of an expression as ±1 times the change of one input or output, of which each copy has n.
func change(l prepare.Linear, kind prepare.Kind, n int) (index int, coef float64, ok bool) {
	if len(l.Terms) != 2 || l.Err != 0 {
		return 0, 0, false
	}
	first, second := l.Terms[0], l.Terms[1]
	if first.Var.Index > second.Var.Index {
		first, second = second, first
	}
	paired := first.Var.Kind == kind && second.Var.Kind == kind && int(second.Var.Index-first.Var.Index) == n
	return int(first.Var.Index), second.Coef, paired && first.Coef == -second.Coef && math.Abs(second.Coef) == 1
}
