package robustness

import "deepmip/engine/network"

// Box returns the network's inputs in which no value is further than Epsilon from the selected
// sample i, where 0 <= i < Len.
func (e *Experiment) Box(i int) (lower, upper []float64, err error) {
	s, err := e.sample(e.selected[i])
	if err != nil {
		return nil, nil, err
	}
	region := e.region(s, e.encoding.Box(s.values, e.radius))
	return region.Lower, region.Upper, nil
}

// Inputs lists the input tensors of the network.
func (e *Experiment) Inputs() []network.Tensor { return e.model.net.Inputs() }
