package solver

import (
	"math"

	"deepmip/engine/internal/work"
)

// A search's remaining work is forecast from what it has gained since it had done half its work so far.
//
// All searches of a region bound the same cases, so their gaps can be compared. A gap falls about as a power of the
// work, and seldom reaches 0 in that way: it collapses at the end. So the forecast is the work until the gap has
// fallen well below the best that any search has reached. A search that closes boxes has a second forecast, which
// is the work until none of the volume is left. The lower one counts.

const (
	// finishGap is the fraction of the best gap at which a search counts as done.
	finishGap = 0.25
	// A forecast can be wrong, so each search has a least share. That is earlyFloor until the race has done earlyWork,
	// and then falls with the square root of the work, as the forecasts come to rest on more, down to lateFloor.
	earlyFloor, lateFloor = 0.22, 0.05
	earlyWork             = 50 * work.Millisecond
	// untried is the forecast of a search that has none yet, in units of the work of all the searches so far.
	untried = 4
)

// history is how far a search had come after each of its slices.
type history []reading

type reading struct {
	spent  float64
	gap    float64
	volume float64 // the open share of the region
}

func (h history) note(spent work.Amount, s standing) history {
	if len(h) > 0 && h[len(h)-1].gap == inf && s.gap < inf { // no trend starts from there
		h = h[:0]
	}
	h = append(h, reading{float64(spent + 1), s.gap, s.volume})
	for len(h) > 2 && h[1].spent <= float64(spent)/2 {
		h = h[1:]
	}
	return h
}

// remaining forecasts the work until the gap is down to a target. It reports false if it is too early to say.
func (h history) remaining(target float64) (forecast float64, known bool) {
	if len(h) == 0 {
		return inf, false
	}
	then, now := h[0], h[len(h)-1]
	if len(h) == 1 {
		then = reading{0, now.gap, 1}
	}
	forecast = inf
	if now.volume < then.volume {
		forecast = (now.spent - then.spent) * now.volume / (then.volume - now.volume)
	}
	if 0 < now.gap && now.gap < then.gap {
		power := math.Log(then.gap/now.gap) / math.Log(now.spent/then.spent)
		forecast = min(forecast, now.spent*(math.Pow(now.gap/target, 1/power)-1))
	}
	return forecast, len(h) > 1 || forecast < inf
}

// apportion shares the work out between some searches, in inverse proportion to their forecasts.
func apportion(searches []history) []float64 {
	best, spent := inf, 1.0
	for _, h := range searches {
		if len(h) > 0 {
			best, spent = min(best, h[len(h)-1].gap), spent+h[len(h)-1].spent
		}
	}
	shares, total := make([]float64, len(searches)), 0.0
	for i, h := range searches {
		forecast, known := h.remaining(finishGap * best)
		if !known {
			forecast = untried * spent
		}
		shares[i] = 1 / min(max(forecast, 1), float64(work.Never))
		total += shares[i]
	}
	floor := min(max(earlyFloor*math.Sqrt(float64(earlyWork)/spent), lateFloor), earlyFloor)
	for i := range shares {
		shares[i] = floor + (1-floor*float64(len(shares)))*shares[i]/total
	}
	return shares
}
