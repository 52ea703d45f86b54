package eval

import (
	"fmt"
	"testing"

	"deepmip/vnnlib"
)

func TestMissFindsTheDecidingComparison(t *testing.T) {
	p := Point{Inputs: []float64{1, 2}, Outputs: []float64{4}}
	for formula, want := range map[string]string{
		"(and (< X_0 0) (< X_1 9) (< X_1 0))":          "(< X_1 0) 2",
		"(or (< X_1 0) (< X_0 0))":                     "(< X_0 0) 1",
		"(not (= (- Y_0 X_0 X_1) (- (* -1 X_0))))":     "(not (= (- Y_0 X_0 X_1) (- (* -1 X_0)))) 0",
		"(not (or (> X_0 5) (> X_0 0) (> Y_0 (+ 1))))": "(> Y_0 (+ 1)) 3",
	} {
		q, err := vnnlib.Parse(t.Context(), "q", "(declare-const X_0 Real)(declare-const X_1 Real)(declare-const Y_0 Real)(assert "+formula+")")
		if err != nil {
			t.Fatal(err)
		}
		for e := range q.Assertions() {
			if got := fmt.Sprint(p.Miss(e)); p.Holds(e) || got != want {
				t.Errorf("%s: got %s, want %s", formula, got, want)
			}
		}
	}
}
