package prepare

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/relational"
)

// closeShare is the most that an input may stray from another to count as close, as a share of its range.
const closeShare = 0.25

// Closeness is the inputs that every case holds close to another.
type Closeness struct {
	Pairs []relational.Close // with room for the rounding of the problem's numbers
	query *Query
	room  []float64 // of each pair
	rows  map[int32]bool
}

// span is what is known of the later of two inputs less the earlier.
type span struct{ lower, upper, room float64 }

// Close finds the close inputs of some regions.
func (q *Query) Close(regions []spec.Region) *Closeness {
	c := &Closeness{query: q}
	box := spec.Hull(regions)
	var common map[[2]int]span
	for n, each := range spec.Cases(regions) {
		spans := q.spans(q.Given[each.ID].Constraints, box)
		for key, s := range spans {
			if old, ok := common[key]; ok {
				spans[key] = span{min(s.lower, old.lower), max(s.upper, old.upper), max(s.room, old.room)}
			} else if n > 0 {
				delete(spans, key)
			}
		}
		if common = spans; len(common) == 0 {
			return c
		}
	}
	inSet := map[int]bool{}
	for _, i := range q.Sets.Inputs() {
		inSet[i] = true
	}
	rebased, isBase := map[int]bool{}, map[int]bool{}
	byInputs := func(a, b [2]int) int { return cmp.Or(a[0]-b[0], a[1]-b[1]) }
	for _, key := range slices.SortedFunc(maps.Keys(common), byInputs) {
		s, base, input := common[key], key[0], key[1]
		if inSet[input] {
			s, base, input = span{-s.upper, -s.lower, s.room}, input, base
		}
		narrow := s.lower <= s.upper && s.upper-s.lower <= closeShare*(box.Upper[input]-box.Lower[input])
		if narrow && !inSet[input] && !rebased[input] && !isBase[input] && !rebased[base] {
			rebased[input], isBase[base] = true, true
			c.Pairs = append(c.Pairs, relational.Close{Input: input, Base: base, Lower: s.lower - s.room, Upper: s.upper + s.room})
			c.room = append(c.room, s.room)
		}
	}
	c.findRows()
	return c
}

// spans reads the constraints on the difference of two inputs.
func (q *Query) spans(constraints []Constraint, box spec.Box) (spans map[[2]int]span) {
	for _, c := range constraints {
		if len(c.Terms) != 2 || c.Terms[0].Coef != -c.Terms[1].Coef || c.Terms[0].Coef == 0 {
			continue
		}
		earlier, later, coef := int(q.Value(c.Terms[0].Var)), int(q.Value(c.Terms[1].Var)), c.Terms[1].Coef
		if earlier > later {
			earlier, later, coef = later, earlier, -coef
		}
		if later >= q.Inputs || earlier == later {
			continue
		}
		key, limit := [2]int{earlier, later}, -c.Const/coef
		s, known := spans[key]
		if !known {
			s = span{lower: math.Inf(-1), upper: math.Inf(1)}
		}
		if coef > 0 {
			s.upper = min(s.upper, limit)
		} else {
			s.lower = max(s.lower, limit)
		}
		doubt := 4 * c.Err
		if q.Typed || q.typedBoxes {
			doubt += 2 * queryRoundings * q.coarsest().Unit()
		}
		size := max(-box.Lower[earlier], box.Upper[earlier]) + max(-box.Lower[later], box.Upper[later])
		s.room = max(s.room, doubt*size+(doubt+0x1p-50)*math.Abs(limit))
		if spans == nil {
			spans = map[[2]int]span{}
		}
		if c.Err < 0.25 {
			spans[key] = s
		}
	}
	return spans
}

// findRows notes the outputs that read a close input and its base, and nothing else.
func (c *Closeness) findRows() {
	pairs := map[[2]graph.Value]bool{}
	for _, p := range c.Pairs {
		pairs[[2]graph.Value{graph.Value(min(p.Input, p.Base)), graph.Value(max(p.Input, p.Base))}] = true
	}
	last := c.query.Layers[len(c.query.Layers)-1].(*graph.Affine)
	terms := make([][]graph.Entry, last.Len())
	for _, e := range last.Entries {
		terms[e.Row] = append(terms[e.Row], e)
	}
	c.rows = map[int32]bool{}
	for row, t := range terms {
		c.rows[int32(row)] = len(t) == 2 && t[0].W == -t[1].W && pairs[[2]graph.Value{t[0].Col, t[1].Col}]
	}
}

// Regions returns some regions on the inputs of a rebased graph. Their boxes now say what the atoms on
// close inputs did, so those are left out.
func (c *Closeness) Regions(g *relational.Rebased, regions []spec.Region) (rebased []spec.Region) {
	if len(c.Pairs) == 0 {
		return regions
	}
	for _, r := range regions {
		box := g.Box(r.Box)
		var cases []*spec.Case
		for _, old := range r.Cases {
			atoms := slices.DeleteFunc(slices.Clone(old.Goal), func(a spec.Atom) bool { return c.rows[a.Row] })
			if len(atoms) == 0 {
				atoms = old.Goal
			}
			cases = append(cases, &spec.Case{Goal: atoms, Box: box, ID: old.ID})
		}
		rebased = append(rebased, spec.Of(cases)...)
	}
	return rebased
}

// Restore turns a point of a rebased graph into one of a case's given box, whose close inputs stay
// close when they are rounded to their type.
func (c *Closeness) Restore(of *spec.Case, point []float64) []float64 {
	box := c.query.Given[of.ID].Box
	x := slices.Clone(point)
	for k, p := range c.Pairs {
		lo, hi := max(box.Lower[p.Base], box.Lower[p.Input]-point[p.Input]), min(box.Upper[p.Base], box.Upper[p.Input]-point[p.Input])
		if lo <= hi {
			x[p.Base] = min(max(x[p.Base], lo), hi)
		}
		format := c.query.Elements[p.Input].Format()
		inward := c.room[k] + 2*format.Spacing(math.Abs(x[p.Base])+max(-p.Lower, p.Upper))
		excess := p.Lower/2 + p.Upper/2
		if p.Lower+inward < p.Upper-inward {
			excess = min(max(point[p.Input], p.Lower+inward), p.Upper-inward)
		}
		x[p.Input] = min(max(x[p.Base]+excess, box.Lower[p.Input]), box.Upper[p.Input])
	}
	return x
}

// MayRepeat reports whether the graph may hold two copies of a network: there are two networks, or
// equal inputs, or two layers of the same activations that read no others. Steps do not count: they
// are how inputs become indices.
func (q *Query) MayRepeat() bool {
	if q.Several {
		return true
	}
	deep := make([]bool, q.Len())
	var shallow []*graph.Apply
	for i, layer := range q.Layers[:q.NetworkLayers] {
		after := false
		graph.Operands(layer, func(v graph.Value) { after = after || deep[v] })
		l, isApply := layer.(*graph.Apply)
		if isApply && !after {
			if !l.F.Stepwise() && slices.ContainsFunc(shallow, func(other *graph.Apply) bool { return other.F == l.F }) {
				return true
			}
			shallow = append(shallow, l)
		}
		for v := q.Start(i); (after || isApply) && v < q.Start(i+1); v++ {
			deep[v] = true
		}
	}
	return false
}
