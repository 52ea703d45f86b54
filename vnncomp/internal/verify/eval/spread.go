package eval

import (
	"math"
	"slices"

	"deepmip/vnnlib"
)

// span is the range of a term over all the outputs within their spread.
type span struct{ lo, hi float64 }

// holdsOverSpread says whether a comparison holds for some of those outputs if p is Hopeful, and
// otherwise whether it holds for all.
func (p *Point) holdsOverSpread(comparison vnnlib.Expr) bool {
	left, right := comparison.Sides()
	a, b := p.span(left), p.span(right)
	op := comparison.Op()
	if op == vnnlib.Greater || op == vnnlib.GreaterEq {
		a, b = b, a
	}
	apart := a.hi < b.lo || b.hi < a.lo
	same := a.lo == a.hi && a == b
	// Each test is written so that a NaN leaves both answers possible.
	var always, never bool
	switch op {
	case vnnlib.LessEq, vnnlib.GreaterEq:
		always, never = a.hi <= b.lo, a.lo > b.hi
	case vnnlib.Less, vnnlib.Greater:
		always, never = a.hi < b.lo, a.lo >= b.hi
	case vnnlib.Equal:
		always, never = same, apart
	default:
		always, never = apart, same
	}
	return always || p.Hopeful && !never
}

// span evaluates a term as value does. Rounding keeps the order, so the ends stay the ends.
func (p *Point) span(term vnnlib.Expr) span {
	op := term.Op()
	switch op {
	case vnnlib.Input, vnnlib.Constant:
		v := p.value(term)
		return span{v, v}
	case vnnlib.Output:
		v, spread := p.Outputs[term.Index()], p.Spread[term.Index()]
		return span{p.round(v - spread), p.round(v + spread)}
	case vnnlib.Derivative:
		_, lo, hi := p.derivative(term)
		return span{p.round(lo), p.round(hi)}
	case vnnlib.Ite:
		args := slices.Collect(term.Args())
		then, otherwise := p.span(args[1]), p.span(args[2])
		test := Point{Inputs: p.Inputs, Outputs: p.Outputs, Round: p.Round, Spread: p.Spread, Derivative: p.Derivative}
		if test.Holds(args[0]) {
			return then
		}
		if test.Hopeful = true; !test.Holds(args[0]) {
			return otherwise
		}
		return span{min(then.lo, otherwise.lo), max(then.hi, otherwise.hi)}
	}
	var result span
	count := 0
	for arg := range term.Args() {
		if count == 0 {
			result = p.span(arg)
		} else {
			result = result.apply(op, p.span(arg))
			result = span{p.round(result.lo), p.round(result.hi)}
		}
		count++
	}
	if op == vnnlib.Sub && count == 1 {
		return span{-result.hi, -result.lo}
	}
	if op == vnnlib.Abs {
		return span{max(result.lo, -result.hi, 0), max(-result.lo, result.hi)}
	}
	return result
}

func (a span) apply(op vnnlib.Op, b span) span {
	switch op {
	case vnnlib.Add:
		return span{a.lo + b.lo, a.hi + b.hi}
	case vnnlib.Sub:
		return span{a.lo - b.hi, a.hi - b.lo}
	case vnnlib.Min:
		return span{min(a.lo, b.lo), min(a.hi, b.hi)}
	case vnnlib.Max:
		return span{max(a.lo, b.lo), max(a.hi, b.hi)}
	case vnnlib.Div:
		if b.lo < b.hi && b.lo <= 0 && 0 <= b.hi {
			return span{math.Inf(-1), math.Inf(1)}
		}
		return span{min(a.lo/b.lo, a.lo/b.hi, a.hi/b.lo, a.hi/b.hi), max(a.lo/b.lo, a.lo/b.hi, a.hi/b.lo, a.hi/b.hi)}
	}
	return span{min(a.lo*b.lo, a.lo*b.hi, a.hi*b.lo, a.hi*b.hi), max(a.lo*b.lo, a.lo*b.hi, a.hi*b.lo, a.hi*b.hi)}
}
