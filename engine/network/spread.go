package network

import (
	"fmt"

	"deepmip/engine/internal/graph"
)

// Spread estimates, for each output, how far a runtime's rounding may move it from what Eval
// returns. The estimate is generous, but it is no proof. It is 0 where nothing rounds.
func (n *Network) Spread(input []float64) ([]float64, error) {
	g := (*graph.Model)(n).Graph()
	if len(input) != g.Inputs {
		return nil, fmt.Errorf("the network has %d inputs, not %d", g.Inputs, len(input))
	}
	return graph.Spread(g, input), nil
}
