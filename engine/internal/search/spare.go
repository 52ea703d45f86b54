package search

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/work"
)

// The outputs may carry an allowance for a runtime's rounding that covers the whole region. Rounding grows
// with the values, and margins are often thinnest where those are small. So each time that a search has
// doubled its work, its open boxes are grouped, and each group takes off what it does not need.

// Spare returns how much of the allowance of each output is not needed in a box. It may return nil.
type Spare func(goal.Box) []float64

const (
	firstRelief = 20 * work.Millisecond
	reliefShare = 1.0 / 32 // of the work so far
)

func (s *Inputs[T]) relieve(ctx context.Context) {
	if s.Spare == nil || s.Tighten != nil || s.worked < max(firstRelief, 2*s.relieved) || ctx.Err() != nil || slices.Contains(s.Whole, true) {
		return
	}
	s.relieved = s.worked
	boxes := s.unclosed()
	if len(boxes) == 0 {
		return
	}
	start := s.Crew.Meter.Total()
	s.relieveGroup(boxes)
	groups := s.worked.Scaled(reliefShare) / max(s.Crew.Meter.Total()-start, 1)
	for _, group := range grouped(boxes, int(groups)) {
		s.relieveGroup(group)
	}
	for _, x := range s.stuck {
		s.tree.stack = append(s.tree.stack, node[*box]{bound: x.bound, lanes: 1, piece: x})
	}
	s.stuck = nil
}

func (s *Inputs[T]) relieveGroup(boxes []*box) {
	hull := s.inputsOf(boxes[0])
	for _, x := range boxes[1:] {
		b := s.inputsOf(x)
		for i := range hull.Lower {
			hull.Lower[i], hull.Upper[i] = min(hull.Lower[i], b.Lower[i]), max(hull.Upper[i], b.Upper[i])
		}
	}
	spare := s.Spare(hull)
	for i := 0; i < len(boxes) && spare != nil; i++ {
		most := slices.Clone(spare)
		for k, had := range boxes[i].spare {
			most[k] = max(most[k], had)
		}
		boxes[i].spare = most
	}
}

// grouped divides some boxes into up to n groups of neighbours, or none if n is below 2. It halves them along each axis in turn.
func grouped(boxes []*box, n int) (groups [][]*box) {
	groups = [][]*box{boxes}
	for depth := 0; 2*len(groups) <= min(n, len(boxes)); depth++ {
		middle := func(x *box) float64 {
			if len(x.lo) == 0 {
				return 0
			}
			d := depth % len(x.lo)
			return x.lo[d]/2 + x.hi[d]/2
		}
		var halves [][]*box
		for _, group := range groups {
			slices.SortStableFunc(group, func(x, y *box) int { return cmp.Compare(middle(x), middle(y)) })
			halves = append(halves, group[:len(group)/2], group[len(group)/2:])
		}
		groups = halves
	}
	if len(groups) == 1 {
		return nil
	}
	return groups
}

// spared returns a case with offsets that take off what a box can spare.
func (w *boxWork[T]) spared(c *goal.Case, x *box) *goal.Case {
	if x.spare == nil {
		return c
	}
	lowered := *c
	lowered.Goal = slices.Clone(c.Goal)
	for i, a := range c.Goal {
		if spare := w.spareAt(x, a); spare > 0 {
			lowered.Goal[i].Offset = math.Nextafter(a.Offset-spare, math.Inf(1))
		}
	}
	return &lowered
}

// sparedOf is how much of the allowance in a lane's latest bound of a goal has been taken off.
func (w *boxWork[T]) sparedOf(g goal.Goal, lane int) (spared float64) {
	for i := 0; i < len(g) && w.boxes[lane].spare != nil; i++ {
		spared += float64(w.b.Mix[lane][i]) * w.spareAt(w.boxes[lane], g[i])
	}
	return spared
}

func (w *boxWork[T]) spareAt(x *box, a goal.Atom) float64 {
	p := w.Crew.Plan
	return math.Abs(a.Sign) * x.spare[a.Row-p.Layers[p.Top()].Start]
}
