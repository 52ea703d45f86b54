// Package attack looks for counterexamples by projected gradient descent (PGD). The margin of a point is the
// least of its case's atoms, so the steps go uphill. The attack decides nothing: each point that seems to meet
// a case goes to a judge.
//
// There is one loop, in pgd.go, and a Schedule says how it is run. It moves 32 points at a time through a plan, or
// a single point through a graph that is too large for one. A device may take its steps: see climber.go.
package attack

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

const lanes = cpu.Lanes

// Judge checks a point in a case's box, given for each input of the graph. It reports whether the
// point is a counterexample, and then also ends the context of the search.
type Judge func(c *spec.Case, x []float64) bool

// Point is where a run ended, whether or not it met its case.
type Point struct {
	Case   *spec.Case
	X      []float64 // for each input of the graph
	Margin float64
}

// Attack is the attack on one network.
type Attack[T cpu.Float] struct {
	*shared[T]
	view  plan.View            // nil without a plan
	part  func() *plan.Part[T] // that view, in the rows of a batch
	rows  []int32              // the rows of the points that a step moves
	judge Judge

	climbing *climbing[T]
}

// shared is what the attacks on all views of a network have in common.
type shared[T cpu.Float] struct {
	// NoSteps makes RunFrom only try its points.
	NoSteps bool
	// Seed chooses the random numbers, if it is set before the first run.
	Seed uint64
	// Climbers, if it is set before the first run, may take over the steps of Run.
	Climbers Climbers[T]

	plan     *plan.Plan[T] // may be nil
	inputs   []int         // the input of the graph that each row of a point holds
	newBatch func(seed uint64) *batch[T]
	batches  work.Shelf[*batch[T]]
	climbed  atomic.Uint64 // the number of batches that were made for climbers

	mu         sync.Mutex
	nearest    map[*spec.Case]float64 // the best margin so far
	turn       int                    // of the next case to get a lane
	best       *Point
	unpolished *Point // the latest that has raised a level
}

// JudgedBy returns the same attack with another judge.
func (a *Attack[T]) JudgedBy(judge Judge) *Attack[T] {
	return &Attack[T]{a.shared, a.view, a.part, a.rows, judge, a.climbing}
}

// Run attacks some cases with that many batches of 32 points, or with as many points in wider batches.
func (a *Attack[T]) Run(ctx context.Context, cases []*spec.Case, s Schedule, batches int) {
	climber := a.findClimber()
	if climber != nil {
		batches = (batches*lanes + climber.Width() - 1) / climber.Width()
	}
	work.Of(ctx).Each(batches, batches, func(_, _ int) {
		if len(cases) > 0 && ctx.Err() == nil {
			b := a.takeFor(ctx, climber)
			defer a.put(b)
			b.restart(ctx, cases, s)
			b.polish(ctx, cases)
		}
	})
}

// Ends is Run for one batch. It returns where the points ended, the best first.
func (a *Attack[T]) Ends(ctx context.Context, cases []*spec.Case, s Schedule) []Point {
	b := a.take(ctx)
	defer a.put(b)
	b.restart(ctx, cases, s)
	points := make([]Point, b.width)
	for lane := range points {
		points[lane] = b.point(lane)
	}
	slices.SortStableFunc(points, func(p, q Point) int { return cmp.Compare(q.Margin, p.Margin) })
	return points
}

// Offer hands the judge a point, given for the plan's input rows.
func (a *Attack[T]) Offer(c *spec.Case, point []float64) bool {
	accepted, _ := a.submit(c, a.inBox(c.Box, func(row int) float64 { return point[row] }))
	return accepted
}

// inBox returns the input of the graph that is nearest to a point within a box. An input that the network does
// not read is at the centre.
func (a *Attack[T]) inBox(box spec.Box, point func(row int) float64) []float64 {
	x := box.Centre()
	for row, i := range a.inputs {
		if value := point(row); !math.IsNaN(value) {
			x[i] = min(max(value, box.Lower[i]), box.Upper[i])
		}
	}
	return x
}

// Best is the point with the largest margin at which a run has ended, or nil.
func (a *Attack[T]) Best() *Point {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.best
}

// Miss is the least by which a run has missed one of some cases, or +Inf. A case whose level rises is always
// just out of reach, and does not count.
func (a *Attack[T]) Miss(cases []*spec.Case) float64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	miss := math.Inf(1)
	for _, c := range cases {
		if margin, ok := a.nearest[c]; ok && !c.Goal.Rises() {
			miss = min(miss, -margin)
		}
	}
	return miss
}

// deal gives each lane a case. Once every case has had a turn, half the lanes go to those that came nearest.
func (a *Attack[T]) deal(cases, to []*spec.Case) {
	const mostRanked = 1024
	a.mu.Lock()
	defer a.mu.Unlock()
	var ranked []*spec.Case
	if a.turn >= len(cases) && len(a.nearest) > 0 && len(cases) <= mostRanked {
		ranked = slices.SortedFunc(slices.Values(cases), func(x, y *spec.Case) int { return cmp.Compare(a.nearest[y], a.nearest[x]) })
	}
	for lane := range to {
		if place := lane % (lanes / 2); ranked != nil && lane < len(to)/2 {
			to[lane] = ranked[min(place*place/64, len(ranked)-1)]
		} else {
			to[lane] = cases[a.turn%len(cases)]
			a.turn++
		}
	}
}

// record notes how near a batch has come to its cases.
func (a *Attack[T]) record(b *batch[T]) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for lane, c := range b.cases {
		if old, ok := a.nearest[c]; !ok || b.highest[lane] > old {
			a.nearest[c] = b.highest[lane]
		}
		if a.best == nil || b.margin[lane] > a.best.Margin {
			a.best = new(b.point(lane))
		}
	}
}
