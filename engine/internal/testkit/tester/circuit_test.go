package tester

import (
	"math"
	"math/big"
	"math/bits"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Sums and products of float64s are fractions over a power of two, which a big.Float of unlimited
// precision holds exactly.

func exact(x float64) *big.Float       { return big.NewFloat(x) }
func unlimited() *big.Float            { return new(big.Float).SetPrec(big.MaxPrec) }
func plus(a, b *big.Float) *big.Float  { return unlimited().Add(a, b) }
func minus(a, b *big.Float) *big.Float { return unlimited().Sub(a, b) }
func times(a, b *big.Float) *big.Float { return unlimited().Mul(a, b) }
func size(a *big.Float) *big.Float     { return unlimited().Abs(a) }

var zero, one = exact(0), exact(1)

// circuit is the oracles' reading of a problem: a list of scalar operations. It takes only data
// from the engine's types, and calls none of their code.
type circuit struct {
	nodes     []node // the inputs come first
	vars      map[engine.Var]int
	outputs   []int
	arguments [][]int // of each layer of activations
	// skew picks the true value of each inexact number: 0 for the one held, ±1 for an end of its range.
	skew float64
}

type op int

const (
	opInput op = iota
	opSum
	opMax
	opMin
	opProduct
	opCurve
)

type node struct {
	op    op
	terms []term
	bias  *big.Float
	a, b  int
	f     relax.Func
}

type term struct {
	of   int
	w    *big.Float
	held float64 // w, but for its error
}

func newCircuit(p engine.Problem, inputs int, skew float64) *circuit {
	c := &circuit{nodes: make([]node, inputs), vars: map[engine.Var]int{}, skew: skew}
	for i := range inputs {
		c.vars[engine.Input(i)] = i
	}
	origin, first := c.add(node{op: opSum, bias: zero}), 0
	for _, n := range p.Networks {
		g := (*graph.Model)(n).Graph()
		at := make([]int, g.Inputs)
		for i := range at {
			at[i] = first + i
		}
		for _, feed := range p.Feeds {
			if i := feed.Input - first; i >= 0 && i < g.Inputs {
				at[i] = c.outputs[feed.Output]
			}
		}
		c.include(g, at, origin)
		first += g.Inputs
	}
	for i, d := range p.Derived {
		result := c.add(c.linear(d.Args[0]))
		for _, l := range d.Args[1:] {
			op := map[engine.Op]op{engine.Product: opProduct, engine.Min: opMin, engine.Max: opMax}[d.Op]
			result = c.add(node{op: op, a: result, b: c.add(c.linear(l))})
		}
		c.vars[engine.Derived(i)] = result
	}
	return c
}

func (c *circuit) add(n node) int {
	c.nodes = append(c.nodes, n)
	return len(c.nodes) - 1
}

// include adds a graph, given the node of each of its inputs. The node origin is 0.
func (c *circuit) include(g *graph.Graph, at []int, origin int) {
	for _, layer := range g.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			for _, n := range c.affine(l, at) {
				at = append(at, c.add(n))
			}
		case *graph.Apply:
			var arguments []int
			for _, v := range l.In {
				n := node{op: opCurve, a: at[v], b: origin, f: l.F}
				if l.F.Kind == relax.ReLU {
					n.op = opMax
				}
				at, arguments = append(at, c.add(n)), append(arguments, n.a)
			}
			c.arguments = append(c.arguments, arguments)
		case *graph.Product:
			for i := range l.A {
				at = append(at, c.add(node{op: opProduct, a: at[l.A[i]], b: at[l.B[i]]}))
			}
		}
	}
	for _, v := range g.Outputs {
		c.vars[engine.Output(len(c.outputs))] = at[v]
		c.outputs = append(c.outputs, at[v])
	}
}

func (c *circuit) affine(l *graph.Affine, at []int) []node {
	rows := make([]node, len(l.Bias))
	for i, b := range l.Bias {
		if rows[i] = (node{op: opSum, bias: exact(b)}); l.BiasErr != nil {
			rows[i].bias = plus(exact(b), exact(c.skew*l.BiasErr[i]))
		}
	}
	use := func(row int32, v graph.Value, w float64) {
		rows[row].terms = append(rows[row].terms, term{at[v], c.skewed(w, l.WeightErr), w})
	}
	for _, b := range l.Blocks {
		for i, w := range b.W.Data() {
			use(b.Rows[i/len(b.Cols)], b.Cols[i%len(b.Cols)], w)
		}
	}
	for _, e := range l.Entries {
		use(e.Row, e.Col, e.W)
	}
	return rows
}

func (c *circuit) linear(l engine.Linear) node {
	n := node{op: opSum, bias: c.skewed(l.Const, l.Err)}
	for _, t := range l.Terms {
		n.terms = append(n.terms, term{c.vars[t.Var], c.skewed(t.Coef, l.Err), t.Coef})
	}
	return n
}

// skewed is the true value of a number with a relative error. Equal numbers err alike.
func (c *circuit) skewed(x, err float64) *big.Float {
	if err == 0 {
		return exact(x)
	}
	side := float64(bits.OnesCount64(math.Float64bits(x))%2*2 - 1)
	return plus(exact(x), times(exact(x), exact(side*c.skew*err)))
}

// estimate evaluates a sum of the circuit's nodes in float64. It only guides the generator.
func (c *circuit) estimate(sum node, x []float64) float64 {
	values := append(make([]float64, 0, len(c.nodes)), x...)
	value := func(n node) float64 {
		switch n.op {
		case opMax:
			return max(values[n.a], values[n.b])
		case opMin:
			return min(values[n.a], values[n.b])
		case opProduct:
			return values[n.a] * values[n.b]
		case opCurve:
			return curve(n.f, values[n.a])
		}
		total := nearest(n.bias)
		for _, t := range n.terms {
			total += t.held * values[t.of]
		}
		return total
	}
	for _, n := range c.nodes[len(x):] {
		values = append(values, value(n))
	}
	return value(sum)
}

func nearest(x *big.Float) float64 {
	f, _ := x.Float64()
	return f
}
