package bab

import (
	"math"
	"testing"

	"deepmip/engine/internal/bound"
)

func TestThrottleFollowsSetbacksWithinItsLimits(t *testing.T) {
	var th throttle
	rateAfter := func(setbacks float64, batches int) float64 {
		for range batches {
			th.observe(setbacks)
		}
		return th.apply(bound.Schedule{Rate: 1}).Rate
	}
	if got := rateAfter(0, 10); got != 1 {
		t.Errorf("without setbacks the rate is %v", got)
	}
	if got := rateAfter(0.5, 1); !(lowestRate < got && got < 1) {
		t.Errorf("after one bad batch the rate is %v", got)
	}
	if got := rateAfter(1, 1000); math.Abs(got-lowestRate) > 1e-12 {
		t.Errorf("after many the rate is %v", got)
	}
	if got := rateAfter(0, 1000); got != 1 {
		t.Errorf("the rate recovers only to %v", got)
	}
}
