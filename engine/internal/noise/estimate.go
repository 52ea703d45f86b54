package noise

import (
	"slices"

	"deepmip/engine/internal/model/graph"
)

// Estimate is what a pass has found for one or more boxes.
type Estimate struct {
	// Hazard, unless nil, is what may go wrong there. The allowances then cover nothing.
	Hazard *Hazard
	// Reaches has, for each value of Subject.Watched, how far a run may be from the covering graph there.
	Reaches []float64
	// allowances has one for each result of a layer that absorbs noise, and is nil for the other layers.
	allowances [][]float64
}

// Hazard is an event that no allowance can cover, such as an overflow, and that the ranges do not rule out.
type Hazard struct {
	Kind HazardKind
	// What describes the event for a message, as a clause that can follow the word "that".
	What string
}

// HazardKind says what a hazard is about.
type HazardKind uint8

// The kinds of hazard.
const (
	Undefined HazardKind = iota // a function may leave its domain, or a premise may fail
	Overflow                    // a number may leave its type
	Tie                         // rounding may hide an Order, however far apart its arguments are
)

// Include makes e cover the boxes of another estimate too.
func (e *Estimate) Include(other *Estimate) {
	if e.Hazard == nil {
		e.Hazard = other.Hazard
	}
	for i, reach := range other.Reaches {
		e.Reaches[i] = max(e.Reaches[i], reach)
	}
	for i, allowances := range other.allowances {
		for k, x := range allowances {
			e.allowances[i][k] = max(e.allowances[i][k], x)
		}
	}
}

// Narrow lowers the allowances of e to those of another estimate for the same boxes, where these are smaller.
func (e *Estimate) Narrow(other *Estimate) {
	for i, allowances := range other.allowances {
		for k, x := range allowances {
			e.allowances[i][k] = min(e.allowances[i][k], x)
		}
	}
}

// Over compares the largest allowance of each layer with that of another estimate. It returns the largest ratio, or 1
// if that is less.
func (e *Estimate) Over(other *Estimate) float64 {
	factor := 1.0
	for i, allowances := range e.allowances {
		if len(allowances) > 0 {
			if mine, theirs := slices.Max(allowances), slices.Max(other.allowances[i]); mine > theirs {
				factor = max(factor, mine/theirs)
			}
		}
	}
	return factor
}

// Within reports whether no allowance exceeds that of another estimate.
func (e *Estimate) Within(other *Estimate) bool {
	return slices.EqualFunc(e.allowances, other.allowances, atMost)
}

// HiddenWithin is like Within, but ignores the outputs. No range depends on their allowances.
func (e *Estimate) HiddenWithin(other *Estimate) bool {
	last := len(e.allowances) - 1
	return slices.EqualFunc(e.allowances[:last], other.allowances[:last], atMost)
}

func atMost(xs, ys []float64) bool {
	return slices.EqualFunc(xs, ys, func(x, y float64) bool { return x <= y })
}

// Guess returns the allowances of e times a factor. Every hidden value starts from the largest allowance of its layer,
// and so does an output whose own is 0. A guess is not known to cover the rounding until a pass has found an estimate
// Within it.
func (e *Estimate) Guess(factor float64) *Estimate {
	guess := &Estimate{allowances: make([][]float64, len(e.allowances))}
	for i, allowances := range e.allowances {
		if len(allowances) == 0 {
			continue
		}
		largest := slices.Max(allowances)
		for _, x := range allowances {
			if x == 0 || i < len(e.allowances)-1 {
				x = largest
			}
			guess.allowances[i] = append(guess.allowances[i], factor*x)
		}
	}
	return guess
}

// Raised returns a guess with somewhat larger allowances than e. Those of hidden values need more room,
// since they widen the ranges after them.
func (e *Estimate) Raised() *Estimate {
	guess := &Estimate{allowances: make([][]float64, len(e.allowances))}
	for i, allowances := range e.allowances {
		factor := 1.25
		if i == len(e.allowances)-1 {
			factor = 1.02
		}
		for _, x := range allowances {
			guess.allowances[i] = append(guess.allowances[i], factor*x)
		}
	}
	return guess
}

// Outputs lists the allowances of the last layer.
func (e *Estimate) Outputs() []float64 { return e.allowances[len(e.allowances)-1] }

// LargestHidden is the largest allowance before the last layer.
func (e *Estimate) LargestHidden() (largest float64) {
	for _, allowances := range e.allowances[:len(e.allowances)-1] {
		for _, x := range allowances {
			largest = max(largest, x)
		}
	}
	return largest
}

// Cover returns the covering graph, which is the analysis's graph with the allowances of an estimate as errors of its
// biases. In the estimate's boxes, its outputs can take every value that a run gives.
func (a *Analysis) Cover(e *Estimate) *graph.Graph {
	g := a.Graph.Rewritten()
	for i, allowances := range e.allowances {
		if slices.ContainsFunc(allowances, func(x float64) bool { return x != 0 }) {
			g.Layers[i] = g.Layers[i].(*graph.Affine).Widened(allowances)
		}
	}
	return g
}
