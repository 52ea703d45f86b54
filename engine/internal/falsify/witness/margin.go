package witness

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
)

// slack is by how much a constraint holds in the reals.
func (j *Judge) slack(c prepare.Constraint, r *noise.Replay) float64 {
	return -signedSum(c.Linear, func(v prepare.Var) float64 { return r.Double[j.Query.Value(v)] })
}

// errorOf is the most by which a constraint's expression is off, given that for each value.
func (j *Judge) errorOf(c prepare.Constraint, ofValue func(graph.Value) float64) (total float64) {
	coefs := map[graph.Value]float64{} // as equal networks share their outputs, terms may cancel
	for _, t := range c.Terms {
		coefs[j.Query.Value(t.Var)] += t.Coef
	}
	for _, t := range c.Terms {
		v := j.Query.Value(t.Var)
		if math.IsInf(ofValue(v), 1) { // it may be a NaN, which nothing cancels
			return math.Inf(1)
		}
		if coefs[v] != 0 {
			total += math.Abs(coefs[v]) * ofValue(v)
			coefs[v] = 0
		}
	}
	return total
}

// margin is the least slack of a case that is met, in units of its rounding.
func (j *Judge) margin(c prepare.Given, s *noise.Spread) float64 {
	least := math.Inf(1)
	for _, constraint := range c.Constraints {
		rounding := j.errorOf(constraint, s.Rounding)
		if math.IsInf(rounding, 1) {
			return 0
		}
		if rounding > 0 {
			least = min(least, j.slack(constraint, s.Replay)/rounding)
		}
	}
	return least
}

// sharedMargin is margin, for noise that several terms of a sum may share. That takes a backward pass for each
// constraint, or else some random draws.
func (j *Judge) sharedMargin(c prepare.Given, s *noise.Spread) float64 {
	const fewConstraints = 4
	if len(c.Constraints) <= fewConstraints && s.Scale == 1 && isPlain(s.Graph) {
		least := math.Inf(1)
		for _, constraint := range c.Constraints {
			if deviation := j.along(constraint.Linear, s); deviation != 0 {
				least = min(least, j.slack(constraint, s.Replay)/deviation)
			}
		}
		if least > 0 { // or else a gradient has overflowed
			return least
		}
	}
	s.Correlate(j.Task)
	return j.margin(c, s)
}

// along is the standard deviation of an expression in a plain graph, with the noise that its terms share.
func (j *Judge) along(l prepare.Linear, s *noise.Spread) float64 {
	var terms []graph.Entry
	for _, t := range l.Terms {
		terms = append(terms, graph.Entry{Col: j.Query.Value(t.Var), W: t.Coef})
	}
	return s.Along(j.Task, terms)
}

// miss is the most by which a constraint fails, in standard deviations.
func (j *Judge) miss(c prepare.Given, s *noise.Spread) (most float64) {
	for _, constraint := range c.Constraints {
		slack, deviation := j.slack(constraint, s.Replay), j.errorOf(constraint, s.Deviation)
		switch {
		case slack > 0, slack == 0 && !constraint.Strict, math.IsInf(deviation, 1):
		case deviation > 0 && !math.IsNaN(slack):
			most = max(most, -slack/deviation)
		default:
			return math.Inf(1)
		}
	}
	return most
}

// failsBy reports whether a constraint fails by so many times the difference seen between the replays.
func (j *Judge) failsBy(c prepare.Given, r *noise.Replay, times float64) bool {
	return slices.ContainsFunc(c.Constraints, func(constraint prepare.Constraint) bool {
		seen := j.errorOf(constraint, r.Seen)
		return seen > 0 && -j.slack(constraint, r) > times*seen
	})
}
