package tighten

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// noRule is why a bound that has no proof gives no certificate.
const noRule = "the MIPs of MiniMIP and DeepMIP have no rule"

// recordLemmas records the bounds that are about to narrow layer k. A ReLU that is found dead needs no lower one.
func (t *Tightener[T]) recordLemmas(ctx context.Context, k int, goals []crown.Goal, bounds []Bound) {
	ranges := t.Bounds.Proof
	if ranges == nil {
		return
	}
	var useful []int
	for i, g := range goals {
		a := g[0]
		dead := t.Space.Plan.Layers[k].Kind == plan.ReLU && a.Sign < 0 && i > 0 && goals[i-1][0].Row == a.Row && bounds[i-1].Upper < 0
		if bounds[i].Upper-a.Offset < t.Bounds.Upper(a) && !dead {
			useful = append(useful, i)
		}
	}
	if slices.ContainsFunc(useful, func(i int) bool { return bounds[i].Proof == nil }) {
		ranges.Invalidate(noRule)
		return
	}
	steps, complete := make([][]byte, len(useful)), make([]bool, len(useful))
	work.Of(ctx).Each(work.Of(ctx).Cores(), len(useful), func(_, n int) {
		b := bounds[useful[n]]
		steps[n], complete[n] = b.Proof.Lemma(ranges.Layout, b.Upper)
	})
	for n, i := range useful {
		ranges.Narrow(record.Side{Row: goals[i][0].Row, Sign: goals[i][0].Sign}, steps[n])
		if !complete[n] {
			ranges.Invalidate("a range was narrowed by an inference that has no rule")
		}
	}
}

// RecordRefuted records the cases that the goals just bounded refute. Each goal is all or one of its case's atoms.
func (t *Tightener[T]) RecordRefuted(goals []crown.Goal, bounds []Bound, caseOf func(i int) *spec.Case) {
	ranges := t.Bounds.Proof
	if ranges == nil {
		return
	}
	for i, b := range bounds {
		c := caseOf(i)
		t.Bounds.RecordOutOfRange(c)
		switch {
		case !(b.Upper < 0):
		case b.Proof == nil:
			ranges.Lack(noRule)
		default:
			b.Proof.Refute(ranges, c.ID, slices.Index(c.Goal, goals[i][0]))
		}
	}
}
