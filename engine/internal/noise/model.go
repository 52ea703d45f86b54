// Package noise bounds how far a runtime's rounding moves the values of a graph, over a whole box of inputs.
//
// The worst case of rounding, which package machine covers, grows about tenfold in each layer, and is soon thousands of
// times what any runtime does. Here each rounding counts as independent noise instead, as in probabilistic error
// analysis. One forward pass carries a range for every value, and a bound on the standard deviation of its noise. A
// value's allowance is Sigmas such deviations.
//
// The allowances become errors of the biases in a few layers: the last one, and those before each step function. We say
// that those layers absorb the noise, and call the result the covering graph. Whatever a runtime computes for an input,
// which we call a run, the covering graph computes too for some choice of its errors. So any bound on that graph covers
// the rounding.
//
// The same pass rules out hazards, which are events that no allowance can cover: a function leaves its domain, a number
// overflows or wraps around, or a graph.Premise fails.
package noise

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
)

// Sigmas is the number of standard deviations that rounding is taken to stay within.
const Sigmas = 8

// leastDeviation is the least that a rounding counts for. The square of a smaller one would underflow, and a large
// factor after it could then bring its noise back unseen.
const leastDeviation = 0x1p-500

// Sum describes a sum of products that a runtime rounds.
type Sum struct {
	Roundings int     // the most that one term passes through
	Magnitude float64 // the sum of the magnitudes of its terms
	Total     float64 // by how much those of one sign may outweigh the others, which the result bounds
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
	n := float64(s.Roundings)
	variance := n / 4
	if peers := Sigmas * Sigmas * float64(s.Peers); 4*n > peers {
		variance = n * n / peers
	}
	return math.Sqrt(variance) * unit * partial(s.Magnitude, s.Total)
}

// partial is the most that the terms of one sign add up to, and so bounds every partial sum.
func partial(magnitude, total float64) float64 {
	if total < magnitude {
		return (magnitude + total) / 2
	}
	return magnitude
}

// hypot is math.Hypot, or a little more where the squares underflow, in a fraction of the time.
func hypot(a, b float64) float64 {
	if root := math.Sqrt(a*a + b*b); root > 0x1p-500 {
		return root
	}
	return a + b
}

// scaling is Deviation for a single term and a bias. A runtime may fuse those into a long sum before them. That
// sum has been charged for its own terms, so only the bias passes through many more roundings.
func (s Sum) scaling(bias float64, extra int, unit float64) float64 {
	short, long := s, s
	short.Roundings = 2 + extra
	long.Magnitude, long.Total = bias, bias
	return short.Deviation(unit) + long.Deviation(unit)
}

// asRun adds the terms that the graph does not show: the parts of a bias that cancel, and the square of
// the mean that a runtime may take off a variance. size gives the magnitude of a value.
func (s Sum) asRun(r graph.Rounding, row int, size func(graph.Value) float64) Sum {
	if r.Parts != nil {
		s.Magnitude += r.Parts[row]
	}
	if r.Means != nil {
		mean := size(r.Means[row])
		s.Magnitude += 2 * mean * mean
		s.Roundings = max(s.Roundings-r.Extra, 0) + 8 // Extra is the worst case of updating a variance term by term
	}
	return s
}

// resultError is machine.ResultError, with a generous guess for a function whose error is not stated.
func resultError(layer graph.Layer, r graph.Rounding) machine.Error {
	off, known := machine.ResultError(layer, r)
	if !known {
		off = machine.Error{Relative: 32 * r.Format.Unit(), Absolute: 32 * r.Format.Unit()}
	}
	// The worst case of an approximated function is very generous. Half still covers onnxruntime's.
	if _, isApply := layer.(*graph.Apply); isApply && known && r.Result == nil && off.Absolute > r.Format.Unit() {
		off.Relative, off.Absolute = off.Relative/2, off.Absolute/2
	}
	return off
}

// resultDeviation is the deviation of a result with a stated error, which Sigmas deviations cover whole.
func resultDeviation(off machine.Error, unit, argument, result float64) float64 {
	bound := off.Relative*result + off.Absolute + times(off.OfArgument, argument)
	return max(bound/Sigmas, unit*result/2, leastDeviation)
}

// keepsSign reports whether an error is only relative, but for underflow.
func keepsSign(off machine.Error, format graph.Format) bool {
	return off.Absolute < 8*flushed(format) && off.OfArgument == 0
}

// flushed is the size of the largest result that a runtime may turn into 0.
func flushed(format graph.Format) float64 {
	switch format {
	case graph.Half:
		return 0x1p-24
	case graph.Double:
		return leastDeviation
	}
	return 0x1p-126
}
