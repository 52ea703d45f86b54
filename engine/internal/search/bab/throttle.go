package bab

import (
	"math"
	"sync/atomic"

	"deepmip/engine/internal/bound"
)

// A split concerns only a few slopes, but a child's gradient steps move them all. If the steps are too long, they lose
// more than the split gains, and the child's own children start from a still worse relaxation. The right length differs
// tenfold between networks. So a search shortens its steps while too many children end with a worse bound than they
// began with.

const (
	toleratedSetbacks = 0.06 // the share of the children whose steps may end above where they began
	rateGain          = 0.3  // on the logarithm of the rate, in a batch
	lowestRate        = 0.05 // as a share of the schedule's
)

// throttle scales the rate of a search's children. Its zero value leaves that as it is.
type throttle struct{ logarithm atomic.Uint64 }

func (t *throttle) apply(s bound.Schedule) bound.Schedule {
	s.Rate *= math.Exp(math.Float64frombits(t.logarithm.Load()))
	return s
}

// observe takes in the share of a batch's children that their steps set back. Of two calls at once, one may be lost.
func (t *throttle) observe(setbacks float64) {
	next := math.Float64frombits(t.logarithm.Load()) + rateGain*(toleratedSetbacks-setbacks)
	t.logarithm.Store(math.Float64bits(min(max(next, math.Log(lowestRate)), 0)))
}

// refined lengthens the schedule of a batch whose bounds have stopped falling. An optimisation must bring a bound
// to within its gap of the truth, which a few steps from a coarsely stored relaxation cannot, however deep the tree.
func refined(s bound.Schedule, jobs []*job[branch]) bound.Schedule {
	const mostIdle, stepsPerIdle = 8, 4
	const firstRate, lastRate = 3, 0.05 // relative to the usual rate, and to the first
	idle := 0
	for _, j := range jobs {
		if j.problem.Goal.Rises() {
			idle += min(j.problem.idle, mostIdle)
		}
	}
	if times := 1 + stepsPerIdle*idle/len(jobs); times > 1 {
		s.Steps *= times
		s.Decay = math.Pow(lastRate, 1/float64(s.Steps))
		s.Rate *= firstRate
	}
	return s
}
