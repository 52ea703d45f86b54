package prepare

import (
	"errors"
	"fmt"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Where one network's output is another's input, the second reads that output in the joined graph.
// The graph's input of that number stays, unread and fixed at 0, and its bounds become constraints.

// Feed says that an input is an output of another network.
type Feed struct{ Output, Input int }

// connect checks the feeds, and notes them in Fed.
func (j *Joined) connect(p Problem) error {
	outputs := 0
	for _, m := range p.Models {
		outputs += len(m.Graph().Outputs)
	}
	tied := map[int]bool{}
	for _, pair := range p.Same {
		tied[pair[0]], tied[pair[1]] = true, true
	}
	j.Fed = map[int]int{}
	for _, f := range p.Feeds {
		if f.Input < 0 || f.Input >= len(j.Elements) || f.Output < 0 || f.Output >= outputs {
			return fmt.Errorf("the feed %+v is not among the %d inputs and %d outputs", f, len(j.Elements), outputs)
		}
		if _, twice := j.Fed[f.Input]; twice || tied[f.Input] {
			return fmt.Errorf("input %d is fed by an output, and also equal to something else", f.Input)
		}
		j.Fed[f.Input] = f.Output
	}
	return nil
}

var errCycle = errors.New("the networks feed each other in a cycle")

// pending marks an output whose network is not yet in the graph.
const pending graph.Value = -1

// sources returns what a network reads, or nil if that is not all in the graph yet.
func (j *Joined) sources(p place) []graph.Value {
	values := make([]graph.Value, p.graph.Inputs)
	for k := range values {
		values[k] = j.Value(Var{Input, int32(p.input + k)})
	}
	if slices.Contains(values, pending) {
		return nil
	}
	return values
}

// unfed returns a box with each fed input fixed.
func (j *Joined) unfed(given spec.Box) spec.Box {
	if len(j.Fed) == 0 {
		return given
	}
	box := spec.Box{Lower: slices.Clone(given.Lower), Upper: slices.Clone(given.Upper)}
	for i := range j.Fed {
		box.Lower[i], box.Upper[i] = 0, 0
	}
	return box
}

// limited returns a region whose cases also state the bounds of the fed inputs.
func (j *Joined) limited(r Region) Region {
	var limits []Constraint
	for i := 0; len(j.Fed) > 0 && i < min(len(r.Lower), len(r.Upper)); i++ {
		for _, side := range [...]struct{ sign, end float64 }{{-1, r.Lower[i]}, {1, r.Upper[i]}} {
			if _, fed := j.Fed[i]; fed && finite(side.end) {
				terms := []Term{{Coef: side.sign, Var: Var{Input, int32(i)}}}
				limits = append(limits, Constraint{Linear: Linear{Terms: terms, Const: -side.sign * side.end}})
			}
		}
	}
	if limits == nil {
		return r
	}
	cases := make([][]Constraint, len(r.Cases))
	for n, c := range r.Cases {
		cases[n] = slices.Concat(c, limits)
	}
	return Region{Box: r.Box, Cases: cases}
}
