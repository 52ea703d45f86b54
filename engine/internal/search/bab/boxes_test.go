package bab

import (
	"slices"
	"testing"

	"deepmip/engine/internal/bound/crown"
)

// The blame is as long as the most inputs that any other box of the batch follows.
func TestChargeOfAPointWithMoreAxesThanTheBlame(t *testing.T) {
	point := &box{lo: []float64{1, 2, 3}, hi: []float64{1, 2, 3}}
	w := &boxWork[float32]{Inputs: &Inputs[float32]{}, b: &crown.Batch[float32]{}, boxes: []*box{point}}
	w.charge(nil, 0, plane{slopes: []float64{1, 1, 1}}, make([][lanes]float32, 1))
	if !slices.Equal(point.blame, []float64{0, 0, 0}) {
		t.Errorf("the blame is %v, want none", point.blame)
	}
}
