package instance

import (
	"math"
	"testing"
)

func TestAccept(t *testing.T) {
	single := func(v float32) float64 { return float64(v) }
	first := func(formulas string) string {
		return scalarDeclarations + "(assert (and (>= X_1 0) (<= X_1 1) " + formulas + "))"
	}
	for _, c := range []struct {
		why, query string
		x, y       float64
		want       bool
	}{
		{"on the boundary", first("(= X_0 0) (>= Y_0 0.5)"), 0, 0.5, true},
		{"strict", first("(= X_0 0) (> Y_0 0.5)"), 0, 0.5, false},
		{"no tolerance on outputs", first("(= X_0 0) (>= Y_0 0.5)"), 0, 0.5 - 1e-12, false},
		{"lost in the output's type", first("(= X_0 0) (<= Y_0 -5e-324)"), 0, -1e-300, false},
		{"NaN", first("(= X_0 0) (!= Y_0 0)"), 0, math.NaN(), false},
		{"nearest to a point", first("(= X_0 0.1)"), single(0.1), 0, true},
		{"nearest to a range", first("(>= (- X_0) -0.1000000001) (>= X_0 0.1)"), single(0.1), 0, true},
		{"not the nearest", first("(= X_0 0.1)"), single(math.Nextafter32(0.1, 0)), 0, false},
		{"the range has values", first("(>= X_0 0) (<= X_0 0.1)"), single(0.1), 0, false},
		{"nearest, but too far", first("(= X_0 100000.1)"), single(100000.1), 0, false},
		{"nearest, in a case that fails", first("(or (and (= X_0 0.1) (> Y_0 1)) (and (>= X_0 0) (<= X_0 0.09999)))"), single(0.1), 0, false},
		{"strict in float64", first("(= X_0 0) (< Y_0 0.7)"), 0, single(0.7), true},
		{"a tie in float32", tensorDeclarations + tensorBox + "(assert (< Y[0] 0.7))", 0, single(0.7), false},
		{"only in float32", tensorDeclarations + tensorBox + "(assert (>= Y[0] 0.7))", 0, single(0.7), false},
	} {
		if got := loadDoubling(t, c.query).Problem().Accept([]float64{c.x, 0}, []float64{c.y, 0}); got != c.want {
			t.Errorf("%s: got %v", c.why, got)
		}
	}
}
