package crown

import (
	"context"
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/work"
)

// These constants of the optimiser give about the best bound for a given amount of work. Any values would be sound.
const (
	firstMoment, secondMoment = 0.7, 0.95
	betaRate                  = 0.8 // β's rate, in units of its neuron's coefficient
	betaLayerRate             = 0.1 // and of the mean coefficient in its layer
	primalWeight              = 0.3 // of a new point in the running mean
	mixRate                   = 0.5 // relative to the schedule's rate
	constraintRate            = 3   // likewise, for the logarithm of the multipliers in a lane that has a target
)

// initSlopes sets the slopes to DeepPoly's, and the multipliers to 0.
func (b *Batch[T]) initSlopes() {
	b.anchors.start()
	b.startCuts()
	for k := 1; k < len(b.view)-1; k++ {
		b.initLayer(k, false)
	}
}

// initLayer is initSlopes for one layer. A plain pass is recorded without its slopes, so it must then take those of the checker.
func (b *Batch[T]) initLayer(k int, plain bool) {
	switch s := &b.view[k]; b.plan.Layers[k].Kind {
	case plan.ReLU:
		cpu.ReLUStart(s.Unstable, b.alpha, b.lo, b.hi)
		cpu.Set(s.Unstable, b.beta, 0)
	case plan.Curve, plan.Linear:
		cpu.Set(s.Unstable, b.alpha, 0.5)
		cpu.Set(s.Unstable, b.beta, 0)
	case plan.Product:
		if cpu.Set(s.Rows, b.alpha, 0.5); b.switched(k) && (!plain || b.recorder == nil) {
			b.startSwitched(s.Products)
		}
	}
}

// tunable lists the rows of layer k in a view that have a slope α.
func tunable[T cpu.Float](p *plan.Plan[T], v plan.View, k int) []int32 {
	switch {
	case p.Splittable(k):
		return v[k].Unstable
	case p.Layers[k].Kind == plan.Product:
		return v[k].Rows
	}
	return nil
}

// optimize improves the slopes, the multipliers and the weights of the atoms, and leaves each lane's best bound in
// upper. It stops early once every lane with a goal is below the target. It returns the share of those lanes
// whose last bound is worse than their first.
func (b *Batch[T]) optimize(ctx context.Context, schedule Schedule, target float64) (setbacks float64) {
	for k := range b.view {
		rows := tunable(b.plan, b.view, k)
		for _, m := range b.moments {
			cpu.Set(rows, m, 0)
		}
		cpu.Set(rows, b.primal, 0)
	}
	b.mixSquare = [Lanes]float64{}
	b.anchors.resetMoments()
	b.resetCutMoments()
	b.trial(true)
	first := b.upper
	best, allowance, rate := b.upper, b.rounding, schedule.Rate
	for step := 1; step <= schedule.Steps && b.anyAtLeast(&best, target) && work.Proceed(ctx); step++ {
		b.keepBest()
		b.step(step, rate)
		b.trial(false)
		for lane, upper := range b.upper {
			if upper < best[lane] {
				best[lane], allowance[lane] = upper, b.rounding[lane]
			}
		}
		rate *= schedule.Decay
	}
	setbacks = b.shareAbove(&first)
	b.upper, b.rounding = best, allowance
	return setbacks
}

// shareAbove is the share of the lanes with a goal in which upper exceeds some bounds.
func (b *Batch[T]) shareAbove(bounds *[Lanes]float64) float64 {
	above, all := 0.0, 0.0
	for lane, goal := range b.goals {
		if goal == nil {
			continue
		}
		all++
		if b.upper[lane] > bounds[lane] {
			above++
		}
	}
	return above / max(all, 1)
}

func (b *Batch[T]) anyAtLeast(bounds *[Lanes]float64, target float64) bool {
	for lane, goal := range b.goals {
		if goal != nil && bounds[lane] >= target {
			return true
		}
	}
	return false
}

// replaces is the share of a running mean that its nth sample takes.
func replaces(keep float64, n int) float64 { return (1 - keep) / (1 - math.Pow(keep, float64(n))) }

// step runs the maximiser of the last backward pass forward through the relaxations. The values on the way are the
// gradients of the bound, so it moves every parameter by them.
func (b *Batch[T]) step(n int, rate float64) {
	rates := RatesAt(n, rate, b.anchors.cold)
	r, first, second, weight := T(rate), T(rates.First), T(rates.Second), T(rates.Primal)
	mo, top := &b.moments, len(b.view)-1
	b.charge(layerWork*len(b.view) + b.view.Work())
	b.maximisers()
	b.balance()
	for k := 1; k <= top; k++ {
		s, kind := &b.view[k], b.plan.Layers[k].Kind
		if kind == plan.Product {
			cpu.ProductStep(s.Products, b.v, b.coef, b.lo, b.hi, b.alpha, r, first, second, mo[0], mo[1])
			continue
		}
		b.plan.Layers[k].Affine(s, b.v, b.bias)
		own, share := T(betaRate), T(betaLayerRate/float64(len(s.Unstable)))
		switch m, c := &b.slope, &b.offset; {
		case k == top:
		case kind == plan.ReLU:
			b.readArguments(k)
			b.stepAnchored(k, T(rates.Follow), weight, r, first, second)
			cpu.ReLUStep(s.Unstable, b.v, b.coef, b.lo, b.hi, b.alpha, b.primal, weight, r, first, second,
				mo[0], mo[1], b.beta, mo[2], mo[3], own, share, &b.mass[k])
			b.followAnchored(k)
			b.stepCuts(k, r, first, second)
		case b.plan.HoldsFactors(k):
			cpu.FactorStep(s.Unstable, b.v, b.coef, b.lo, b.hi, r, first, second, b.beta, mo[2], mo[3], own, share, &b.mass[k])
		case b.hasTangents(k):
			cpu.SquareStep(s.Unstable, b.v, b.coef, b.lo, b.hi, b.alpha, b.primal, weight, r, first, second,
				b.beta, mo[2], mo[3], own, share, &b.mass[k])
		case kind == plan.Curve:
			cpu.CurveStep(s.Unstable, b.v, b.coef, b.lo, b.hi, b.alpha,
				m[0], m[1], m[2], m[3], m[4], m[5], c[0], c[1], c[2], c[3], c[4], c[5], b.primal, weight, r, first, second,
				mo[0], mo[1], b.beta, mo[2], mo[3], own, share, &b.mass[k])
		}
	}
	for lane, goal := range b.goals {
		if b.targets[lane].Sign != 0 {
			b.stepMultipliers(lane, n, rate*constraintRate)
		} else if len(goal) > 1 && !b.fixedMix[lane] {
			b.stepMix(lane, rates.Mix, float64(second))
		}
	}
}

// stepMix moves weight towards the atoms that are smallest at the point just run forward.
func (b *Batch[T]) stepMix(lane int, rate, second float64) {
	goal, mix := b.goals[lane], b.mix[lane]
	value := func(a Atom) float64 { return a.Sign*float64(b.v[b.at(a.Row, lane)]) + a.Constant() }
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

// stepMultipliers scales all the weights of the goal in a lane that has a target: up if the point just run forward
// fails the goal, and down if it meets it.
func (b *Batch[T]) stepMultipliers(lane, n int, rate float64) {
	mix, value := b.mix[lane], 0.0
	for i, a := range b.goals[lane] {
		value += mix[i] * (a.Sign*float64(b.v[b.at(a.Row, lane)]) + a.Constant())
	}
	b.mixSquare[lane] += (value*value - b.mixSquare[lane]) * max(0.5, 1/float64(n))
	if factor := math.Exp(-rate * value / math.Sqrt(b.mixSquare[lane])); factor > 0 {
		for i := range mix {
			mix[i] *= factor
		}
	}
}
