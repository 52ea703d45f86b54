package crown

import (
	"slices"
	"testing"

	"deepmip/engine/internal/bound"
)

// There are only as many losses as the other boxes of the batch have varying inputs.
func TestScoresOfAPointWithMoreAxesThanLosses(t *testing.T) {
	point := &bound.Box{Lo: []float64{1, 2, 3}, Hi: []float64{1, 2, 3}}
	w := &boxWorker[float32]{b: &Batch[float32]{}, boxes: []*bound.Box{point}, results: make([]bound.BoxResult, 1)}
	w.score(nil, 0, plane{slopes: []float64{1, 1, 1}}, make([][Lanes]float32, 1))
	if !slices.Equal(point.Scores, []float64{0, 0, 0}) {
		t.Errorf("the scores are %v, want 0", point.Scores)
	}
}

func TestAtomSetNumbersEachAtomOnce(t *testing.T) {
	var s atomSet
	for offset := range 2 {
		for row := range 3 * scanned {
			if got := s.add(Atom{Row: int32(row), Sign: 1, Offset: float64(offset)}); got != row {
				t.Fatalf("row %d with the offset %d has the place %d", row, offset, got)
			}
		}
	}
}
