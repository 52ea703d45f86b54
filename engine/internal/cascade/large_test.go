package cascade

import (
	"reflect"
	"testing"

	"deepmip/engine/internal/goal"
)

func TestHalvesMeetInTheMiddleOfTheWidestInput(t *testing.T) {
	got := halves(goal.Box{Lower: []float64{0, -1, 7}, Upper: []float64{1, 3, 7}})
	want := [2]goal.Box{
		{Lower: []float64{0, -1, 7}, Upper: []float64{1, 1, 7}},
		{Lower: []float64{0, 1, 7}, Upper: []float64{1, 3, 7}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
