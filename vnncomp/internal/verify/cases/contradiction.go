package cases

import (
	"maps"
	"math/big"
	"slices"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/polyhedron"
	"deepmip/vnnlib"
)

// Constraints may contradict each other whatever the networks compute, as Y_0 > Y_1 and Y_1 > Y_0 do. Bounds cannot
// refute that case, since they treat > as >=, and Y_0 = Y_1 then meets it. So each case is first checked exactly, with
// its variables taken as unrelated numbers.

// refutingSteps is what a query may spend on that: about 50 ms.
const refutingSteps = 1 << 17

// fact is a formula that is assumed, with the terms of its constraint if it is an inequality.
type fact struct {
	goal
	terms    []engine.Term
	ofInputs bool  // whether it speaks of inputs alone
	exact    *form // if it is not that of the goal
}

// refuted is a constraint that nothing meets. A case gets it and stays, as the networks must still be defined
// in its box. It names an output, since it does not say that there are no inputs.
var refuted = engine.Constraint{Linear: engine.Linear{Terms: []engine.Term{{Var: engine.Output(0)}}, Const: 1}}

// contradictory reports whether it can show that the facts do not hold together.
func (b *builder) contradictory() bool {
	if len(b.facts) < 2 || b.refuting <= 0 {
		return false
	}
	return b.lacksExtreme(true) || b.lacksExtreme(false) || b.infeasible(b.opposed())
}

// lacksExtreme looks for some variables of which each is less than another of them, or else greater. That sees
// through disjunctions, as in "each output is below some other", whose cases are too many to list.
func (b *builder) lacksExtreme(greatest bool) bool {
	rivals := map[variable][][]variable{} // a variable is beaten by one in each list
	for _, f := range b.facts {
		b.refuting--
		if v, list := rivalsIn(f.goal, greatest); list != nil && f.exact == nil {
			rivals[v] = append(rivals[v], list)
		}
	}
	mayWin := func(v variable) bool { return rivals[v] == nil }
	for before := 0; len(rivals) != before; {
		if before, b.refuting = len(rivals), b.refuting-len(rivals); b.refuting <= 0 {
			return false
		}
		var winners []variable
		for v, lists := range rivals {
			if !slices.ContainsFunc(lists, func(list []variable) bool { return !slices.ContainsFunc(list, mayWin) }) {
				winners = append(winners, v)
			}
		}
		for _, v := range winners {
			delete(rivals, v)
		}
	}
	return len(rivals) > 0
}

// rivalsIn reads a formula that says that one variable is less than some of a list, or else greater.
func rivalsIn(g goal, greatest bool) (v variable, rivals []variable) {
	if g.op == vnnlib.Or {
		for part := range g.parts() {
			w, more := rivalsIn(part, greatest)
			if more == nil || rivals != nil && w != v {
				return v, nil
			}
			v, rivals = w, append(rivals, more...)
		}
		return v, rivals
	}
	if !g.isStrict() {
		return v, nil
	}
	loser, winner, _ := plainSides(g)
	if max(loser.Op(), winner.Op()) > vnnlib.Output {
		return v, nil
	}
	if !greatest {
		loser, winner = winner, loser
	}
	return variable{loser.Op(), loser.Index()}, []variable{{winner.Op(), winner.Index()}}
}

// opposed returns the inequalities that may take part in a contradiction: each of their variables has the other
// sign in another of them. For most cases there are none.
func (b *builder) opposed() []fact {
	type signed struct {
		engine.Var
		positive bool
	}
	facts := slices.DeleteFunc(slices.Clone(b.facts), func(f fact) bool { return len(f.terms) == 0 || len(f.terms) == 1 && f.ofInputs })
	for before := 0; len(facts) != before && b.refuting > 0; {
		seen := map[signed]bool{}
		for _, f := range facts {
			b.refuting -= len(f.terms)
			for _, t := range f.terms {
				seen[signed{t.Var, t.Coef > 0}] = true
			}
		}
		before, facts = len(facts), slices.DeleteFunc(facts, func(f fact) bool {
			return slices.ContainsFunc(f.terms, func(t engine.Term) bool { return !seen[signed{t.Var, t.Coef < 0}] })
		})
	}
	return facts
}

// infeasible maximises the room that all strict inequalities have at once.
func (b *builder) infeasible(facts []fact) bool {
	const most = 64
	if len(facts) > most || b.cases > 0 && !slices.ContainsFunc(facts, func(f fact) bool { return !f.ofInputs }) {
		facts = slices.DeleteFunc(facts, func(f fact) bool { return f.ofInputs }) // a polytope of inputs is not worth a program in every case
	}
	if len(facts) == 0 || len(facts) > most {
		return false
	}
	room := single(variable{kind: vnnlib.Less})
	var forms []*form
	for _, f := range facts {
		if exact := b.formOf(f); exact != nil && f.isStrict() {
			forms = append(forms, total([]*form{exact, room}))
		} else if exact != nil {
			forms = append(forms, exact)
		}
	}
	p, columns := polyhedronOf(forms, &b.refuting)
	if p == nil {
		return true
	}
	column := slices.Index(columns, room.terms[0].variable)
	if column < 0 {
		return false
	}
	greatest := p.Extreme(column, 1)
	return greatest != nil && greatest.Sign() <= 0
}

// formOf returns the form that a fact holds to at most 0, or nil. A machine's arithmetic is not exact, so in a
// typed query only a comparison of two leaves counts, and a number there is known only to equal itself.
func (b *builder) formOf(f fact) *form {
	switch {
	case b.types == nil && f.exact != nil:
		return f.exact
	case b.types == nil:
		return b.atom(f.goal).exact
	case f.exact != nil:
		return nil
	}
	lesser, greater, plain := plainSides(f.goal)
	if !plain {
		return nil
	}
	leaf := func(e vnnlib.Expr) *form {
		if e.Op() != vnnlib.Constant {
			return single(variable{e.Op(), e.Index()})
		}
		key := e.Number().Rat().String()
		if b.numbers[key] == 0 {
			b.numbers[key] = len(b.numbers) + 1
		}
		return single(variable{vnnlib.Constant, b.numbers[key]})
	}
	return difference(leaf(lesser), leaf(greater))
}

// polyhedronOf is the points at which some forms are at most 0, or nil if there is none. It also lists its coordinates.
func polyhedronOf(forms []*form, budget *int) (*polyhedron.Polyhedron, []variable) {
	place := map[variable]int{}
	for _, f := range forms {
		for _, t := range f.terms {
			place[t.variable] = 0
		}
	}
	columns := slices.SortedFunc(maps.Keys(place), variable.compare)
	if *budget -= len(forms) * len(columns); *budget <= 0 {
		return polyhedron.New(nil, 0, budget), nil
	}
	for k, v := range columns {
		place[v] = k + 1
	}
	rows := make([]polyhedron.Row, len(forms))
	for i, f := range forms {
		rows[i] = slices.Repeat([]*big.Rat{new(big.Rat)}, len(columns)+1)
		rows[i][0] = f.constant
		for _, t := range f.terms {
			rows[i][place[t.variable]] = t.coef
		}
	}
	return polyhedron.New(rows, len(columns), budget), columns
}
