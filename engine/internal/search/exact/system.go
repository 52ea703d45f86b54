package exact

import (
	"math/big"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
)

// variable is a free number in [0, 1], or the result of an unstable ReLU.
type variable struct {
	upper *big.Float // the variable lies in [0, upper]

	// For a ReLU, the argument lies in [lower, upper], and the result is at most slope·argument + offset.
	argument             *form
	lower, slope, offset *big.Float
	result, of           graph.Value // the ReLU and its argument in the graph
}

// constraint means form >= 0, or form > 0 if strict.
type constraint struct {
	*form
	strict bool
	atom   bool // it is the caller's, rather than one that describes a ReLU

	premise record.Premise // what it is in a certificate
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
	proof       *record.Writer // nil unless a certificate is being recorded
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

// maximum bounds sign·f from above. It also tries replacing each ReLU by a line, last one first. For a certificate, it
// returns the lines that the bound rests on.
func (s *system) maximum(sign *big.Float, f *form) (_ *big.Float, lines []record.Multiple) {
	use := func(weight *big.Float, line record.Premise) {
		if s.proof != nil {
			lines = append(lines, record.Multiple{Premise: line, Weight: unlimited().Abs(weight)})
		}
	}
	bound := s.boxMaximum(sign, f)
	if !slices.ContainsFunc(f.terms, func(t term) bool { return s.variables[t.variable].argument != nil }) {
		return bound, nil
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
			use(t.coefficient, v.line(1, v.slope))
		case v.argument != nil && v.slope.Cmp(big.NewFloat(0.5)) > 0:
			total.add(t.coefficient, v.argument)
			use(t.coefficient, v.line(-1, one))
		}
	}
	if better := total.take().constant; better.Cmp(bound) < 0 {
		return better, lines
	}
	return bound, nil
}

// upper is maximum, rounded up, for a form that is a value of the graph.
func (s *system) upper(v graph.Value, sign *big.Float, f *form) *big.Float {
	bound, lines := s.maximum(sign, f)
	s.recordBound(v, float64(sign.Sign()), lines)
	return roundedUp(bound)
}

// relu returns the result of a ReLU if its sign is settled, and otherwise a variable for it. known is
// the same ReLU. If it has bounds, they are from a larger system and still hold.
func (s *system) relu(argument *form, known variable) (*form, variable) {
	upper := s.upper(known.of, one, argument)
	if upper.Sign() <= 0 {
		return zeroForm, variable{}
	}
	lower := negated(s.upper(known.of, minusOne, argument))
	if lower.Sign() >= 0 {
		return argument, variable{}
	}
	if known.argument != nil {
		lower, upper = larger(lower, known.lower), smaller(upper, known.upper)
	}
	slope := new(big.Float).SetPrec(32).Quo(upper, minus(upper, lower))
	offset := roundedUp(larger(negated(times(slope, lower)), times(minus(one, slope), upper)))
	return nil, variable{upper, argument, lower, slope, offset, known.result, known.of}
}

// require adds a constraint unless bounds show that it always holds. It reports false if they show
// that it never does.
func (s *system) require(c constraint) bool {
	if most, lines := s.maximum(one, c.form); !c.admits(most) {
		s.recordSum(append(lines, record.Multiple{Premise: c.premise, Weight: one}))
		return false
	}
	if most, _ := s.maximum(minusOne, c.form); !c.admits(negated(most)) {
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

// fix is the part of s in which a ReLU's argument is positive, or else in which it is not. It reports
// false if that is plainly empty. Variables keep their numbers, but no form has the settled ones.
func (s *system) fix(relu int, positive bool) (part *system, inhabited bool) {
	part = &system{variables: slices.Clone(s.variables)}
	if part.variables[relu] = (variable{}); s.proof != nil {
		part.proof = &record.Writer{Layout: s.proof.Layout}
	}
	argument := s.variables[relu].argument
	settled := map[int]*form{relu: argument}
	phase := constraint{form: argument, strict: true, premise: record.Premise{Kind: check.OfEnd, Value: s.variables[relu].of, Sign: 1}}
	if !positive {
		part.scratch.add(minusOne, argument)
		settled[relu], phase.form, phase.strict, phase.premise.Sign = zeroForm, part.scratch.take(), false, -1
	}
	for _, i := range s.live() {
		if known := s.variables[i]; i > relu && known.argument != nil {
			if argument := part.substitute(known.argument, settled); argument != known.argument {
				settled[i], part.variables[i] = part.relu(argument, known)
			}
		}
	}
	for _, c := range s.constraints {
		if c.form = part.substitute(c.form, settled); !part.require(c) {
			return part, false
		}
	}
	return part, part.require(phase)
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
