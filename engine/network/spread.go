package network

import (
	"fmt"
	"math"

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
	written, spread := spreadOf(m.Graph(), input)
	for _, variant := range m.Variants() {
		var outputs, own []float64
		if variant.Graph != nil {
			outputs, own = spreadOf(variant.Graph, input)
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

func spreadOf(g *graph.Graph, input []float64) (outputs, spread []float64) {
	double := graph.Eval[float64](g, input)
	s := noise.SpreadOf(g, double, graph.Eval[float32](g, input), nil)
	stands := s.Stands(g, double)
	spread = graph.Pick(s.Variances, g.Outputs)
	for i, variance := range spread {
		if spread[i] = noise.Sigmas * math.Sqrt(variance); !stands {
			spread[i] = math.Inf(1)
		}
	}
	return graph.Pick(double, g.Outputs), spread
}

// AsWritten returns the network without the other functions that a runtime may make of it.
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
