package sat

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// Network writes each output of a graph, over a box, as a weighted sum of inputs and of ReLUs whose sign is open. We
// call those inputs and ReLUs symbols, and such a sum a form.
type Network struct {
	symbols []symbol // the inputs come first
	inputs  int
	varying int
	outputs []form
}

// symbol is an input, or the ReLU of a form that has no error.
type symbol struct {
	argument form
	owner    int32 // the input that it is, or that is its argument's only term; otherwise shared
	interval
}

const shared = -1

type interval struct{ lo, hi float64 }

func (r interval) width() float64     { return r.hi - r.lo }
func (r interval) magnitude() float64 { return max(math.Abs(r.lo), math.Abs(r.hi)) }

const (
	mostWeights = 1 << 25
	mostSteps   = 1 << 25 // of writing the forms, which fill in behind active ReLUs
	// settled is the share of its range by which an argument may cross 0, and count as of one sign.
	// Weights that were scaled and rounded do that.
	settled = 1e-4
)

// Read returns the network of a graph, or nil if no case on it can be translated. For a trained
// network it finds that out from a few weights of each neuron of the first layer.
func Read(g *graph.Graph, box spec.Box) *Network {
	if !Suits(g) {
		return nil
	}
	r := &reader{Network: &Network{inputs: g.Inputs}}
	for i := range g.Inputs {
		r.input(interval{box.Lower[i], box.Upper[i]})
	}
	for _, layer := range g.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			r.affine(l)
		case *graph.Apply:
			for _, v := range l.In {
				r.push(r.relu(r.values[v]))
			}
		}
		if r.failed {
			return nil
		}
	}
	for _, v := range g.Outputs {
		r.outputs = append(r.outputs, r.values[v])
	}
	return r.Network
}

// Suits is a quick test of whether a graph may be a formula. It must be a ReLU network of moderate size, and some of
// its first ReLUs must read a single input, as it takes to force that input to two values.
func Suits(g *graph.Graph) bool {
	if g.Inputs < 2 || g.Len() > mostTerms {
		return false
	}
	first, weights := -1, 0
	for i, layer := range g.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			weights += l.Size()
		case *graph.Apply:
			if l.F.Kind != relax.ReLU {
				return false
			}
			if first < 0 {
				first = i
			}
		default:
			return false
		}
	}
	if first < 0 || weights > mostWeights {
		return false
	}
	owners := ownersBefore(g, first)
	return slices.ContainsFunc(g.Layers[first].(*graph.Apply).In, func(v graph.Value) bool { return owners[v] >= 0 })
}

// ownersBefore gives the only input that each value depends on, up to a layer that follows affine ones.
func ownersBefore(g *graph.Graph, layer int) []int32 {
	const none = -2
	owners := slices.Repeat([]int32{none}, int(g.Start(layer)))
	for i := range g.Inputs {
		owners[i] = int32(i)
	}
	note := func(owner *int32, weight float64, col graph.Value) {
		switch other := owners[col]; {
		case weight == 0, other == none, other == *owner:
		case *owner == none:
			*owner = other
		default:
			*owner = shared
		}
	}
	for i := range layer {
		a, rows := g.Layers[i].(*graph.Affine), owners[g.Start(i):]
		for _, b := range a.Blocks {
			for k, row := range b.Rows {
				for j := 0; j < len(b.Cols) && rows[row] != shared; j++ {
					note(&rows[row], b.W.Data()[k*len(b.Cols)+j], b.Cols[j])
				}
			}
		}
		for _, e := range a.Entries {
			note(&rows[e.Row], e.W, e.Col)
		}
	}
	return owners
}

// reader writes a graph's values as forms.
type reader struct {
	*Network
	adder
	values []form
	failed bool
}

func (r *reader) push(f form) {
	r.values = append(r.values, f)
	r.failed = r.failed || !f.finite() || r.steps > mostSteps
}

func (r *reader) input(box interval) {
	i := len(r.symbols)
	r.symbols = append(r.symbols, symbol{owner: int32(i), interval: box})
	if box.width() <= slop*box.magnitude() {
		r.push(between(box.lo, box.hi))
		return
	}
	r.varying++
	r.push(formOf(i, box.magnitude()))
}

func (r *reader) affine(a *graph.Affine) {
	rows := make([][]graph.Entry, a.Len())
	a.Each(func(e graph.Entry) {
		if e.W != 0 {
			rows[e.Row] = append(rows[e.Row], e)
		}
	})
	magnitudes := map[graph.Value]float64{}
	for i, row := range rows {
		r.failed = r.failed || len(row) > mostTerms
		if r.failed {
			return
		}
		err := 0.0
		if a.BiasErr != nil {
			err = a.BiasErr[i]
		}
		for _, e := range row {
			f := r.values[e.Col]
			r.add(e.W, f)
			r.failed = r.failed || !(math.Abs(e.W) < huge)
			if a.WeightErr == 0 {
				continue
			}
			if _, known := magnitudes[e.Col]; !known {
				magnitudes[e.Col] = r.rangeOf(f).magnitude()
			}
			err += a.WeightErr * math.Abs(e.W) * magnitudes[e.Col]
		}
		r.push(r.total(a.Bias[i]).blurred(err * (1 + slop)))
	}
}

// relu moves the error of the argument to the result, as ReLU magnifies no difference.
func (r *reader) relu(z form) form {
	span := r.rangeOf(z.nominal())
	switch crossing := settled * span.width(); {
	case span.hi <= crossing:
		return between(0, max(span.hi, 0)).blurred(z.err)
	case span.lo >= -crossing:
		return z.blurred(max(-span.lo, 0))
	}
	s := symbol{argument: z.nominal(), owner: shared, interval: interval{0, span.hi}}
	if len(z.terms) == 1 && int(z.terms[0].symbol) < r.inputs {
		s.owner = z.terms[0].symbol
	}
	r.symbols = append(r.symbols, s)
	return formOf(len(r.symbols)-1, z.size).blurred(z.err)
}
