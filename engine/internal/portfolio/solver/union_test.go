package solver

import (
	"context"
	"math"
	"testing"

	"deepmip/engine/internal/model/spec"
)

func TestUnionOfManyBoxes(t *testing.T) {
	const n = 10_000
	boxes := make([]spec.Box, n)
	for i := range boxes {
		boxes[i] = spec.Box{Lower: []float64{float64(i)}, Upper: []float64{float64(i) + 0.5}}
	}
	// The ranges are those of |x - 7000.75|, whose least value lies between two boxes.
	for _, allowed := range []int{0, 1, 2, 5, 20, n} {
		ctx, cancel := context.WithCancel(t.Context())
		calls := 0
		got := union(ctx, boxes, func(box spec.Box) []Interval {
			if calls++; calls > allowed {
				cancel()
				return []Interval{Everything}
			}
			lo, hi := box.Lower[0]-7000.75, box.Upper[0]-7000.75
			return []Interval{{max(lo, -hi, 0), max(hi, -lo)}}
		})[0]
		cancel()
		switch {
		case got.Lower > 0.25 || got.Upper < 7000.75:
			t.Errorf("after %d calls, %v does not hold", allowed, got)
		case allowed > 0 && math.IsInf(got.Upper, 1):
			t.Errorf("after %d calls, the hull's bound is lost", allowed)
		case allowed == n && (got != Interval{0.25, 7000.75} || calls > 100):
			t.Errorf("got %v with %d calls", got, calls)
		}
	}
}
