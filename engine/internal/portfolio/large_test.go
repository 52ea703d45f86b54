package portfolio

import (
	"reflect"
	"testing"

	"deepmip/engine/internal/model/spec"
)

func TestHalvesMeetInTheMiddleOfTheWidestInput(t *testing.T) {
	got := halves(spec.Box{Lower: []float64{0, -1, 7}, Upper: []float64{1, 3, 7}})
	want := [2]spec.Box{
		{Lower: []float64{0, -1, 7}, Upper: []float64{1, 1, 7}},
		{Lower: []float64{0, 1, 7}, Upper: []float64{1, 3, 7}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
