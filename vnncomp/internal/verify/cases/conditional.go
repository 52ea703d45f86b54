package cases

import (
	"fmt"
	"math/big"
	"slices"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// The parser turns ite terms into a disjunction only while there are few of them. More are left, as in a count of the
// outputs above a threshold. Each of those becomes the sum of its two branches, each multiplied by a step function that
// is 1 where that branch is taken.

// conditional linearises an Ite.
func (b *builder) conditional(args []vnnlib.Expr) (*form, error) {
	taken, err := b.indicator(newGoal(args[0], false))
	if err != nil {
		return nil, err
	}
	parts, err := b.lineariseAll(args[1:])
	for k, weight := range []*form{taken, difference(number(1), taken)} {
		if err == nil {
			parts[k], err = b.multiply([]*form{weight, parts[k]})
		}
	}
	if err != nil {
		return nil, err
	}
	return total(parts), nil
}

// indicator is 1 where a formula holds, and 0 elsewhere.
func (b *builder) indicator(g goal) (*form, error) {
	if g.isAnd() || g.isOr() {
		var parts []*form
		for part := range g.parts() {
			f, err := b.indicator(part)
			if err != nil {
				return nil, err
			}
			parts = append(parts, f)
		}
		if g.isOr() {
			return b.extreme(engine.Max, parts)
		}
		return b.extreme(engine.Min, parts)
	}
	if !g.isStrict() {
		fails, err := b.indicator(g.as(opposite[g.op]))
		if err != nil {
			return nil, err
		}
		return difference(number(1), fails), nil
	}
	lesser, greater, _ := plainSides(g)
	excess, err := b.sum([]vnnlib.Expr{greater, lesser}, vnnlib.Sub)
	switch {
	case err != nil:
		return nil, err
	case len(excess.terms) == 0:
		return number(int64(max(excess.constant.Sign(), 0))), nil
	}
	step, _, err := b.unary(engine.Step, excess)
	return step, err
}

// unary applies an operation to a form times a positive number, which it returns too.
func (b *builder) unary(op engine.Op, f *form) (result *form, by *big.Rat, err error) {
	f, by = f.scaleToFloats(true)
	arg, err := f.linear(true)
	return b.define(fmt.Sprint(op, "(", f.key()), engine.Derivation{Op: op, Args: []engine.Linear{arg}}), by, err
}

// extreme is the Min or the Max of some forms.
func (b *builder) extreme(op engine.Op, parts []*form) (*form, error) {
	if !slices.ContainsFunc(parts, func(f *form) bool { return len(f.terms) > 0 }) {
		slices.SortFunc(parts, func(f, g *form) int { return f.constant.Cmp(g.constant) })
		if op == engine.Max {
			slices.Reverse(parts)
		}
		return parts[0], nil
	}
	key, derivation := fmt.Sprint(op), engine.Derivation{Op: op}
	for _, f := range parts {
		arg, err := f.linear(true)
		if err != nil {
			return nil, err
		}
		key, derivation.Args = key+"("+f.key(), append(derivation.Args, arg)
	}
	return b.define(key, derivation), nil
}
