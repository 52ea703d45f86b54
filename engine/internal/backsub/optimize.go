package backsub

import (
	"context"
	"math"

	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/tune"
)

// Schedule is a run of Adam steps whose rate shrinks by Decay each time.
type Schedule struct {
	Steps       int
	Rate, Decay float64
}

var (
	firstMoment  = tune.F("b1", 0.7)
	secondMoment = tune.F("b2", 0.95)
	deltaOwn     = tune.F("down", 0.8)   // δ's rate, in units of its neuron's coefficient
	deltaShared  = tune.F("dshare", 0.1) // and of the mean coefficient in its layer
	primalWeight = tune.F("pw", 0.3)
	mixRate      = tune.F("mixrate", 0.5)
	worstShare   = tune.F("worst", 10)
)

// Start sets the lines to DeepPoly's.
func (b *Batch[T]) Start() {
	for k := 1; k < len(b.View)-1; k++ {
		b.startLayer(k)
	}
}

func (b *Batch[T]) startLayer(k int) {
	switch s := &b.View[k]; b.Plan.Layers[k].Kind {
	case plan.ReLU:
		kernel.ReLUStart(s.Cells, b.Alpha, b.Lo, b.Hi)
		kernel.Set(s.Cells, b.Delta, 0)
	case plan.Curve:
		kernel.Set(s.Cells, b.Alpha, 0.5)
		kernel.Set(s.Cells, b.Delta, 0)
	case plan.Product:
		kernel.Set(s.Rows, b.Alpha, 0.5)
	}
}

// Tunable lists the rows of layer k in a view that have an Alpha.
func Tunable[T kernel.Float](p *plan.Plan[T], v plan.View, k int) []int32 {
	switch p.Layers[k].Kind {
	case plan.ReLU, plan.Curve:
		return v[k].Cells
	case plan.Product:
		return v[k].Rows
	}
	return nil
}

// Optimize improves the lines and the mixtures, and leaves each lane's best bound in Upper. It
// stops early once every lane with a goal is below its target.
func (b *Batch[T]) Optimize(ctx context.Context, schedule Schedule, targets *[Lanes]float64) {
	for k := range b.View {
		rows := Tunable(b.Plan, b.View, k)
		for _, m := range b.moments {
			kernel.Set(rows, m, 0)
		}
		kernel.Set(rows, b.primal, 0)
	}
	b.mixSquare = [Lanes]float64{}
	b.Backward()
	best, allowance, rate := b.Upper, b.Allowance, schedule.Rate
	for step := 1; step <= schedule.Steps && ctx.Err() == nil && b.above(&best, targets); step++ {
		b.step(step, rate)
		tune.Passes.Add(2)
		b.Backward()
		for lane, upper := range b.Upper {
			if upper < best[lane] {
				best[lane], allowance[lane] = upper, b.Allowance[lane]
			}
		}
		rate *= schedule.Decay
	}
	b.Upper, b.Allowance = best, allowance
}

func (b *Batch[T]) above(bounds, targets *[Lanes]float64) bool {
	for lane, goal := range b.goals {
		if goal != nil && bounds[lane] >= targets[lane] {
			return true
		}
	}
	return false
}

// replaces is the share of a running mean that its nth sample takes.
func replaces(keep float64, n int) float64 { return (1 - keep) / (1 - math.Pow(keep, float64(n))) }

// step runs the corner of the last backward pass forward, and moves every parameter.
func (b *Batch[T]) step(n int, rate float64) {
	r, first, second, weight := T(rate), T(replaces(firstMoment, n)), T(replaces(secondMoment, n)), T(replaces(1-primalWeight, n))
	mo, top := &b.moments, len(b.View)-1
	kernel.Corner(b.View[0].Rows, b.V, b.Lo, b.Hi)
	for k := 1; k <= top; k++ {
		s, kind := &b.View[k], b.Plan.Layers[k].Kind
		if kind == plan.Product {
			kernel.ProductStep(s.Products, b.V, b.coef, b.Lo, b.Hi, b.Alpha, r, first, second, mo[0], mo[1])
			continue
		}
		b.Plan.Affine(k, s, b.V)
		own, share := T(deltaOwn), T(deltaShared/float64(len(s.Cells)))
		switch m, c := &b.slope, &b.offset; {
		case k == top:
		case kind == plan.ReLU:
			kernel.ReLUStep(s.Cells, b.V, b.coef, b.Lo, b.Hi, b.Alpha, b.primal, weight, r, first, second,
				mo[0], mo[1], b.Delta, mo[2], mo[3], own, share, &b.mass[k])
		case kind == plan.Curve:
			kernel.CurveStep(s.Cells, b.V, b.coef, b.Lo, b.Hi, b.Alpha,
				m[0], m[1], m[2], m[3], m[4], m[5], c[0], c[1], c[2], c[3], c[4], c[5], b.primal, weight, r, first, second,
				mo[0], mo[1], b.Delta, mo[2], mo[3], own, share, &b.mass[k])
		}
	}
	for lane, goal := range b.goals {
		if b.pins[lane].Sign != 0 {
			b.stepMultipliers(lane, n, rate*pinRate)
		} else if len(goal) > 1 {
			b.stepMix(lane, rate*mixRate, float64(second))
		}
	}
}

// stepMix moves weight towards the atoms that are smallest at the point just run forward.
func (b *Batch[T]) stepMix(lane int, rate, second float64) {
	goal, mix := b.goals[lane], b.Mix[lane]
	value := func(a Atom) float64 { return a.Sign*float64(b.V[int(a.Row)*Lanes+lane]) + a.Offset }
	var mean, square, total float64
	for i, a := range goal {
		mean += mix[i] * value(a)
	}
	for i, a := range goal {
		if d := value(a) - mean; d < 0 || mix[i] > 0 {
			square += d * d
		}
	}
	b.mixSquare[lane] += second * (square - b.mixSquare[lane])
	scale := rate / math.Sqrt(b.mixSquare[lane])
	if !(scale > 0 && scale < inf) {
		return
	}
	for i, a := range goal {
		mix[i] = max(0, mix[i]-scale*(value(a)-mean))
		total += mix[i]
	}
	for i := range mix {
		mix[i] /= total
	}
}

var pinRate = tune.F("pinrate", 3)

// stepMultipliers scales a pinned lane's whole mixture up if the point just run forward fails the
// goal, and down if it has room to spare.
func (b *Batch[T]) stepMultipliers(lane, n int, rate float64) {
	mix, value := b.Mix[lane], 0.0
	for i, a := range b.goals[lane] {
		value += mix[i] * (a.Sign*float64(b.V[int(a.Row)*Lanes+lane]) + a.Offset)
	}
	b.mixSquare[lane] += (value*value - b.mixSquare[lane]) * max(0.5, 1/float64(n))
	if factor := math.Exp(-rate * value / math.Sqrt(b.mixSquare[lane])); factor > 0 {
		for i := range mix {
			mix[i] *= factor
		}
	}
}

// Candidate is a neuron to split, with an estimate of what the bound would gain.
type Candidate struct {
	Row   int32
	Score float32
	// Convex is set for a ReLU that the lines can already follow: splitting it gains nothing that
	// enough gradient steps would not.
	Convex bool
}

// Candidates finds each lane's best neurons to split, after Optimize: best[0] first, and a Score
// of 0 where there are no more. It uses up the moments.
func (b *Batch[T]) Candidates(best [][Lanes]Candidate) {
	score, top := b.Scores(), len(b.View)-1
	for i := range best {
		var largest, which [Lanes]T
		for k, s := range b.View[:top] {
			if kind := b.Plan.Layers[k].Kind; kind == plan.ReLU || kind == plan.Curve {
				kernel.Largest(s.Cells, score, b.Plan.Labels, &largest, &which)
			}
		}
		for lane, row := range which {
			best[i][lane] = Candidate{int32(row), float32(largest[lane]), !(b.coef[int(row)*Lanes+lane] > 0) && b.Plan.Layers[b.Plan.LayerOf(int32(row))].Kind == plan.ReLU}
			score[int(row)*Lanes+lane] = 0
		}
	}
}

// Scores rates splitting each ReLU and curve in each lane, after Optimize. It uses up the moments.
func (b *Batch[T]) Scores() []T {
	score, top := b.moments[0], len(b.View)-1
	for k, s := range b.View[:top] {
		switch b.Plan.Layers[k].Kind {
		case plan.ReLU:
			kernel.ReLUScore(s.Cells, score, b.coef, b.Lo, b.Hi, b.primal, T(worstShare))
		case plan.Curve:
			kernel.CurveScore(s.Cells, score, b.coef, b.Lo, b.Hi, b.primal, b.slope[4], b.offset[4], b.slope[1], b.offset[1])
		}
	}
	return score
}

// Sensitivities visits, after Optimize, each ReLU that a lane bounds by its chord. It gives how fast
// the lane's bound falls as either end of the range moves in, and the chord's error at the primal point.
func (b *Batch[T]) Sensitivities(visit func(lane int, row int32, ofLo, ofHi, gap float64)) {
	for k, s := range b.View[:len(b.View)-1] {
		for i := 0; i < len(s.Cells) && b.Plan.Layers[k].Kind == plan.ReLU; i++ {
			for lane, goal := range b.goals {
				at := int(s.Cells[i])*Lanes + lane
				c, l, u := float64(b.coef[at]), float64(b.Lo[at]), float64(b.Hi[at])
				if goal == nil || !(c > 0 && l < 0 && u > 0 && c*(u-l) < inf) {
					continue
				}
				z, w := 0.7*min(max(float64(b.primal[at]), l), u), u-l
				visit(lane, s.Cells[i], c*u*(u-z)/(w*w), c*-l*(z-l)/(w*w), c*(u*(z-l)/w-max(z, 0)))
			}
		}
	}
}
