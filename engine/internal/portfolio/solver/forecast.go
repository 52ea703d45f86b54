package solver

import (
	"deepmip/engine/internal/work"
)

// forecast estimates the work that a search has left, from how its gap has fallen so far.
type forecast struct {
	gap float64
}

func (f *forecast) note(_ work.Amount, gap float64) { f.gap = gap }

// apportion shares the work out between some searches. One whose forecast is nil gets none.
func apportion(forecasts []*forecast) []float64 {
	shares, total := make([]float64, len(forecasts)), 0.0
	for i, f := range forecasts {
		if f != nil {
			shares[i] = 1
			total++
		}
	}
	for i := range shares {
		shares[i] /= total
	}
	return shares
}
