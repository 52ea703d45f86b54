// Package machine turns a graph as loaded into one that encloses every execution of it.
//
// A sum of products that is rounded in any order equals the exact sum with each term off by a
// relative error γ. That is what WeightErr and BiasErr say, so bounds that hold for the machine graph
// hold for every runtime. docs/soundness.md states the model of a runtime.
//
// Certificates trust this package, so it imports only graph and relax.
package machine

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Graph returns a graph whose errors cover the real meaning of g and every execution that does not
// overflow; Overflows says whether one may. The errors are free to differ from one input to the next.
// inputErrors, unless nil, is how far each input may move on its way into the runtime.
//
// Layers are inserted, so values get other numbers. There are no rankings, as rounded results may tie.
// An error, which matches errors.ErrUnsupported, names a part whose rounding is not known.
func Graph(g *graph.Graph, inputErrors []float64) (*graph.Graph, error) {
	if g.Unstated != "" {
		return nil, unstated(g.Unstated)
	}
	b := &builder{Graph: &graph.Graph{Inputs: g.Inputs}, moved: graph.Span(0, g.Inputs), same: inputErrors == nil}
	if inputErrors != nil {
		entered := graph.Sum([]float64{1}, b.moved)
		entered.BiasErr = inputErrors
		b.moved = b.Add(entered)
	}
	roundings := CountRoundings(g)
	for i, layer := range g.Layers {
		r := g.Rounding(i)
		if !b.same {
			layer = b.moved.Layer(layer)
		}
		var arguments []graph.Value
		switch l := layer.(type) {
		case *graph.Affine:
			layer = b.affine(l, r, roundings[i])
		case *graph.Apply:
			arguments = l.In
		}
		results := b.add(layer, r.Format)
		b.Roundings[len(b.Layers)-1].Limits = r.Limits
		off, known := ResultError(layer, r)
		if !known {
			return nil, unstated(fmt.Sprint("the function ", layer.(*graph.Apply).F))
		}
		if off != (Error{}) && roundings[i] != none {
			results = b.add(perturbed(results, arguments, off), r.Format)
			b.same = false
		}
		b.moved = append(b.moved, results...)
	}
	b.Outputs = b.moved.Of(g.Outputs)
	return b.Graph, nil
}

func unstated(part string) error {
	return fmt.Errorf("a bound on the rounding of %s: %w", part, errors.ErrUnsupported)
}

type builder struct {
	*graph.Graph
	moved graph.Numbering // of the original
	same  bool            // while no number has changed, so that lists can be shared
}

// add appends a layer, and notes the format that it must not overflow.
func (b *builder) add(layer graph.Layer, format graph.Format) []graph.Value {
	b.SetRounding(len(b.Layers), graph.Rounding{Format: format})
	return b.Add(layer)
}

// affine is l, each of whose terms is rounded n times.
func (b *builder) affine(l *graph.Affine, r graph.Rounding, n int) *graph.Affine {
	a := *l
	if n == none || r.Result != nil {
		return &a
	}
	g := gamma(n, r.Format)
	a.WeightErr = up(l.WeightErr + g + l.WeightErr*g)
	a.BiasErr = make([]float64, a.Len())
	copy(a.BiasErr, l.BiasErr)
	lost := 2 * float64(n) * underflow(r.Format) * (1 + g)
	for i, bias := range a.Bias {
		size := math.Abs(bias)
		if r.Parts != nil {
			size = max(size, r.Parts[i])
		}
		a.BiasErr[i] = up(a.BiasErr[i]*(1+g) + g*size + lost)
	}
	if r.Means != nil {
		squares := b.add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: 2}, In: b.moved.Of(r.Means)}, r.Format)
		a.Entries = append(slices.Clip(a.Entries), cancelling(squares, 1)...)
		b.same = false
	}
	return &a
}

// perturbed is the results of a layer, with their error.
func perturbed(results, arguments []graph.Value, off Error) *graph.Affine {
	a := graph.Sum([]float64{1}, results)
	a.WeightErr = off.Relative
	a.BiasErr = slices.Repeat([]float64{off.Absolute}, len(results))
	if off.OfArgument > 0 {
		a.Entries = append(a.Entries, cancelling(arguments, up(off.OfArgument/off.Relative/2))...)
	}
	return a
}

// cancelling adds w times a value to each result and takes it off again, which leaves only the
// error of the two weights.
func cancelling(values []graph.Value, w float64) []graph.Entry {
	return graph.Sum([]float64{w, -w}, values, values).Entries
}

// gamma bounds the relative error of n roundings.
func gamma(n int, format graph.Format) float64 {
	return math.Expm1(float64(n)*format.Unit()) * (1 + 0x1p-40)
}

// underflow is the absolute error of one operation. The wide formats may flush a result to 0.
func underflow(format graph.Format) float64 {
	switch format {
	case graph.Half:
		return 0x1p-25
	case graph.Double:
		return 1e-200 // far above the truth, so that products with it do not underflow in turn
	}
	return 0x1p-126
}

// up covers the rounding of the few operations that gave a bound.
func up(x float64) float64 { return x * (1 + 0x1p-48) }
