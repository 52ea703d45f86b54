package network

import (
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/noise"
)

// Spread estimates, for each output, how far a runtime may be from what Eval returns, through its rounding
// or its rewrites. The estimate is generous, but it is no proof. It is 0 where nothing rounds, and +Inf
// where a runtime may overflow, refuse the input, or compute something that is not known.
func (n *Network) Spread(input []float64) ([]float64, error) {
	m := (*graph.Model)(n)
	if len(input) != m.Graph().Inputs {
		return nil, fmt.Errorf("the network has %d inputs, not %d", m.Graph().Inputs, len(input))
	}
	var types []graph.Element
	for _, port := range m.Inputs() {
		types = append(types, port.Element)
	}
	scale := noise.ScaleOf(types)
	written, spread := spreadOf(m.Graph(), input, scale)
	for _, variant := range m.Variants() {
		var outputs, own []float64
		if variant.Graph != nil {
			outputs, own = spreadOf(variant.Graph, input, scale)
		}
		for i := range spread {
			distance := math.Inf(1)
			if outputs != nil && !math.IsNaN(outputs[i]-written[i]) {
				distance = math.Abs(outputs[i]-written[i]) + own[i]
			}
			spread[i] = max(spread[i], distance)
		}
	}
	return spread, nil
}

func spreadOf(g *graph.Graph, input []float64, scale float64) (outputs, spread []float64) {
	net := eval.New(nil, g)
	r := &noise.Replay{Network: net, Double: eval.Values[float64](nil, net, input), Single: eval.Values[float32](nil, net, input), Scale: scale}
	s := r.Spread(nil)
	s.Correlate(nil)
	spread = slices.Repeat([]float64{math.Inf(1)}, len(g.Outputs))
	if s.Stands() {
		for i, v := range g.Outputs {
			spread[i] = noise.Sigmas * s.Rounding(v)
		}
	}
	return graph.Pick(r.Double, g.Outputs), spread
}

// AsWritten returns the network as its file defines it. A proof about the result ignores the other functions that a
// runtime's rewrites may turn the model into.
func (n *Network) AsWritten() *Network {
	m := (*graph.Model)(n)
	return (*Network)(graph.NewModel(m.Graph(), m.Inputs(), m.Outputs()))
}

// Plain reports whether the model has only the layers that every runtime computes as they are written,
// apart from rounding. On any other model, a runtime has the last word on a counterexample.
func (n *Network) Plain() bool {
	m := (*graph.Model)(n)
	return !m.Graph().Elaborate && len(m.Variants()) == 0
}
