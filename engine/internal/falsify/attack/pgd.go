package attack

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// network evaluates and differentiates the points of one batch.
type network interface {
	// prepare comes before each run, with all the cases that the batch was dealt from.
	prepare(cases []*spec.Case, s Schedule)
	// evaluate runs the points forward.
	evaluate(ctx context.Context)
	// value is that of an atom at the point in a lane.
	value(lane int, a spec.Atom) float64
	// differentiate sets the batch's gradient to that of the sum of each lane's atoms.
	differentiate(ctx context.Context, atoms [][]spec.Atom)
}

// batch is one worker's points. Each has a lane, and its value for an input row is at row*width+lane.
type batch[T cpu.Float] struct {
	*Attack[T]
	width            int // the number of points
	network          network
	climber          bound.Climber[T] // if set, it takes the place of the network
	x, gradient      []T              // which the network provides
	lo, hi, momentum []T
	cases            []*spec.Case // nil in a lane that is idle

	// These have a number for each point, or for each of the kernels' lanes if those are more.
	size, keep      []T // the step as a share of the box, and the share of the momentum that is kept
	leak            []T // the gradient that a ReLU passes where it is flat
	decay           []float64
	margin, highest []float64 // at the latest step, and at any step of the run
	atoms           [lanes][]spec.Atom

	random *rand.Rand
	tally  work.Tally
	walker *support.Walker[T] // nil unless balls or choices confine the points
}

// newBatch allocates what a network does not provide, for points that take that many rows of 32 numbers.
func newBatch[T cpu.Float](width, rows int, seed uint64) *batch[T] {
	m, n := cpu.NewMatrices[T](3, rows), max(width, lanes)
	return &batch[T]{
		width: width, lo: m[0], hi: m[1], momentum: m[2], cases: make([]*spec.Case, width), random: rand.New(rand.NewPCG(seed, 1)),
		size: make([]T, n), keep: make([]T, n), leak: make([]T, n),
		decay: make([]float64, n), margin: make([]float64, n), highest: make([]float64, n),
	}
}

// take lends a batch, whose work counts for the task of ctx until it is put back.
func (a *Attack[T]) take(ctx context.Context) *batch[T] {
	b := a.batches.Take(func(number int) *batch[T] { return a.newBatch(a.Seed<<16 + uint64(number)) })
	b.Attack, b.tally.Task = a, work.Of(ctx)
	if n, ok := b.network.(*planned[T]); ok {
		n.fit()
	}
	return b
}

func (a *Attack[T]) put(b *batch[T]) {
	b.tally.Flush()
	if b.climber != nil {
		a.climbing.batches.Put(b)
	} else {
		a.batches.Put(b)
	}
}

// restart deals some cases to the lanes, and runs PGD from new points.
func (b *batch[T]) restart(ctx context.Context, cases []*spec.Case, s Schedule) {
	b.deal(cases, b.cases)
	b.scatter(s.Centred)
	if s.Finest > 0 {
		s.Last *= math.Pow(s.Finest/s.Last, b.random.Float64())
	}
	var best basins
	for hop := 0; ; hop++ {
		b.run(ctx, cases, s)
		if b.record(b); hop == s.Hops || ctx.Err() != nil {
			return
		}
		b.hop(&best)
	}
}

// drawWork is what it takes to draw that many inputs at random.
func drawWork(inputs int) work.Amount { return work.Amount(150 * inputs / lanes) }

// scatter starts each lane at a random point of its box, in some lanes with many inputs at their ends.
func (b *batch[T]) scatter(centred bool) {
	b.tally.Add(drawWork(len(b.inputs) * b.width))
	for lane, c := range b.cases {
		stretch := [...]float64{1, 1, 1.5, 8}[b.random.IntN(4)]
		if centred && !slices.Contains(b.cases[:lane], c) {
			stretch = 0
		}
		state := b.random.Uint64()
		for row, i := range b.inputs {
			state = state*6364136223846793005 + 1442695040888963407
			lo, hi, at := T(c.Lower[i]), T(c.Upper[i]), row*b.width+lane
			t := T(0.5 + stretch*float64(int32(state>>32))/(1<<32))
			b.lo[at], b.hi[at], b.x[at] = lo, hi, min(max(lo+t*(hi-lo), lo), hi)
		}
	}
}

// run takes signed gradient steps from the batch's points, until the judge accepts one or the schedule ends.
func (b *batch[T]) run(ctx context.Context, cases []*spec.Case, s Schedule) {
	if b.vary(s); b.climber != nil {
		b.climb(ctx, s)
		return
	}
	b.network.prepare(cases, s)
	cpu.Set(b.rows, b.momentum, 0)
	if b.walker != nil {
		b.tally.Add(work.Amount(b.walker.Enter(b.x, b.lo, b.hi)))
	}
	needed := 0.0
	for step := 0; work.Proceed(ctx); step++ {
		b.network.evaluate(ctx)
		if lane := b.measure(); b.margin[lane] >= needed && ctx.Err() == nil {
			accepted, raised := b.submit(b.cases[lane], b.point(lane).X)
			if accepted {
				return
			}
			if needed = 0; !raised {
				needed = 2*b.margin[lane] + math.SmallestNonzeroFloat64 // push on until it survives a replay
			}
		}
		if step == s.Steps {
			return
		}
		b.network.differentiate(ctx, b.failing())
		b.step()
		if s.Leak > 0 {
			b.fadeLeaks(s.Steps - step)
		}
	}
}

// vary gives each point its step sizes, momentum and leak. A single point follows the schedule as it is.
func (b *batch[T]) vary(s Schedule) {
	for lane := range b.width {
		first, keep := s.First, T(0.5)
		if b.width > 1 {
			first *= [...]float64{1, 1, 0.5, 2}[b.random.IntN(4)]
			keep = [...]T{0, 0.5, 0.5, 0.8}[b.random.IntN(4)]
			b.leak[lane] = [...]T{0, 0, 0, 0.05}[b.random.IntN(4)]
		}
		if s.Spread > 1 {
			first = s.First * math.Pow(s.Spread, b.random.Float64())
		}
		if s.Leak > 0 {
			b.leak[lane] = T(s.Leak * b.random.Float64())
		}
		decay := math.Pow(s.Last/first, 1/float64(max(s.Steps, 1)))
		for at := lane; at < len(b.size); at += b.width { // the inputs of a single point fill all the lanes of the kernel
			b.size[at], b.keep[at], b.decay[at] = T(first), keep, decay
		}
		b.margin[lane], b.highest[lane] = math.Inf(-1), math.Inf(-1)
	}
}

func (b *batch[T]) fadeLeaks(left int) {
	for lane := range b.leak {
		b.leak[lane] *= T(bound.Fading(left))
	}
}

// marginOf is how far the point in a lane is inside a case.
func (b *batch[T]) marginOf(lane int, c *spec.Case) float64 {
	margin := math.MaxFloat64
	for i := 0; c != nil && i < len(c.Goal); i++ {
		margin = min(margin, b.network.value(lane, c.Goal[i]))
	}
	if c == nil || math.IsNaN(margin) {
		return math.Inf(-1)
	}
	return margin
}

// measure finds the margin of each lane, and returns the lane that has the largest.
func (b *batch[T]) measure() (best int) {
	for lane, c := range b.cases {
		b.margin[lane] = b.marginOf(lane, c)
		b.highest[lane] = max(b.highest[lane], b.margin[lane])
		if b.margin[lane] > b.margin[best] {
			best = lane
		}
	}
	return best
}

// failing lists the atoms that each lane is to raise: the worst one, or in odd lanes all that fail.
func (b *batch[T]) failing() [][]spec.Atom {
	for lane, c := range b.cases {
		b.atoms[lane] = b.atoms[lane][:0]
		for i := 0; c != nil && i < len(c.Goal); i++ {
			if value := b.network.value(lane, c.Goal[i]); value == b.margin[lane] || lane%2 == 1 && value < 0 {
				b.atoms[lane] = append(b.atoms[lane], c.Goal[i])
			}
		}
	}
	return b.atoms[:b.width]
}

// step moves the points by the signs of their momentum, and projects them into their boxes and sets.
func (b *batch[T]) step() {
	size := (*[lanes]T)(b.size)
	cpu.SignedStep(b.rows, b.x, b.gradient, b.momentum, b.lo, b.hi, size, (*[lanes]T)(b.keep))
	if b.walker != nil {
		planes := support.Planes[T]{Rows: b.rows, Slopes: b.momentum, Lo: b.lo, Hi: b.hi}
		b.tally.Add(work.Amount(b.walker.Step(b.x, planes, size, func(lane int) bool { return b.cases[lane] != nil })))
	}
	for lane := range lanes {
		b.size[lane] *= T(b.decay[lane])
	}
}

func (b *batch[T]) point(lane int) Point {
	c := b.cases[lane]
	return Point{c, b.inBox(c.Box, func(row int) float64 { return float64(b.x[row*b.width+lane]) }), b.margin[lane]}
}
