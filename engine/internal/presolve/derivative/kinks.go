package derivative

import (
	"encoding/binary"
	"math"

	"deepmip/engine/internal/model/graph"
)

// ReLUs whose arguments are equal or opposite have the same kink, and must be on the same side of it. With a step for
// each, relu(x) - relu(-x) would seem to have the slopes 0 and 2 at 0, besides its true slope 1.

// kink is the step of the first ReLU that has it, and whether that one's argument was negated to identify it.
type kink struct {
	step    int // its place among the steps
	negated bool
}

// kinks makes the derivatives of ReLUs.
type kinks struct {
	g           *graph.Graph
	independent []bool
	terms       map[int][][]graph.Entry // of the affine layers that were looked at
	known       map[string]kink
	steps       []graph.Value
}

// slopes returns the derivative of relu(z) for some arguments.
func (k *kinks) slopes(arguments []graph.Value) []graph.Value {
	var fresh []graph.Value
	kinks, opposite := make([]kink, len(arguments)), make([]bool, len(arguments))
	for i, z := range arguments {
		key, negated := k.identify(z)
		if _, seen := k.known[key]; !seen {
			k.known[key], fresh = kink{len(k.steps) + len(fresh), negated}, append(fresh, z)
		}
		kinks[i], opposite[i] = k.known[key], k.known[key].negated != negated
	}
	if len(fresh) > 0 {
		k.steps = append(k.steps, formulas{k.g}.step(fresh)...)
	}
	if len(fresh) == len(arguments) {
		return k.steps[len(k.steps)-len(fresh):]
	}
	slopes := &graph.Affine{Bias: make([]float64, len(arguments))}
	for i, shared := range kinks {
		entry := graph.Entry{Row: int32(i), Col: k.steps[shared.step], W: 1}
		if opposite[i] {
			slopes.Bias[i], entry.W = 1, -1
		}
		slopes.Entries = append(slopes.Entries, entry)
	}
	return k.g.Add(slopes)
}

// identify returns a key that an argument shares with its copies and with their negations, and says which it is.
func (k *kinks) identify(z graph.Value) (key string, negated bool) {
	terms, bias := k.exactSum(z)
	if len(terms) == 0 {
		return string(binary.AppendUvarint(nil, uint64(z))), false
	}
	if negated = terms[0].W < 0; len(terms) == 1 && bias == 0 {
		key, inner := k.identify(terms[0].Col)
		return key, negated != inner
	}
	sign := math.Copysign(1, terms[0].W)
	bytes := binary.LittleEndian.AppendUint64(nil, math.Float64bits(sign*bias+0)) // adding 0 makes -0 positive
	for _, t := range terms {
		bytes = binary.LittleEndian.AppendUint64(binary.AppendUvarint(bytes, uint64(t.Col)), math.Float64bits(sign*t.W))
	}
	return string(bytes), negated
}

// mostCompared is the weights of the largest layer whose rows are compared, since that takes a copy of each.
const mostCompared = 1 << 20

// exactSum returns the terms and the bias of a value, if it is a sum whose numbers are exact.
func (k *kinks) exactSum(z graph.Value) (terms []graph.Entry, bias float64) {
	layer := k.g.LayerOf(z)
	if layer < 0 || k.independent[z] {
		return nil, 0
	}
	a, ok := k.g.Layers[layer].(*graph.Affine)
	row := int(z - k.g.Start(layer))
	if !ok || a.WeightErr != 0 || a.BiasErrOf(row) != 0 {
		return nil, 0
	}
	if _, seen := k.terms[layer]; !seen {
		if k.terms[layer] = make([][]graph.Entry, a.Len()); a.Size() <= mostCompared {
			k.terms[layer] = a.Terms()
		}
	}
	return k.terms[layer][row], a.Bias[row]
}
