package reduce

import (
	"cmp"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// network is a reduced network. It has an output for each atom of the goal, less the atom's sign
// and offset.
type network struct {
	*graph.Graph
	box   spec.Box
	relus []keptReLU
}

// keptReLU ties a ReLU of the network to the row that it stands for.
type keptReLU struct {
	row    int32
	result graph.Value
}

// lump moves the smallest terms into the forms' constants and errors, as far as that can raise the
// goal's bound by no more than loss. It lists the others that are not kept.
func (f *folder[T]) lump(forms []*form[T], loss float64) (inputs []int) {
	costs := make([]float64, len(f.terms))
	for _, z := range forms {
		for i, a := range z.coefs {
			costs[i] += z.weight * math.Abs(float64(a))
		}
	}
	for i, t := range f.terms {
		costs[i] *= (t.hi - t.lo) / 2
		if !t.kept {
			inputs = append(inputs, i)
		}
	}
	slices.SortStableFunc(inputs, func(i, j int) int { return cmp.Compare(costs[i], costs[j]) })
	n := 0
	for ; n < len(inputs) && costs[inputs[n]] <= loss; n++ {
		loss -= costs[inputs[n]]
	}
	for _, z := range forms {
		f.absorb(z, inputs[:n])
	}
	inputs = inputs[n:]
	slices.Sort(inputs)
	return inputs
}

// absorb replaces some terms of a form by their ranges.
func (f *folder[T]) absorb(z *form[T], terms []int) {
	size := math.Abs(z.constant)
	for _, i := range terms {
		a, t := float64(z.coefs[i]), f.terms[i]
		z.constant += a * (t.lo + t.hi) / 2
		z.err += math.Abs(a) * (t.hi - t.lo) / 2
		size += math.Abs(a) * max(-t.lo, t.hi)
	}
	z.err += (z.err+size)*float64(len(terms)+4)*0x1p-51 + 1e-300
}

// assemble makes a dense layer of each layer's forms, on the terms that they use.
func (f *folder[T]) assemble(layers [][]*form[T], inputs []int) *network {
	n := &network{Graph: &graph.Graph{Inputs: len(inputs)}}
	values := make([]graph.Value, len(f.terms))
	for v, i := range inputs {
		values[i] = graph.Value(v)
		n.box.Lower = append(n.box.Lower, f.terms[i].lo)
		n.box.Upper = append(n.box.Upper, f.terms[i].hi)
	}
	known := slices.Clone(inputs)
	for k, forms := range layers {
		n.Outputs = n.Add(dense(forms, known, values))
		if k == len(layers)-1 {
			break
		}
		results := n.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: n.Outputs})
		for j, z := range forms {
			values[f.termOf[z.row]] = results[j]
			known = append(known, int(f.termOf[z.row]))
			n.relus = append(n.relus, keptReLU{row: z.row, result: results[j]})
		}
	}
	return n
}

func dense[T cpu.Float](forms []*form[T], terms []int, values []graph.Value) *graph.Affine {
	var used []int
	var cols []graph.Value
	for _, i := range terms {
		if slices.ContainsFunc(forms, func(z *form[T]) bool { return z.coefs[i] != 0 }) {
			used = append(used, i)
			cols = append(cols, values[i])
		}
	}
	weights := make([]float64, 0, len(forms)*len(used))
	var bias, errs []float64
	for _, z := range forms {
		for _, i := range used {
			weights = append(weights, float64(z.coefs[i]))
		}
		bias = append(bias, z.constant)
		errs = append(errs, z.err)
	}
	layer := graph.Dense(weights, cols, bias)
	layer.BiasErr = errs
	return layer
}
