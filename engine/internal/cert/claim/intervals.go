package claim

import (
	"slices"

	"deepmip/engine/internal/model/graph"
)

// Intervals returns the ranges of a graph's values over a box, by the intervals of arguments.go, which round only
// where they must. It works out a layer when it is first needed, and the graph may grow meanwhile.
func Intervals(g *graph.Graph, box Box) Ranges {
	e, done := &enclosure{Graph: g}, map[int]bool{-1: true}
	var enclose func(k int)
	enclose = func(k int) {
		if !done[k] {
			for _, source := range g.Sources(g.Layers[k]) {
				enclose(source)
			}
			e.enclose(k, graph.Rounding{})
			done[k] = true
		}
	}
	return func(v int) (lo, hi float64) {
		if v < g.Inputs {
			return box.Lower[v], box.Upper[v]
		}
		for i := len(e.ranges); i < g.Inputs; i++ {
			e.ranges = append(e.ranges, interval{box.Lower[i], box.Upper[i]})
		}
		e.grow()
		enclose(g.LayerOf(graph.Value(v)))
		return e.ranges[v].lo, e.ranges[v].hi
	}
}

// FirstPossible returns the first of some cases that those intervals do not refute in the reals. They refute one that asks
// for more than a function can give, as that a softmax exceed 1, where any allowance for rounding would be too much.
func (c *Claim) FirstPossible(cases []int) (id int, found bool) {
	if len(cases) == 0 {
		return 0, false
	}
	var box Box
	box.Lower, box.Upper = c.Hull(cases)
	ranges := Intervals(c.Graph, box)
	if k := c.Conditions(cases, false); k != nil && k.Doubt(c.Graph, ranges) != "" {
		return cases[0], true
	}
	fails := func(l Linear) bool {
		factor := point(1).plus(interval{-l.Err, l.Err})
		sum := point(l.Const).times(factor)
		for _, t := range l.Terms {
			lo, hi := ranges(int(c.valueOf(t.Var)))
			sum = sum.plus(point(t.Coef).times(factor).times(interval{lo, hi}))
		}
		return sum.lo > 0 || sum.lo == 0 && l.Strict
	}
	for _, id := range cases {
		if slices.ContainsFunc(c.Cases[id].Constraints, fails) {
			continue
		}
		if len(cases) == 1 {
			return id, true
		}
		if _, possible := c.FirstPossible([]int{id}); possible { // its own box may be smaller
			return id, true
		}
	}
	return 0, false
}
