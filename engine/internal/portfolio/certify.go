package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/presolve/simplify"
)

// Only a subject that has an origin is recorded, and only in the boxes that the task gives. So whatever
// else refutes a case leaves it without a proof, and the run without a certificate.

const noRuleForFloors = "there is no rule yet for inputs that count only through their floor"

// checkable is simplified, while a certificate is being recorded.
func (r *run) checkable(ctx context.Context, g *graph.Graph, box spec.Box) subject {
	s := r.subjectOf(simplify.Checkable(ctx, g, box.Lower, box.Upper), box)
	if r.renumbered {
		r.lack("there is no rule yet for the rounding of a step function's argument")
	} else if g == r.task.Graph {
		s.origin = &record.Subject{Mode: check.Real, Task: r.task, Graph: g}
	}
	return s
}

// simplifiedMachine is simplified for the machine graph of a task, which is the run's or its literal form.
func (r *run) simplifiedMachine(ctx context.Context, task *prepare.Task, m *graph.Graph, box spec.Box) subject {
	s := r.simplified(ctx, m, box)
	if r.Certifying {
		s.origin = &record.Subject{Mode: check.Machine, Task: task, Graph: m}
		if r.task.Typed && task != r.task {
			s.origin.Mode = check.Typed
		}
	}
	return s
}

// unrecorded returns the same run without its certificate.
func (r *run) unrecorded() *run {
	other := *r
	other.Certifying, other.book = false, nil
	return &other
}

// lack notes why a case that is refuted from here on may have no proof.
func (r *run) lack(reason string) {
	if r.Certifying {
		r.book.Lack(reason)
	}
}

// layoutFor starts the record of a plan for some regions. It returns nil if there is to be none.
func layoutFor[T cpu.Float](r *run, s subject, p *plan.Plan[T], rowOf []int32, regions []spec.Region) *record.Layout {
	if s.origin == nil {
		return nil
	}
	for _, region := range regions {
		given := r.task.Given[region.Cases[0].ID]
		if !slices.Equal(region.Lower, given.Lower) || !slices.Equal(region.Upper, given.Upper) {
			return nil
		}
	}
	if slices.ContainsFunc(p.Inputs, func(i int) bool { return s.whole != nil && s.whole[i] }) {
		r.lack(noRuleForFloors)
		return nil
	}
	factors := func(visit func(row, a, b int32)) {
		for _, slice := range p.Full {
			for _, e := range slice.Products {
				visit(e.Row, e.A, e.B)
			}
		}
	}
	return r.book.NewLayout(*s.origin, record.Plan{Graph: s.graph, RowOf: rowOf, Rows: p.Rows(), Single: cpu.Single[T](), Factors: factors})
}

// recorded enters in the certificate what a search on inputs has refuted. It returns the other cases
// with their whole boxes, since the proof of a case cannot be handed on half done.
func (s *onInputs[T]) recorded() (left []spec.Region) {
	s.search.Record()
	open := s.search.OpenCases()
	for _, c := range s.all {
		switch last := len(left) - 1; {
		case !open[c.ID]:
		case last >= 0 && slices.Equal(left[last].Lower, c.Lower) && slices.Equal(left[last].Upper, c.Upper):
			left[last].Cases = append(left[last].Cases, c)
		default:
			left = append(left, spec.Of([]*spec.Case{c})...)
		}
	}
	return left
}
