package witness

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
)

// replays is all that is known of the values at one point.
type replays struct {
	*prepare.Query
	double []float64
	single []float32
	scale  float64      // the rounding of the coarsest input type over that of float32
	spread noise.Spread // may be empty
}

func (r *replays) slack(c prepare.Constraint) float64 {
	return -signedSum(c.Linear, func(v prepare.Var) float64 { return r.double[r.Value(v)] })
}

// margin is the least slack of a case that is met, in units of its rounding. That unit is the
// difference seen between the two replays, or one standard deviation if that is more.
func (r *replays) margin(c prepare.Given) float64 {
	least := math.Inf(1)
	for _, constraint := range c.Constraints {
		rounding := max(r.seen(constraint), r.deviation(constraint))
		if math.IsNaN(rounding) || math.IsInf(rounding, 1) {
			return 0
		}
		if rounding > 0 {
			least = min(least, r.slack(constraint)/rounding)
		}
	}
	return least
}

// miss is the most by which a constraint fails, in standard deviations.
func (r *replays) miss(c prepare.Given) (most float64) {
	for _, constraint := range c.Constraints {
		slack, deviation := r.slack(constraint), r.deviation(constraint)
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
func (r *replays) failsBy(c prepare.Given, times float64) bool {
	return slices.ContainsFunc(c.Constraints, func(constraint prepare.Constraint) bool {
		seen := r.seen(constraint)
		return seen > 0 && -r.slack(constraint) > times*seen
	})
}

func (r *replays) seen(c prepare.Constraint) (rounding float64) {
	for _, t := range c.Terms {
		v := r.Value(t.Var)
		seen := math.Abs(float64(r.single[v]) - r.double[v])
		if float64(r.single[v]) == r.double[v] {
			continue
		}
		if r.scale < 1 && seen-seen != 0 { // float32 cannot follow this float64 network
			seen = math.Abs(r.double[v])
		}
		rounding += r.scale * math.Abs(t.Coef) * (seen + 0x1p-24*math.Abs(r.double[v]))
	}
	return rounding
}

// deviation is the standard deviation of a constraint's expression, at the most.
func (r *replays) deviation(c prepare.Constraint) (total float64) {
	if r.spread.Variances == nil {
		return 0
	}
	coefs := map[graph.Value]float64{} // as equal networks share their outputs, terms may cancel
	for _, t := range c.Terms {
		coefs[r.Value(t.Var)] += t.Coef
	}
	for _, t := range c.Terms {
		if v := r.Value(t.Var); coefs[v] != 0 {
			total += math.Abs(coefs[v]) * math.Sqrt(r.spread.Variances[v])
			coefs[v] = 0
		}
	}
	return total
}
