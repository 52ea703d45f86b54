package witness

import (
	"math"
	"testing"

	"deepmip/engine/internal/presolve/prepare"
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
