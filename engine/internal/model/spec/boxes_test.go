package spec

import "testing"

func TestHalvesMeetInTheMiddleOfTheWidestInput(t *testing.T) {
	got := Box{Lower: []float64{0, -1, 7}, Upper: []float64{1, 3, 7}}.Halves()
	if !got[0].Equal(Box{[]float64{0, -1, 7}, []float64{1, 1, 7}}) || !got[1].Equal(Box{[]float64{0, 1, 7}, []float64{1, 3, 7}}) {
		t.Errorf("got %v", got)
	}
}
