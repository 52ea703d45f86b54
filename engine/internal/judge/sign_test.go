package judge

import (
	"math"
	"testing"

	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/prepare"
	"deepmip/engine/internal/relax"
)

func TestSignedSum(t *testing.T) {
	for name, c := range map[string]struct{ constant, a, b, y, want float64 }{
		"plain":             {1, 2, 3, 4, 21},
		"a tie":             {-3, 1, 2, 1, 0},
		"terms that cancel": {1e-7, 1, -1, 1e18, 1e-7},
		"an underflow":      {0, 1e-200, 0, 1e-200, math.SmallestNonzeroFloat64},
		"an overflow":       {0, 1, 1, math.Inf(-1), math.Inf(-1)},
	} {
		l := prepare.Linear{Const: c.constant, Terms: []prepare.Term{{Coef: c.a}, {Coef: c.b}}}
		if got := signedSum(l, func(prepare.Var) float64 { return c.y }); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestSpreadOfAWaveThatRoundingTurnsRightRound(t *testing.T) {
	s := &spreader{spread: spread{variances: []float64{square(2 * math.Pi / Thin)}}, double: []float64{1}}
	if got := Thin * math.Sqrt(s.through(relax.Func{Kind: relax.Sin}, graph.Value(0))); got != 2 {
		t.Errorf("the sine may move by %v, want 2", got)
	}
}
