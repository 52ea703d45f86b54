package claim

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
)

// Mode says which executions of the networks a part of a proof speaks of.
type Mode uint8

// The modes. The graph of each encloses those before it.
const (
	Real    Mode = iota // the networks as real functions
	Machine             // and every execution of them
	Typed               // and every reading of the query's numbers in the networks' input type
	Modes
)

// Atom is the sum of some terms and an offset. It is at least 0 wherever the constraint that it stems from holds.
type Atom struct {
	Terms  []graph.Entry
	Offset float64
	Err    float64 // the relative error of each term
	Strict bool    // whether it is even above 0
	// OfInputs says that it reads no output, so that it means something even where a network is undefined.
	OfInputs bool

	movable bool // rounding keeps no order, so only an exact comparison in the reals can move
}

// Atom negates a constraint.
func (c *Claim) Atom(l Linear, mode Mode) Atom {
	strict := l.Strict
	if mode == Typed {
		l = c.InTypes(l)
	}
	a := Atom{Offset: -l.Const, Err: l.Err, Strict: strict, OfInputs: c.OfInputs(l), movable: mode == Real && l.Err == 0}
	for _, t := range l.Terms {
		a.Terms = append(a.Terms, graph.Entry{Col: c.valueOf(t.Var), W: -t.Coef})
	}
	if l.Err > 0 {
		a.Offset += (2*l.Err + 0x1p-51) * math.Abs(a.Offset)
	}
	return a
}

// Applied returns the layer of functions that computes v, and the argument. The layer is nil for any other value.
func Applied(g *graph.Graph, v graph.Value) (*graph.Apply, graph.Value) {
	if k := g.LayerOf(v); k >= 0 {
		if l, ok := g.Layers[k].(*graph.Apply); ok {
			return l, l.In[v-g.Start(k)]
		}
	}
	return nil, 0
}

// Arguments lists the values that a bound on the result of a chain of functions may move to, outermost first.
func (c *Claim) Arguments(a Atom) (arguments []graph.Value) {
	if !a.movable || len(a.Terms) != 1 || math.Abs(a.Terms[0].W) != 1 {
		return nil
	}
	for l, z := Applied(c.Graph, a.Terms[0].Col); l != nil; l, z = Applied(c.Graph, z) {
		arguments = append(arguments, z)
	}
	return arguments
}

// MovedBound moves a bound to one of its Arguments, with a new offset. It reports whether the functions' ranges
// show that a fails wherever the new atom is at most 0.
func (c *Claim) MovedBound(a Atom, argument graph.Value, offset float64) (Atom, bool) {
	if !slices.Contains(c.Arguments(a), argument) {
		return a, false
	}
	sign, failing := a.Terms[0].W, interval{-inf, -offset}
	if sign < 0 {
		failing = interval{offset, inf}
	}
	y := c.image(a.Terms[0].Col, argument, failing)
	follows := max(sign*y.lo, sign*y.hi)+a.Offset < 0
	a.Terms, a.Offset, a.Strict = []graph.Entry{{Col: argument, W: sign}}, offset, true
	return a, follows
}

// image encloses v, which a chain of functions makes of a value in some range.
func (c *Claim) image(v, of graph.Value, x interval) interval {
	if v != of {
		l, argument := Applied(c.Graph, v)
		x = c.image(argument, of, x)
		x.lo, x.hi = l.F.Range(x.lo, x.hi)
	}
	return x
}

// MovedOrdering moves a comparison of two results of one softmax, or of one strictly increasing function, to
// their arguments. It reports whether the atom is such a comparison.
func (c *Claim) MovedOrdering(a Atom) (Atom, bool) {
	if !a.movable || len(a.Terms) != 2 || a.Terms[0].W != -a.Terms[1].W || a.Offset != 0 {
		return a, false
	}
	p, q := a.Terms[0].Col, a.Terms[1].Col
	moved := func(x, y graph.Value) Atom {
		a.Terms = []graph.Entry{{Col: x, W: a.Terms[0].W}, {Col: y, W: a.Terms[1].W}}
		return a
	}
	for _, ranking := range slices.Backward(c.Graph.Rankings) {
		i, j := slices.Index(ranking.Out, p), slices.Index(ranking.Out, q)
		if i >= 0 && j >= 0 && max(ranking.In[i], ranking.In[j]) < min(p, q) {
			return moved(ranking.In[i], ranking.In[j]), true
		}
	}
	f, x := Applied(c.Graph, p)
	h, y := Applied(c.Graph, q)
	if f == nil || h == nil || f.F != h.F || !f.F.Increasing() {
		return a, false
	}
	return moved(x, y), true
}

// Sums is a last layer in the making, with a row for each different list of terms in the order of their first use.
type Sums struct {
	layer graph.Affine
	rows  map[string]int
}

// Row returns the row that adds up the terms of an atom.
func (s *Sums) Row(a Atom) int {
	if s.rows == nil {
		s.rows = map[string]int{}
	}
	key := fmt.Sprint(a.Terms)
	if _, seen := s.rows[key]; !seen {
		s.rows[key] = s.layer.Len()
		for _, t := range a.Terms {
			s.layer.Entries = append(s.layer.Entries, graph.Entry{Row: int32(s.layer.Len()), Col: t.Col, W: t.W})
		}
		s.layer.Bias = append(s.layer.Bias, 0)
	}
	s.layer.WeightErr = max(s.layer.WeightErr, a.Err)
	return s.rows[key]
}

// InMode returns the graph of a mode. Its first outputs are the sums. The others are the values that the
// conditions name, which are given their numbers in that graph.
func (c *Claim) InMode(mode Mode, sums *Sums, conditions *Conditions) (*graph.Graph, error) {
	if mode != Real && c.Differentiates() { // in a graph with rounding, it would be taken at the rounded values
		return nil, errors.New("a derivative is that of the model in real arithmetic")
	}
	g := c.Graph.Rewritten()
	if mode == Typed {
		g = c.typedGraph()
	}
	g.Outputs = g.Add(&sums.layer)
	for _, v := range conditions.Values() {
		g.Outputs = append(g.Outputs, *v)
	}
	if mode == Real {
		return g, nil
	}
	enclosing, err := machine.Graph(g, c.Slips(mode == Typed))
	if err != nil {
		return nil, fmt.Errorf("a machine proof needs %w", err)
	}
	for i, v := range conditions.Values() {
		*v = enclosing.Outputs[sums.layer.Len()+i]
	}
	return enclosing, nil
}
