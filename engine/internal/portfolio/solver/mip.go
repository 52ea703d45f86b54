package solver

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/search/mip"
	"deepmip/engine/internal/work"
)

// cutSearch is branch and cut on the reduced network of a region. It takes the cases one after another.
type cutSearch[T cpu.Float] struct {
	*solver[T]
	reporter *run.Reporter
	cases    []*spec.Case
	// givesWay says that another search may finish where the allowance for rounding blocks this one.
	givesWay bool
	// plain says that it is for a network without twins or steps. Otherwise it is for one that has them.
	plain bool

	network *mip.Network // nil until the first slice
	goals   []spec.Goal  // of the cases, on its outputs
	search  *mip.Search  // of the case at hand; nil between cases
	done    int          // the number of cases that have been searched
	kept    []*spec.Case // those among them that are not refuted
}

// lpColumns counts the varying inputs and the unstable neurons. It returns 0 if they are too many for a linear program.
// Nor has that any rows for products, balls or choices.
func (s *solver[T]) lpColumns(r *root[T]) int {
	bounds := r.tightener.Bounds
	columns := len(bounds.Varying)
	for k, l := range s.plan.Layers {
		if l.Kind == plan.Product {
			return 0
		}
		if k > 0 {
			columns += len(bounds.View[k].Unstable)
		}
	}
	if !r.swept || columns > s.LPColumns || s.plan.Sets != nil {
		return 0
	}
	return columns
}

// waitForCuts is some 25 times the work of looking for twins. Without twins or steps the other searches are 10 to 100 times
// faster, so this one then stalls at once, and has cost next to nothing.
func waitForCuts(s structure) work.Amount {
	return work.Amount(2000*s.columns*s.columns) + 50*s.rootWork
}

// branchAndCut starts the search of one region.
func (s *solver[T]) branchAndCut(reporter *run.Reporter, r *root[T], _ *attack.Attack[T]) search {
	return &cutSearch[T]{solver: s, reporter: reporter, cases: r.open, givesWay: s.smallBoxesHelp(r.tightener.Bounds)}
}

// branchWithPrograms starts the same search for a network without twins or steps. Gradient steps sometimes fail to find
// the multipliers for a thin margin, and the search on neurons then splits every neuron. The simplex method always finds them.
func (s *solver[T]) branchWithPrograms(reporter *run.Reporter, r *root[T], _ *attack.Attack[T]) search {
	return &cutSearch[T]{solver: s, reporter: reporter, cases: r.open, givesWay: true, plain: true}
}

// reducedForLP returns the reduced network of a region whose goals are on the outputs, or nil. It is made in float64,
// since twins often have large weights that cancel.
func reducedForLP(ctx context.Context, r run.Run, p Problem, region spec.Region) *mip.Network {
	if p.Origin.Part != nil { // its proofs would name inputs that the whole graph lacks
		p.Book = nil
	}
	ctx, s := newSolver[float64](ctx, r.Auxiliary(), Problem{Graph: p.Graph, Book: p.Book, Origin: p.Origin}, false)
	if s == nil {
		return nil
	}
	t := s.tightener(region.Box)
	if t.Sweep(ctx, t.DeepPoly(), nil); ctx.Err() != nil {
		return nil
	}
	reduced := s.source(&root[float64]{tightener: t, open: spec.Shifted([]spec.Region{region}, s.firstOutput())[0].Cases}).Reduce(ctx)
	if reduced == nil {
		return nil
	}
	var ranges []mip.Range
	var names []mip.Neuron
	for _, layer := range t.Bounds.View[1:s.plan.Top()] {
		for _, row := range layer.Unstable {
			ranges = append(ranges, mip.Range{Lo: t.Bounds.Lo[row], Hi: t.Bounds.Hi[row]})
			if proof := t.Bounds.Proof; proof != nil {
				names = append(names, mip.Neuron{Result: proof.Result(row), Argument: proof.Argument(row)})
			}
		}
	}
	network := mip.New(reduced, region.Box, ranges)
	if network != nil {
		network.Proof, network.Names = t.Bounds.Proof, names
	}
	return network
}

func (s *cutSearch[T]) advance(ctx context.Context, amount work.Amount) status {
	task := work.Of(ctx)
	until := task.Spent() + amount
	if s.network == nil {
		region := spec.Shifted(spec.Of(s.cases), -s.firstOutput())[0]
		s.goals = spec.Goals(region.Cases)
		if s.network = reducedForLP(ctx, s.Run, s.Problem, region); s.network == nil {
			return stalled
		}
	}
	s.reporter.Report(run.StageCuts, len(s.standing().cases), s.standing().gap)
	for task.Spent() < until && work.Proceed(ctx) {
		if state := s.step(ctx, s.cases[s.done]); state != running {
			return state
		}
	}
	return running
}

// step takes one step on the case at hand.
func (s *cutSearch[T]) step(ctx context.Context, c *spec.Case) status {
	if s.search == nil {
		s.search = mip.NewSearch(ctx, s.network, s.goals[s.done], func(x []float64) { s.Judge(c, x) })
		if plain := float64(s.search.Twins) < s.LeastTwins*float64(s.network.Neurons()) && !s.network.HasSteps(); plain != s.plain {
			return stalled
		}
	}
	before := s.search.Nodes
	s.search.Step(ctx)
	s.Limits.Nodes.Add(s.search.Nodes - before)
	switch outcome := s.search.Outcome; {
	case outcome == mip.Failed, s.search.Bytes() > s.Memory/4/int64(s.Threads):
		return stalled
	case outcome == mip.Open:
		return running
	case outcome != mip.Refuted && s.givesWay, outcome == mip.Thin && !cpu.Single[T]():
		return stalled
	case outcome != mip.Refuted:
		s.kept = append(s.kept, c)
	default:
		s.search.Record(c.ID)
	}
	if s.search, s.done = nil, s.done+1; s.done == len(s.cases) {
		return ended
	}
	return running
}

func (s *cutSearch[T]) standing() standing {
	share, gap := 1.0, inf
	if s.search != nil {
		share, gap = s.search.Left()
	}
	volume := (float64(len(s.cases)-s.done-1) + share) / float64(len(s.cases))
	return standing{cases: slices.Concat(s.kept, s.cases[s.done:]), gap: gap, volume: volume}
}

func (s *cutSearch[T]) left() []spec.Region { return spec.Of(s.standing().cases) }
