package sat

import (
	"slices"

	"deepmip/engine/internal/cert/clausal"
)

// Bit is an input that a variable of the formula stands for. Off and On are its values where that is false and true.
type Bit struct {
	Input   int
	Off, On float64
}

// OnInputs simplifies the formula until it has only the variables that stand for inputs. It also returns the input of
// each such variable. It returns nil if unit propagation leaves any other variable that matters.
func (t *Translation) OnInputs() (*clausal.Formula, map[int]Bit) {
	bits := map[int]Bit{}
	isBit := make([]bool, t.Variables+1)
	for i, c := range t.choices {
		if c.variable > 0 {
			bits[c.variable], isBit[c.variable] = Bit{i, c.off, c.on}, true
		}
	}
	settled := make([]clausal.Literal, t.Variables+1)
	holds := func(l clausal.Literal) bool { return settled[l.Variable()] == l }
	fails := func(l clausal.Literal) bool { return settled[l.Variable()] == -l }
	clauses := make([]clausal.Clause, len(t.Clauses))
	for i, c := range t.Clauses {
		clauses[i] = slices.Compact(slices.Sorted(slices.Values(c)))
	}
	for progress := true; progress; {
		progress = false
		clauses = slices.DeleteFunc(clauses, func(c clausal.Clause) bool { return slices.ContainsFunc(c, holds) })
		for i, c := range clauses {
			clauses[i] = slices.DeleteFunc(c, fails)
			if c := clauses[i]; len(c) == 1 && !isBit[c[0].Variable()] {
				settled[c[0].Variable()], progress = c[0], true
			}
		}
	}
	for _, c := range clauses {
		if slices.ContainsFunc(c, func(l clausal.Literal) bool { return !isBit[l.Variable()] }) {
			return nil, nil
		}
	}
	return &clausal.Formula{Variables: t.Variables, Clauses: clauses}, bits
}
