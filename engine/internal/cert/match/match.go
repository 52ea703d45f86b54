// Package match checks that the graphs and cases which a certificate states are those of a model and a query.
// docs/certificate-format.md calls that the first half of a check. Package check does the second: that the proof
// holds for what is stated.
//
// A stated graph is the one that the solver worked on, so it may be simplified, and its values may be numbered in
// any way. It has only to enclose the model. Read joint.go for how that is shown, rows.go and definitions.go for the
// rules, and this file for the cases.
package match

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
)

// Statement is what a certificate says that it proves.
type Statement struct {
	Regions []claim.Box
	// RegionOf has the region of each case. The stated cases have numbers of their own.
	RegionOf []int
	Parts    []Part
}

// Part is a graph, and the cases that one block of the proof refutes on it.
type Part struct {
	Mode  claim.Mode
	Graph *graph.Graph
	Cases []int    // in ascending order
	Atoms [][]Atom // of each of those
}

// Atom is one of a graph's outputs, by its place among them, plus an offset. It is at least 0 where its case is met.
type Atom struct {
	Output int
	Offset float64
	Strict bool // whether it is even above 0
	// OfInputs is as in claim.Atom. A certificate does not state it.
	OfInputs bool
}

// Matched is a part that has been made to cover some cases of the query. Its errors, offsets and boxes may have grown, it
// has lost the cases that cover nothing, and its mode is Real unless its graph encloses every execution.
type Matched struct {
	Part
	// Claim has the boxes of the stated cases, by their numbers, and the query's sets.
	Claim      *claim.Claim
	Conditions *claim.Conditions // as the part's graph shows them; nil if there are none
	// Covered lists the query's cases that a refutation of the part's cases refutes.
	Covered []int
	// Model is the graph that the part's encloses. Its first Sums outputs are those of the query's constraints.
	Model *graph.Graph
	Sums  int
}

// Covering is the parts of a statement, matched with a claim.
type Covering struct {
	Parts []*Matched
	// OnlyReal says that something is shown only for the reals, whatever the parts say of themselves. Either a graph does
	// not enclose every execution, or some cases are in no part, and exact intervals refute them.
	OnlyReal bool
	// Loosened says that an error has grown by more than rounding explains, so that a valid proof may now fail.
	Loosened bool
}

// Cover shows that the parts of a statement cover every case of a claim that has as many inputs.
func Cover(ctx context.Context, c *claim.Claim, s *Statement) (cover Covering, err error) {
	if c.Err != nil {
		return cover, c.Err
	}
	m := newMatcher(c, s)
	for _, p := range s.Parts {
		matched, err := m.match(ctx, p)
		if err != nil {
			return cover, err
		}
		cover.Parts = append(cover.Parts, matched)
		cover.OnlyReal = cover.OnlyReal || len(matched.Covered) > 0 && matched.Mode != p.Mode
	}
	var left []int
	for id, covered := range m.covered {
		if !covered {
			left = append(left, id)
		}
	}
	cover.OnlyReal = (cover.OnlyReal || len(left) > 0) && (c.Typed || c.Rounds())
	cover.Loosened = m.loosened
	switch id, open := c.FirstPossible(left); {
	case open && m.foreign:
		return cover, errors.New("it was made for another model")
	case open && m.home[id] >= 0:
		return cover, fmt.Errorf("it was made for another query or another model: none of its cases covers case %d", id)
	case open:
		return cover, fmt.Errorf("it was made for another query: none of its boxes holds that of case %d", id)
	}
	return cover, nil
}

// matcher matches the parts of one statement in turn.
type matcher struct {
	claim *claim.Claim
	*Statement
	home              []int  // for each case of the query, a stated region that holds its box, or -1
	covered           []bool // likewise
	loosened, foreign bool   // as in joint
}

func newMatcher(c *claim.Claim, s *Statement) *matcher {
	m := &matcher{claim: c, Statement: s, home: make([]int, len(c.Cases)), covered: make([]bool, len(c.Cases))}
	for id, own := range c.Cases {
		holds := func(region claim.Box) bool { return m.nearlyHolds(region, own) }
		sameBox := id > 0 && sameSlice(own.Lower, c.Cases[id-1].Lower)
		switch inOrder := id < len(s.RegionOf); {
		case sameBox && (!inOrder || s.RegionOf[id] == m.home[id-1] || m.home[id-1] < 0):
			m.home[id] = m.home[id-1]
		case inOrder && holds(s.Regions[s.RegionOf[id]]):
			m.home[id] = s.RegionOf[id]
		default:
			m.home[id] = slices.IndexFunc(s.Regions, holds)
		}
	}
	return m
}

func sameSlice(a, b []float64) bool { return len(a) > 0 && &a[0] == &b[0] }

// atMost reports whether a is not much above b. Two readers may round a number of the query differently.
func atMost(a, b float64) bool { return a <= b || a-b <= 0x1p-20*min(math.Abs(a), math.Abs(b))+1e-300 }

func (m *matcher) nearlyHolds(region claim.Box, c claim.Case) bool {
	for i, lo := range c.Lower {
		if int(m.claim.Values[i]) == i && !(atMost(region.Lower[i], lo) && atMost(c.Upper[i], region.Upper[i])) {
			return false
		}
	}
	return true
}

// match shows which of the query's cases a part covers.
func (m *matcher) match(ctx context.Context, p Part) (*Matched, error) {
	placesIn := map[int][]int{} // of the part's cases, by their region
	for place, id := range p.Cases {
		placesIn[m.RegionOf[id]] = append(placesIn[m.RegionOf[id]], place)
	}
	var ids []int
	for id, region := range m.home {
		if !m.covered[id] && placesIn[region] != nil {
			ids = append(ids, id)
		}
	}
	if len(ids) == 0 {
		return &Matched{}, nil
	}
	matched, err := m.inMode(ctx, p, ids, placesIn)
	if p.Mode != claim.Real && matched == nil {
		p.Mode = claim.Real
		matched, err = m.inMode(ctx, p, ids, placesIn)
	}
	if err != nil {
		return nil, err
	}
	for _, id := range matched.Covered {
		m.covered[id] = true
	}
	return matched, nil
}

// inMode returns nil if the part is for machines, and its graph does not enclose them.
func (m *matcher) inMode(ctx context.Context, p Part, ids []int, placesIn map[int][]int) (*Matched, error) {
	var sums claim.Sums
	candidates := make([][]candidate, len(ids))
	for i, id := range ids {
		candidates[i] = m.candidates(id, p.Mode, &sums)
	}
	conditions := m.claim.Conditions(ids, p.Mode == claim.Typed)
	model, err := m.claim.InMode(p.Mode, &sums, conditions)
	if err != nil {
		return nil, err
	}
	var box claim.Box
	box.Lower, box.Upper = m.claim.Hull(ids)
	allowed := onMachines
	if p.Mode == claim.Real {
		allowed = inReals
	}
	j, err := join(ctx, model, p.Graph, box, allowed)
	if err != nil || j.hopeless {
		return nil, err
	}
	c := &coverage{joint: j, claim: m.claim, part: p, sums: model.Outputs, atoms: make([][]Atom, len(p.Cases)), fits: map[pairing]bool{}}
	matched := &Matched{Model: model, Sums: len(model.Outputs) - len(conditions.Values())}
	boxes := make([]claim.Case, len(m.RegionOf))
	for i, id := range ids {
		places := placesIn[m.home[id]]
		place, found := slices.BinarySearch(p.Cases, id)
		if c.choosy = !found && p.Graph != m.Parts[len(m.Parts)-1].Graph; found && m.RegionOf[id] == m.home[id] && c.covers(place, candidates[i]) {
			places = []int{place}
		} else if k := slices.IndexFunc(places, func(place int) bool { return c.covers(place, candidates[i]) }); k >= 0 {
			places = places[k:]
		} else {
			continue
		}
		boxes[p.Cases[places[0]]].Include(m.claim.Cases[id])
		matched.Covered = append(matched.Covered, id)
	}
	if err := ctx.Err(); err != nil || c.immodest && p.Mode != claim.Real {
		return nil, err
	}
	m.loosened, m.foreign = m.loosened || j.loosened, m.foreign || j.foreign
	matched.Part, matched.Claim = Part{Mode: p.Mode, Graph: j.widened}, m.claim.WithCases(boxes)
	for place, atoms := range c.atoms {
		if atoms != nil {
			matched.Cases, matched.Atoms = append(matched.Cases, p.Cases[place]), append(matched.Atoms, atoms)
		}
	}
	matched.Conditions = conditions.Through(model, j.meaning, box, p.Mode == claim.Real)
	return matched, nil
}
