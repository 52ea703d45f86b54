package record

import (
	"context"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/clausal"
)

// Refutation is the part of a SAT solver's proof that its empty clause needs, with the steps of unit
// propagation spelt out, as in the format LRAT (Cruz-Filipe et al., CADE 2017).
type Refutation struct {
	clauses []clausal.Clause // the formula's, the lemmas, and the empty clause
	given   int
	needed  []bool
	hints   [][]int32 // of each lemma that is needed
}

// Trim works back from the end of a proof by unit propagation. It returns nil if a lemma that is needed
// does not follow, or the context ends. No clause may repeat a literal.
func Trim(ctx context.Context, f *clausal.Formula, lemmas []clausal.Clause) *Refutation {
	r := &Refutation{given: len(f.Clauses), clauses: slices.Concat(f.Clauses, lemmas, []clausal.Clause{nil})}
	if first := slices.IndexFunc(r.clauses, func(c clausal.Clause) bool { return len(c) == 0 }); first >= r.given {
		r.clauses = r.clauses[:first+1]
	} else {
		return nil
	}
	r.needed, r.hints = make([]bool, len(r.clauses)), make([][]int32, len(r.clauses))
	r.needed[len(r.clauses)-1] = true
	p := newPropagator(f.Variables, r.clauses)
	for i := len(r.clauses) - 1; i >= r.given; i-- {
		if !r.needed[i] {
			continue
		}
		if r.hints[i] = p.derive(int32(i)); r.hints[i] == nil || ctx.Err() != nil {
			return nil
		}
		for _, hint := range r.hints[i] {
			r.needed[hint] = true
		}
	}
	return r
}

// Axioms lists the clauses of the formula that are needed.
func (r *Refutation) Axioms() (axioms []clausal.Clause) {
	for i, c := range r.clauses[:r.given] {
		if r.needed[i] {
			axioms = append(axioms, c)
		}
	}
	return axioms
}

// Kink is the ReLU that a variable stands for.
type Kink struct {
	Row    int32
	Active bool // whether it is active, rather than dead, where the variable holds
}

// Clauses writes a refutation, given the kink of each variable in use and a pass for each of its axioms.
func (w *Writer) Clauses(r *Refutation, kinks map[int]Kink, passes []Pass) {
	places := make([]int, 0, len(kinks))
	for variable := range kinks {
		places = append(places, variable)
	}
	slices.Sort(places)
	w.natural(check.Clauses)
	w.natural(len(places))
	for _, variable := range places {
		w.natural(int(w.result[kinks[variable].Row]))
		w.number(0)
	}
	numbers := make([]int, len(r.clauses)+1) // how many are written before each
	for i, needed := range r.needed {
		numbers[i+1] = numbers[i] + flag(needed)
	}
	w.natural(numbers[len(r.clauses)])
	for i, c := range r.clauses {
		if !r.needed[i] {
			continue
		}
		w.natural(len(c))
		for _, l := range c {
			place, _ := slices.BinarySearch(places, l.Variable())
			w.natural(2*place + flag(kinks[l.Variable()].Active == (l > 0)))
		}
		w.natural(len(r.hints[i]))
		for _, hint := range r.hints[i] {
			w.natural(numbers[i] - 1 - numbers[hint])
		}
		if i < r.given {
			w.Block(func() { w.Bound(passes[numbers[i]]) })
		}
	}
}

// propagator is unit propagation that can say why. Each clause is watched by its first two literals.
type propagator struct {
	clauses  []clausal.Clause
	units    []int32
	watchers [][]int32 // by slot
	holds    []bool    // by slot
	reasons  []int32   // by variable; -1 for an assumption
	involved []bool    // by variable
	trail    []clausal.Literal
}

func slot(l clausal.Literal) int { return 2*l.Variable() + flag(l < 0) }

// newPropagator reorders the literals of the clauses as it goes.
func newPropagator(variables int, clauses []clausal.Clause) *propagator {
	p := &propagator{
		clauses: clauses, watchers: make([][]int32, 2*variables+2), holds: make([]bool, 2*variables+2),
		reasons: make([]int32, variables+1), involved: make([]bool, variables+1),
	}
	for i, c := range clauses {
		if len(c) == 1 {
			p.units = append(p.units, int32(i))
		}
		for k := 0; k < 2 && len(c) > 1; k++ {
			p.watchers[slot(c[k])] = append(p.watchers[slot(c[k])], int32(i))
		}
	}
	return p
}

// force makes a literal hold, and reports whether its opposite does not.
func (p *propagator) force(l clausal.Literal, reason int32) bool {
	if !p.holds[slot(l)] && !p.holds[slot(-l)] {
		p.holds[slot(l)], p.reasons[l.Variable()] = true, reason
		p.trail = append(p.trail, l)
	}
	return p.holds[slot(l)]
}

// derive lists the earlier clauses by which a lemma follows, or returns nil. It forgets the later
// clauses, so the lemmas must come in falling order.
func (p *propagator) derive(lemma int32) (hints []int32) {
	for _, l := range p.clauses[lemma] {
		p.force(-l, -1)
	}
	conflict := p.conflict(lemma)
	if conflict >= 0 {
		hints = append(hints, conflict)
		p.involve(conflict)
	}
	for _, l := range slices.Backward(p.trail) {
		if reason := p.reasons[l.Variable()]; p.involved[l.Variable()] && reason >= 0 {
			hints = append(hints, reason)
			p.involve(reason)
		}
		p.holds[slot(l)], p.involved[l.Variable()] = false, false
	}
	p.trail = p.trail[:0]
	slices.Reverse(hints)
	return hints
}

func (p *propagator) involve(clause int32) {
	for _, l := range p.clauses[clause] {
		p.involved[l.Variable()] = true
	}
}

// conflict propagates by the clauses before some end, and returns one that fails, or -1.
func (p *propagator) conflict(end int32) int32 {
	for _, i := range p.units {
		if i < end && !p.force(p.clauses[i][0], i) {
			return i
		}
	}
	for next := 0; next < len(p.trail); next++ {
		if i := p.visit(-p.trail[next], end); i >= 0 {
			return i
		}
	}
	return -1
}

// visit goes through the clauses that watch a literal which has become false.
func (p *propagator) visit(failed clausal.Literal, end int32) (conflict int32) {
	conflict = -1
	kept := p.watchers[slot(failed)][:0]
	for _, i := range p.watchers[slot(failed)] {
		if i >= end {
			continue
		}
		c := p.clauses[i]
		if c[0] == failed {
			c[0], c[1] = c[1], c[0]
		}
		if conflict < 0 && !p.holds[slot(c[0])] {
			if k := slices.IndexFunc(c[2:], func(l clausal.Literal) bool { return !p.holds[slot(-l)] }); k >= 0 {
				c[1], c[2+k] = c[2+k], c[1]
				p.watchers[slot(c[1])] = append(p.watchers[slot(c[1])], i)
				continue
			}
			if !p.force(c[0], i) {
				conflict = i
			}
		}
		kept = append(kept, i)
	}
	p.watchers[slot(failed)] = kept
	return conflict
}
