package exact

import (
	"math/big"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// The oracle tries every choice of phases, and eliminates the inputs one by one (Fourier and Motzkin).

// linear has a coefficient for each input, and then a constant.
type linear []*big.Rat

type inequality struct {
	linear
	strict bool
}

func rat(x float64) *big.Rat { return new(big.Rat).SetFloat64(x) }

func constant(inputs int, c float64) linear {
	return append(slices.Repeat(linear{new(big.Rat)}, inputs), rat(c))
}

func (f linear) plus(w *big.Rat, g linear) linear {
	total := make(linear, len(f))
	for i := range f {
		total[i] = new(big.Rat).Mul(w, g[i])
		total[i].Add(total[i], f[i])
	}
	return total
}

func solvable(system []inequality, inputs int) bool {
	for v := range inputs {
		var rest []inequality
		for _, p := range system {
			if p.linear[v].Sign() == 0 {
				rest = append(rest, p)
			}
			for _, q := range system {
				if p.linear[v].Sign() > 0 && q.linear[v].Sign() < 0 {
					w := new(big.Rat).Quo(p.linear[v], q.linear[v])
					rest = append(rest, inequality{p.plus(w.Neg(w), q.linear), p.strict || q.strict})
				}
			}
		}
		system = rest
	}
	return !slices.ContainsFunc(system, func(p inequality) bool {
		return p.linear[inputs].Sign() < 0 || p.strict && p.linear[inputs].Sign() == 0
	})
}

// enumerate handles a graph of dense layers and ReLUs.
func enumerate(g *graph.Graph, lo, hi []float64, atoms []Atom) bool {
	n := g.Inputs
	var values []linear
	var box []inequality
	for i := range n {
		x := constant(n, 0)
		x[i] = rat(1)
		values = append(values, x)
		box = append(box, inequality{linear: constant(n, -lo[i]).plus(rat(1), x)}, inequality{linear: constant(n, hi[i]).plus(rat(-1), x)})
	}
	var walk func(values []linear, system []inequality) bool
	walk = func(values []linear, system []inequality) bool {
		if len(values) == g.Len() {
			for _, a := range atoms {
				system = append(system, inequality{values[a.Value], a.Strict})
			}
			return solvable(system, n)
		}
		layer := g.LayerOf(graph.Value(len(values)))
		row := len(values) - int(g.Start(layer))
		if a, ok := g.Layers[layer].(*graph.Affine); ok {
			f, b := constant(n, a.Bias[row]), a.Blocks[0]
			for c, v := range b.Cols {
				f = f.plus(rat(b.W.Data()[row*len(b.Cols)+c]), values[v])
			}
			return walk(append(values, f), system)
		}
		z, off := values[g.Layers[layer].(*graph.Apply).In[row]], constant(n, 0)
		return walk(append(values, z), append(system, inequality{linear: z})) ||
			walk(append(values, off), append(system, inequality{linear: off.plus(rat(-1), z)}))
	}
	return walk(values, box)
}
