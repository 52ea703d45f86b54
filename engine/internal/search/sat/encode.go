package sat

import (
	"math"
	"slices"

	"deepmip/engine/internal/cert/clausal"
)

const (
	negligible = 1e-5 // the share of the largest weight below which another joins the error
	fewTerms   = 4    // up to which a ReLU is written as its truth table
)

// encoder writes each symbol as a form in variables that are 0 or 1.
type encoder struct {
	adder
	writer
	values []form // of each symbol
}

func (f *forced) encode() *Translation {
	e := &encoder{}
	t := &Translation{}
	for _, d := range f.domains {
		t.choices = append(t.choices, e.input(d))
	}
	for _, s := range f.symbols[f.inputs:] {
		e.values = append(e.values, e.relu(e.substitute(s.argument), s.interval))
	}
	for _, fact := range f.facts {
		e.require(e.substitute(fact))
	}
	t.Formula = e.Formula
	return t
}

func (e *encoder) input(d domain) choice {
	c := choice{off: d.off.best.x, on: d.on.best.x}
	value := between(d.off.lo, d.off.hi)
	if d.twoValued() {
		variable := e.variable()
		c.variable = variable.Variable()
		on := between(d.on.lo, d.on.hi)
		e.add(on.constant-value.constant, truthOf(variable))
		value = e.total(value.constant).blurred(max(value.err, on.err))
	}
	e.values = append(e.values, value)
	return c
}

// truthOf is 1 if a literal holds, and otherwise 0.
func truthOf(l clausal.Literal) form {
	if l < 0 {
		return form{terms: []term{{int32(-l), -1}}, constant: 1, size: 2}
	}
	return formOf(int(l), 1)
}

// substitute turns a form in symbols into one in variables.
func (e *encoder) substitute(f form) form {
	for _, t := range f.terms {
		e.add(t.weight, e.values[t.symbol])
	}
	sum := e.total(f.constant).blurred(f.err)
	largest := 0.0
	for _, t := range sum.terms {
		largest = max(largest, math.Abs(t.weight))
	}
	dropped := 0.0
	sum.terms = slices.DeleteFunc(sum.terms, func(t term) bool {
		small := math.Abs(t.weight) < negligible*largest
		if small {
			dropped += math.Abs(t.weight)
		}
		return small
	})
	return sum.blurred(dropped)
}

// extent is the range of a form in variables, without its error, and its least step.
func extent(z form) (span interval, step float64) {
	span = interval{z.constant, z.constant}
	step = math.Inf(1)
	for _, t := range z.terms {
		span.lo += min(t.weight, 0)
		span.hi += max(t.weight, 0)
		step = min(step, math.Abs(t.weight))
	}
	return span, step
}

// relu is the result for an argument, given a range that is known to hold it. It is exact if the
// argument keeps its sign in all assignments but one, which makes the neuron a gate, or has few terms.
func (e *encoder) relu(z form, known interval) form {
	span, step := extent(z)
	err := z.err + slop*z.size
	switch {
	case span.hi <= 0:
		return form{}.blurred(err)
	case span.lo >= 0:
		return z.blurred(slop * z.size)
	case 2*known.width() <= span.hi: // the case settles it, and has a fact that says so
	case apart*(span.hi-step) <= span.hi:
		e.add(span.hi, truthOf(e.conjunction(raising(z, 1))))
		return e.total(0).blurred(err + max(span.hi-step, 0))
	case apart*(span.lo+step) >= span.lo: // relu(z) = z + relu(-z)
		e.add(1, z.nominal())
		e.add(-span.lo, truthOf(e.conjunction(raising(z, -1))))
		return e.total(0).blurred(err - min(span.lo+step, 0))
	case len(z.terms) <= fewTerms:
		return e.table(z).blurred(err)
	}
	return between(known.lo, known.hi)
}

// table is the ReLU of a form without its error, as a term for each assignment that makes it positive.
func (e *encoder) table(z form) form {
	for assignment := range 1 << len(z.terms) {
		value := z.constant
		literals := make([]clausal.Literal, len(z.terms))
		for i, t := range z.terms {
			literals[i] = -clausal.Literal(t.symbol)
			if assignment>>i&1 == 1 {
				literals[i] = -literals[i]
				value += t.weight
			}
		}
		if value > 0 {
			e.add(value, truthOf(e.conjunction(literals)))
		}
	}
	return e.total(0)
}

// raising lists, for each term, the literal that makes sign·z larger.
func raising(z form, sign float64) []clausal.Literal {
	literals := make([]clausal.Literal, len(z.terms))
	for i, t := range z.terms {
		literals[i] = clausal.Literal(t.symbol)
		if sign*t.weight < 0 {
			literals[i] = -literals[i]
		}
	}
	return literals
}

// require adds clauses that hold if a form in variables is at least 0.
func (e *encoder) require(fact form) {
	span, _ := extent(fact)
	needed := -(span.lo + fact.err + slop*fact.size)
	if !(needed > 0) || !fact.finite() {
		return
	}
	// Such a sum is mostly what is left of terms that cancel. Its diagram would be large and of no use.
	distinct := func(t term) bool { return math.Abs(t.weight) >= min(fact.err, needed) }
	if len(fact.terms) > 0 && !slices.ContainsFunc(fact.terms, distinct) {
		return
	}
	items := make([]item, len(fact.terms))
	for i, l := range raising(fact, 1) {
		share := min(math.Abs(fact.terms[i].weight)/needed, 1)
		items[i] = item{l, int64(math.Ceil(share * quota))}
	}
	e.atLeast(items)
}
