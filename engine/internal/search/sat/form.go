package sat

import (
	"math"
	"slices"
)

const (
	// slop, times the summed magnitudes of its terms, covers the float64 rounding of any sum here.
	// None has more than mostTerms of them.
	slop      = 1e-9
	mostTerms = 1 << 21
	// tiny covers underflow, as long as every size is below huge.
	tiny, huge = 1e-150, 1e100
)

// term is a multiple of a symbol: of a network's, or of a variable that is 0 or 1.
type term struct {
	symbol int32
	weight float64
}

// form stands for a number within err of its constant plus its terms, which are in order of symbol.
type form struct {
	terms         []term
	constant, err float64
	size          float64 // at least the summed magnitudes of all of these
}

// between is a form for any number in a range.
func between(lo, hi float64) form {
	size := math.Abs(lo) + math.Abs(hi)
	return form{constant: (lo + hi) / 2, err: (hi-lo)/2 + slop*size + tiny, size: size}
}

// formOf is the form of a symbol whose magnitude is at most size.
func formOf(symbol int, size float64) form {
	return form{terms: []term{{int32(symbol), 1}}, size: size}
}

func (f form) finite() bool { return f.size < huge }

// blurred is f with a larger error.
func (f form) blurred(err float64) form {
	f.err += err
	f.size += err
	return f
}

// nominal is f without its error.
func (f form) nominal() form {
	f.err = 0
	return f
}

// adder adds up multiples of forms.
type adder struct {
	sum     form
	weights []float64 // by symbol
	touched []int32   // may repeat a symbol
	steps   int       // all that it has done
}

func (a *adder) add(weight float64, f form) {
	for _, t := range f.terms {
		if missing := int(t.symbol) + 1 - len(a.weights); missing > 0 {
			a.weights = append(a.weights, make([]float64, missing)...)
		}
		if a.weights[t.symbol] == 0 {
			a.touched = append(a.touched, t.symbol)
		}
		a.weights[t.symbol] += weight * t.weight
	}
	a.steps += 1 + len(f.terms)
	a.sum.constant += weight * f.constant
	a.sum.err += math.Abs(weight) * f.err
	a.sum.size += math.Abs(weight) * f.size
}

// total returns the sum plus a constant, and starts another.
func (a *adder) total(constant float64) form {
	f := a.sum
	f.constant += constant
	f.size += math.Abs(constant)
	slices.Sort(a.touched)
	for _, symbol := range a.touched {
		if a.weights[symbol] != 0 {
			f.terms = append(f.terms, term{symbol, a.weights[symbol]})
			a.weights[symbol] = 0
		}
	}
	a.sum = form{}
	a.touched = a.touched[:0]
	return f.blurred(slop*f.size + tiny)
}

// scaled is weight·f + constant.
func (a *adder) scaled(weight float64, f form, constant float64) form {
	a.add(weight, f)
	return a.total(constant)
}
