package prepare

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Joined is a problem's networks and derived variables as one graph.
type Joined struct {
	*graph.Graph
	// Values lists the graph's value for each variable of each Kind. Equal inputs share that of the first.
	Values   [3][]graph.Value
	Fed      map[int]int // the output that each of some inputs is; see Value
	Ties     []Tie       // in an order in which they can be computed
	Whole    []int       // the inputs that are whole in a counterexample, by the first of equal ones
	Derived  []Derivation
	Elements []graph.Element // of each input
	Several  bool            // whether there are several networks, or equal inputs
	// NetworkLayers counts the layers of the networks, which come before those of the problem itself.
	NetworkLayers int
	Models        []*graph.Model
	// Differentiates says that some derived variable is a derivative.
	Differentiates bool

	separate map[int]graph.Value // see separateInputs
	tied     []graph.Value       // if there are ties, the value of each of the graph's inputs
	solved   map[string]bool     // the constraints that the ties stand for
}

// maxValues is over twice what VGG-16 has.
const maxValues = 100_000_000

// Join makes one graph of p's networks and derived variables. It reads p's regions only for their equalities.
func Join(p Problem) (*Joined, error) {
	if len(p.Models) == 0 || slices.Contains(p.Models, nil) {
		return nil, errors.New("the problem lacks a network")
	}
	j := &Joined{Derived: p.Derived, Several: len(p.Models) > 1 || len(p.Same) > 0, Models: p.Models}
	j.Differentiates = slices.ContainsFunc(p.Derived, func(d Derivation) bool { return d.Op == Derivative })
	for _, m := range p.Models {
		for _, port := range m.Inputs() {
			j.Elements = append(j.Elements, slices.Repeat([]graph.Element{port.Element}, port.Len())...)
		}
	}
	if err := j.tie(p.Same); err != nil {
		return nil, err
	}
	for _, i := range p.Whole {
		if i < 0 || i >= len(j.Elements) {
			return nil, fmt.Errorf("the whole input %d is not among the %d inputs", i, len(j.Elements))
		}
		j.Whole = append(j.Whole, int(j.Values[Input][i]))
	}
	if err := j.connect(p); err != nil {
		return nil, err
	}
	if err := j.include(p); err != nil {
		return nil, err
	}
	j.NetworkLayers = len(j.Layers)
	if err := j.deriveAll(p.Derived); err != nil {
		return nil, err
	}
	if j.Len() > maxValues {
		return nil, fmt.Errorf("%d values are more than the limit of %d: %w", j.Len(), maxValues, errors.ErrUnsupported)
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
}

func (a included) repeats(b included) bool {
	return slices.Equal(a.inputs, b.inputs) && a.graph.Equal(b.graph)
}

// include adds each network, after those that feed it. One that repeats another on the same inputs
// shares its outputs.
func (j *Joined) include(p Problem) error {
	j.Graph = &graph.Graph{Inputs: len(j.Elements)}
	if p.MayRestate {
		j.solveEqualities(p)
	}
	if len(p.Models) == 1 && len(p.Same)+len(p.Feeds)+len(j.Ties) == 0 {
		j.Graph = p.Models[0].Graph().Rewritten()
		j.Values[Output] = j.Outputs
		return nil
	}
	var waiting []place
	input := 0
	for _, m := range p.Models {
		g := m.Graph()
		waiting = append(waiting, place{g, input, len(j.Values[Output])})
		input += g.Inputs
		j.Values[Output] = append(j.Values[Output], slices.Repeat([]graph.Value{pending}, len(g.Outputs))...)
	}
	var done []included
	for len(waiting) > 0 {
		n := slices.IndexFunc(waiting, func(w place) bool { return j.sources(w) != nil })
		if n < 0 {
			return errCycle
		}
		next := j.includeOne(waiting[n], done)
		copy(j.Values[Output][waiting[n].output:], next.outputs)
		done = append(done, next)
		waiting = slices.Delete(waiting, n, n+1)
	}
	return nil
}

// place is a network, with the numbers of its first input and output in the problem.
type place struct {
	graph         *graph.Graph
	input, output int
}

func (j *Joined) includeOne(p place, done []included) included {
	next := included{graph: p.graph, inputs: j.separateInputs(p.input, j.sources(p))}
	if i := slices.IndexFunc(done, next.repeats); i >= 0 {
		return done[i]
	}
	next.outputs = j.Include(p.graph, next.inputs)
	return next
}

// Value is the graph's value for a variable.
func (j *Joined) Value(v Var) graph.Value {
	if own, ok := j.separate[int(v.Index)]; ok && v.Kind == Input {
		return own
	}
	if output, fed := j.Fed[int(v.Index)]; fed && v.Kind == Input {
		return j.Values[Output][output]
	}
	if j.tied != nil && v.Kind == Input {
		return j.tied[j.Values[Input][v.Index]]
	}
	return j.Values[v.Kind][v.Index]
}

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
func (j *Joined) Box(given spec.Box) (box spec.Box, inhabited bool, err error) {
	if len(given.Lower) != j.Inputs || len(given.Upper) != j.Inputs {
		return box, false, fmt.Errorf("the box has %d and %d bounds for %d inputs", len(given.Lower), len(given.Upper), j.Inputs)
	}
	if slices.ContainsFunc(given.Lower, math.IsNaN) || slices.ContainsFunc(given.Upper, math.IsNaN) {
		return box, false, errors.New("a bound is not a number")
	}
	inhabited = !slices.Contains(given.Lower, math.Inf(1)) && !slices.Contains(given.Upper, math.Inf(-1))
	box = j.unfed(given)
	copied := false
	for i, first := range j.Values[Input] {
		if int(first) != i {
			if !copied {
				box = spec.Box{Lower: slices.Clone(box.Lower), Upper: slices.Clone(box.Upper)}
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
