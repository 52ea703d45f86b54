package solver

import (
	"math"
	"testing"

	"deepmip/engine/internal/work"
)

// follow is the history of a search whose standing is a function of its work in seconds.
func follow(until float64, at func(seconds float64) standing) (h history) {
	for seconds := 0.001; seconds <= until; seconds *= 1.25 {
		h = h.note(work.Second.Scaled(seconds), at(seconds))
	}
	return h
}

func falling(gap, power float64) func(float64) standing {
	return func(seconds float64) standing { return standing{gap: gap * math.Pow(seconds, -power), volume: 1} }
}

func TestTheSearchThatWillEndFirstLeads(t *testing.T) {
	stalled := func(seconds float64) standing { return falling(0.001, 2)(min(seconds, 0.1)) }
	closing := func(seconds float64) standing { return standing{gap: 50, volume: 1 - seconds/12} }
	unbounded := func(float64) standing { return standing{gap: inf, volume: 1} }
	for name, c := range map[string]struct{ winner, loser func(float64) standing }{
		"a lower gap at the same rate":          {falling(1, 0.5), falling(10, 0.5)},
		"a falling gap against a stalled lower": {falling(10, 0.5), stalled},
		"closing boxes against a slow fall":     {closing, falling(1, 0.1)},
		"any progress against no bound":         {falling(1, 1), unbounded},
	} {
		shares := apportion([]history{follow(10, c.loser), follow(10, c.winner)})
		if shares[1] < 0.85 || shares[0] < lateFloor || math.Abs(shares[0]+shares[1]-1) > 1e-9 {
			t.Errorf("%s: the loser gets %v and the winner %v", name, shares[0], shares[1])
		}
	}
}

func TestWithoutForecastsTheSharesAreEqual(t *testing.T) {
	hopeless := follow(1, falling(1, 0))
	for _, searches := range [][]history{{nil, nil}, {hopeless, hopeless}} {
		if shares := apportion(searches); math.Abs(shares[0]-0.5) > 1e-9 || math.Abs(shares[1]-0.5) > 1e-9 {
			t.Errorf("got %v", shares)
		}
	}
}

func TestAShortRaceCostsAtMostFiveTimesItsBestSearch(t *testing.T) {
	if shares := apportion([]history{follow(0.02, falling(1, 0)), follow(0.02, falling(1, 3))}); shares[0] < 0.2 {
		t.Errorf("got %v", shares)
	}
}
