package graph

import (
	"reflect"
	"testing"
)

// mixed is a layer on three inputs, with a block, entries out of order, two entries on one column and a weight of 0.
func mixed() *Affine {
	a := Dense([]float64{1, 0, 2, 3}, []Value{2, 0}, []float64{0, 0})
	a.Bias = append(a.Bias, 5)
	a.Entries = []Entry{{1, 1, 4}, {1, 0, 6}, {1, 1, -4}, {0, 1, 0}}
	return a
}

func TestTermsAndRuns(t *testing.T) {
	wantTerms := [][]Entry{{{0, 2, 1}}, {{1, 0, 3}, {1, 0, 6}, {1, 1, 4}, {1, 1, -4}, {1, 2, 2}}, {}}
	if got := mixed().Terms(); !reflect.DeepEqual(got, wantTerms) {
		t.Errorf("the terms are %v", got)
	}
	block := []Value{2, 0}
	wantRuns := [][]Run{{{block, []float64{1, 0}}}, {{block, []float64{2, 3}}, {[]Value{0, 1, 1}, []float64{6, 4, -4}}}, {}}
	if got := mixed().Runs(); !reflect.DeepEqual(got, wantRuns) {
		t.Errorf("the runs are %v", got)
	}
}

func TestWidenedAddsAnErrorToEachOutput(t *testing.T) {
	x, errs := []float64{1, 2, 3}, []float64{0.5, 0, 2}
	for _, outputs := range [][]Value{{3, 4, 5}, {5, 0, 5}} { // the last layer as it is, and scattered values
		g, layer := &Graph{Inputs: 3, Outputs: outputs}, mixed()
		layer.BiasErr = []float64{0.25, 0.25, 0.25}
		g.Add(layer)
		widened := g.Widened(errs)
		lo, hi := Intervals(g, x, x)
		wideLo, wideHi := Intervals(widened, x, x)
		for i, v := range widened.Outputs {
			for _, gain := range []float64{lo[outputs[i]] - wideLo[v], wideHi[v] - hi[outputs[i]]} {
				if gain < errs[i]-1e-12 || gain > errs[i]+1e-12 {
					t.Errorf("outputs %v: number %d is wider by %v, not %v", outputs, i, gain, errs[i])
				}
			}
		}
	}
}
