// Package clausal holds propositional formulas, and checks their refutations by reverse unit
// propagation (Goldberg and Novikov, DATE 2003). It does no search.
package clausal

import (
	"context"
	"slices"

	"deepmip/engine/internal/work"
)

// Literal is a variable, numbered from 1, or its negative.
type Literal int32

// Variable is the number of the literal's variable.
func (l Literal) Variable() int { return int(max(l, -l)) }

// Clause is a disjunction.
type Clause []Literal

// Formula is a conjunction of clauses.
type Formula struct {
	Variables int
	Clauses   []Clause
}

// visitWork is what it takes to look at one clause.
const visitWork work.Amount = 16

// RefutedBy reports whether unit propagation derives each lemma from the clauses and lemmas before
// it, and then a contradiction. The lemmas need not be well formed. It is false if the context ends.
func (f *Formula) RefutedBy(ctx context.Context, lemmas []Clause) bool {
	p := &propagator{
		holds:    make([]bool, 2*f.Variables+2),
		watchers: make([][]Clause, 2*f.Variables+2),
		tally:    work.Tally{Task: work.Of(ctx)},
	}
	for _, c := range f.Clauses {
		if !p.add(c) {
			return true
		}
	}
	unknown := func(l Literal) bool { return l == 0 || int(l) > f.Variables || int(l) < -f.Variables }
	for _, c := range lemmas {
		if ctx.Err() != nil || slices.ContainsFunc(c, unknown) || !p.implies(c) {
			return false
		}
		if !p.add(c) {
			return true
		}
	}
	return false
}

// propagator is unit propagation. Each clause is watched by its first two literals.
type propagator struct {
	holds    []bool     // by index
	watchers [][]Clause // by index
	trail    []Literal  // those that hold, in order
	tally    work.Tally
}

func index(l Literal) int {
	if l < 0 {
		return 2*l.Variable() + 1
	}
	return 2 * l.Variable()
}

func (p *propagator) isTrue(l Literal) bool  { return p.holds[index(l)] }
func (p *propagator) isFalse(l Literal) bool { return p.holds[index(-l)] }

func (p *propagator) set(l Literal) {
	p.holds[index(l)] = true
	p.trail = append(p.trail, l)
}

// add keeps a clause for good, and reports whether there is still no contradiction.
func (p *propagator) add(c Clause) bool {
	if slices.ContainsFunc(c, p.isTrue) {
		return true
	}
	c = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(c))), p.isFalse)
	switch len(c) {
	case 0:
		return false
	case 1:
		p.set(c[0])
		return p.propagate(len(p.trail) - 1)
	}
	p.watch(c[0], c)
	p.watch(c[1], c)
	return true
}

func (p *propagator) watch(l Literal, c Clause) {
	p.watchers[index(l)] = append(p.watchers[index(l)], c)
}

// implies reports whether denying a clause leads to a contradiction.
func (p *propagator) implies(c Clause) bool {
	kept := len(p.trail)
	defer func() {
		for _, l := range p.trail[kept:] {
			p.holds[index(l)] = false
		}
		p.trail = p.trail[:kept]
	}()
	for _, l := range c {
		if p.isTrue(l) {
			return true
		}
		if !p.isFalse(l) {
			p.set(-l)
		}
	}
	return !p.propagate(kept)
}

// propagate follows the trail from a position, and reports whether it met no contradiction.
func (p *propagator) propagate(from int) bool {
	for ; from < len(p.trail); from++ {
		if !p.falsify(-p.trail[from]) {
			return false
		}
	}
	return true
}

// falsify visits the clauses watched by a literal that has become false.
func (p *propagator) falsify(l Literal) bool {
	clauses := p.watchers[index(l)]
	p.tally.Add(visitWork * work.Amount(len(clauses)))
	kept := clauses[:0]
	for i, c := range clauses {
		if c[0] == l {
			c[0], c[1] = c[1], l
		}
		if !p.isTrue(c[0]) && p.rewatch(c) {
			continue
		}
		kept = append(kept, c)
		if p.isFalse(c[0]) {
			p.watchers[index(l)] = append(kept, clauses[i+1:]...)
			return false
		}
		if !p.isTrue(c[0]) {
			p.set(c[0])
		}
	}
	p.watchers[index(l)] = kept
	return true
}

// rewatch replaces a clause's second watch by a literal that is not false, if it has one.
func (p *propagator) rewatch(c Clause) bool {
	for k := 2; k < len(c); k++ {
		if !p.isFalse(c[k]) {
			c[1], c[k] = c[k], c[1]
			p.watch(c[1], c)
			return true
		}
	}
	return false
}
