package judge

import (
	"math"
	"slices"

	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/prepare"
	"deepmip/engine/internal/work"
)

// replay returns the counterexample that a point stands for, or nil.
func (j *Judge) replay(c prepare.Given, point []float64) *Witness {
	x, inside, coarsest := j.typed(c, point)
	if x == nil {
		return nil
	}
	double := evaluate[float64](j, x)
	if j.margin(c, double, nil, 0) < 0 {
		return nil
	}
	// Where a range holds no number of the input type, the nearest stands for a real point inside.
	if !slices.Equal(x, inside) && j.margin(c, evaluate[float64](j, inside), nil, 0) < 0 {
		return nil
	}
	scale := math.Ldexp(1, precision(graph.Float32)-precision(coarsest))
	w := &Witness{
		Inputs:  x,
		Outputs: graph.Pick(double, j.Task.Values[prepare.Output]),
		margin:  j.margin(c, double, evaluate[float32](j, x), scale),
	}
	if w.margin < frailMargin || slices.ContainsFunc(w.Outputs, math.IsNaN) {
		return nil
	}
	if j.Accept != nil && !j.Accept(w.Inputs, w.Outputs) {
		return nil
	}
	return w
}

// typed moves a point to the input types, or returns nil if equal inputs have no value in common.
// It also returns the nearest point inside the box, and the least precise type.
func (j *Judge) typed(c prepare.Given, point []float64) (x, inside []float64, coarsest graph.Element) {
	elements := j.Task.Elements
	x = make([]float64, len(point))
	inside = make([]float64, len(point))
	coarsest = graph.Float64
	for i, first := range j.Task.Values[prepare.Input] {
		lo, hi := c.Lower[first], c.Upper[first]
		x[i] = representable(elements[first], point[first], lo, hi)
		inside[i] = min(max(x[i], lo), hi)
		if x[i]-x[i] != 0 || representable(elements[i], x[i], x[i], x[i]) != x[i] {
			return nil, nil, coarsest
		}
		if precision(elements[i]) < precision(coarsest) {
			coarsest = elements[i]
		}
	}
	return x, inside, coarsest
}

// margin is the least slack of a case's constraints, in units of their rounding, which is scale
// times that seen in single. It is negative if one fails.
func (j *Judge) margin(c prepare.Given, double []float64, single []float32, scale float64) float64 {
	least := math.Inf(1)
	for _, constraint := range c.Constraints {
		slack, rounding := -constraint.Const, 0.0
		for _, t := range constraint.Terms {
			v := j.Task.Value(t.Var)
			slack -= t.Coef * double[v]
			if single == nil || float64(single[v]) == double[v] {
				continue
			}
			seen := math.Abs(float64(single[v]) - double[v])
			if scale < 1 && seen-seen != 0 { // float32 cannot follow this float64 network
				seen = math.Abs(double[v])
			}
			rounding += scale * math.Abs(t.Coef) * (seen + 0x1p-24*math.Abs(double[v]))
		}
		met := slack > 0 || slack == 0 && !constraint.Strict
		if !met || math.IsNaN(rounding) {
			return -1
		}
		if rounding > 0 {
			least = min(least, slack/rounding)
		}
	}
	return least
}

// evaluate replays the graph, and then computes the derived variables as they are defined.
func evaluate[T float32 | float64](j *Judge, x []float64) []T {
	task := j.Task
	values := graph.Eval[T](task.Graph, x)
	j.Meter.Add(replayWork(task.Graph))
	for i, d := range task.Derived {
		var result T
		for k, l := range d.Args {
			sum := T(l.Const)
			for _, t := range l.Terms {
				sum += T(t.Coef) * values[task.Value(t.Var)]
			}
			if k > 0 {
				sum = [...]T{prepare.Product: result * sum, prepare.Min: min(result, sum), prepare.Max: max(result, sum)}[d.Op]
			}
			result = sum
		}
		values[task.Values[prepare.Derived][i]] = result
	}
	return values
}

// replayWork is what the plain evaluator takes on a graph.
func replayWork(g *graph.Graph) work.Amount {
	n := 8 * g.Len()
	for _, layer := range g.Layers {
		if a, ok := layer.(*graph.Affine); ok {
			n += 2 * a.Size()
		}
	}
	return work.Amount(n)
}
