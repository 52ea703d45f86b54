package graph

import (
	"slices"

	"deepmip/engine/internal/model/relax"
)

// The derivative of relu(z) is Step of a copy of z that has a tiny error. So every bound covers both of its values
// at the kink, and no counterexample can rest on either. The error means no more than that: where the step is 0,
// z is at most 0, and where it is 1, z is at least 0.

// kinkErr is far below any rounding, yet does not underflow when it is multiplied by a weight.
const kinkErr = 0x1p-700

// KinkArguments is the layer of such copies of some values.
func KinkArguments(z []Value) *Affine {
	copies := Sum([]float64{1}, z)
	copies.BiasErr = slices.Repeat([]float64{kinkErr}, len(z))
	return copies
}

// Kinks returns z if a layer is the derivative of relu(z), and otherwise nil. Presolve may have rounded the errors up.
func (g *Graph) Kinks(layer int) (z []Value) {
	step, ok := g.Layers[layer].(*Apply)
	if !ok || step.F != relax.ReLUSlope || layer == 0 || !IsSpan(step.In, g.Start(layer-1)) {
		return nil
	}
	copies, ok := g.Layers[layer-1].(*Affine)
	if !ok || len(copies.Blocks) > 0 || len(copies.Entries) != step.Len() || copies.WeightErr != 0 {
		return nil
	}
	for row, e := range copies.Entries {
		if err := copies.BiasErrOf(row); int(e.Row) != row || e.W != 1 || copies.Bias[row] != 0 || err < kinkErr || err > 2*kinkErr {
			return nil
		}
		z = append(z, e.Col)
	}
	return z
}
