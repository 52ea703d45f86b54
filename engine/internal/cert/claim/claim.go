// Package claim states what a certificate must prove: a problem as one graph, and a list of cases.
//
// It repeats a little of package prepare on purpose, so that a fault in the solver's preparation cannot
// pass the checker. A certificate of format 1 names values by the numbers that they have here.
package claim

import (
	"maps"
	"math"
	"reflect"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Problem is engine.Problem, which documents these fields. It must be well formed.
type Problem struct {
	Models  []*graph.Model
	Same    [][2]int
	Fed     map[int]int // the output that each of some inputs is
	Balls   []Ball
	Choices []Choice
	Derived []Derivation
	Regions []Region
	Typed   bool
}

// Region is a box and its cases. A case is met where each of its expressions is at most 0.
type Region struct {
	Lower, Upper []float64
	Cases        [][]Linear
}

// Linear is the sum of its terms and a constant. Err is the relative error of each of its numbers.
type Linear struct {
	Terms      []Term
	Const, Err float64
	Strict     bool // of a constraint: whether it must be below 0
}

// Term is a multiple of a variable. The variables are the inputs, the outputs and the derived ones, in that order.
type Term struct {
	Coef float64
	Var  int
}

// Derivation defines a variable as the product, the least or the greatest of some expressions, or as a function of one.
type Derivation struct {
	Product, Max bool
	Square       bool // whether two equal factors have equal errors too
	Derivative   bool // whether it is instead the derivative of the first expression by the second, which is an input
	Function     *relax.Func
	Args         []Linear
}

// Claim is a problem as one graph, and the cases of its regions that are not empty.
type Claim struct {
	*Problem
	Graph  *graph.Graph
	Values []graph.Value // of each variable
	Cases  []Case
	// Err, unless nil, says why the graph could not be finished. Nothing proves such a claim.
	Err error

	formats       []graph.Format // of each input
	coarsest      graph.Format   // that a typed query may be read in
	networkLayers int
	balls         []Ball // on the first of equal inputs, and with room for a typed query's rounding
	choices       []Choice
	optionsOf     map[graph.Value][]interval // of each input in a choice
	readsOutput   []bool                     // of each variable
	copies        map[int]graph.Value        // of each input; see separate
}

// pending is the value of a variable whose layers have not been added yet.
const pending = -1

// Case is met by an input in the box at which every constraint is at most 0.
type Case struct {
	Lower, Upper []float64
	Constraints  []Linear
}

// Of returns the claim that no input meets a case of p.
func Of(p *Problem) *Claim {
	c := &Claim{Problem: p, copies: map[int]graph.Value{}}
	for _, m := range p.Models {
		for _, port := range m.Inputs() {
			c.formats = append(c.formats, slices.Repeat([]graph.Format{port.Element.Format()}, port.Len())...)
		}
	}
	c.coarsest = slices.Max(append([]graph.Format{graph.Double}, c.formats...))
	c.tie()
	c.placeSets()
	c.join()
	c.networkLayers = len(c.Graph.Layers)
	for v := range c.Values {
		_, fed := c.Fed[v]
		c.readsOutput = append(c.readsOutput, v >= len(c.formats) || fed)
	}
	c.Err = c.deriveAll()
	for _, d := range p.Derived {
		c.readsOutput = append(c.readsOutput, slices.ContainsFunc(d.Args, func(l Linear) bool { return !c.OfInputs(l) }))
	}
	for _, region := range p.Regions {
		c.addCases(region)
	}
	return c
}

// tie gives equal inputs the value of the first of them.
func (c *Claim) tie() {
	c.Values = graph.Span(0, len(c.formats))
	first := func(i int) int {
		for int(c.Values[i]) != i {
			i = int(c.Values[i])
		}
		return i
	}
	for _, pair := range c.Same {
		a, b := first(pair[0]), first(pair[1])
		c.Values[max(a, b)] = graph.Value(min(a, b))
	}
	for i := range c.Values {
		c.Values[i] = graph.Value(first(i))
	}
}

// valueOf is the value of a variable.
func (c *Claim) valueOf(variable int) graph.Value {
	if own, copied := c.copies[variable]; copied {
		return own
	}
	if output, fed := c.Fed[variable]; fed {
		variable = len(c.formats) + output
	}
	return c.Values[variable]
}

// join adds each network, after those that feed it. One that repeats another on the same inputs shares its outputs.
func (c *Claim) join() {
	if only := c.Models[0].Graph(); len(c.Models) == 1 && len(c.Same) == 0 {
		c.Graph, c.Values = only.Rewritten(), append(c.Values, only.Outputs...)
		return
	}
	c.Graph = &graph.Graph{Inputs: len(c.formats)}
	for _, m := range c.Models {
		c.Values = append(c.Values, slices.Repeat([]graph.Value{pending}, len(m.Graph().Outputs))...)
	}
	inputs, outputs := make([][]graph.Value, len(c.Models)), make([][]graph.Value, len(c.Models))
	for range c.Models {
		input, output := 0, len(c.formats)
		for i, m := range c.Models {
			g := m.Graph()
			read := make([]graph.Value, g.Inputs)
			for k := range read {
				read[k] = c.valueOf(input + k)
			}
			for j := 0; j <= len(c.Models) && inputs[i] == nil && !slices.Contains(read, pending); j++ {
				if j == len(c.Models) {
					inputs[i] = c.separate(input, read)
					outputs[i] = c.Graph.Include(g, inputs[i])
				} else if inputs[j] != nil && slices.Equal(read, inputs[j]) && g.Equal(c.Models[j].Graph()) {
					inputs[i], outputs[i] = read, outputs[j]
				}
			}
			copy(c.Values[output:], outputs[i])
			input, output = input+g.Inputs, output+len(g.Outputs)
		}
	}
}

// rows is a layer that computes some expressions.
func (c *Claim) rows(expressions []Linear) *graph.Affine {
	args := &graph.Affine{}
	for i, l := range expressions {
		args.Bias = append(args.Bias, l.Const)
		args.BiasErr = append(args.BiasErr, 2*l.Err*math.Abs(l.Const))
		args.WeightErr = max(args.WeightErr, l.Err)
		for _, t := range l.Terms {
			args.Entries = append(args.Entries, graph.Entry{Row: int32(i), Col: c.valueOf(t.Var), W: t.Coef})
		}
	}
	return args
}

// derive adds the layers of a derived variable. The larger of a and b is b + relu(a-b).
func (c *Claim) derive(d Derivation) graph.Value {
	g, args := c.Graph, c.rows(d.Args)
	values := g.Add(args)
	if d.Function != nil {
		return g.Add(&graph.Apply{F: *d.Function, In: values})[0]
	}
	if d.Product && len(d.Args) == 2 && (args.WeightErr == 0 || d.Square) && reflect.DeepEqual(d.Args[0], d.Args[1]) {
		return g.Add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: 2}, In: values[:1]})[0]
	}
	for n := len(values) / 2; n > 0; n = len(values) / 2 {
		a, b, odd := values[:n], values[n:2*n], values[2*n:]
		if d.Product {
			values = append(g.Add(&graph.Product{A: a, B: b}), odd...)
			continue
		}
		excess := g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(graph.Sum([]float64{1, -1}, a, b))})
		chosen := graph.Sum([]float64{1, -1}, a, excess)
		if d.Max {
			chosen = graph.Sum([]float64{1, 1}, b, excess)
		}
		values = append(g.Add(chosen), odd...)
	}
	return values[0]
}

// addCases intersects the ranges of equal inputs, and adds a region's cases unless that leaves no point.
func (c *Claim) addCases(region Region) {
	lower, upper := slices.Clone(region.Lower), slices.Clone(region.Upper)
	for i, first := range c.Values[:len(lower)] {
		lower[first], upper[first] = max(lower[first], lower[i]), min(upper[first], upper[i])
	}
	if slices.Contains(lower, inf) || slices.Contains(upper, -inf) {
		return
	}
	moved := c.unfeed(Box{lower, upper})
	if c.Typed {
		moved = append(moved, c.reachRounded(Box{lower, upper})...)
	}
	for _, first := range c.Values[:len(lower)] {
		if lower[first] > upper[first] {
			return
		}
	}
	if !c.confine(Box{lower, upper}) {
		return
	}
	for i, first := range c.Values[:len(lower)] { // nothing reads the others, but an empty range would close the case
		if lower[i] > upper[i] {
			lower[i], upper[i] = lower[first], upper[first]
		}
	}
	for _, constraints := range region.Cases {
		constraints = append(slices.Clip(constraints), moved...)
		c.Cases = append(c.Cases, Case{lower, upper, constraints})
	}
}

// unfeed fixes each fed input, which nothing reads. It returns their bounds as constraints on the outputs that feed them.
func (c *Claim) unfeed(box Box) (limits []Linear) {
	for _, i := range slices.Sorted(maps.Keys(c.Fed)) {
		if box.Lower[i] > -inf {
			limits = append(limits, Linear{Terms: []Term{{-1, i}}, Const: box.Lower[i]})
		}
		if box.Upper[i] < inf {
			limits = append(limits, Linear{Terms: []Term{{1, i}}, Const: -box.Upper[i]})
		}
		box.Lower[i], box.Upper[i] = 0, 0
	}
	return limits
}

// Include widens the box of a case, which may have none yet, to hold that of another.
func (c *Case) Include(other Case) {
	if c.Lower == nil {
		c.Lower, c.Upper = other.Lower, other.Upper
		return
	}
	c.Lower, c.Upper = slices.Clone(c.Lower), slices.Clone(c.Upper)
	for i, lo := range other.Lower {
		c.Lower[i], c.Upper[i] = min(c.Lower[i], lo), max(c.Upper[i], other.Upper[i])
	}
}

// WithCases returns the claim with other cases.
func (c *Claim) WithCases(cases []Case) *Claim {
	other := *c
	other.Cases = cases
	return &other
}

// Hull is the least box around those of some cases.
func (c *Claim) Hull(cases []int) (lower, upper []float64) {
	lower, upper = make([]float64, c.Graph.Inputs), make([]float64, c.Graph.Inputs)
	c.HullInto(lower, upper, cases)
	return lower, upper
}

// HullInto is Hull, and writes to a bound for each input.
func (c *Claim) HullInto(lower, upper []float64, cases []int) {
	for i := range lower {
		lower[i], upper[i] = inf, -inf
	}
	for _, id := range cases {
		for i := range lower {
			lower[i] = min(lower[i], c.Cases[id].Lower[i])
			upper[i] = max(upper[i], c.Cases[id].Upper[i])
		}
	}
}
