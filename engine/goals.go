package engine

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/graph"
)

// goals turns constraints into atoms, each the sum of an offset and one output of a last layer.
// Constraints that differ only in their constant share that output.
type goals struct {
	*joined
	layer   graph.Affine
	first   int32 // the Row of that layer's first output
	rows    map[string]int32
	ranked  map[graph.Value]rank
	cases   []Case         // by ID
	boxes   []*attack.Case // each case as given, before any search narrows its box
	strict  [][]bool       // of each atom of each case
	regions [][]*attack.Case
}

// rank places a value in one of the graph's rankings.
type rank struct {
	ranking int
	in      graph.Value
}

func newGoals(j *joined, regions []Region) (*goals, error) {
	g := &goals{joined: j, rows: map[string]int32{}, ranked: map[graph.Value]rank{}}
	for i, r := range j.Rankings {
		for k, out := range r.Out {
			g.ranked[out] = rank{i, r.In[k]}
		}
	}
	for i, r := range regions {
		lower, upper, ok, err := j.box(r)
		var cases []*attack.Case
		for k := 0; ok && err == nil && k < len(r.Cases); k++ {
			c := &attack.Case{Lower: lower, Upper: upper, ID: len(g.cases)}
			cases, err = append(cases, c), g.add(c, r.Cases[k])
		}
		if err != nil {
			return nil, fmt.Errorf("region %d: %w", i, err)
		}
		if len(cases) > 0 {
			g.regions = append(g.regions, cases)
		}
	}
	j.Outputs = j.Add(&g.layer)
	return g, nil
}

func (g *goals) add(c *attack.Case, constraints Case) error {
	g.cases, g.boxes = append(g.cases, constraints), append(g.boxes, c)
	if len(constraints) == 0 {
		constraints = Case{{Linear: Linear{Const: -1}}}
	}
	var strict []bool
	for _, constraint := range constraints {
		if err := g.check(constraint.Linear); err != nil {
			return err
		}
		atom, isStrict := g.atom(constraint)
		switch i := slices.IndexFunc(c.Goal, func(a backsub.Atom) bool { return a.Row == atom.Row }); {
		case i < 0:
			c.Goal, strict = append(c.Goal, atom), append(strict, isStrict)
		case atom.Offset < c.Goal[i].Offset || atom.Offset == c.Goal[i].Offset && isStrict:
			c.Goal[i], strict[i] = atom, isStrict
		}
	}
	g.strict = append(g.strict, strict)
	return nil
}

// atom returns an atom that is at least 0, or above 0, wherever the constraint holds.
func (g *goals) atom(c Constraint) (atom backsub.Atom, strict bool) {
	terms, offset := g.negated(c.Linear), -c.Const
	if c.Err > 0 {
		offset += (2*c.Err + 0x1p-51) * math.Abs(offset)
		g.layer.WeightErr = max(g.layer.WeightErr, c.Err)
	} else {
		for g.peel(terms, &offset) {
		}
	}
	key := make([]byte, 0, 12*len(terms))
	for _, t := range terms {
		key = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(key, uint32(t.Col)), math.Float64bits(t.W))
	}
	row, ok := g.rows[string(key)]
	if !ok {
		row = int32(g.layer.Len())
		g.rows[string(key)], g.layer.Bias = row, append(g.layer.Bias, 0)
		for _, t := range terms {
			g.layer.Entries = append(g.layer.Entries, graph.Entry{Row: row, Col: t.Col, W: t.W})
		}
	}
	return backsub.Atom{Row: row, Sign: 1, Offset: offset}, c.Strict
}

// negated lists the terms of -l in order, without the pairs that cancel exactly.
func (g *goals) negated(l Linear) (terms []graph.Entry) {
	for _, t := range l.Terms {
		terms = append(terms, graph.Entry{Col: g.value(t.Var), W: -t.Coef})
	}
	slices.SortFunc(terms, func(a, b graph.Entry) int { return cmp.Compare(a.Col, b.Col) })
	kept := terms[:0]
	for _, t := range terms {
		if last := len(kept) - 1; last >= 0 && l.Err == 0 && kept[last].Col == t.Col && kept[last].W == -t.W {
			kept = kept[:last]
		} else if t.W != 0 {
			kept = append(kept, t)
		}
	}
	return kept
}

// peel moves a comparison of two values, or of one with a constant, to before a final softmax or
// increasing function. It reports whether it did.
func (g *goals) peel(terms []graph.Entry, offset *float64) bool {
	switch {
	case len(terms) == 2 && terms[0].W == -terms[1].W && *offset == 0:
		a, aRanked := g.ranked[terms[0].Col]
		b, bRanked := g.ranked[terms[1].Col]
		if aRanked && bRanked && a.ranking == b.ranking && max(a.in, b.in) < min(terms[0].Col, terms[1].Col) {
			terms[0].Col, terms[1].Col = a.in, b.in
			return true
		}
		f, x := g.increasing(terms[0].Col)
		h, y := g.increasing(terms[1].Col)
		if f != nil && h != nil && f.F == h.F {
			terms[0].Col, terms[1].Col = x, y
			return true
		}
	case len(terms) == 1 && math.Abs(terms[0].W) == 1:
		if f, x := g.increasing(terms[0].Col); f != nil {
			if moved, ok := threshold(f, terms[0].W, *offset); ok {
				terms[0].Col, *offset = x, moved
				return true
			}
		}
	}
	return false
}

// increasing returns the layer and the argument of a value that a strictly increasing function computes.
func (g *goals) increasing(v graph.Value) (*graph.Apply, graph.Value) {
	if k := g.LayerOf(v); k >= 0 {
		if l, ok := g.Layers[k].(*graph.Apply); ok && l.F.Increasing() {
			return l, l.In[v-g.Start(k)]
		}
	}
	return nil, 0
}

// threshold finds by bisection a moved offset such that sign·f(x) + offset >= 0 only where
// sign·x + moved > 0.
func threshold(f *graph.Apply, sign, offset float64) (moved float64, ok bool) {
	fails := func(t float64) bool {
		lo, hi := f.F.Range(sign*t, sign*t)
		return max(sign*lo, sign*hi)+offset < 0
	}
	bad, good := -64.0, 64.0
	if !fails(bad) || fails(good) {
		return 0, false
	}
	for range 56 {
		if t := (bad + good) / 2; fails(t) {
			bad = t
		} else {
			good = t
		}
	}
	return -bad, true
}
