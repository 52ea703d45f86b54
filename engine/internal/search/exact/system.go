package exact

import (
	"math/big"
	"slices"
)

// variable is a free number in [0, 1], or the result of an unstable ReLU.
type variable struct {
	upper *big.Float // the variable lies in [0, upper]

	// For a ReLU, the argument lies in [lower, upper], and the result is at most slope·argument + offset.
	argument             *form
	lower, slope, offset *big.Float
}

// constraint means form >= 0, or form > 0 if strict.
type constraint struct {
	*form
	strict bool
	atom   bool // it is the caller's, rather than one that describes a ReLU
}

// admits reports whether the constraint holds when its form has the given value.
func (c constraint) admits(value *big.Float) bool {
	return value.Sign() > 0 || value.Sign() == 0 && !c.strict
}

// system asks for values of the free variables that meet all constraints. A ReLU's argument has
// only earlier variables.
type system struct {
	variables   []variable
	constraints []constraint
	scratch     sum
}

// boxMaximum bounds sign·f from above by the range of each variable.
func (s *system) boxMaximum(sign *big.Float, f *form) *big.Float {
	s.scratch.addConstant(one, f.constant)
	for _, t := range f.terms {
		if t.coefficient.Sign() == sign.Sign() {
			s.scratch.addConstant(t.coefficient, s.variables[t.variable].upper)
		}
	}
	return times(sign, s.scratch.take().constant)
}

// maximum bounds sign·f from above. It also tries replacing each ReLU by a line, last one first.
func (s *system) maximum(sign *big.Float, f *form) *big.Float {
	bound := s.boxMaximum(sign, f)
	if !slices.ContainsFunc(f.terms, func(t term) bool { return s.variables[t.variable].argument != nil }) {
		return bound
	}
	total := &s.scratch
	total.add(sign, f)
	for t, ok := total.pop(); ok; t, ok = total.pop() {
		switch v, rising := &s.variables[t.variable], t.coefficient.Sign() > 0; {
		case v.argument == nil && rising:
			total.addConstant(t.coefficient, v.upper)
		case v.argument != nil && rising:
			total.add(times(t.coefficient, v.slope), v.argument)
			total.addConstant(t.coefficient, v.offset)
		case v.argument != nil && v.slope.Cmp(big.NewFloat(0.5)) > 0:
			total.add(t.coefficient, v.argument)
		}
	}
	return smaller(bound, total.take().constant)
}

// relu returns the result of a ReLU if its sign is settled, and otherwise a variable for it. If known
// is not nil, it is the same ReLU in a larger system, whose bounds still hold.
func (s *system) relu(argument *form, known *variable) (*form, variable) {
	upper := roundedUp(s.maximum(one, argument))
	if upper.Sign() <= 0 {
		return zeroForm, variable{}
	}
	lower := negated(roundedUp(s.maximum(minusOne, argument)))
	if lower.Sign() >= 0 {
		return argument, variable{}
	}
	if known != nil {
		lower, upper = larger(lower, known.lower), smaller(upper, known.upper)
	}
	slope := new(big.Float).SetPrec(32).Quo(upper, minus(upper, lower))
	offset := roundedUp(larger(negated(times(slope, lower)), times(minus(one, slope), upper)))
	return nil, variable{upper, argument, lower, slope, offset}
}

// require adds a constraint unless bounds show that it always holds. It reports false if they show
// that it never does.
func (s *system) require(c constraint) bool {
	if !c.admits(s.maximum(one, c.form)) {
		return false
	}
	if !c.admits(negated(s.maximum(minusOne, c.form))) {
		s.constraints = append(s.constraints, c)
	}
	return true
}

// live lists in order the variables that the constraints depend on.
func (s *system) live() []int {
	needed := make([]bool, len(s.variables))
	mark := func(f *form) {
		for _, t := range f.terms {
			needed[t.variable] = true
		}
	}
	for _, c := range s.constraints {
		mark(c.form)
	}
	var live []int
	for i, v := range slices.Backward(s.variables) {
		if needed[i] {
			live = append(live, i)
			if v.argument != nil {
				mark(v.argument)
			}
		}
	}
	slices.Reverse(live)
	return live
}

// fix is the part of s in which a ReLU's argument is positive, or else in which it is not. It is
// nil if that is plainly empty. Variables keep their numbers, but no form has the settled ones.
func (s *system) fix(relu int, positive bool) *system {
	part := &system{variables: slices.Clone(s.variables)}
	argument := s.variables[relu].argument
	settled := map[int]*form{relu: argument}
	phase := constraint{form: argument, strict: true}
	if !positive {
		part.scratch.add(minusOne, argument)
		settled[relu], phase = zeroForm, constraint{form: part.scratch.take()}
	}
	for _, i := range s.live() {
		if known := &s.variables[i]; i > relu && known.argument != nil {
			if argument := part.substitute(known.argument, settled); argument != known.argument {
				settled[i], part.variables[i] = part.relu(argument, known)
			}
		}
	}
	for _, c := range s.constraints {
		if c.form = part.substitute(c.form, settled); !part.require(c) {
			return nil
		}
	}
	if !part.require(phase) {
		return nil
	}
	return part
}

// substitute replaces the variables that have a form in settled. It returns f itself if there are none.
func (s *system) substitute(f *form, settled map[int]*form) *form {
	if !slices.ContainsFunc(f.terms, func(t term) bool { return settled[t.variable] != nil }) {
		return f
	}
	s.scratch.addConstant(one, f.constant)
	for _, t := range f.terms {
		replacement := settled[t.variable]
		if replacement == nil {
			replacement = variableForm(t.variable)
		}
		s.scratch.add(t.coefficient, replacement)
	}
	return s.scratch.take()
}

// complete fills in the values of the ReLUs, and puts free variables without a value at their middle.
func (s *system) complete(values []*big.Float) []*big.Float {
	for i, v := range s.variables {
		if v.argument != nil {
			values[i] = larger(v.argument.at(values), zero)
		} else if values[i] == nil {
			values[i] = big.NewFloat(0.5)
		}
	}
	return values
}

func (s *system) solvedBy(values []*big.Float) bool {
	return !slices.ContainsFunc(s.constraints, func(c constraint) bool { return !c.admits(c.at(values)) })
}
