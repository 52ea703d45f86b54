// Package noise bounds how far a runtime's rounding moves the values of a graph, over a whole box.
//
// The worst case, which package machine covers, grows about tenfold in each layer, and is soon
// thousands of times what any runtime does. Here each rounding counts as independent noise instead, as in
// probabilistic error analysis. One forward pass carries a range and a bound on the standard deviation
// of every value. The allowance is Sigmas such deviations. It enters the graph as the error of a bias,
// before each step function and before the outputs, so any bound on that graph covers the rounding.
//
// The same pass shows that no function leaves its domain, that nothing overflows or wraps around, and
// that the graph's premises hold.
package noise

import "math"

// Sigmas is the number of standard deviations that rounding is taken to stay within.
const Sigmas = 8

// Sum describes a sum of products that a runtime rounds.
type Sum struct {
	Roundings int     // the most that one term passes through
	Magnitude float64 // the sum of the magnitudes of its terms
	Total     float64 // the magnitude of the result
	Peers     int     // how many sums its layer has
}

// Deviation bounds the standard deviation of the rounding of a sum, given the unit roundoff.
//
// In any order of summation, no partial sum is larger than the terms of one sign together. Each addition
// rounds by at most a unit roundoff of that, with a standard deviation of under half as much.
//
// The roundings of one sum are not always independent: many equal terms may all round the same way.
// So the deviation is also large enough for the sums of a layer together to cover the worst case of one.
func (s Sum) Deviation(unit float64) float64 {
	n, partial := float64(s.Roundings), (s.Magnitude+min(s.Total, s.Magnitude))/2
	return max(math.Sqrt(n)/2, n/Sigmas/math.Sqrt(float64(s.Peers))) * unit * partial
}
