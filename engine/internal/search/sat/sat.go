// Package sat recognises a case that is in effect propositional, and writes it as a formula.
//
// It goes in three steps. network.go writes each value of a ReLU network as a sum of inputs and of
// ReLUs whose sign is open. force.go finds that the case leaves each input only two short ranges.
// encode.go gives each such input a variable, and turns the sums into clauses.
//
// Every step only relaxes, and carries an absolute error, so any input that meets the case gives a
// model of the formula. A model need not give such an input: it is a candidate for the judge.
// Nothing here searches, so the certificate checker can repeat the translation.
package sat

import (
	"slices"

	"deepmip/engine/internal/cert/clausal"
	"deepmip/engine/internal/model/spec"
)

// Translation is a formula that has a model if its case is met.
type Translation struct {
	clausal.Formula
	choices []choice // of each input
}

// choice is the values that an input takes when its variable is false and true.
type choice struct {
	variable int // 0 if it has none
	off, on  float64
}

// Translate returns the formula for a goal on the network's outputs, or nil unless the goal leaves
// at least half of the varying inputs two values each.
func (n *Network) Translate(g spec.Goal) *Translation {
	f := n.force(g)
	twoValued := 0
	for _, d := range f.domains {
		if d.twoValued() {
			twoValued++
		}
	}
	overflowed := slices.ContainsFunc(f.facts, func(fact form) bool { return !fact.finite() })
	if twoValued == 0 || 2*twoValued < n.varying || overflowed {
		return nil
	}
	return f.encode()
}

// Point is the input that a model stands for. The model starts with variable 1.
func (t *Translation) Point(model []bool) []float64 {
	point := make([]float64, len(t.choices))
	for i, c := range t.choices {
		point[i] = c.off
		if c.variable > 0 && model[c.variable-1] {
			point[i] = c.on
		}
	}
	return point
}
