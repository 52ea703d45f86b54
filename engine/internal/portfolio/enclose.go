package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Interval is a closed range of real numbers.
type Interval struct{ Lower, Upper float64 }

var everything = Interval{-inf, inf}

// Enclose bounds the outputs of g, and then the arguments of some of its activations, over one or
// more boxes. When ctx ends it returns the bounds reached so far, which are valid.
func Enclose(ctx context.Context, g *graph.Graph, activations []graph.Value, boxes []spec.Box, s Settings) []Interval {
	p, rowOf, err := plan.Compile[float64](ctx, g)
	if err != nil {
		return slices.Repeat([]Interval{everything}, len(g.Outputs)+len(activations))
	}
	rows := slices.Clone(p.Full[p.Top()].Rows)
	for _, v := range activations {
		rows = append(rows, rowOf[v])
	}
	c := newCascade(ctx, &run{Settings: s, reporter: newReporter(s)}, subject{graph: g}, p)
	return union(ctx, boxes, func(box spec.Box) []Interval { return c.enclose(ctx, box, rows) })
}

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

// enclose bounds some rows over one box. A negative row is a neuron that no output depends on.
func (c *cascade[T]) enclose(ctx context.Context, box spec.Box, rows []int32) []Interval {
	t := c.tightener(box)
	t.All = true
	for row := range t.Bounds.Keep {
		t.Bounds.Keep[row] = true
	}
	stages := c.stages(t)
	if c.Method == Auto {
		stages = append(stages, stage{stageDeep, t.Branching(c.Budget, nil)})
	}
	for _, stage := range stages {
		c.report(stage.name, 0, inf)
		t.Coupled = stage.name == stagePRIMA
		t.Sweep(ctx, stage.bound, nil)
	}
	ranges := slices.Repeat([]Interval{everything}, len(rows))
	for i, row := range rows {
		if row >= 0 {
			ranges[i] = Interval{float64(t.Bounds.Lo[row]), float64(t.Bounds.Hi[row])}
		}
	}
	return ranges
}
