// Package mip is branch and cut for small networks: every node is a linear program, solved by the simplex method.
//
// Gradient steps find a node's multipliers only roughly. That is enough where the relaxations lose far more. But
// where large terms cancel, as between two copies of a network, the margin is tiny beside the ranges, and only exact
// multipliers show it. A linear program can also take in what two correlated neurons know of each other.
//
// The columns are the inputs and the results of the unstable neurons. The rows are cutting planes, which are added
// when the optimum violates them and dropped when it no longer rests on them. The simplex method is not trusted:
// any multipliers give a bound, and every row has room for the rounding of that bound.
package mip

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/simplify"
)

// Range is a closed interval.
type Range struct{ Lo, Hi float64 }

func (r Range) size() float64 { return max(-r.Lo, r.Hi) }

func (r Range) times(c float64) Range { return Range{min(c*r.Lo, c*r.Hi), max(c*r.Lo, c*r.Hi)} }

func (r Range) meet(other Range) Range { return Range{max(r.Lo, other.Lo), min(r.Hi, other.Hi)} }

// form is a linear function of the columns, from which the true value differs by at most err.
type form struct {
	slopes        []float64 // of the first columns; the others have 0
	constant, err float64
	size          float64 // bounds the summed magnitudes of its terms
}

func (f *form) at(point []float64) float64 {
	return f.constant + floats.Dot(f.slopes, point[:len(f.slopes)])
}

// neuron is a function of an argument. Its result has a column.
type neuron struct {
	f        relax.Func
	argument form
	column   int
	size     float64 // bounds the magnitudes of the result and of the argument's terms, together
}

// Network is a graph within a box.
type Network struct {
	// Proof, if set, has proved the ranges of the neurons for a certificate. Names then lists those neurons.
	Proof *record.RangeProof
	Names []Neuron

	inputs  []int // of the graph, for each of the first columns
	box     spec.Box
	neurons []neuron
	ranges  []Range // of their arguments
	outputs []form
	// lo and hi bound the columns. The last is left for the least atom of a goal.
	lo, hi []float64
}

// largest is the magnitude up to which no sum of products overflows, and underflow costs less than tiny.
const largest, tiny = 1e100, 1e-180

// New reads a reduced network, whose affine layers read only inputs and results of functions. The ranges hold for the
// arguments of those functions, in order. It returns nil if a number is too large.
func New(g *graph.Graph, box spec.Box, ranges []Range) *Network {
	n := &Network{box: box, ranges: ranges}
	columns, forms := map[graph.Value]int{}, map[graph.Value]form{}
	addColumn := func(v graph.Value, lo, hi float64) {
		columns[v], n.lo, n.hi = len(n.lo), append(n.lo, lo), append(n.hi, hi)
	}
	uses, _ := g.Uses()
	for i := range g.Inputs {
		if uses[i] > 0 && !simplify.Fixed(box.Lower[i], box.Upper[i]) {
			n.inputs = append(n.inputs, i)
			addColumn(graph.Value(i), box.Lower[i], box.Upper[i])
		}
	}
	for i, layer := range g.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			for row, terms := range l.Terms() {
				f := n.form(l, row, terms, columns)
				if !(f.size < largest) {
					return nil
				}
				forms[g.Start(i)+graph.Value(row)] = f
			}
		case *graph.Apply:
			for k, v := range l.In {
				r := ranges[len(n.neurons)]
				lo, hi := l.F.Range(r.Lo, r.Hi)
				if !(max(r.size(), -lo, hi) < largest) {
					return nil
				}
				n.neurons = append(n.neurons, neuron{l.F, forms[v], len(n.lo), forms[v].size + max(-lo, hi)})
				addColumn(g.Start(i)+graph.Value(k), lo, hi)
			}
		}
	}
	for _, v := range g.Outputs {
		n.outputs = append(n.outputs, forms[v])
	}
	n.lo, n.hi = append(n.lo, 0), append(n.hi, 0)
	return n
}

// form writes a result of a layer in terms of the columns so far. An input that has none is a few roundings wide.
func (n *Network) form(l *graph.Affine, row int, terms []graph.Entry, columns map[graph.Value]int) form {
	f := form{slopes: make([]float64, len(n.lo)), constant: l.Bias[row], size: math.Abs(l.Bias[row])}
	for _, e := range terms {
		if j, ok := columns[e.Col]; ok {
			f.slopes[j] += e.W
			f.size += math.Abs(e.W) * max(-n.lo[j], n.hi[j])
		} else {
			f.constant += e.W * n.box.Lower[e.Col]
			f.size += math.Abs(e.W * n.box.Lower[e.Col])
		}
	}
	f.err = l.BiasErrOf(row) + (l.WeightErr+float64(len(terms)+8)*0x1p-52)*f.size + tiny
	f.size += f.err
	return f
}

// run replaces the neurons' columns of a point by what the network computes from its inputs.
func (n *Network) run(point []float64) {
	for i := range n.neurons {
		u := &n.neurons[i]
		point[u.column] = u.f.Eval(u.argument.at(point))
	}
}

// input is the input of the graph at a point.
func (n *Network) input(point []float64) []float64 {
	x := slices.Clone(n.box.Lower)
	for j, i := range n.inputs {
		x[i] = point[j]
	}
	return x
}

// Neurons is the number of neurons.
func (n *Network) Neurons() int { return len(n.neurons) }
