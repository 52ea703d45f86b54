package probe

// The region of a query is what it asks of the inputs alone. To get it, every comparison that reads an output is taken
// as met. So every solution of the query lies in the region, whatever the networks compute.

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/vnncomp/internal/verify/cases"
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

// Survey is what was found out about the region of a query.
type Survey struct {
	// Empty says that the region was proved to hold no input.
	Empty bool
	// EmptyParts lists the alternatives of the query that ask something of the outputs, but only
	// for inputs that were proved not to exist.
	EmptyParts []vnnlib.Expr
	// Points are in the region or, where it is too thin to hit, in a box around it.
	Points [][]float64
}

// Explore surveys the region of a query. When ctx ends, it stops trying to prove anything empty.
func Explore(ctx context.Context, query *vnnlib.Query, networks []*network.Network, opts engine.Options) (Survey, error) {
	opts.Arithmetic = engine.Real
	var inputs []network.Tensor
	for _, net := range networks {
		inputs = append(inputs, net.Inputs()...)
	}
	assertions := slices.Collect(query.Assertions())
	whole, err := newRegion(context.WithoutCancel(ctx), query, networks, assertions)
	if err != nil {
		return Survey{}, err
	}
	sampler := NewSampler(inputs)
	points := whole.draw(sampler)
	anchor, empty := whole.member(ctx, points, opts)
	if empty {
		return Survey{Empty: true}, nil
	}
	if anchor != nil {
		for k, point := range points {
			points[k] = sampler.pull(point, anchor, whole.contains)
		}
		points = append(points, anchor)
	}
	survey := Survey{Points: points}
	for _, assertion := range assertions {
		for _, part := range conditionalParts(assertion) {
			holds := func(point []float64) bool { return mayHold(part, point) && whole.contains(point) }
			if ctx.Err() != nil || slices.ContainsFunc(points, holds) {
				continue
			}
			narrowed, err := newRegion(ctx, query, networks, append(slices.Clip(assertions), part))
			if err != nil {
				continue // it is too large to tell, or the time is up
			}
			if _, empty := narrowed.member(ctx, narrowed.draw(sampler), opts); empty {
				survey.EmptyParts = append(survey.EmptyParts, part)
			}
		}
	}
	return survey, nil
}

// conditionalParts returns the alternatives of a disjunction that join a condition on the inputs
// with one on the outputs.
func conditionalParts(assertion vnnlib.Expr) (parts []vnnlib.Expr) {
	if assertion.Op() != vnnlib.Or {
		return nil
	}
	for part := range assertion.Args() {
		if eval.Mentions(part, vnnlib.Input) && eval.Mentions(part, vnnlib.Output) {
			parts = append(parts, part)
		}
	}
	return parts
}

// region is a query about inputs alone.
type region struct {
	query   *vnnlib.Query
	problem engine.Problem
}

func newRegion(ctx context.Context, query *vnnlib.Query, networks []*network.Network, assertions []vnnlib.Expr) (region, error) {
	var text strings.Builder
	inputs, outputs := query.Size()
	for i := range inputs {
		fmt.Fprintf(&text, "(declare-const X_%d Real)\n", i)
	}
	for i := range outputs {
		fmt.Fprintf(&text, "(declare-const Y_%d Real)\n", i)
	}
	text.WriteString("(assert (<= 0 1))\n") // there may be no other
	for _, assertion := range assertions {
		if formula := onInputs(assertion, false); formula != "" {
			fmt.Fprintf(&text, "(assert %s)\n", formula)
		}
	}
	relaxed, err := vnnlib.Parse(ctx, "the region", text.String())
	if err != nil {
		return region{}, err
	}
	problem, err := cases.Build(ctx, relaxed)
	problem.Networks = networks
	problem.Regions = slices.DeleteFunc(problem.Regions, func(box engine.Region) bool {
		return slices.ContainsFunc(problem.Balls, func(ball engine.Ball) bool { return misses(ball, box) })
	})
	return region{relaxed, problem}, err
}

// misses reports whether the point of a box that is nearest to the centre of a ball is outside it.
func misses(ball engine.Ball, box engine.Region) bool {
	const rounding = 1e-9 // more than that of a sum of a million terms
	sum := 0.0
	for k, i := range ball.Inputs {
		distance := max(box.Lower[i]-ball.Centre[k], ball.Centre[k]-box.Upper[i], 0)
		if ball.Scale != nil {
			distance /= ball.Scale[k]
		}
		sum += math.Pow(distance, float64(ball.Norm))
	}
	return sum > math.Pow(ball.Radius, float64(ball.Norm))*(1+rounding)
}

// onInputs writes what a formula, or its negation, asks of the inputs. That is "" if it asks nothing.
func onInputs(formula vnnlib.Expr, negated bool) string {
	op := formula.Op()
	if op != vnnlib.And && op != vnnlib.Or && op != vnnlib.Not {
		switch {
		case eval.Mentions(formula, vnnlib.Output):
			return ""
		case negated:
			return "(not " + numbered(formula) + ")"
		}
		return numbered(formula)
	}
	connective := vnnlib.And
	if op != vnnlib.Not && (op == vnnlib.Or) != negated {
		connective = vnnlib.Or
	}
	var parts []string
	for arg := range formula.Args() {
		if part := onInputs(arg, negated != (op == vnnlib.Not)); part != "" {
			parts = append(parts, part)
		} else if connective == vnnlib.Or {
			return ""
		}
	}
	if len(parts) < 2 {
		return strings.Join(parts, "")
	}
	return fmt.Sprintf("(%v %s)", connective, strings.Join(parts, " "))
}

// numbered writes a comparison or a term of inputs with the names of VNN-LIB 1.0.
func numbered(e vnnlib.Expr) string {
	switch e.Op() {
	case vnnlib.Input:
		return fmt.Sprint("X_", e.Index())
	case vnnlib.Constant:
		return e.String()
	}
	words := []string{e.Op().String()}
	for arg := range e.Args() {
		words = append(words, numbered(arg))
	}
	return "(" + strings.Join(words, " ") + ")"
}

// mayHold reports whether some outputs could make a formula hold at these inputs. It may say no
// where a negation reads an output, and that only costs a closer look.
func mayHold(formula vnnlib.Expr, inputs []float64) bool {
	op := formula.Op()
	switch {
	case !eval.Mentions(formula, vnnlib.Output):
		return (&eval.Point{Inputs: inputs}).Holds(formula)
	case op == vnnlib.And || op == vnnlib.Or:
		for arg := range formula.Args() {
			if mayHold(arg, inputs) == (op == vnnlib.Or) {
				return op == vnnlib.Or
			}
		}
		return op == vnnlib.And
	}
	return op != vnnlib.Not
}

func (r region) contains(inputs []float64) bool {
	point := eval.Point{Inputs: inputs}
	for assertion := range r.query.Assertions() {
		if !point.Holds(assertion) {
			return false
		}
	}
	return true
}

// draw returns points of the region's boxes, and at least two of each of the first thousand.
func (r region) draw(s *Sampler) (points [][]float64) {
	boxes := r.problem.Regions
	if len(boxes) == 0 {
		return nil
	}
	for n := range max(Count(len(s.whole)), 2*min(len(boxes), 1000)) {
		box := boxes[n%len(boxes)]
		point := s.Point(box.Lower, box.Upper, n/len(boxes))
		for _, choice := range r.problem.Choices {
			option := choice.Options[s.random.IntN(len(choice.Options))]
			for k, i := range choice.Inputs {
				point[i] = min(max(point[i], option.Lower[k]), option.Upper[k])
			}
		}
		for _, pair := range r.problem.Same {
			point[pair[1]] = point[pair[0]]
		}
		points = append(points, point)
	}
	return points
}

// member returns a point of the region: one of the candidates, or else one that the engine finds.
// Without one, empty says whether the engine proved that there is none.
func (r region) member(ctx context.Context, candidates [][]float64, opts engine.Options) (point []float64, empty bool) {
	if len(r.problem.Regions) == 0 {
		return nil, true
	}
	if i := slices.IndexFunc(candidates, r.contains); i >= 0 {
		return candidates[i], false
	}
	result, err := engine.Verify(ctx, r.problem, opts)
	if err == nil && result.Verdict == engine.Sat {
		return result.Inputs, false
	}
	return nil, err == nil && result.Verdict == engine.Unsat
}
