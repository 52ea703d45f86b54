package forward

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/testkit/seeded"
)

func pooled() *graph.Graph {
	return seeded.New(1, 3, 12).Conv(8, 1).ReLU().Pool().Residual().ReLU().Conv(16, 2).ReLU().Dense(40).ReLU().Dense(3).Done()
}

func curved() *graph.Graph {
	n := seeded.New(2, 2, 6).Conv(4, 1)
	before := n.Image
	n.Apply(relax.Sigmoid)
	n.Image = n.Add(&graph.Product{A: before, B: n.Image})
	return n.Conv(4, 1).ReLU().Dense(3).Done()
}

// corner is where the gradient of an atom at the lower corner points.
func corner(t *testing.T, p *eval.Point[float64], box spec.Box, a spec.Atom) []float64 {
	x := slices.Clone(box.Lower)
	for range 3 {
		p.Move(t.Context(), x)
		for i, slope := range p.Gradient(t.Context(), []spec.Atom{a})[:len(x)] {
			if x[i] = box.Lower[i]; slope > 0 {
				x[i] = box.Upper[i]
			}
		}
	}
	return x
}

func valueOf(g *graph.Graph, x []float64, a spec.Atom) float64 {
	return a.Sign*graph.Eval[float64](g, x)[g.Outputs[a.Row]] + a.Offset
}

// exactly evaluates a graph of sums and ReLUs without rounding.
func exactly(g *graph.Graph, x []float64) []*big.Float {
	number := func(x float64) *big.Float { return big.NewFloat(x).SetPrec(4096) }
	var values []*big.Float
	for _, v := range x {
		values = append(values, number(v))
	}
	for _, layer := range g.Layers {
		start := len(values)
		switch l := layer.(type) {
		case *graph.Affine:
			for _, bias := range l.Bias {
				values = append(values, number(bias))
			}
			l.Each(func(e graph.Entry) {
				sum, term := values[start+int(e.Row)], number(e.W)
				sum.Add(sum, term.Mul(term, values[e.Col]))
			})
		case *graph.Apply:
			for _, v := range l.In {
				values = append(values, slices.MaxFunc([]*big.Float{values[v], number(0)}, (*big.Float).Cmp))
			}
		}
	}
	return values
}

func deep(layers, width int) *graph.Graph {
	n := seeded.New(4, width, 1)
	for range layers {
		n.Dense(width).ReLU()
	}
	return n.Dense(3).Done()
}

// worst returns a graph whose errors are spent on moving an atom up at a point.
func worst(t *testing.T, g *graph.Graph, x []float64, a spec.Atom) *graph.Graph {
	p := eval.NewPoint[float64](eval.New(nil, g))
	p.Move(t.Context(), x)
	coefs := p.Gradient(t.Context(), []spec.Atom{a})
	moved := g.Rewritten()
	for i, layer := range g.Layers {
		l, ok := layer.(*graph.Affine)
		if !ok {
			continue
		}
		slopes, shifted := coefs[g.Start(i):], *l
		shifted.Bias = slices.Clone(l.Bias)
		for row := range l.Bias {
			shifted.Bias[row] += math.Copysign(l.BiasErrOf(row), slopes[row])
		}
		l.Each(func(e graph.Entry) {
			shifted.Bias[e.Row] += math.Copysign(0.999*l.WeightErr*e.W*p.Values[e.Col], slopes[e.Row])
		})
		moved.Layers[i] = &shifted
	}
	return moved
}

var atoms = []spec.Atom{{Row: 0, Sign: 1}, {Row: 0, Sign: -1, Offset: 2}, {Row: 1, Sign: 1, Offset: -1}, {Row: 2, Sign: -1}}

// cropped is pooled, but some pixels of each convolution lack a third of their operands, as those at a border do.
func cropped() *graph.Graph {
	g := pooled()
	for _, layer := range g.Layers {
		a, ok := layer.(*graph.Affine)
		if !ok || len(a.Blocks) < 2 {
			continue
		}
		whole := a.Blocks[0].W
		first, columns := whole.Cols-whole.Cols*2/3, []int32{}
		for column := first; column < whole.Cols; column++ {
			columns = append(columns, int32(column))
		}
		w := whole.Crop(columns)
		for i := 0; i < len(a.Blocks); i += max(3, len(a.Blocks)/8) {
			a.Blocks[i].W, a.Blocks[i].Cols = w, a.Blocks[i].Cols[first:]
		}
	}
	return g
}

// tangled has blocks that overlap each other and some entries, and that repeat rows and columns.
func tangled(seed uint64) *graph.Graph {
	random := rand.New(rand.NewPCG(seed, 0))
	g := &graph.Graph{Inputs: 50}
	for range 5 {
		a := &graph.Affine{Bias: make([]float64, 40)}
		earlier := func() graph.Value { return graph.Value(g.Len() - 1 - random.IntN(min(g.Len(), 100))) }
		for range 4 {
			rows, cols := 1+random.IntN(60), 1+random.IntN(20)
			b := graph.Block{W: graph.NewWeights(rows, cols, make([]float64, rows*cols))}
			for range b.W.Rows {
				b.Rows = append(b.Rows, int32(random.IntN(a.Len())))
			}
			for range b.W.Cols {
				b.Cols = append(b.Cols, earlier())
			}
			for i := range b.W.Data() {
				b.W.Data()[i] = random.NormFloat64() / 5
			}
			a.Blocks = append(a.Blocks, b)
		}
		for range 30 {
			a.Entries = append(a.Entries, graph.Entry{Row: int32(random.IntN(a.Len())), Col: earlier(), W: random.NormFloat64()})
		}
		if g.Outputs = g.Add(a); random.IntN(3) > 0 {
			g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Outputs})
		}
	}
	return g
}
