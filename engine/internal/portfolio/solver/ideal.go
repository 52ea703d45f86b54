package solver

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/deepmip"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// With one hidden layer no round can tighten anything. If it has too many unstable ReLUs to split, the
// search on neurons tries their ideal encoding, and again with more steps for as long as that is ahead.

const (
	firstIdealSteps = 100
	mostIdealSteps  = 6400
	idealPatience   = 0.25 // the search that comes first, in units of the cost
)

// idealDue reports whether the search has run for long enough to try the encoding.
func (s *neuronSearch[T]) idealDue() bool {
	if s.idealSteps == 0 || !s.plan.Shallow() || s.current.Bounds.Proof != nil && !hasOneActivation(s.plan) {
		return false
	}
	unstable, weights := unstableReLUs(s.plan, s.current.Bounds.View)
	cost := work.Amount(deepmip.IdealStepWork * s.idealSteps * weights * len(s.open))
	return unstable >= s.IdealUnstable && s.current.spent >= cost.Scaled(idealPatience)
}

// hasOneActivation reports whether just one layer is not linear. A certificate of the encoding has no rule for another.
func hasOneActivation[T cpu.Float](p *plan.Plan[T]) bool {
	count := 0
	for _, l := range p.Layers[1:] {
		if l.Kind != plan.Linear {
			count++
		}
	}
	return count == 1
}

// unstableReLUs counts the unstable ReLUs, and about how many weights they have.
func unstableReLUs[T cpu.Float](p *plan.Plan[T], view plan.View) (count, weights int) {
	for k, s := range view {
		if p.Layers[k].Kind == plan.ReLU && len(s.Rows) > 0 {
			count += len(s.Unstable)
			weights += len(s.Unstable) * (s.Work() / len(s.Rows))
		}
	}
	return count, weights
}

func (s *neuronSearch[T]) boundIdeally(ctx context.Context) {
	s.Enter(run.StageIdeal, len(s.open))
	a := s.current
	method := deepmip.Method[T]{Space: a.Space, Bounds: a.Bounds, Solver: deepmip.Ideal(), Nodes: s.idealSteps}
	cases := s.open
	for i := 0; a.Bounds.Proof != nil && i < len(cases); i++ {
		method.Cases = append(method.Cases, cases[i].ID)
	}
	uppers := method.Bound(ctx, a.Top, spec.Goals(cases))
	a.trees = slices.DeleteFunc(a.trees, func(t *bab.Tree) bool { return uppers[slices.Index(cases, t.Case)] < 0 })
	s.open = a.dropClosed()
	s.idealSteps *= growth
	if slices.Max(uppers) >= a.worst || s.idealSteps > mostIdealSteps {
		s.idealSteps = 0
	}
}
