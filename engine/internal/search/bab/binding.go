package bab

import (
	"cmp"
	"slices"

	"deepmip/engine/internal/model/spec"
)

// A case may have tens of thousands of atoms, of which few matter in any one box. Refuting some of
// them refutes the case, so a box bounds only those that are nearest to failing. As the boxes shrink,
// those come to include the least atom at every point.

const mostBinding = 64

// binding returns a case with only the atoms that are worth bounding in a lane's box.
func (w *boxWork[T]) binding(c *spec.Case, lane int) *spec.Case {
	if len(c.Goal) <= 4*mostBinding || w.boxes[lane].note != nil { // a certificate numbers the atoms of the whole case
		return c
	}
	middle := func(a spec.Atom) float64 {
		at := int(a.Row)*lanes + lane
		return float64(w.b.Lo[at])/2 + float64(w.b.Hi[at])/2 + a.Offset
	}
	order := func(a, b spec.Atom) int { return cmp.Compare(middle(a), middle(b)) }
	least := make(spec.Goal, 0, 4*mostBinding)
	cutoff := spec.Atom{}
	for _, a := range c.Goal {
		if len(least) == cap(least) {
			slices.SortFunc(least, order)
			least, cutoff = least[:mostBinding], least[mostBinding-1]
		}
		if cutoff == (spec.Atom{}) || order(a, cutoff) < 0 {
			least = append(least, a)
		}
	}
	slices.SortFunc(least, order)
	return &spec.Case{Goal: least[:mostBinding], Box: c.Box, ID: c.ID}
}

// atomSet lists distinct atoms without their offsets.
type atomSet struct {
	list   []spec.Atom
	places map[spec.Atom]int // of all but the first few
}

// scanned is how many atoms are quicker to go through than to hash.
const scanned = 32

func (s *atomSet) reset() {
	s.list = s.list[:0]
	clear(s.places)
}

// add returns the place of an atom, which it adds if it is new.
func (s *atomSet) add(a spec.Atom) int {
	a.Offset = 0
	if i := slices.Index(s.list[:min(len(s.list), scanned)], a); i >= 0 {
		return i
	}
	if len(s.list) >= scanned {
		if i, known := s.places[a]; known {
			return i
		}
		if s.places == nil {
			s.places = map[spec.Atom]int{}
		}
		s.places[a] = len(s.list)
	}
	s.list = append(s.list, a)
	return len(s.list) - 1
}
