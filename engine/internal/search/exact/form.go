package exact

import (
	"math/big"
	"slices"
)

// Sums and products of floating-point numbers are fractions over a power of two. A big.Float of
// unlimited precision holds them exactly, without the cost of reducing fractions. A number is never
// changed once it is part of a form, so forms share them freely.

var zero, one, minusOne = big.NewFloat(0), big.NewFloat(1), big.NewFloat(-1)

func unlimited() *big.Float { return new(big.Float).SetPrec(big.MaxPrec) }

func plus(a, b *big.Float) *big.Float  { return unlimited().Add(a, b) }
func minus(a, b *big.Float) *big.Float { return unlimited().Sub(a, b) }
func times(a, b *big.Float) *big.Float { return unlimited().Mul(a, b) }
func negated(a *big.Float) *big.Float  { return unlimited().Neg(a) }

func powerOfTwo(exponent int) *big.Float { return new(big.Float).SetMantExp(one, exponent) }

func larger(a, b *big.Float) *big.Float {
	if a.Cmp(b) < 0 {
		return b
	}
	return a
}

func smaller(a, b *big.Float) *big.Float {
	if a.Cmp(b) > 0 {
		return b
	}
	return a
}

// roundedUp shortens a bound to the digits of a float64, which keeps the numbers made from it short. Its sign stays.
func roundedUp(a *big.Float) *big.Float {
	return new(big.Float).SetPrec(53).SetMode(big.ToPositiveInf).Set(a)
}

type term struct {
	variable    int
	coefficient *big.Float
}

// form is a constant plus terms, which are in the order of their variables and not zero.
type form struct {
	constant *big.Float
	terms    []term
}

var zeroForm = &form{constant: zero}

func variableForm(v int) *form { return &form{zero, []term{{v, one}}} }

func (f *form) at(values []*big.Float) *big.Float {
	total := f.constant
	for _, t := range f.terms {
		total = plus(total, times(t.coefficient, values[t.variable]))
	}
	return total
}

// sum adds up multiples of forms. Its zero value is an empty sum.
type sum struct {
	constant     *big.Float   // nil for 0
	coefficients []*big.Float // for each variable, nil for 0
	product      big.Float
	spare        *big.Float
	products     int // how many it has computed in all
}

// addProduct returns total + a·b. It may reuse the memory of total, which may be nil.
func (s *sum) addProduct(total, a, b *big.Float) *big.Float {
	s.products++
	if total == nil {
		return times(a, b)
	}
	if s.spare == nil {
		s.spare = unlimited()
		s.product.SetPrec(big.MaxPrec)
	}
	total, s.spare = s.spare.Add(total, s.product.Mul(a, b)), total
	return total
}

func (s *sum) addConstant(a, b *big.Float) { s.constant = s.addProduct(s.constant, a, b) }

func (s *sum) add(weight *big.Float, f *form) {
	s.addConstant(weight, f.constant)
	for _, t := range f.terms {
		if missing := t.variable + 1 - len(s.coefficients); missing > 0 {
			s.coefficients = append(s.coefficients, make([]*big.Float, missing)...)
		}
		s.coefficients[t.variable] = s.addProduct(s.coefficients[t.variable], weight, t.coefficient)
	}
}

// pop removes the term with the last variable.
func (s *sum) pop() (term, bool) {
	for v, c := range slices.Backward(s.coefficients) {
		s.coefficients = s.coefficients[:v]
		if c != nil && c.Sign() != 0 {
			return term{v, c}, true
		}
	}
	return term{}, false
}

// take returns the sum, and empties it.
func (s *sum) take() *form {
	f := &form{constant: zero}
	if s.constant != nil {
		f.constant, s.constant = s.constant, nil
	}
	for t, ok := s.pop(); ok; t, ok = s.pop() {
		f.terms = append(f.terms, t)
	}
	slices.Reverse(f.terms)
	return f
}
