package prepare

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
)

// Query is a prepared problem: a graph whose last layer holds its outputs, and goals on those.
type Query struct {
	*Joined
	Regions []spec.Region
	Given   []Given // by the ID of a case
	Typed   bool    // as in Problem
	Peeled  bool    // whether a comparison has moved to before a function
	// Sets are the problem's, with room for its own rounding if it is typed. GivenBalls have none.
	Sets       spec.Sets
	GivenBalls []spec.Ball
	// Orders lists the moved comparisons of two results, in a query that AsRun has made.
	Orders    []noise.Order
	InputName func(input int) string // may be nil

	typedBoxes bool // whether the ends of the boxes are read in the input types
}

// Given is a case as the problem states it, before any search narrows its box.
type Given struct {
	spec.Box
	Stated      spec.Box // before the sets narrow it too
	Place       Place    // is set only by New
	Constraints []Constraint
	Strict      []bool // of each atom of its goal
	Sources     []int  // the constraint behind each atom, or nil if not all have one
	Impossible  bool   // whether a constraint fails by itself, on any machine too; the goal is then -1
}

// Place is where a case stands in the problem. Several cases of a query may stem from one of the problem.
type Place struct{ Region, Case int }

// At lists the IDs of the cases that stem from one of the problem.
func (q *Query) At(place Place) (ids []int) {
	for id, c := range q.Given {
		if c.Place == place {
			ids = append(ids, id)
		}
	}
	return ids
}

// New joins a problem's networks and turns its cases into goals. Empty regions are left out.
func New(p Problem) (*Query, error) {
	j, err := Join(p)
	if err != nil {
		return nil, err
	}
	w := &writer{Query: &Query{Joined: j, Typed: p.Typed}, rows: map[string]int32{}, ranked: ranks(j.Graph)}
	w.InputName = p.InputName
	if p.MayRestate && !p.KeepsCases {
		w.signsLeft = mostSigned
	}
	if err := w.confine(p.Sets); err != nil {
		return nil, err
	}
	for i, r := range p.Regions {
		first, split := len(w.Given), w.splitSigns(j.limited(j.untied(r)))
		if err := w.region(split); err != nil {
			return nil, fmt.Errorf("region %d: %w", i, err)
		}
		for k := range w.Given[first:] {
			if w.Given[first+k].Place = (Place{i, k}); split.origins != nil {
				w.Given[first+k].Place.Case = split.origins[k]
			}
		}
	}
	j.Outputs = j.Add(&w.layer)
	return w.Query, nil
}

// writer turns constraints into atoms, each the sum of an offset and one output of a last layer.
// Constraints that differ only in their constant share that output.
type writer struct {
	*Query
	layer     graph.Affine
	rows      map[string]int32 // of that layer, by their terms
	ranked    map[graph.Value]rank
	literal   bool         // no comparison may move
	format    graph.Format // of the problem's own arithmetic
	computes  bool         // whether some atom needs more of that arithmetic than a comparison
	signsLeft int          // see mostSigned
	run       *runWriter   // nil unless a moved comparison must hold for a runtime
}

func (w *writer) region(r Region) error {
	stated, inhabited, err := w.Box(r.Box)
	if err != nil {
		return err
	}
	var moved []Constraint
	if w.Typed {
		stated, moved, inhabited = w.reachRounded(stated)
	}
	if !inhabited {
		return nil
	}
	box, inhabited := w.bounded(stated)
	if !inhabited {
		return nil
	}
	cases, wrongSign := make([]*spec.Case, len(r.Cases)), w.signTest(box)
	for i, constraints := range r.Cases {
		constraints = append(slices.Clip(constraints), moved...)
		atoms, strict, sources, err := w.conjunction(constraints)
		if err != nil {
			return err
		}
		impossible := w.impossible(constraints, w.format) || wrongSign(constraints)
		if impossible {
			atoms = spec.Goal{w.atom(never)}
			strict, sources = []bool{false}, nil
		}
		if impossible && w.Typed { // these goals are for the reals, but a machine reads the numbers in its types
			impossible = w.impossible(constraints, w.coarsest())
		}
		cases[i] = &spec.Case{Goal: atoms, Box: box, ID: len(w.Given)}
		w.Given = append(w.Given, Given{Box: box, Stated: stated, Constraints: constraints, Strict: strict, Sources: sources, Impossible: impossible})
	}
	w.Regions = append(w.Regions, spec.Of(cases)...)
	return nil
}

// conjunction returns the atoms of a case. Of those on one row it keeps the hardest to meet.
func (w *writer) conjunction(constraints []Constraint) (atoms spec.Goal, strict []bool, sources []int, err error) {
	if len(constraints) == 0 {
		constraints = []Constraint{{Linear: Linear{Const: -1}}}
	}
	replaced := false
	placeOf := map[int32]int{} // of each row among the atoms
	for source, c := range constraints {
		if err := w.check(c.Linear); err != nil {
			return nil, nil, nil, err
		}
		if c.Objective != nil && c.Level == nil && len(atoms) > 0 { // it has no threshold yet, and so asks nothing
			continue
		}
		if !w.literal && w.passesLimit(c) {
			c, replaced = never, true
			w.Peeled = true
		}
		if !w.literal && c.divisor.sign != 0 {
			for _, atom := range w.multipliedOut(c) {
				atoms, strict = append(atoms, atom), append(strict, c.divisor.certain && c.Strict)
			}
			replaced = true
			continue
		}
		atom, isStrict := w.atom(c), c.Strict
		switch i, seen := placeOf[atom.Row]; {
		case !seen:
			placeOf[atom.Row] = len(atoms)
			atoms = append(atoms, atom)
			strict = append(strict, isStrict)
			sources = append(sources, source)
		case atom.Offset < atoms[i].Offset, atom.Offset == atoms[i].Offset && isStrict:
			atoms[i] = atom
			strict[i] = isStrict
			sources[i] = source
		}
	}
	if replaced {
		sources = nil
	}
	return atoms, strict, sources, nil
}

// atom returns an atom that is at least 0 wherever c is at most 0, and above 0 wherever c is below.
func (w *writer) atom(c Constraint) spec.Atom {
	w.computes = w.computes || w.format != graph.Exact && !isComparison(c.Linear)
	l := inTypes(c.Linear, w.format)
	terms, offset := w.negated(l), -l.Const
	if l.Err > 0 {
		offset += (2*l.Err + 0x1p-51) * math.Abs(offset)
		w.layer.WeightErr = max(w.layer.WeightErr, l.Err)
	} else if c.Level == nil { // a threshold that has moved to before a function would rise at another rate
		for !w.literal && w.peel(terms, &offset) {
			w.Peeled = true
		}
	}
	return spec.Atom{Row: w.row(terms, c.Level != nil), Sign: 1, Offset: offset, Level: c.Level}
}

// row is the row of the last layer that adds up some terms. An atom that rises shares none with one that does
// not, since neither stays the harder to meet.
func (w *writer) row(terms []graph.Entry, rises bool) int32 {
	key := make([]byte, 0, 12*len(terms)+1)
	if rises {
		key = append(key, 0)
	}
	for _, t := range terms {
		key = appendTerm(key, int32(t.Col), t.W)
	}
	if row, ok := w.rows[string(key)]; ok {
		return row
	}
	row := int32(w.layer.Len())
	w.rows[string(key)] = row
	w.layer.Bias = append(w.layer.Bias, 0)
	for _, t := range terms {
		w.layer.Entries = append(w.layer.Entries, graph.Entry{Row: row, Col: t.Col, W: t.W})
	}
	return row
}

func appendTerm(key []byte, index int32, coef float64) []byte {
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(key, uint32(index)), math.Float64bits(coef))
}

// negated lists the terms of -l in order, without the pairs that cancel exactly.
func (w *writer) negated(l Linear) (terms []graph.Entry) {
	for _, t := range l.Terms {
		terms = append(terms, graph.Entry{Col: w.Value(t.Var), W: -t.Coef})
	}
	slices.SortFunc(terms, func(a, b graph.Entry) int { return cmp.Compare(a.Col, b.Col) })
	kept := terms[:0]
	for _, t := range terms {
		last := len(kept) - 1
		cancels := last >= 0 && l.Err == 0 && kept[last].Col == t.Col && kept[last].W == -t.W
		if cancels {
			kept = kept[:last]
		} else if t.W != 0 {
			kept = append(kept, t)
		}
	}
	return kept
}
