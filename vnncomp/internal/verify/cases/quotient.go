package cases

import (
	"errors"
	"math/big"
	"slices"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// A quotient of two ranges is bounded poorly. So an inequality n/d <= 0 becomes three alternatives: d > 0 and n <= 0,
// d < 0 and n >= 0, or d = 0. Where the divisor has one sign, bounds refute two of them at once. The last asks nothing
// else, since a division by 0 may give anything.

// divisor says which alternatives a goal stands for.
type divisor uint8

const (
	undivided divisor = iota // the inequality as it is written
	anySign
	positive
	negative
	zero
)

// signedDivisor is an alternative that has been taken.
type signedDivisor struct {
	key  string
	sign divisor
}

// mostDivisors is how many an inequality may have to be multiplied out. More would make a polynomial of high degree.
const mostDivisors = 2

// divisors counts those in an expression that are not numbers.
func divisors(e vnnlib.Expr) (n int) {
	if !e.Has(vnnlib.Div) {
		return 0
	}
	for k, arg := range slices.Collect(e.Args()) {
		if n += divisors(arg); e.Op() == vnnlib.Div && k > 0 && !isNumber(arg) {
			n++
		}
	}
	return n
}

// Divides reports whether an expression divides by anything but a number.
func Divides(e vnnlib.Expr) bool { return divisors(e) > 0 }

// multipliesOut reports whether an inequality gets the three alternatives. In a machine's arithmetic they would be
// another function.
func (b *builder) multipliesOut(g goal) bool {
	n := divisors(g.expr)
	return b.types == nil && g.divisor == undivided && 0 < n && n <= mostDivisors
}

// assumeSigned takes on one of the alternatives.
func (b *builder) assumeSigned(g goal) (possible bool) {
	whole := goal{expr: g.expr, op: g.op}
	q, known := b.fractions[whole]
	if !known {
		lesser, greater, _ := plainSides(g)
		var err error
		if q, err = b.fractionOf(vnnlib.Sub, []vnnlib.Expr{lesser, greater}); err != nil {
			b.failed(g, err)
			return false
		}
		b.fractions[whole] = q
	}
	sign := big.NewRat(1, 1)
	if g.divisor == negative {
		sign.Neg(sign)
	}
	key, below := q.divisor.key(), q.divisor.times(new(big.Rat).Neg(sign))
	if k := slices.IndexFunc(b.signs, func(s signedDivisor) bool { return s.key == key }); k >= 0 {
		possible = b.signs[k].sign == g.divisor
	} else if b.signs = append(b.signs, signedDivisor{key, g.divisor}); g.divisor == zero {
		possible = b.assumeForm(g.as(vnnlib.LessEq), below) && b.assumeForm(g.as(vnnlib.LessEq), q.divisor)
	} else {
		possible = b.assumeForm(g.as(vnnlib.Less), below)
	}
	return possible && (g.divisor == zero || b.assumeForm(whole, q.dividend.times(sign)))
}

// fraction is a term whose divisor is 0 wherever one of those that it has multiplied out is.
type fraction struct{ dividend, divisor *form }

func (b *builder) fraction(e vnnlib.Expr) (fraction, error) {
	op := e.Op()
	if divisors(e) > 0 && slices.Contains([]vnnlib.Op{vnnlib.Add, vnnlib.Sub, vnnlib.Mul, vnnlib.Div, vnnlib.Abs}, op) {
		return b.fractionOf(op, slices.Collect(e.Args()))
	}
	f, err := b.linearise(e)
	return fraction{f, number(1)}, err
}

// fractionOf applies an operator.
func (b *builder) fractionOf(op vnnlib.Op, operands []vnnlib.Expr) (result fraction, err error) {
	times := func(x, y *form) *form {
		var product *form
		if err == nil {
			product, err = b.multiply([]*form{x, y})
		}
		if err != nil {
			return x
		}
		return product
	}
	for k, e := range operands {
		var next fraction
		if op == vnnlib.Div && k > 0 {
			next.dividend = number(1)
			next.divisor, err = b.linearise(e)
		} else {
			next, err = b.fraction(e)
		}
		if err == nil && op == vnnlib.Sub && (k > 0 || len(operands) == 1) {
			next.dividend = next.dividend.times(big.NewRat(-1, 1))
		}
		switch {
		case err != nil:
		case k == 0:
			result = next
		case op == vnnlib.Mul || op == vnnlib.Div:
			result = fraction{times(result.dividend, next.dividend), times(result.divisor, next.divisor)}
		case result.divisor.equals(next.divisor):
			result.dividend = total([]*form{result.dividend, next.dividend})
		default:
			sum := total([]*form{times(result.dividend, next.divisor), times(next.dividend, result.divisor)})
			result = fraction{sum, times(result.divisor, next.divisor)}
		}
		if err != nil {
			return result, err
		}
	}
	if op == vnnlib.Abs {
		if result.dividend, err = b.magnitude(result.dividend); err == nil {
			result.divisor, err = b.magnitude(result.divisor)
		}
	}
	return result, err
}

// inverse is 1 over a form. Unless that is a number, the engine must show that it is nowhere 0 in the box.
func (b *builder) inverse(f *form) (*form, error) {
	switch {
	case len(f.terms) > 0:
		inverse, by, err := b.unary(engine.Reciprocal, f)
		return inverse.times(by), err
	case f.constant.Sign() == 0:
		return nil, errDivision
	}
	return &form{constant: new(big.Rat).Inv(f.constant)}, nil
}

var errDivision = errors.New("a divisor is always 0")
