package solver

import (
	"context"
	"slices"

	"deepmip/engine/internal/model/spec"
)

const (
	fewBoxes = 8 // up to which each is bounded by itself
	// negligible is the share of a range by which it may be widened to spare a group of boxes their own bounds.
	negligible = 1e-9
)

// union returns ranges that hold in all of some boxes. It bounds the hull of a group of boxes first, and
// halves the group only if that reaches beyond what single boxes have shown. So most boxes of a long list
// cost nothing, and when ctx ends each box that is left is covered by the bounds of its group.
func union(ctx context.Context, boxes []spec.Box, enclose func(spec.Box) []Interval) []Interval {
	u := &uniter{enclose: enclose}
	if len(boxes) <= fewBoxes {
		for _, box := range boxes {
			u.add(enclose(box))
		}
		return u.all
	}
	whole := enclose(hull(boxes))
	if ctx.Err() != nil {
		return whole
	}
	u.add(intersection(enclose(boxes[0]), whole))
	u.cover(ctx, boxes, whole)
	return u.all
}

type uniter struct {
	enclose func(spec.Box) []Interval
	all     []Interval
}

func (u *uniter) add(ranges []Interval) {
	if u.all == nil {
		u.all = slices.Clone(ranges)
	}
	for i, r := range ranges {
		u.all[i] = Interval{min(u.all[i].Lower, r.Lower), max(u.all[i].Upper, r.Upper)}
	}
}

// cover adds a group of boxes, in all of which some ranges are known to hold. The half that reaches
// further goes first, since what it adds may spare the other.
func (u *uniter) cover(ctx context.Context, boxes []spec.Box, known []Interval) {
	if len(boxes) == 1 || ctx.Err() != nil || u.excess(known) <= negligible {
		u.add(known)
		return
	}
	first, second := boxes[:len(boxes)/2], boxes[len(boxes)/2:]
	inFirst, inSecond := intersection(u.enclose(hull(first)), known), intersection(u.enclose(hull(second)), known)
	if u.excess(inSecond) > u.excess(inFirst) {
		first, second, inFirst, inSecond = second, first, inSecond, inFirst
	}
	u.cover(ctx, first, inFirst)
	u.cover(ctx, second, inSecond)
}

// excess is the most by which one of some ranges reaches beyond the union so far, as a share of the
// width that both have together.
func (u *uniter) excess(ranges []Interval) (most float64) {
	for i, r := range ranges {
		have := u.all[i]
		beyond := 0.0
		if r.Lower < have.Lower {
			beyond = have.Lower - r.Lower
		}
		if r.Upper > have.Upper {
			beyond += r.Upper - have.Upper
		}
		switch width := have.Upper - have.Lower; {
		case beyond == 0:
		case beyond+width == inf:
			most = max(most, 1)
		default:
			most = max(most, beyond/(beyond+width))
		}
	}
	return most
}

// intersection narrows the first ranges, in place, to the others.
func intersection(ranges, others []Interval) []Interval {
	for i, r := range others {
		ranges[i] = Interval{max(ranges[i].Lower, r.Lower), min(ranges[i].Upper, r.Upper)}
	}
	return ranges
}

func hull(boxes []spec.Box) spec.Box {
	hull := spec.Box{Lower: slices.Clone(boxes[0].Lower), Upper: slices.Clone(boxes[0].Upper)}
	for _, box := range boxes[1:] {
		for i := range hull.Lower {
			hull.Lower[i], hull.Upper[i] = min(hull.Lower[i], box.Lower[i]), max(hull.Upper[i], box.Upper[i])
		}
	}
	return hull
}
