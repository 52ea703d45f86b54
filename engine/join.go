package engine

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"

	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/relax"
	"deepmip/engine/internal/simplify"
)

// joined is a problem's networks and derived variables as one graph.
type joined struct {
	*graph.Graph
	values   [3][]graph.Value // of each kind of variable; equal inputs share the value of the first
	pair     *simplify.Pair   // two networks on the same inputs that may be nearly equal
	derived  []Derivation
	elements []graph.Element // of each input
}

// maxValues keeps row numbers exact in float32.
const maxValues = 1 << 22

func join(p Problem) (*joined, error) {
	if len(p.Networks) == 0 || slices.Contains(p.Networks, nil) {
		return nil, errors.New("the problem lacks a network")
	}
	j := &joined{derived: p.Derived}
	for _, n := range p.Networks {
		for _, port := range (*graph.Model)(n).Inputs() {
			j.elements = append(j.elements, slices.Repeat([]graph.Element{port.Element}, port.Len())...)
		}
	}
	if err := j.tie(p.Same); err != nil {
		return nil, err
	}
	j.include(p)
	for i, d := range p.Derived {
		if err := j.derive(d); err != nil {
			return nil, fmt.Errorf("derived variable %d: %w", i, err)
		}
	}
	if j.Len() > maxValues {
		return nil, fmt.Errorf("%d neurons are more than the limit of %d: %w", j.Len(), maxValues, errors.ErrUnsupported)
	}
	return j, nil
}

func (j *joined) tie(same [][2]int) error {
	inputs := graph.Span(0, len(j.elements))
	first := func(i int) int {
		for int(inputs[i]) != i {
			inputs[i], i = inputs[inputs[i]], int(inputs[i])
		}
		return i
	}
	for _, pair := range same {
		if min(pair[0], pair[1]) < 0 || max(pair[0], pair[1]) >= len(inputs) {
			return fmt.Errorf("the equal inputs %v are not among the %d inputs", pair, len(inputs))
		}
		a, b := first(pair[0]), first(pair[1])
		inputs[max(a, b)] = graph.Value(min(a, b))
	}
	for i := range inputs {
		inputs[i] = graph.Value(first(i))
	}
	j.values[inputVar] = inputs
	return nil
}

// include adds each network. One that repeats another on the same inputs shares its outputs.
func (j *joined) include(p Problem) {
	if g := (*graph.Model)(p.Networks[0]).Graph(); len(p.Networks) == 1 && len(p.Same) == 0 {
		j.Graph, j.values[outputVar] = g.Rewritten(), g.Outputs
		return
	}
	type instance struct {
		graph           *graph.Graph
		inputs, outputs []graph.Value
		layer           int // its first
	}
	var done []instance
	j.Graph = &graph.Graph{Inputs: len(j.elements)}
	rest := j.values[inputVar]
	for _, n := range p.Networks {
		next := instance{graph: (*graph.Model)(n).Graph(), layer: len(j.Layers)}
		next.inputs, rest = rest[:next.graph.Inputs], rest[next.graph.Inputs:]
		if i := slices.IndexFunc(done, func(d instance) bool {
			return slices.Equal(d.inputs, next.inputs) && reflect.DeepEqual(d.graph, next.graph)
		}); i >= 0 {
			next = done[i]
		} else {
			if i := slices.IndexFunc(done, func(d instance) bool {
				return slices.Equal(d.inputs, next.inputs) && len(d.graph.Layers) == len(next.graph.Layers)
			}); i >= 0 {
				j.pair = &simplify.Pair{First: done[i].layer, Second: next.layer, Layers: len(next.graph.Layers)}
			}
			next.outputs = j.Include(next.graph, next.inputs)
		}
		done, j.values[outputVar] = append(done, next), append(j.values[outputVar], next.outputs...)
	}
}

func (j *joined) value(v Var) graph.Value { return j.values[v.kind][v.index] }

func (j *joined) check(l Linear) error {
	size := math.Abs(l.Const) + l.Err
	for _, t := range l.Terms {
		if t.Var.index < 0 || int(t.Var.index) >= len(j.values[t.Var.kind]) {
			return fmt.Errorf("there is no %s %d", [...]string{"input", "output", "derived variable"}[t.Var.kind], t.Var.index)
		}
		size = max(size, math.Abs(t.Coef))
	}
	if !(size <= math.MaxFloat64 && l.Err >= 0) {
		return errors.New("a number is not finite")
	}
	return nil
}

func (j *joined) derive(d Derivation) error {
	if len(d.Args) == 0 || d.Op > Max {
		return errors.New("it needs a known operation and an argument")
	}
	args := &graph.Affine{}
	for i, l := range d.Args {
		if err := j.check(l); err != nil {
			return err
		}
		args.Bias, args.WeightErr = append(args.Bias, l.Const), max(args.WeightErr, l.Err)
		args.BiasErr = append(args.BiasErr, 2*l.Err*math.Abs(l.Const))
		for _, t := range l.Terms {
			args.Entries = append(args.Entries, graph.Entry{Row: int32(i), Col: j.value(t.Var), W: t.Coef})
		}
	}
	values := j.Add(args)
	if d.Op == Product && len(d.Args) == 2 && args.WeightErr == 0 && reflect.DeepEqual(d.Args[0], d.Args[1]) {
		values = j.Add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: 2}, In: values[:1]})
	}
	for n := len(values) / 2; n > 0; n = len(values) / 2 {
		values = append(j.pairUp(d.Op, values[:n], values[n:2*n]), values[2*n:]...)
	}
	j.values[derivedVar] = append(j.values[derivedVar], values[0])
	return nil
}

// pairUp applies op to each pair. The larger of a and b is b + relu(a-b).
func (j *joined) pairUp(op Op, a, b []graph.Value) []graph.Value {
	if op == Product {
		return j.Add(&graph.Product{A: a, B: b})
	}
	excess := j.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: j.Add(graph.Sum([]float64{1, -1}, a, b))})
	if op == Max {
		return j.Add(graph.Sum([]float64{1, 1}, b, excess))
	}
	return j.Add(graph.Sum([]float64{1, -1}, a, excess))
}

// box returns a region's bounds, with those of equal inputs intersected, and whether it has a point.
func (j *joined) box(r Region) (lower, upper []float64, ok bool, err error) {
	if len(r.Lower) != j.Inputs || len(r.Upper) != j.Inputs {
		return nil, nil, false, fmt.Errorf("the box has %d and %d bounds for %d inputs", len(r.Lower), len(r.Upper), j.Inputs)
	}
	lower, upper, ok = r.Lower, r.Upper, true
	copied := false
	for i, first := range j.values[inputVar] {
		if lower[i]-lower[i] != 0 || upper[i]-upper[i] != 0 {
			return nil, nil, false, fmt.Errorf("input %d has no finite bounds", i)
		}
		if int(first) != i {
			if !copied {
				lower, upper, copied = slices.Clone(lower), slices.Clone(upper), true
			}
			lower[first], upper[first] = max(lower[first], lower[i]), min(upper[first], upper[i])
		}
		ok = ok && lower[first] <= upper[first]
	}
	return lower, upper, ok, nil
}
