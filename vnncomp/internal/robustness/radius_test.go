package robustness

import (
	"testing"
	"time"

	"deepmip/engine"
)

func TestBisectRadiusClosesBothGaps(t *testing.T) {
	// Radii up to the first number are proved, and those from the second are violated.
	for _, band := range [][2]float64{{0.026, 0.026}, {0.02, 0.05}, {0.0003, 0.9}, {0.3, 2}, {2, 2}, {0, 0}, {0, 0.1}} {
		result, probes := Result{Unsafe: 9}, 0
		err := bisectRadius(t.Context(), 1, 0, time.Hour, func(radius float64, timeout time.Duration) (engine.Verdict, error) {
			if radius <= band[0] && timeout != time.Hour/probesPerTimeout {
				t.Errorf("band %v: the safe radius %v gets only %v", band, radius, timeout)
			}
			var found engine.Result
			if radius <= band[0] {
				found.Verdict = engine.Unsat
			} else if radius >= band[1] {
				found.Verdict = engine.Sat
			}
			if probes++; probes > 50 {
				t.Fatalf("band %v: the search does not end", band)
			}
			result.record(radius, Answer{Result: found})
			return found.Verdict, nil
		})
		if err != nil || result.Safe > band[0] || result.Safe < 0.99*min(band[0], 1) {
			t.Errorf("band %v: safe at %v, error %v", band, result.Safe, err)
		}
		if band[1] <= 1 && (result.Verdict != engine.Sat || result.Unsafe < band[1] || result.Unsafe > max(band[1]/0.99, leastRadius)) {
			t.Errorf("band %v: %v at %v", band, result.Verdict, result.Unsafe)
		}
	}
}
