package cases

import (
	"deepmip/vnnlib"
)

// side is one end of an input's range: twice the input's index, plus one for the upper end.
type side int32

func sideOf(input int, upper bool) side {
	if upper {
		return side(2*input + 1)
	}
	return side(2 * input)
}

func (s side) isUpper() bool { return s&1 == 1 }

// edge is the exact value of a side. The zero value is unbounded.
type edge struct {
	value       vnnlib.Number
	set, strict bool
	slack       float32 // how far a typed query's own arithmetic may move it
}

// bound is a constraint on one input.
type bound struct {
	side side
	edge
}

// box holds the range of every input exactly, and can take changes back.
type box struct {
	edges  []edge
	leader []int32      // for each input, the one that keeps its range; nil if no inputs are equal
	whole  map[int]bool // the inputs whose bounds are rounded inward
	trail  []bound      // earlier edges
	depth  int          // open marks
	region int          // the index of this box among the regions, or unknown

	types   *types // nil unless the query declares machine types
	crossed bool   // whether a range has been kept that only rounding fills
}

const unknown = -1

func newBox(inputs int) box { return box{edges: make([]edge, 2*inputs), region: unknown} }

// find returns where a side is kept.
func (x *box) find(s side) side {
	if x.leader == nil {
		return s
	}
	return side(2*x.leader[s/2]) | s&1
}

// excludes says whether e, as the edge of side s, rules out more than other does.
func (e *edge) excludes(other *edge, s side) bool {
	if !other.set {
		return true
	}
	order := e.value.Cmp(other.value)
	if order == 0 {
		return e.strict && !other.strict
	}
	return (order < 0) == s.isUpper()
}

// tighten applies a bound, and says whether it changed the range and whether any number is left in it.
func (x *box) tighten(b bound) (changed, possible bool) {
	s := x.find(b.side)
	if x.whole != nil && x.whole[int(s/2)] {
		b = b.inward()
	}
	if !b.excludes(&x.edges[s], s) {
		return false, true
	}
	if x.depth > 0 {
		x.trail = append(x.trail, bound{s, x.edges[s]})
	}
	x.edges[s], x.region = b.edge, unknown
	lower, upper := &x.edges[s&^1], &x.edges[s|1]
	if !lower.set || !upper.set {
		return true, true
	}
	return true, spansReals(lower, upper) || x.meetWhenRounded(int(s/2), lower, upper)
}

// spansReals says whether a real number lies between two edges that are set.
func spansReals(lower, upper *edge) bool {
	order := lower.value.Cmp(upper.value)
	return order < 0 || order == 0 && !lower.strict && !upper.strict
}

// mark starts changes that undo takes back.
func (x *box) mark() int {
	x.depth++
	return len(x.trail)
}

func (x *box) undo(mark int) {
	for i := len(x.trail) - 1; i >= mark; i-- {
		x.edges[x.trail[i].side], x.region = x.trail[i].edge, unknown
	}
	x.trail = x.trail[:mark]
	x.depth--
}

// enclose narrows the box to the bounds that g implies without being expanded: for a
// disjunction, the hull of its alternatives. It returns false if the box becomes empty.
func (b *builder) enclose(g goal) bool {
	switch {
	case g.isAnd():
		for part := range g.parts() {
			if !b.enclose(part) {
				return false
			}
		}
		return true
	case !g.isOr():
		limit, ok := b.asBound(g)
		if !ok {
			return true
		}
		_, possible := b.tighten(limit)
		return possible
	}
	var hull map[side]edge
	for alternative := range g.parts() {
		mark := b.mark()
		if b.enclose(alternative) {
			narrowed := map[side]edge{}
			for _, change := range b.trail[mark:] {
				s, e := change.side, b.edges[change.side]
				if old, shared := hull[s]; hull == nil || shared && old.excludes(&e, s) {
					narrowed[s] = e
				} else if shared {
					narrowed[s] = old
				}
			}
			hull = narrowed
		}
		b.undo(mark)
	}
	for s, e := range hull {
		if _, possible := b.tighten(bound{s, e}); !possible {
			return false
		}
	}
	return hull != nil
}

// noteSame records an equality if it says that two inputs are equal.
func (b *builder) noteSame(g goal) bool {
	left, right := g.expr.Sides()
	switch {
	case left.Op() == vnnlib.Input && right.Op() == vnnlib.Input:
		b.problem.Same = append(b.problem.Same, [2]int{left.Index(), right.Index()})
		return true
	case left.Op() <= vnnlib.Constant && right.Op() <= vnnlib.Constant, isCurved(g.expr):
		return false
	}
	row := b.atom(g.as(vnnlib.LessEq)).row
	if row == nil || !row.isDifference() {
		return false
	}
	b.problem.Same = append(b.problem.Same, [2]int{row.terms[0].index, row.terms[1].index})
	return true
}

// mergeSame gives each class of equal inputs one range, kept by its first member, and lists the
// class in Same as pairs of that member and another. It returns false if a range is empty.
func (b *builder) mergeSame() bool {
	if len(b.problem.Same) == 0 {
		return true
	}
	leader := make([]int32, len(b.edges)/2)
	for i := range leader {
		leader[i] = int32(i)
	}
	root := func(i int) int32 {
		for ; leader[i] != int32(i); i = int(leader[i]) {
			leader[i] = leader[leader[i]]
		}
		return int32(i)
	}
	for _, pair := range b.problem.Same {
		p, q := root(pair[0]), root(pair[1])
		leader[max(p, q)] = min(p, q)
	}
	b.leader, b.problem.Same = leader, nil
	possible := true
	for i := range leader {
		if leader[i] = root(i); int(leader[i]) == i {
			continue
		}
		b.problem.Same = append(b.problem.Same, [2]int{int(leader[i]), i})
		if b.whole[i] {
			b.whole[int(leader[i])] = true
		}
		for _, s := range []side{sideOf(i, false), sideOf(i, true)} {
			if possible && b.edges[s].set {
				_, possible = b.tighten(bound{s, b.edges[s]})
			}
		}
	}
	return possible
}
