package solver

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/work"
)

// search is a complete way of refuting cases, which can be taken a slice at a time.
type search interface {
	// advance does about that much work.
	advance(ctx context.Context, amount work.Amount) status
	// standing says how far it has come.
	standing() standing
	// left returns what it has not refuted.
	left() []spec.Region
}

type status uint8

const (
	running status = iota
	ended          // all is refuted, but for what needs more precision
	stalled        // this kind of split cannot finish
)

// standing is the state of a search between two slices.
type standing struct {
	cases  []*spec.Case // that may be open
	gap    float64      // the worst open bound
	covers bool         // whether that is a bound on all of those cases
	tight  bool         // whether that rests on good ranges for all neurons
	volume float64      // the share of the region that is open, as far as the search knows
}

// structure is all that decides which searches apply to a region.
type structure struct {
	discrete  bool        // every varying input matters only through its floor
	fewInputs bool        // few enough inputs vary for halving them to finish
	curved    bool        // there are products, functions other than ReLU and polylines, balls or choices
	columns   int         // those of a linear program for the region, or 0 if it is to have none
	rootWork  work.Amount // what its root bounds took
}

// entry is a row of the table of searches.
type entry[T cpu.Float] struct {
	name string
	// applies says whether it may be the fastest way, and inReserve whether it can take over where the others stall.
	applies, inReserve func(structure) bool
	// wait is how much work the others do before it starts.
	wait func(structure) work.Amount
	// lastResort says that it waits Tuning.LastResort times as long, and never starts merely because the others have stalled.
	lastResort bool
	start      func(*solver[T], *run.Reporter, *root[T], *attack.Attack[T]) search
}

// searches is the table of searches. Structure says only which of them apply. Their measured progress then
// decides how much work each gets.
func searches[T cpu.Float]() []entry[T] {
	return []entry[T]{{
		name:      "neurons",
		applies:   func(s structure) bool { return !s.discrete }, // no relaxation helps between whole points
		inReserve: func(structure) bool { return false },
		wait:      atOnce,
		start:     (*solver[T]).splitNeurons,
	}, {
		name:      "inputs",
		applies:   func(s structure) bool { return s.discrete || s.fewInputs },
		inReserve: func(s structure) bool { return s.curved },
		wait:      atOnce,
		start:     (*solver[T]).splitInputs,
	}, {
		name:      "cuts",
		applies:   func(s structure) bool { return s.columns > 0 },
		inReserve: func(structure) bool { return false },
		wait:      waitForCuts,
		start:     (*solver[T]).branchAndCut,
	}, {
		name:       "linear programs",
		applies:    func(s structure) bool { return s.columns > 0 && !s.curved && !s.discrete },
		inReserve:  func(structure) bool { return false },
		wait:       waitForCuts,
		lastResort: true,
		start:      (*solver[T]).branchWithPrograms,
	}}
}

func atOnce(structure) work.Amount { return 0 }

// search refutes what it can of the cases that the root bounds of a region have left open.
func (s *solver[T]) search(ctx context.Context, r *root[T]) Remainder {
	if s.Fallback.plainlyBetter(r.took+s.reducedAfter, r.gap, r.tightener.Allowance) {
		return Remainder{Open: spec.Of(r.open), Thin: true}
	}
	if s.Concession.Due() {
		return Remainder{Open: spec.Of(r.open)}
	}
	if r.swept && s.worthReducing(r) {
		return s.refuteReduced(ctx, r)
	}
	partial := !r.swept
	open := s.raceSearches(ctx, r)
	if partial && r.swept && len(open) > 0 && ctx.Err() == nil { // the search on neurons has completed the root bounds
		if r.open = spec.Cases(open); r.boundAgain(ctx) {
			return Remainder{}
		}
		return s.search(ctx, r)
	}
	return Remainder{Open: open, Thin: true}
}

// raceSearches races the searches that apply to a region, and the attack. It returns what the winner leaves.
func (s *solver[T]) raceSearches(ctx context.Context, r *root[T]) []spec.Region {
	bounds := r.tightener.Bounds
	shape := structure{discrete: s.discrete(bounds.Varying), fewInputs: s.fewInputs(bounds), curved: s.plan.Curved()}
	shape.columns, shape.rootWork = s.lpColumns(r), r.took
	alive := s.attack.On(slices.Clone(bounds.View)) // the search on neurons goes on narrowing the view in place
	race := s.newRace(spec.Of(r.open), alive)
	table := searches[T]()
	if only := slices.IndexFunc(table, func(e entry[T]) bool { return e.name == s.Only && e.applies(shape) }); only >= 0 {
		table = table[only : only+1]
	}
	for _, e := range table {
		start := func(reporter *run.Reporter) search { return e.start(s, reporter, r, alive) }
		switch applies := e.applies(shape); {
		case applies && e.lastResort && len(table) > 1:
			late, due := race.enter(start), e.wait(shape).Scaled(s.LastResort)
			late.stalled, late.ready = true, func(searched work.Amount) bool { return searched >= due }
		case applies:
			race.enter(start).wait = e.wait(shape)
		case e.inReserve(shape):
			race.enter(start).wait = work.Never
		}
	}
	s.enterDevice(ctx, race, r, alive)
	if shape.fewInputs && bounds.View.Work() <= s.LargePass && (s.Only == "" || s.Only == "inputs") {
		s.enterBoxes(race, bounds, alive)
	}
	if s.Allowance != nil && !s.smallBoxesHelp(bounds) { // no search then gets below the attack
		race.futile = s.withinAllowance
	}
	defer func() { r.ceiling = min(r.ceiling, race.ceiling) }()
	if s.Fallback.undecided() {
		return race.run(ctx, s.Fallback.contestant(spec.Shifted(spec.Of(r.open), -s.firstOutput())[0], r.took+s.reducedAfter, r.gap))
	}
	return race.run(ctx)
}

// withinAllowance reports whether the attack has come nearer to a case than the allowance for a runtime's rounding.
func (s *solver[T]) withinAllowance(cases []*spec.Case) bool {
	return slices.ContainsFunc(cases, func(open *spec.Case) bool {
		miss := s.attack.Miss([]*spec.Case{open})
		beyond := func(a spec.Atom) bool { return miss > s.Allowance.Assumed[a.Row-s.firstOutput()] }
		return miss > 0 && !slices.ContainsFunc(open.Goal, beyond)
	})
}
