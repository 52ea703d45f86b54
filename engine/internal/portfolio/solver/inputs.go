package solver

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

// inputSearch is branch and bound on the input box.
type inputSearch[T cpu.Float] struct {
	*run.Reporter
	stage    string
	boxes    *bab.Inputs
	cases    []*spec.Case
	recorded bool // whether a certificate is being recorded
	several  bool // whether there are several regions
	restart  bool // whether what is left goes on from the whole box, and not from the open boxes
	final    bool // whether nothing more precise follows
	// kinks says that the graph has derivatives of ReLUs. A box on a kink has those of both sides, however small it
	// is. So where this search is blocked, that on neurons may still finish.
	kinks bool
	gap   float64
}

// mostStuck is how many boxes may fail in the last precision before the search ends. They all take memory, and
// it goes on only for the sake of a counterexample.
const mostStuck = 1 << 16

// KeptNumbers is the most bounds of boxes that are handed from one step to another.
const KeptNumbers = 1 << 22

// splitInputs starts the search of one region. It has its own copy of the bounds, which other searches go on tightening.
func (s *solver[T]) splitInputs(reporter *run.Reporter, r *root[T], a *attack.Attack[T]) search {
	bounds := r.tightener.Bounds.Clone()
	if bounds.Proof != nil {
		bounds.Proof = bounds.Proof.Fork()
	}
	if bounds.View.Work() <= s.LargePass || s.discrete(bounds.Varying) || !s.fewInputs(bounds) {
		return s.splitRegions(reporter, bounds, spec.Of(r.open), a)
	}
	// The forward pass is too loose for the later layers of a large network. So each box inherits its parent's
	// ranges, and has all the lanes to tighten them.
	bounder := s.boxBounder(bounds, a)
	bounder.Tighten = func(ctx context.Context, space *crown.Workspace[T], bounds *crown.Bounds[T]) {
		alone := &tighten.Tightener[T]{Space: space, Bounds: bounds, Limits: s.Limits}
		alone.Sweep(ctx, alone.DeepPoly(), nil)
	}
	search := s.newInputSearch(reporter, bounder, bounds, r.open)
	search.restart = true
	search.boxes.Add(spec.Of(r.open)[0], bounds.Varying)
	return search
}

// splitRegions starts the search of some regions within the box of some bounds, with a box in each lane.
func (s *solver[T]) splitRegions(reporter *run.Reporter, bounds *crown.Bounds[T], regions []spec.Region, a *attack.Attack[T]) search {
	cores := s.boxBounder(bounds, a)
	if s.device.Required() {
		if twin := s.boxesOnDevice(cores, regions); twin != nil {
			return s.searchRegions(reporter, twin, bounds, regions)
		}
	}
	return s.searchRegions(reporter, cores, bounds, regions)
}

// searchRegions is splitRegions with a given bounder.
func (s *solver[T]) searchRegions(reporter *run.Reporter, bounder bound.BoxBounder, bounds *crown.Bounds[T], regions []spec.Region) search {
	search := s.newInputSearch(reporter, bounder, bounds, spec.Cases(regions))
	if _, onDevice := bounder.(*device.BoxBounder); onDevice {
		search.stage = run.StageDeviceInputs
	}
	if s.boxAllowances() {
		search.boxes.Rounding = s.Allowance
	}
	search.several = len(regions) > 1
	search.restart = !search.several && (len(bounds.Varying) > s.FewInputs || search.kinks)
	for _, r := range slices.Backward(regions) {
		search.boxes.Add(r, s.varying(r.Box))
	}
	return search
}

func (s *solver[T]) boxBounder(bounds *crown.Bounds[T], a *attack.Attack[T]) *crown.BoxBounder[T] {
	return &crown.BoxBounder[T]{Space: s.space, Bounds: bounds, Whole: s.whole, Attacker: a}
}

func (s *solver[T]) newInputSearch(reporter *run.Reporter, bounder bound.BoxBounder, bounds *crown.Bounds[T], cases []*spec.Case) *inputSearch[T] {
	return &inputSearch[T]{
		Reporter: reporter,
		stage:    run.StageInputs,
		boxes:    bab.NewInputs(bounder, s.Limits, s.Tuning),
		recorded: bounds.Proof != nil,
		cases:    cases,
		final:    !cpu.Single[T]() && !s.ExactFollows,
		kinks:    len(s.plan.Kinks) > 0,
		gap:      inf,
	}
}

// boxAllowances reports whether a search on inputs gives its boxes allowances of their own.
func (s *solver[T]) boxAllowances() bool {
	return s.Allowance != nil && s.Allowance.Needed != nil && !slices.Contains(s.whole, true)
}

// smallBoxesHelp reports whether the search on inputs may finish where the region's allowance blocks any other.
func (s *solver[T]) smallBoxesHelp(b *crown.Bounds[T]) bool {
	return s.boxAllowances() && s.plan.Sets.Dimensions(b.Varying) <= s.FewInputs && b.View.Work() <= s.LargePass
}

func (s *inputSearch[T]) advance(ctx context.Context, amount work.Amount) status {
	s.Report(s.stage, len(s.cases), s.gap)
	s.boxes.Branch(ctx, work.Of(ctx).Spent()+amount)
	s.gap = s.boxes.Upper()
	switch over := s.boxes.Open() == 0 || s.boxes.Blocked() && !s.final || s.boxes.Stuck() > mostStuck; {
	case !over:
		return running
	case s.kinks && s.boxes.Open()+s.boxes.Stuck() > 0:
		return stalled
	}
	return ended
}

func (s *inputSearch[T]) standing() standing {
	return standing{cases: s.cases, gap: s.gap, covers: true, volume: s.boxes.OpenVolume()}
}

// left keeps the open boxes if they are worth their memory. Otherwise the open cases start again from their whole
// boxes, as they must in a certificate, where the proof of a case cannot be handed on half done.
func (s *inputSearch[T]) left() (left []spec.Region) {
	s.boxes.Record()
	small := s.boxes.Open()*len(s.cases[0].Lower) < KeptNumbers
	if !s.recorded && !s.restart && (s.several || small) {
		return s.boxes.Left()
	}
	open := s.boxes.OpenCases()
	for _, c := range s.cases {
		switch last := len(left) - 1; {
		case !open[c.ID]:
		case last >= 0 && left[last].Equal(c.Box):
			left[last].Cases = append(left[last].Cases, c)
		default:
			left = append(left, spec.Of([]*spec.Case{c})...)
		}
	}
	return left
}
