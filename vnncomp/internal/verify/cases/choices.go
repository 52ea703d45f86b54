package cases

import (
	"fmt"
	"maps"
	"math"
	"math/big"
	"slices"

	"deepmip/engine"
)

// A one-hot or an integer feature is written as a disjunction of bounds. If there are few such features, each
// combination of their values becomes a box. Otherwise they become engine.Choice values, which the search splits only
// as far as it must.

const (
	fewCombinations = 256  // up to which features are multiplied out
	mostOptions     = 1024 // of a choice; each costs time in every bound
)

// choose turns the features among some disjunctions into choices, and returns the other disjunctions.
func (b *builder) choose(ors []goal) (rest []goal, possible bool) {
	if len(ors) < 2 {
		return ors, true
	}
	isFeature := func(g goal) bool { return g.arity() <= mostOptions && b.isFeature(g) }
	features := slices.DeleteFunc(slices.Clone(ors), func(g goal) bool { return !isFeature(g) })
	combinations := 1
	for _, g := range features {
		combinations = min(combinations*g.arity(), math.MaxInt32)
	}
	if len(features) < 2 || combinations <= fewCombinations {
		return ors, true
	}
	chosen := map[goal]bool{}
	known := map[string]bool{} // two copies of a network may state a shared feature twice
	for _, g := range features {
		choice, finite := b.choiceOf(g)
		key := fmt.Sprint(choice)
		if !finite || !known[key] && !b.reserve(choice.Inputs) {
			continue
		}
		if !b.enclose(g) {
			return nil, false
		}
		if !known[key] && len(choice.Inputs) > 0 {
			b.problem.Choices = append(b.problem.Choices, choice)
		}
		chosen[g], known[key] = true, true
	}
	b.joinBits()
	return slices.DeleteFunc(ors, func(g goal) bool { return chosen[g] }), b.propagate()
}

// isFeature reports whether each alternative of a disjunction is a closed box.
func (b *builder) isFeature(g goal) bool {
	for alternative := range g.parts() {
		if !b.eachBound(alternative, func(bound) {}) {
			return false
		}
	}
	return true
}

// eachBound visits the bounds of a conjunction, and reports whether it has nothing else.
func (b *builder) eachBound(g goal, visit func(bound)) bool {
	if g.isAnd() {
		for part := range g.parts() {
			if !b.eachBound(part, visit) {
				return false
			}
		}
		return true
	}
	if g.isOr() || g.isStrict() || isCurved(g.expr) {
		return false
	}
	limit, ok := b.asBound(g)
	if ok {
		visit(limit)
	}
	return ok
}

// choiceOf lists a feature's alternatives within the box, and reports whether all their ends are finite and in order.
func (b *builder) choiceOf(g goal) (choice engine.Choice, finite bool) {
	inputs := map[int]bool{}
	for alternative := range g.parts() {
		b.eachBound(alternative, func(limit bound) { inputs[b.representative(int(limit.side/2))] = true })
	}
	choice.Inputs = slices.Sorted(maps.Keys(inputs))
	finite = true
	for alternative := range g.parts() {
		mark := b.mark()
		if b.enclose(alternative) {
			var option engine.Option
			for _, i := range choice.Inputs {
				lo, hi := b.outer(sideOf(i, false)), b.outer(sideOf(i, true))
				finite = finite && !math.IsInf(lo, 0) && !math.IsInf(hi, 0) && lo <= hi
				option.Lower, option.Upper = append(option.Lower, lo), append(option.Upper, hi)
			}
			choice.Options = append(choice.Options, option)
		}
		b.undo(mark)
	}
	return choice, finite
}

// joinBits makes one choice of inputs that are each 0 or 1, and whose sum is at most 1. Other
// constraints on just those inputs then only strike options out.
func (b *builder) joinBits() {
	bit := map[int]bool{}
	for _, c := range b.problem.Choices {
		bit[c.Inputs[0]] = isBit(c)
	}
	for _, row := range slices.Clone(b.rows) {
		var inputs []int
		for _, t := range row.terms {
			i := b.representative(t.index)
			if bit[i] && !slices.Contains(inputs, i) && t.coef.Sign() > 0 && new(big.Rat).Add(t.coef, row.constant).Sign() == 0 {
				inputs = append(inputs, i)
			}
		}
		if len(inputs) < len(row.terms) || len(inputs) >= mostOptions {
			continue
		}
		for _, i := range inputs {
			bit[i] = false
		}
		b.problem.Choices = slices.DeleteFunc(b.problem.Choices, func(c engine.Choice) bool { return slices.Contains(inputs, c.Inputs[0]) })
		b.problem.Choices = append(b.problem.Choices, b.oneHot(inputs))
	}
}

func isBit(c engine.Choice) bool {
	is := func(value float64) bool {
		return slices.ContainsFunc(c.Options, func(o engine.Option) bool { return o.Lower[0] == value && o.Upper[0] == value })
	}
	return len(c.Inputs) == 1 && len(c.Options) == 2 && is(0) && is(1)
}

// oneHot is the choice of at most one 1 among some inputs, less what the rows on them alone rule out.
func (b *builder) oneHot(inputs []int) engine.Choice {
	outside := func(t term) bool { return !slices.Contains(inputs, b.representative(t.index)) }
	rows := slices.DeleteFunc(slices.Clone(b.rows), func(row *form) bool { return slices.ContainsFunc(row.terms, outside) })
	choice := engine.Choice{Inputs: inputs}
	for hot := -1; hot < len(inputs); hot++ {
		fails := func(row *form) bool {
			sum := new(big.Rat).Set(row.constant)
			for _, t := range row.terms {
				if hot >= 0 && b.representative(t.index) == inputs[hot] {
					sum.Add(sum, t.coef)
				}
			}
			return sum.Sign() > 0
		}
		if slices.ContainsFunc(rows, fails) {
			continue
		}
		point := make([]float64, len(inputs))
		if hot >= 0 {
			point[hot] = 1
		}
		choice.Options = append(choice.Options, engine.Option{Lower: point, Upper: point})
	}
	b.forget(rows)
	return choice
}
