package instance

import (
	"context"
	"slices"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/vnncomp/internal/common/half"
	"deepmip/vnncomp/internal/verify/cases"
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

// Problem is the instance as the engine takes it. Its slices are shared, and must not be changed.
func (in *Instance) Problem() engine.Problem {
	p := in.problem
	p.OverReals = in.query.Version > 1 && !p.Typed
	return p
}

// plain is the problem without the query's presolve.
func (in *Instance) plain(ctx context.Context) (engine.Problem, error) {
	p, err := cases.Plain(ctx, in.query)
	p.Networks, p.Typed = in.problem.Networks, in.problem.Typed
	return p, err
}

// accept says whether a counterexample meets the query as parsed, both in float64 and under the
// competition's rules. It uses their tolerance only for an input that has no value of its type in range, or
// none that meets an equality.
func (in *Instance) accept(inputs, outputs []float64) bool {
	if n, m := in.query.Size(); len(inputs) != n || len(outputs) != m {
		return false
	}
	point := in.point(inputs, outputs)
	if !in.holds(point, isRoundedTie) && !in.holdsAtNearest(point) {
		return false
	}
	grade, _ := in.grade(point)
	return grade != Rejected
}

// isRoundedTie excuses an equality of several inputs. The engine offers a point that misses one only if it has solved
// it for an input, and rounded the solution to that input's type.
func isRoundedTie(comparison vnnlib.Expr, miss float64) bool {
	inputs := 0
	for leaf := range comparison.Leaves() {
		if leaf.Op() == vnnlib.Input {
			inputs++
		}
	}
	return comparison.Op() == vnnlib.Equal && miss <= inputTolerance && inputs > 1 && !isEquality(comparison) && !eval.Mentions(comparison, vnnlib.Output)
}

func (in *Instance) holds(p eval.Point, excuse func(vnnlib.Expr, float64) bool) bool {
	p.Excuse = excuse
	for assertion := range in.query.Assertions() {
		if !p.Holds(assertion) {
			return false
		}
	}
	return true
}

// holdsAtNearest looks for a region that the inputs miss only where its range holds no value of
// the input's type, and by taking the nearest. There, a bound on such an input passes if an end of
// the range meets it.
func (in *Instance) holdsAtNearest(point eval.Point) bool {
	inputs := point.Inputs
	for _, region := range in.problem.Regions {
		region = in.atOptions(region, inputs)
		outside := in.nearestOutside(region, inputs)
		if len(outside) == 0 {
			continue
		}
		ends := []*eval.Point{{Inputs: region.Lower}, {Inputs: region.Upper}}
		excuse := func(comparison vnnlib.Expr, miss float64) bool {
			if miss > inputTolerance || eval.Mentions(comparison, vnnlib.Output) {
				return false
			}
			for leaf := range comparison.Leaves() {
				if leaf.Op() == vnnlib.Input && !outside[leaf.Index()] {
					return isRoundedTie(comparison, miss)
				}
			}
			return slices.ContainsFunc(ends, func(end *eval.Point) bool { return end.Holds(comparison) })
		}
		if in.holds(point, excuse) {
			return true
		}
	}
	return false
}

// atOptions narrows a region to the option of each choice that some inputs take, to within the tolerance.
func (in *Instance) atOptions(region engine.Region, inputs []float64) engine.Region {
	if len(in.problem.Choices) == 0 {
		return region
	}
	region.Lower, region.Upper = slices.Clone(region.Lower), slices.Clone(region.Upper)
	for _, choice := range in.problem.Choices {
		taken := slices.IndexFunc(choice.Options, func(option engine.Option) bool {
			for k, i := range choice.Inputs {
				if max(option.Lower[k]-inputs[i], inputs[i]-option.Upper[k]) > inputTolerance {
					return false
				}
			}
			return true
		})
		for k := 0; taken >= 0 && k < len(choice.Inputs); k++ {
			i := choice.Inputs[k]
			region.Lower[i], region.Upper[i] = choice.Options[taken].Lower[k], choice.Options[taken].Upper[k]
		}
	}
	for _, pair := range in.problem.Same {
		region.Lower[pair[1]], region.Upper[pair[1]] = region.Lower[pair[0]], region.Upper[pair[0]]
	}
	return region
}

// nearestOutside returns the inputs that lie outside a region. It returns nil unless each is the
// nearest value to a range that holds none.
func (in *Instance) nearestOutside(region engine.Region, inputs []float64) (outside map[int]bool) {
	first := 0
	for _, t := range in.inputs {
		round, end := rounding(t.Type), first+t.Len()
		for i := first; i < end; i++ {
			x, lo, hi := inputs[i], region.Lower[i], region.Upper[i]
			if lo <= x && x <= hi {
				continue
			}
			// A range that holds any value holds the rounding of one of its ends, or of its middle.
			for _, v := range [...]float64{lo, lo/2 + hi/2, hi} {
				if v = round(v); lo <= v && v <= hi {
					return nil
				}
			}
			if x != round(lo) && x != round(hi) {
				return nil
			}
			if outside == nil {
				outside = map[int]bool{}
			}
			outside[i] = true
		}
		first = end
	}
	return outside
}

// rounding returns the function that rounds to a network's element type.
func rounding(elementType string) func(float64) float64 {
	switch elementType {
	case "float32":
		return func(v float64) float64 { return float64(float32(v)) }
	case "float16":
		return half.Round
	}
	return func(v float64) float64 { return v }
}

// cast returns values rounded to the types of their tensors.
func cast(values []float64, tensors []network.Tensor) []float64 {
	rounded := make([]float64, 0, len(values))
	for _, t := range tensors {
		round := rounding(t.Type)
		for _, v := range values[len(rounded):][:t.Len()] {
			rounded = append(rounded, round(v))
		}
	}
	return rounded
}
