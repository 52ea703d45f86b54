package probe

import (
	"math"

	"deepmip/engine/network"
)

// Difference is an output on which a network and another implementation of it disagree.
type Difference struct {
	Output int
	// Network is the network's value of that output, and Other the implementation's.
	Network, Other float64
}

// Compare returns the first of the outputs that lies further from the network's, at these inputs,
// than rounding explains. It returns nil if none does.
func Compare(net *network.Network, inputs, outputs []float64) (*Difference, error) {
	// A difference of this relative size always passes, which saves the several evaluations of Spread.
	const negligible = 0x1p-18
	values, err := net.Eval(inputs)
	if err != nil {
		return nil, err
	}
	var spread []float64
	for i, value := range values {
		other := outputs[i]
		distance := math.Abs(value - other)
		same := value == other || math.IsNaN(value) && math.IsNaN(other)
		if same || distance < negligible*math.Abs(value) {
			continue
		}
		if spread == nil {
			if spread, err = net.AsWritten().Spread(inputs); err != nil {
				return nil, err
			}
		}
		if explained := distance <= spread[i] || math.IsInf(spread[i], 1); !explained {
			return &Difference{i, value, other}, nil
		}
	}
	return nil, nil
}
