package prepare

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/simplify"
)

// Joined is a problem's networks and derived variables as one graph.
type Joined struct {
	*graph.Graph
	// Values lists the graph's value for each variable of each Kind. Equal inputs share that of the first.
	Values   [3][]graph.Value
	Pair     *simplify.Pair // two networks on the same inputs that may be nearly equal
	Derived  []Derivation
	Elements []graph.Element // of each input
	// NetworkLayers counts the layers of the networks, which come before those of the problem itself.
	NetworkLayers int
}

// maxValues keeps row numbers exact in float32.
const maxValues = 1 << 22

// Join makes one graph of p's networks and derived variables. It ignores p's regions.
func Join(p Problem) (*Joined, error) {
	if len(p.Models) == 0 || slices.Contains(p.Models, nil) {
		return nil, errors.New("the problem lacks a network")
	}
	j := &Joined{Derived: p.Derived}
	for _, m := range p.Models {
		for _, port := range m.Inputs() {
			j.Elements = append(j.Elements, slices.Repeat([]graph.Element{port.Element}, port.Len())...)
		}
	}
	if err := j.tie(p.Same); err != nil {
		return nil, err
	}
	j.include(p)
	j.NetworkLayers = len(j.Layers)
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

// tie gives equal inputs the value of the first of them.
func (j *Joined) tie(same [][2]int) error {
	inputs := graph.Span(0, len(j.Elements))
	first := func(i int) int {
		for int(inputs[i]) != i {
			parent := inputs[i]
			inputs[i] = inputs[parent]
			i = int(parent)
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
	j.Values[Input] = inputs
	return nil
}

// included is one network's place in the joined graph.
type included struct {
	graph           *graph.Graph
	inputs, outputs []graph.Value
	layer           int // its first
}

func (a included) repeats(b included) bool {
	return slices.Equal(a.inputs, b.inputs) && reflect.DeepEqual(a.graph, b.graph)
}

func (a included) resembles(b included) bool {
	return slices.Equal(a.inputs, b.inputs) && len(a.graph.Layers) == len(b.graph.Layers)
}

// include adds each network. One that repeats another on the same inputs shares its outputs.
func (j *Joined) include(p Problem) {
	if len(p.Models) == 1 && len(p.Same) == 0 {
		j.Graph = p.Models[0].Graph().Rewritten()
		j.Values[Output] = j.Outputs
		return
	}
	j.Graph = &graph.Graph{Inputs: len(j.Elements)}
	var done []included
	rest := j.Values[Input]
	for _, m := range p.Models {
		g := m.Graph()
		next := included{graph: g, inputs: rest[:g.Inputs], layer: len(j.Layers)}
		rest = rest[g.Inputs:]
		if i := slices.IndexFunc(done, next.repeats); i >= 0 {
			next = done[i]
		} else {
			if i := slices.IndexFunc(done, next.resembles); i >= 0 {
				j.Pair = &simplify.Pair{First: done[i].layer, Second: next.layer, Layers: len(g.Layers)}
			}
			next.outputs = j.Include(g, next.inputs)
		}
		done = append(done, next)
		j.Values[Output] = append(j.Values[Output], next.outputs...)
	}
}

// Value is the graph's value for a variable.
func (j *Joined) Value(v Var) graph.Value { return j.Values[v.Kind][v.Index] }

func (j *Joined) check(l Linear) error {
	size := math.Abs(l.Const) + l.Err
	for _, t := range l.Terms {
		if t.Var.Index < 0 || int(t.Var.Index) >= len(j.Values[t.Var.Kind]) {
			return fmt.Errorf("there is no %v %d", t.Var.Kind, t.Var.Index)
		}
		size = max(size, math.Abs(t.Coef))
	}
	if !(size <= math.MaxFloat64 && l.Err >= 0) {
		return errors.New("a number is not finite")
	}
	return nil
}

// Box returns a box with the bounds of equal inputs intersected, and whether it has a point.
func (j *Joined) Box(given goal.Box) (box goal.Box, inhabited bool, err error) {
	if len(given.Lower) != j.Inputs || len(given.Upper) != j.Inputs {
		return box, false, fmt.Errorf("the box has %d and %d bounds for %d inputs", len(given.Lower), len(given.Upper), j.Inputs)
	}
	box, inhabited = given, true
	copied := false
	for i, first := range j.Values[Input] {
		if !finite(box.Lower[i]) || !finite(box.Upper[i]) {
			return box, false, fmt.Errorf("input %d has no finite bounds", i)
		}
		if int(first) != i {
			if !copied {
				box = goal.Box{Lower: slices.Clone(box.Lower), Upper: slices.Clone(box.Upper)}
				copied = true
			}
			box.Lower[first] = max(box.Lower[first], box.Lower[i])
			box.Upper[first] = min(box.Upper[first], box.Upper[i])
		}
		inhabited = inhabited && box.Lower[first] <= box.Upper[first]
	}
	return box, inhabited, nil
}

func finite(x float64) bool { return x-x == 0 }
