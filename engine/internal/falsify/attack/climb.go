package attack

import (
	"context"
	"math"
	"math/rand/v2"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// climber is one worker's batch of points.
type climber[T cpu.Float] struct {
	*Attack[T]
	cases            [lanes]*spec.Case
	v, grad, slope   []T
	lo, hi, momentum []T // of the input rows
	share, keep      [lanes]T
	leak             [lanes]T
	margin, best     [lanes]float64
	decay            [lanes]float64
	smoothing        float64 // of thresholds, in this climb
	climbs           int
	random           *rand.Rand
	tally            work.Tally
	walker           *support.Walker[T] // nil if the plan has no sets
}

// What the steps outside the products cost, as work.
const (
	layerWork   = 300  // the calls for one layer
	scatterWork = 150  // a row of random starts
	curveWork   = 1200 // a row of a function that has no kernel
)

// smoothings are the widths over which climbs in turn smooth a threshold, relative to the usual size of its
// argument. A narrow one heeds the neurons that can flip, and breaks binarised networks that the widest does not.
var smoothings = [...]float64{0.1, 0.1, 0.3, 0.04, 1}

func passWork(v plan.View) work.Amount { return work.Amount(layerWork*len(v) + v.Work()) }

// take lends a climber, whose work counts for the task of ctx until it is put back.
func (a *Attack[T]) take(ctx context.Context) *climber[T] {
	c := a.climbers.Take(func(number int) *climber[T] {
		all, in := cpu.NewMatrices[T](3, a.plan.Rows()), cpu.NewMatrices[T](3, len(a.plan.Inputs))
		random := rand.New(rand.NewPCG(uint64(number), 1))
		return &climber[T]{
			v: all[0], grad: all[1], slope: all[2], lo: in[0], hi: in[1], momentum: in[2],
			random: random, walker: support.NewWalker[T](a.plan.Sets, random),
		}
	})
	c.Attack, c.tally.Task = a, work.Of(ctx)
	return c
}

func (a *Attack[T]) put(c *climber[T]) {
	c.tally.Flush()
	a.climbers.Put(c)
}

// climb takes signed gradient steps that shrink from the share first of the box to the share last.
// The lanes differ in step size and momentum, and in whether a flat ReLU passes a gradient.
func (c *climber[T]) climb(ctx context.Context, steps int, first, last float64) {
	inputs := c.view[0].Rows
	cpu.Set(inputs, c.momentum, 0)
	c.smoothing = smoothings[c.climbs%len(smoothings)]
	c.climbs++
	for lane := range lanes {
		start := first * [...]float64{1, 1, 0.5, 2}[c.random.IntN(4)]
		c.share[lane], c.decay[lane] = T(start), math.Pow(last/start, 1/float64(max(steps, 1)))
		c.keep[lane] = [...]T{0, 0.5, 0.5, 0.8}[c.random.IntN(4)]
		c.leak[lane] = [...]T{0, 0, 0, 0.05}[c.random.IntN(4)]
		c.best[lane] = math.Inf(-1)
	}
	if c.walker != nil {
		c.tally.Add(work.Amount(c.walker.Enter(c.v, c.lo, c.hi)))
	}
	needed := 0.0
	for step := 0; work.Proceed(ctx); step++ {
		c.evaluate(step < steps)
		if lane := c.measure(); c.margin[lane] >= needed {
			if c.offer(lane) {
				return
			}
			needed = 2*c.margin[lane] + math.SmallestNonzeroFloat64 // push on until it survives a replay
		}
		if step == steps {
			return
		}
		c.differentiate()
		cpu.Climb(inputs, c.v, c.grad, c.momentum, c.lo, c.hi, &c.share, &c.keep)
		if c.walker != nil {
			gradients := support.Planes[T]{Rows: inputs, Slopes: c.momentum, Lo: c.lo, Hi: c.hi}
			c.tally.Add(work.Amount(c.walker.Step(c.v, gradients, &c.share, func(lane int) bool { return c.cases[lane] != nil })))
		}
		for lane := range lanes {
			c.share[lane] *= T(c.decay[lane])
		}
	}
}

func (c *climber[T]) evaluate(slopes bool) {
	c.tally.Add(passWork(c.view))
	for k := 1; k < len(c.view); k++ {
		l, s := &c.plan.Layers[k], &c.view[k]
		if l.Kind == plan.Product {
			cpu.Product(s.Products, c.v)
			continue
		}
		c.plan.Affine(k, s, c.v)
		switch l.Kind {
		case plan.ReLU:
			cpu.ReLU(s.Rows, c.v, c.slope, &c.leak)
		case plan.Curve:
			c.curve(l, s.Rows, slopes)
		}
	}
}

func (c *climber[T]) curve(l *plan.Layer[T], rows []int32, slopes bool) {
	if cpu.Single[T]() { // float64 is for when the last digits matter
		switch l.F.Kind {
		case relax.Exp:
			cpu.Exp(rows, c.v, c.slope)
			return
		case relax.Sigmoid:
			cpu.Sigmoid(rows, c.v, c.slope, 1)
			return
		case relax.Tanh:
			cpu.Sigmoid(rows, c.v, c.slope, 2)
			return
		}
	}
	width := 1.0
	if slopes && l.F.Stepwise() { // a step is smoothed over the usual size of its layer's arguments
		sum := 0.0
		for _, row := range rows {
			sum += math.Abs(float64(c.v[int(row)*lanes]))
		}
		width = sum / float64(len(rows))
	}
	if l.F.Threshold() {
		if !(width > 0) {
			width = 1
		}
		cpu.Threshold(rows, c.v, c.slope, T(l.F.Eval(-1)), T(l.F.Eval(0)), T(l.F.Eval(1)), T(width*c.smoothing))
		return
	}
	c.tally.Add(work.Amount(curveWork * len(rows)))
	for _, row := range rows {
		values, slope := cpu.Row(c.v, row), cpu.Row(c.slope, row)
		for lane, z := range values[:] {
			if c.cases[lane] == nil {
				continue
			}
			if slopes {
				slope[lane] = T(l.F.Slope(float64(z), width))
			}
			values[lane] = T(l.F.Eval(float64(z)))
		}
	}
}

func (c *climber[T]) atom(lane, i int) float64 {
	a := c.cases[lane].Goal[i]
	return a.Sign*float64(c.v[int(a.Row)*lanes+lane]) + a.Offset
}

// measure finds how far each lane is inside its case, and returns the lane that is furthest.
func (c *climber[T]) measure() (furthest int) {
	for lane, aim := range c.cases {
		margin := math.Inf(-1)
		if aim != nil {
			margin = math.MaxFloat64
			for i := range aim.Goal {
				margin = min(margin, c.atom(lane, i))
			}
		}
		if math.IsNaN(margin) {
			margin = math.Inf(-1)
		}
		if c.margin[lane], c.best[lane] = margin, max(c.best[lane], margin); margin > c.margin[furthest] {
			furthest = lane
		}
	}
	return furthest
}

// differentiate takes the gradient of the worst atom, or in odd lanes of all that fail.
func (c *climber[T]) differentiate() {
	c.tally.Add(passWork(c.view))
	for _, s := range c.view {
		cpu.Set(s.Rows, c.grad, 0)
	}
	for lane, aim := range c.cases {
		for i := 0; aim != nil && i < len(aim.Goal); i++ {
			if g := c.atom(lane, i); g == c.margin[lane] || lane%2 == 1 && g < 0 {
				c.grad[int(aim.Goal[i].Row)*lanes+lane] = T(aim.Goal[i].Sign)
			}
		}
	}
	for k := len(c.view) - 1; k > 0; k-- {
		l, s := &c.plan.Layers[k], &c.view[k]
		if l.Kind == plan.ReLU || l.Kind == plan.Curve {
			cpu.Scale(s.Rows, c.grad, c.slope)
		}
		cpu.ProductGradient(s.Products, c.grad, c.v)
		l.MulBack(s, c.grad)
	}
}

func (c *climber[T]) offer(lane int) bool {
	point := make([]float64, len(c.plan.Inputs))
	for row := range point {
		point[row] = float64(c.v[row*lanes+lane])
	}
	return c.Offer(c.cases[lane], point)
}
