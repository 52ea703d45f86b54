package solver

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/work"
)

// The searches that apply to a region run side by side, until one of them ends. After each slice of its work a
// search estimates how much it has left to do, and the shares follow from those estimates: see forecast.go.
// The attack runs beside them, on a share of its own.

// longestSlice is the most work, for each core, between two estimates.
const longestSlice = 500 * work.Millisecond

// race is the contest for some regions.
type race struct {
	run.Run
	regions   []spec.Region
	searchers []*searcher
	attacker  attacker
	// futile, if set, reports whether no search can refute all of some cases.
	futile func([]*spec.Case) bool

	mu       sync.Mutex
	leader   *searcher
	winner   *searcher
	searched work.Amount // by all the searches
	ceiling  float64     // the lowest spec.Ceiling that a search has had between two slices
}

// searcher is a contestant that searches. The race's lock guards what is known of it.
type searcher struct {
	work.Contestant
	search   search
	reporter *run.Reporter
	// wait is how much the others do before it starts. It starts at once if all that did not wait have stalled.
	wait work.Amount
	// ready, if set, is asked after each slice whether it can start. Until then it counts as stalled.
	ready func(searched work.Amount) bool

	standing standing
	history  history
	stalled  bool
}

func (s *solver[T]) newRace(regions []spec.Region, a *attack.Attack[T]) *race {
	r := &race{Run: s.Run, regions: regions, ceiling: inf}
	r.attacker = s.newAttacker(a, r.openCases)
	return r
}

// enter adds a search, whose reports are passed on while it leads.
func (r *race) enter(start func(*run.Reporter) search) *searcher {
	e := &searcher{}
	e.reporter = r.Fork(func(p run.Progress) {
		if r.leads(e) {
			r.Report(p.Stage, p.Open, p.Gap)
		}
	})
	e.search = start(e.reporter)
	e.standing = e.search.standing()
	e.Run = func(ctx context.Context) bool { return r.compete(ctx, e) }
	r.searchers = append(r.searchers, e)
	return e
}

// run returns what the winner leaves, or all the regions if there is none. Other contestants may end the race too.
func (r *race) run(ctx context.Context, others ...*work.Contestant) []spec.Region {
	var contestants []*work.Contestant
	for i, share := range r.shares() {
		r.searchers[i].Share = share
		contestants = append(contestants, &r.searchers[i].Contestant)
	}
	work.Race(ctx, slices.Concat(contestants, r.attacker.contestants(), others)...)
	if r.winner == nil {
		return r.regions
	}
	p := r.winner.reporter.Progress()
	r.Report(p.Stage, p.Open, p.Gap)
	return r.winner.search.left()
}

// compete advances a search in growing slices, and reports whether the race is over.
func (r *race) compete(ctx context.Context, e *searcher) (over bool) {
	task := work.Of(ctx)
	cores := work.Amount(task.Cores())
	// A slice ends with all the workers waiting for the last, so with many of them the slices grow faster.
	growth := min(max(float64(cores)/float64(r.SweepCores), 1), 8) / 4
	for work.Proceed(ctx) {
		state := e.search.advance(ctx, min(max(task.Spent().Scaled(growth), cores*r.ShortestSlice), cores*longestSlice))
		now := e.search.standing()
		if state == running && r.futile != nil && r.futile(now.cases) {
			state = ended
		}
		if ctx.Err() != nil && state != ended {
			break
		}
		if over := r.note(e, state, now); state != running {
			return over
		}
	}
	return false
}

// note takes in the outcome of a slice, and shares the work out anew. It reports whether the race is over.
func (r *race) note(e *searcher, state status, now standing) (over bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e.standing, e.stalled = now, state == stalled
	e.history = e.history.note(e.Task.Spent(), now)
	if now.covers && state == running {
		r.ceiling = min(r.ceiling, spec.Ceiling(now.cases, now.gap))
	}
	for _, other := range r.searchers {
		if other.ready != nil && other.ready(r.searched) {
			other.ready, other.stalled = nil, false
		}
	}
	if state == ended || !slices.ContainsFunc(r.searchers, func(e *searcher) bool { return !e.stalled }) {
		r.winner = cmp.Or(r.winner, e)
		return true
	}
	r.searched = 0
	for _, e := range r.searchers {
		r.searched += e.Task.Spent()
	}
	for i, share := range r.shares() {
		r.searchers[i].Task.SetShare(share)
	}
	r.attacker.adjust(r.leader.standing, r.searched)
	return false
}

// shares divides the work between the searchers, and finds the leader. It needs the lock once the race is on.
func (r *race) shares() []float64 {
	allStart := !slices.ContainsFunc(r.searchers, func(e *searcher) bool { return !e.stalled && e.wait == 0 })
	active := func(e *searcher) bool { return !e.stalled && (allStart || e.wait <= r.searched) }
	var histories []history
	for _, e := range r.searchers {
		if active(e) {
			histories = append(histories, e.history)
		}
	}
	shares, ofActive := make([]float64, len(r.searchers)), apportion(histories)
	for i, e := range r.searchers {
		if active(e) {
			shares[i], ofActive = ofActive[0], ofActive[1:]
		}
	}
	r.leader = r.searchers[slices.Index(shares, slices.Max(shares))]
	return shares
}

func (r *race) leads(e *searcher) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.leader == e
}

// openCases lists the cases that the leader has not refuted.
func (r *race) openCases() []*spec.Case {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.leader.standing.cases
}
