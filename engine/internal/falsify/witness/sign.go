package witness

import (
	"math"
	"math/big"

	"deepmip/engine/internal/presolve/prepare"
)

// signedSum is the value of an expression, with the right sign even where its terms cancel.
func signedSum(l prepare.Linear, value func(prepare.Var) float64) float64 {
	total, size := l.Const, math.Abs(l.Const)
	for _, t := range l.Terms {
		term := t.Coef * value(t.Var)
		total += term
		size += math.Abs(term)
	}
	rounding := float64(len(l.Terms)+1) * 0x1p-52 * size
	if math.Abs(total) > rounding || math.IsNaN(size) || math.IsInf(size, 0) {
		return total
	}
	exact := new(big.Rat).SetFloat64(l.Const)
	for _, t := range l.Terms {
		term := new(big.Rat).SetFloat64(t.Coef)
		term.Mul(term, new(big.Rat).SetFloat64(value(t.Var)))
		exact.Add(exact, term)
	}
	if total, _ = exact.Float64(); total == 0 {
		return float64(exact.Sign()) * math.SmallestNonzeroFloat64
	}
	return total
}
