package robustness

import (
	"fmt"
	"strconv"
	"strings"
)

// Change says how far a sample may change, in scaled values.
type Change struct {
	Norm string `json:"norm"` // "1", "2" or "inf"
	// Epsilon is the largest change. With Radii it is 1, and every radius in a result is a multiple of those.
	Epsilon float64   `json:"epsilon"`
	Radii   []float64 `json:"feature_radii,omitempty"` // one for each feature or channel
	// Perturb has the limit of each other kind of change. Unless that is a patch, radii are multiples of these too.
	Perturb map[string]float64 `json:"perturb,omitempty"`
}

// Change says how far a sample may change.
func (e *Experiment) Change() Change {
	c := Change{Norm: e.opts.Norm.String(), Epsilon: e.Limit(), Perturb: map[string]float64{}}
	for _, p := range e.opts.Perturb {
		c.Perturb[p.Kind], _ = p.limit.Float64()
	}
	for _, weight := range e.weights {
		radius, _ := weight.Float64()
		c.Radii = append(c.Radii, radius)
	}
	return c
}

// NormName is "L1", "L2" or "L∞".
func (e *Experiment) NormName() string {
	return "L" + strings.Replace(e.opts.Norm.String(), "inf", "∞", 1)
}

// ChangeText says in words how far a sample may change, and in which norm.
func (e *Experiment) ChangeText() string {
	switch ps := e.opts.Perturb; {
	case ps.parametric(), len(ps) > 0 && e.opts.Epsilon == "":
		return ps.String()
	case len(ps) > 0:
		return ps.String() + ", and " + e.normText()
	}
	return e.normText()
}

// PerturbText names the kinds of change that Options.Perturb asks for, or is empty.
func (e *Experiment) PerturbText() string {
	var kinds []string
	for _, p := range e.opts.Perturb {
		kinds = append(kinds, p.Kind+"="+p.text)
	}
	return strings.Join(kinds, ", ")
}

func (e *Experiment) normText() string {
	measure := [...]string{"the change of each scaled value", "the sum of the sizes of the scaled values' changes", "the Euclidean length of the scaled values' changes"}[e.opts.Norm]
	limit := " is at most " + e.EpsilonText()
	switch {
	case e.weights != nil && e.opts.Norm == 0:
		limit = " is at most its own epsilon"
	case e.weights != nil:
		limit = ", each divided by its own epsilon, is at most 1"
	}
	return fmt.Sprintf("%s%s (the %s norm)", measure, limit, e.NormName())
}

// RadiusText writes a radius of a result exactly, so that rounding claims no more than was shown.
func (e *Experiment) RadiusText(radius float64) string {
	if radius == e.Limit() && e.weights == nil {
		return e.EpsilonText()
	}
	return strconv.FormatFloat(radius, 'g', -1, 64)
}

// NamedRadii pairs the name of each feature or channel with its radius. Unnamed neighbours with equal
// radii share a pair. It is empty if there is one radius for all.
func (e *Experiment) NamedRadii() (pairs [][2]string) {
	radii := e.Change().Radii
	noun := "value"
	if len(radii) != e.model.input.Len() {
		noun = "channel"
	}
	for first := 0; first < len(radii); {
		name, last := fmt.Sprint(noun, " ", first), first
		if len(e.set.Features) == len(radii) {
			name = e.set.Features[first]
		} else if noun == "value" {
			for last+1 < len(radii) && radii[last+1] == radii[first] {
				last++
				name = fmt.Sprintf("values %d to %d", first, last)
			}
		}
		pairs = append(pairs, [2]string{name, strconv.FormatFloat(radii[first], 'g', -1, 64)})
		first = last + 1
	}
	return pairs
}
