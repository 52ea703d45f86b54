package crown

import (
	"cmp"
	"context"
	"slices"

	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/model/spec"
)

// The cases of a box often share their atoms. So each atom gets one plane, with DeepPoly's slopes, and the planes
// are then combined for each case without another pass.

// boundAtoms gives each atom a plane, and clips each case's box by the planes of its atoms.
func (w *boxWorker[T]) boundAtoms(ctx context.Context) {
	for i := 0; ctx.Err() == nil; i++ {
		w.b.clearGoals()
		busy := false
		for lane := range w.boxes {
			if i < len(w.atoms[lane].list) {
				w.b.setGoal(lane, w.atoms[lane].list[i:i+1])
				busy = true
			}
		}
		if !busy {
			break
		}
		w.narrowView()
		w.b.deepPoly()
		for lane := range w.boxes {
			if i < len(w.atoms[lane].list) {
				w.planes[lane] = append(w.planes[lane], w.plane(lane))
			}
		}
	}
	var planes []plane
	for lane := 0; lane < len(w.boxes) && ctx.Err() == nil; lane++ {
		if len(w.atoms[lane].list) == 0 {
			continue
		}
		kept := w.open[lane][:0]
		for _, c := range w.open[lane] {
			planes = planes[:0]
			for _, a := range c.Goal {
				planes = append(planes, w.planes[lane][w.atoms[lane].add(a)].raised(a.Constant()))
			}
			if w.meets(ctx, &c, planes) {
				kept = append(kept, c)
			}
		}
		w.open[lane] = kept
	}
}

// meets clips a case's box, and reports whether the planes can all be at least 0 in it. A linear program finds
// the weighted sum of the planes that is lowest.
func (w *boxWorker[T]) meets(ctx context.Context, c *openCase, planes []plane) bool {
	for i, p := range planes {
		c.upper = min(c.upper, p.clip(c.lo, c.hi))
		if w.recordPlanes(c, i, unitWeight); c.upper < 0 {
			return false
		}
	}
	if len(planes) < 2 {
		return true
	}
	n := len(c.lo)
	a, b := w.floats(len(planes)*n), w.floats(len(planes))
	for i, p := range planes {
		copy(a[i*n:], p.slopes)
		b[i] = p.intercept()
	}
	_, mix, _, ok := lp.Deepest(ctx, a, b, c.lo, c.hi)
	if !ok {
		return true
	}
	c.mix, c.upper = mix, min(c.upper, mixture(planes, mix, w.floats(n)).clip(c.lo, c.hi))
	w.recordPlanes(c, 0, mix)
	return c.upper >= 0
}

// binding returns a case with only the atoms that are worth bounding in a lane's box, and their places if it leaves any out.
//
// A case may have tens of thousands of atoms, of which few matter in any one box. Refuting some of them refutes
// the case, so a box bounds only those that are nearest to failing. As the boxes shrink, those come to include the
// least atom at every point.
func (w *boxWorker[T]) binding(c *spec.Case, lane int) (*spec.Case, []int) {
	most := w.tuning.BindingAtoms
	if len(c.Goal) <= 4*most {
		return c, nil
	}
	middle := func(i int) float64 {
		at := int(c.Goal[i].Row)*Lanes + lane
		return float64(w.b.lo[at])/2 + float64(w.b.hi[at])/2 + c.Goal[i].Constant()
	}
	order := func(i, j int) int { return cmp.Compare(middle(i), middle(j)) }
	least, cutoff := make([]int, 0, 4*most), -1
	for i := range c.Goal {
		if len(least) == cap(least) {
			slices.SortFunc(least, order)
			least, cutoff = least[:most], least[most-1]
		}
		if cutoff < 0 || order(i, cutoff) < 0 {
			least = append(least, i)
		}
	}
	slices.SortFunc(least, order)
	bounded := &spec.Case{Goal: make(Goal, most), Box: c.Box, ID: c.ID}
	for k, i := range least[:most] {
		bounded.Goal[k] = c.Goal[i]
	}
	return bounded, least[:most]
}

// atomSet lists distinct atoms without their offsets.
type atomSet struct {
	list   []Atom
	places map[Atom]int // of all but the first few
}

// scanned is how many atoms are quicker to go through than to hash.
const scanned = 32

func (s *atomSet) reset() {
	s.list = s.list[:0]
	clear(s.places)
}

// add returns the place of an atom, which it adds if it is new.
func (s *atomSet) add(a Atom) int {
	a.Offset, a.Level = 0, nil
	if i := slices.Index(s.list[:min(len(s.list), scanned)], a); i >= 0 {
		return i
	}
	if len(s.list) >= scanned {
		if i, known := s.places[a]; known {
			return i
		}
		if s.places == nil {
			s.places = map[Atom]int{}
		}
		s.places[a] = len(s.list)
	}
	s.list = append(s.list, a)
	return len(s.list) - 1
}
