package prepare

import "math"

// Negated is the expression with the opposite sign.
func (l Linear) Negated() Linear {
	negated := Linear{Terms: make([]Term, len(l.Terms)), Const: -l.Const, Err: l.Err}
	for i, t := range l.Terms {
		negated.Terms[i] = Term{-t.Coef, t.Var}
	}
	return negated
}

// ShortOf is by how much the expression falls short of a threshold. Its constant is rounded up if side is 1, and
// down if side is -1, by enough to cover the error of the expression's own constant.
func (l Linear) ShortOf(threshold, side float64) Linear {
	short := l.Negated()
	if short.Const = threshold - l.Const; l.Const != 0 {
		short.Const += side * (2*l.Err + 0x1p-51) * (math.Abs(l.Const) + math.Abs(threshold))
	}
	return short
}
