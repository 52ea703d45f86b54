// Package attack looks for counterexamples by projected gradient ascent, a batch of points at a
// time. It decides nothing: each point that seems to meet a case goes to a judge.
package attack

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

const lanes = cpu.Lanes

// Judge checks a point in a case's box, given for each input of the graph. It reports whether the
// point is a counterexample, and then also ends the context of the search.
type Judge func(c *spec.Case, x []float64) bool

// Attack is the attack on a view of one plan.
type Attack[T cpu.Float] struct {
	*shared[T]
	view  plan.View
	judge Judge
}

// shared is what the attacks on all views of a plan have in common.
type shared[T cpu.Float] struct {
	// Still makes ClimbFrom only try its points.
	Still bool

	plan     *plan.Plan[T]
	climbers work.Shelf[*climber[T]]
	longRuns []*creep[T] // only LongPGD uses them

	mu      sync.Mutex
	nearest map[*spec.Case]float64 // the best margin so far
	turn    int                    // of the next case to get a lane
	batches int
	highest *Peak
}

// New prepares an attack on a whole plan. It is safe for concurrent use.
func New[T cpu.Float](p *plan.Plan[T], judge Judge) *Attack[T] {
	s := &shared[T]{plan: p, nearest: map[*spec.Case]float64{}}
	return &Attack[T]{shared: s, view: p.Full, judge: judge}
}

// On returns the same attack on what is alive in the boxes that it will be given.
func (a *Attack[T]) On(view plan.View) *Attack[T] { return &Attack[T]{a.shared, view, a.judge} }

// JudgedBy returns the same attack with another judge.
func (a *Attack[T]) JudgedBy(judge Judge) *Attack[T] { return &Attack[T]{a.shared, a.view, judge} }

// View is the part of the plan that the attack runs.
func (a *Attack[T]) View() plan.View { return a.view }

// Step is about the work of one step.
func (a *Attack[T]) Step() work.Amount { return 2 * passWork(a.view) }

// Offer hands the judge a point, given for the plan's input rows.
func (a *Attack[T]) Offer(c *spec.Case, point []float64) bool {
	x := make([]float64, len(c.Lower))
	for i := range x {
		x[i] = c.Lower[i]/2 + c.Upper[i]/2
	}
	for row, i := range a.plan.Inputs {
		if !math.IsNaN(point[row]) {
			x[i] = min(max(point[row], c.Lower[i]), c.Upper[i])
		}
	}
	return a.judge(c, x)
}

// Restarts climbs that many batches from random points, with that many steps each.
func (a *Attack[T]) Restarts(ctx context.Context, cases []*spec.Case, steps, batches int) {
	if len(cases) == 0 {
		return
	}
	work.Of(ctx).Each(batches, batches, func(_, _ int) {
		if ctx.Err() != nil {
			return
		}
		c := a.take(ctx)
		defer a.put(c)
		fresh := a.deal(cases, &c.cases)
		c.scatter(fresh)
		last := lastShare
		if !fresh {
			last *= math.Pow(10, -2*c.random.Float64())
		}
		c.climb(ctx, steps, firstShare, last)
		a.record(c)
	})
}

// Miss is the least by which a restart has missed one of some cases, or +Inf.
func (a *Attack[T]) Miss(cases []*spec.Case) float64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	miss := math.Inf(1)
	for _, c := range cases {
		if margin, ok := a.nearest[c]; ok {
			miss = min(miss, -margin)
		}
	}
	return miss
}

// The first and last step, as shares of the box. Later batches end finer.
const firstShare, lastShare = 0.25, 0.04

// deal gives each lane a case. Once every case has had a turn, half the lanes go to those that
// came nearest. It reports whether this is the very first batch.
func (a *Attack[T]) deal(cases []*spec.Case, to *[lanes]*spec.Case) (first bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	var ranked []*spec.Case
	if a.turn >= len(cases) && len(a.nearest) > 0 && len(cases) <= 1024 {
		ranked = slices.SortedFunc(slices.Values(cases), func(x, y *spec.Case) int { return cmp.Compare(a.nearest[y], a.nearest[x]) })
	}
	for lane := range to {
		if ranked != nil && lane < lanes/2 {
			to[lane] = ranked[min(lane*lane/64, len(ranked)-1)]
		} else {
			to[lane] = cases[a.turn%len(cases)]
			a.turn++
		}
	}
	a.batches++
	return a.batches == 1
}

func (a *Attack[T]) record(c *climber[T]) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c.noteHighest()
	for lane, aim := range c.cases {
		if old, ok := a.nearest[aim]; !ok || c.best[lane] > old {
			a.nearest[aim] = c.best[lane]
		}
	}
}

// scatter starts each lane at a random point of its box, with some inputs at their ends. In the
// first batch each case starts once at the centre.
func (c *climber[T]) scatter(centres bool) {
	c.tally.Add(work.Amount(scatterWork * len(c.plan.Inputs)))
	for lane, aim := range c.cases {
		stretch := [...]float64{1, 1, 1.5, 8}[c.random.IntN(4)]
		if centres && !slices.Contains(c.cases[:lane], aim) {
			stretch = 0
		}
		state := c.random.Uint64()
		for row, i := range c.plan.Inputs {
			state = state*6364136223846793005 + 1442695040888963407
			lo, hi, at := T(aim.Lower[i]), T(aim.Upper[i]), row*lanes+lane
			t := T(0.5 + stretch*float64(int32(state>>32))/(1<<32))
			c.lo[at], c.hi[at], c.v[at] = lo, hi, min(max(lo+t*(hi-lo), lo), hi)
		}
	}
}

// ClimbFrom climbs from the maximisers of some bounds, within their boxes. With no steps it only tries them.
func (a *Attack[T]) ClimbFrom(ctx context.Context, points bound.Maximisers[T], steps int) {
	c, width := a.take(ctx), len(points.Cases)
	defer a.put(c)
	if a.Still {
		steps = 0
	}
	for first := 0; first < width; first += lanes {
		n := copy(c.cases[:], points.Cases[first:])
		clear(c.cases[n:])
		if len(points.Rows) < len(a.view[0].Rows) { // the goals ignore some inputs
			for lane, aim := range c.cases {
				for row := 0; aim != nil && row < len(a.plan.Inputs); row++ {
					at, x := row*lanes+lane, T(aim.Lower[a.plan.Inputs[row]])
					c.v[at], c.lo[at], c.hi[at] = x, x, x
				}
			}
		}
		for _, row := range points.Rows {
			from, to := int(row)*width+first, int(row)*lanes
			copy(c.v[to:to+n], points.X[from:])
			copy(c.lo[to:to+n], points.Lo[from:])
			copy(c.hi[to:to+n], points.Hi[from:])
		}
		c.climb(ctx, steps, 0.2, 0.02)
	}
}
