package engine

import (
	"math"
	"slices"
	"sync"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/graph"
)

// judge is the only way to the verdict Sat. It moves a point to the networks' input types, replays
// it on the graph as loaded, and checks the constraints as given.
//
// Another runtime adds in another order, so the point must also have a margin. The difference
// between a replay in float32 and one in float64 shows how large the rounding is.
type judge struct {
	*goals
	accept func(inputs, outputs []float64) bool
	found  func()

	mu   sync.Mutex
	best *witness
	firm bool
}

type witness struct {
	inputs, outputs []float64
	margin          float64 // in units of the rounding
}

const (
	firmMargin  = 8 // is taken at once
	frailMargin = 2 // is taken if nothing better turns up within patience
	patience    = 100 * time.Millisecond
)

func (j *judge) try(c *attack.Case, point []float64) bool {
	w := j.replay(j.boxes[c.ID], point)
	j.mu.Lock()
	defer j.mu.Unlock()
	if w != nil && !j.firm && (j.best == nil || w.margin > j.best.margin) {
		if j.best == nil {
			time.AfterFunc(patience, j.found)
		}
		j.best, j.firm = w, w.margin >= firmMargin
	}
	if j.firm {
		j.found()
	}
	return j.firm
}

// witness returns the best counterexample so far, or nil.
func (j *judge) witness() *witness {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.best
}

func (j *judge) replay(c *attack.Case, point []float64) *witness {
	x, inside := make([]float64, len(point)), make([]float64, len(point))
	coarsest := graph.Float64
	for i, first := range j.values[inputVar] {
		lo, hi := c.Lower[first], c.Upper[first]
		x[i] = representable(j.elements[first], point[first], lo, hi)
		inside[i] = min(max(x[i], lo), hi)
		if x[i]-x[i] != 0 || representable(j.elements[i], x[i], x[i], x[i]) != x[i] {
			return nil
		}
		if precision(j.elements[i]) < precision(coarsest) {
			coarsest = j.elements[i]
		}
	}
	double := evaluate[float64](j.joined, x)
	if j.margin(c, double, nil, 0) < 0 {
		return nil
	}
	// Where a range holds no number of the input type, the nearest stands for a real point inside.
	if !slices.Equal(x, inside) && j.margin(c, evaluate[float64](j.joined, inside), nil, 0) < 0 {
		return nil
	}
	w := &witness{inputs: x, outputs: graph.Pick(double, j.values[outputVar])}
	w.margin = j.margin(c, double, evaluate[float32](j.joined, x), math.Ldexp(1, precision(graph.Float32)-precision(coarsest)))
	if w.margin < frailMargin || slices.ContainsFunc(w.outputs, math.IsNaN) || j.accept != nil && !j.accept(w.inputs, w.outputs) {
		return nil
	}
	return w
}

// margin is the least slack of a case's constraints, in units of their rounding, which is scale
// times that seen in single. It is negative if one fails.
func (j *judge) margin(c *attack.Case, double []float64, single []float32, scale float64) float64 {
	least := math.Inf(1)
	for _, constraint := range j.cases[c.ID] {
		slack, rounding := -constraint.Const, 0.0
		for _, t := range constraint.Terms {
			v := j.value(t.Var)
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
		if !(slack > 0 || slack == 0 && !constraint.Strict) || math.IsNaN(rounding) {
			return -1
		}
		if rounding > 0 {
			least = min(least, slack/rounding)
		}
	}
	return least
}

// precision is the number of significant bits of an input type.
func precision(e graph.Element) int {
	return [...]int{graph.Float32: 24, graph.Float64: 53, graph.Float16: 11, graph.Integer: 24}[e]
}

// representable is the number of an input type nearest to x, within [lo, hi] if there is one.
func representable(e graph.Element, x, lo, hi float64) float64 {
	if e == graph.Float64 {
		return x
	}
	leastExponent, largest := -125, math.MaxFloat32
	if e == graph.Float16 {
		leastExponent, largest = -13, 65504
	}
	x = min(max(x, -largest), largest)
	_, exponent := math.Frexp(x)
	step := math.Ldexp(1, max(exponent, leastExponent)-precision(e))
	nearest := math.RoundToEven(x/step) * step
	for _, y := range [...]float64{nearest, math.Floor(x/step) * step, math.Ceil(x/step) * step} {
		if lo <= y && y <= hi {
			return y
		}
	}
	return nearest
}

// evaluate replays the graph, and then computes the derived variables as they are defined.
func evaluate[T float32 | float64](j *joined, x []float64) []T {
	values := graph.Eval[T](j.Graph, x)
	for i, d := range j.derived {
		var result T
		for k, l := range d.Args {
			sum := T(l.Const)
			for _, t := range l.Terms {
				sum += T(t.Coef) * values[j.value(t.Var)]
			}
			if k > 0 {
				sum = [...]T{Product: result * sum, Min: min(result, sum), Max: max(result, sum)}[d.Op]
			}
			result = sum
		}
		values[j.values[derivedVar][i]] = result
	}
	return values
}
