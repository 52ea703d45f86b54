package claim

import (
	"fmt"
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Refuting the cases is not enough. A NaN meets no constraint, so a network that is undefined would
// pass for one that is safe. And a graph with premises stands for its model only where they hold.

// Conditions are what must hold at every input of a region, whether or not it meets a case:
// that each output of the networks is defined, and that each premise holds.
type Conditions struct {
	outputs  []graph.Value
	premises []graph.Premise
	// arguments are known to stay in their function's domain, though they may reach its very end.
	arguments []Argument
	known     func() map[use]Argument // indexes them, once they have their final numbers

	// These are set if the ranges that are to show the conditions are those of another graph: see Through.
	model   *graph.Graph
	meaning graph.Numbering
	box     Box
	inReals bool
	// unaided returns the model's ranges without any proof, and the value of the other graph that equals each of its own.
	unaided func() (Ranges, map[graph.Value]int)
}

// use is a value as the argument of a function.
type use struct {
	f     relax.Func
	value graph.Value
}

// Argument is a range that holds a function's argument in real arithmetic, and lies in its domain.
type Argument struct {
	F            relax.Func
	Value        graph.Value
	Lower, Upper float64
	OnMachines   bool // whether the range holds in every execution too
}

// Defined reports whether f has a real value at every number from lo to hi. Unlike f.Range, it forgives nothing.
func Defined(f relax.Func, lo, hi float64) bool {
	whole := f.Param == math.Trunc(f.Param)
	switch k := f.Kind; {
	case k == relax.Log, k == relax.Pow && !whole && f.Param < 0:
		return lo > 0
	case k == relax.Sqrt, k == relax.Pow && !whole:
		return lo >= 0
	case k == relax.Reciprocal, k == relax.Pow && f.Param < 0:
		return lo > 0 || hi < 0
	case k == relax.Asin, k == relax.Acos:
		return lo >= -1 && hi <= 1
	case k == relax.Atanh:
		return lo > -1 && hi < 1
	case k == relax.Acosh:
		return lo >= 1
	}
	return true
}

// partial reports whether a layer applies a function that is undefined somewhere.
func partial(layer graph.Layer) bool {
	l, ok := layer.(*graph.Apply)
	return ok && !Defined(l.F, -inf, inf)
}

// Conditional reports whether the problem has any conditions.
func (p *Problem) Conditional() bool {
	divides := func(d Derivation) bool { return d.Function != nil && !Defined(*d.Function, -inf, inf) }
	return slices.ContainsFunc(p.Derived, divides) || slices.ContainsFunc(p.Models, func(m *graph.Model) bool {
		return len(m.Graph().Premises) > 0 || slices.ContainsFunc(m.Graph().Layers, partial)
	})
}

// Conditions returns those of some cases, or nil if there are none. A typed query's boxes may round.
func (c *Claim) Conditions(cases []int, typed bool) *Conditions {
	if !c.Conditional() {
		return nil
	}
	k := &Conditions{premises: slices.Clone(c.Graph.Premises)}
	k.outputs = slices.Clone(c.Values[len(c.formats) : len(c.Values)-len(c.Derived)])
	for i, d := range c.Derived {
		if d.Function != nil || d.Derivative {
			k.outputs = append(k.outputs, c.Values[len(c.Values)-len(c.Derived)+i])
		}
	}
	k.arguments = c.arguments(cases, c.Slips(typed))
	k.known = sync.OnceValue(func() map[use]Argument {
		index := map[use]Argument{}
		for _, a := range k.arguments {
			index[use{a.F, a.Value}] = a
		}
		return index
	})
	return k
}

// Argument returns a range in the domain of f that holds a value, if one is known without any proof.
func (k *Conditions) Argument(f relax.Func, v graph.Value) (Argument, bool) {
	if k == nil {
		return Argument{}, false
	}
	if k.model != nil {
		v = k.meaning[v]
	}
	a, ok := k.known()[use{f, v}]
	return a, ok
}

// Through returns the conditions of a model in a box, for a proof that works on another graph. meaning has the value of
// the model that each of that graph's values equals, or else a number beyond the model's.
func (k *Conditions) Through(model *graph.Graph, meaning graph.Numbering, box Box, inReals bool) *Conditions {
	if k == nil {
		return nil
	}
	other := *k
	other.model, other.meaning, other.box, other.inReals = model, meaning, box, inReals
	other.unaided = sync.OnceValues(func() (Ranges, map[graph.Value]int) {
		equals := map[graph.Value]int{}
		for v, meaning := range meaning {
			equals[meaning] = v
		}
		return other.modelRanges(func(int) (lo, hi float64) { return -inf, inf }), equals
	})
	return &other
}

// PlainlyShown reports whether the ranges of a graph's values show the conditions. It takes far less time than Doubt, since
// it carries no range on through the model.
func (k *Conditions) PlainlyShown(g *graph.Graph, ranges Ranges) bool {
	if k.model == nil {
		return k.Doubt(g, ranges) == ""
	}
	unaided, equals := k.unaided()
	plain := *k
	plain.model = nil
	return plain.Doubt(k.model, func(v int) (lo, hi float64) {
		lo, hi = unaided(v)
		if other, ok := equals[graph.Value(v)]; ok {
			least, most := ranges(other)
			return max(lo, least), min(hi, most)
		}
		return lo, hi
	}) == ""
}

// OfModel undoes Through.
func (k *Conditions) OfModel() *Conditions { return k.Through(nil, nil, Box{}, false) }

// modelRanges turns the ranges of the other graph into those of the model. Intervals fill in what that graph lacks.
func (k *Conditions) modelRanges(other Ranges) Ranges {
	given := slices.Repeat([]interval{anything}, k.model.Len())
	narrow := func(v graph.Value, lo, hi float64) { given[v] = interval{max(given[v].lo, lo), min(given[v].hi, hi)} }
	for v, meaning := range k.meaning {
		if lo, hi := other(v); int(meaning) < len(given) {
			narrow(meaning, lo, hi)
		}
	}
	for _, a := range k.arguments {
		if a.OnMachines || k.inReals {
			narrow(a.Value, a.Lower, a.Upper)
		}
	}
	lower, upper, arguments := make([]float64, k.model.Inputs), make([]float64, k.model.Inputs), graph.Arguments{}
	for i := range lower {
		lower[i], upper[i] = max(given[i].lo, k.box.Lower[i]), min(given[i].hi, k.box.Upper[i])
	}
	for v := range graph.Value(len(given)) {
		if l, z := Applied(k.model, v); l != nil {
			arguments[v] = [2]float64{given[z].lo, given[z].hi}
		}
	}
	least, most := graph.IntervalsGiven(k.model, lower, upper, arguments)
	return func(v int) (lo, hi float64) { return max(least[v], given[v].lo), min(most[v], given[v].hi) }
}

// Values points to each value that the conditions name, so that they can follow a graph that is numbered anew.
func (k *Conditions) Values() (values []*graph.Value) {
	if k == nil {
		return nil
	}
	for i := range k.outputs {
		values = append(values, &k.outputs[i])
	}
	for i := range k.premises {
		values = append(values, &k.premises[i].Value)
	}
	for i := range k.arguments {
		values = append(values, &k.arguments[i].Value)
	}
	return values
}

// Doubt returns a condition that the ranges of a graph's values do not show, in words that fit after
// "that". It returns "" if they show them all.
func (k *Conditions) Doubt(g *graph.Graph, ranges Ranges) string {
	if k.model != nil {
		g, ranges = k.model, k.modelRanges(ranges)
	}
	causes := undefined(g, ranges)
	watched := slices.Clone(k.outputs)
	for _, p := range k.premises {
		if lo, hi := ranges(int(p.Value)); !(p.Lower <= lo && hi <= p.Upper) {
			return p.Claim
		}
		watched = append(watched, p.Value)
	}
	for _, v := range watched {
		if causes != nil && causes[v] != nil {
			return fmt.Sprintf("the network is defined: %v may get an argument outside its domain", causes[v].F)
		}
	}
	return ""
}

// undefined gives, for each value that may be undefined, a layer that makes it so. It is nil if there is
// no such value. A NaN spreads even through a weight of 0, but not from a branch that is not selected.
func undefined(g *graph.Graph, ranges Ranges) (causes []*graph.Apply) {
	spread := func(to, from graph.Value) {
		if causes != nil && causes[from] != nil {
			causes[to] = causes[from]
		}
	}
	for k, layer := range g.Layers {
		if causes == nil && !partial(layer) {
			continue
		}
		start := g.Start(k)
		switch l := layer.(type) {
		case *graph.Affine:
			l.Each(func(e graph.Entry) { spread(start+graph.Value(e.Row), e.Col) })
		case *graph.Apply:
			for i, argument := range l.In {
				if lo, hi := ranges(int(argument)); !Defined(l.F, lo, hi) {
					if causes == nil {
						causes = make([]*graph.Apply, g.Len())
					}
					causes[start+graph.Value(i)] = l
				}
				spread(start+graph.Value(i), argument)
			}
		case *graph.Product:
			for i, a := range l.A {
				spread(start+graph.Value(i), a)
				if _, hi := ranges(int(a)); !l.Selects || hi >= 0.5 { // a selector is 0 or 1
					spread(start+graph.Value(i), l.B[i])
				}
			}
		}
	}
	return causes
}

// OfInputs reports whether an expression reads no output, even through a derived variable. Such a
// constraint is a part of the region: the conditions need not hold where it fails.
func (c *Claim) OfInputs(l Linear) bool {
	return !slices.ContainsFunc(l.Terms, func(t Term) bool { return c.readsOutput[t.Var] })
}
