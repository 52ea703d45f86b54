package engine

import (
	"slices"
	"testing"

	"deepmip/engine/internal/portfolio/run"
)

func TestHints(t *testing.T) {
	p := smallDense(0)
	greatest, err := Optimize(t.Context(), p, Objective{Linear: firstOutput}, Options{Threads: 1})
	if err != nil {
		t.Fatal(err)
	}
	beyond := slices.Clone(greatest.Inputs) // the same point, but outside the box wherever it is on a face
	for i, x := range beyond {
		if x > p.Regions[0].Upper[i]-1e-6 {
			beyond[i]++
		} else if x < p.Regions[0].Lower[i]+1e-6 {
			beyond[i]--
		}
	}
	for room, want := range map[float64]Verdict{-0.01: Sat, 0.01: Unsat} {
		p.Regions[0].Cases = []Case{{{Linear: Linear{Terms: []Term{{-1, Output(0)}}, Const: greatest.Upper + room}}}}
		r, err := Verify(t.Context(), p, Options{Threads: 1, Hints: [][]float64{make([]float64, len(beyond)), beyond}})
		if err != nil || r.Verdict != want || (r.Stage == run.StageHints) != (want == Sat) {
			t.Errorf("a threshold %v above the maximum: %+v, %v", room, r, err)
		}
	}
	if _, err := Verify(t.Context(), p, Options{Hints: [][]float64{{0}}}); err == nil {
		t.Error("a hint of the wrong length is accepted")
	}
}
