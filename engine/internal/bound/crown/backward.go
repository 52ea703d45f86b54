package crown

import (
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
)

// accumulator adds up the constant of a pass and the bound on its rounding. The kernels add to the
// short sums, which move to float64 before they have more than plan.Chunk terms.
type accumulator[T cpu.Float] struct {
	sum, err        [Lanes]T
	terms           int
	total, totalErr [Lanes]float64
}

// sumUnit bounds the relative error of computing a term and adding it to a short sum.
func sumUnit[T cpu.Float]() T { return T((plan.Chunk + 16) * plan.Unit[T]()) }

func (a *accumulator[T]) flush() {
	raise := 1 + 2*float64(sumUnit[T]())
	for lane := range Lanes {
		a.total[lane] += float64(a.sum[lane])
		a.totalErr[lane] = (a.totalErr[lane] + raise*float64(a.err[lane]) + 0x1p-52*math.Abs(a.total[lane])) * (1 + 0x1p-50)
	}
	a.sum, a.err, a.terms = [Lanes]T{}, [Lanes]T{}, 0
}

// bound is a lane's total, made rigorous. It is +Inf if anything was not finite.
func (a *accumulator[T]) bound(lane int) float64 {
	return Constant{Sum: a.total[lane], Err: a.totalErr[lane]}.Upper()
}

// inChunks calls a kernel that adds to the short sums, on parts of a list that they can take.
func inChunks[T cpu.Float, E any](a *accumulator[T], items []E, run func([]E)) {
	for len(items) > 0 {
		if a.terms == plan.Chunk {
			a.flush()
		}
		n := min(len(items), plan.Chunk-a.terms)
		run(items[:n])
		a.terms, items = a.terms+n, items[n:]
	}
}

// deepPoly bounds the goals with DeepPoly's slopes.
func (b *Batch[T]) deepPoly() { b.pass(true) }

// backward bounds the goals with the slopes in alpha and the multipliers in beta.
func (b *Batch[T]) backward() { b.pass(false) }

func (b *Batch[T]) pass(plain bool) {
	b.beginPass()
	for k := len(b.view) - 2; k > 0; k-- {
		switch {
		case b.shallow && b.plan.Layers[k].Kind == plan.ReLU:
			rows := b.view[k].Rows
			cpu.ReLURange(rows, b.lo, b.hi, b.lo, b.hi)
			b.concretise(k)
			continue
		case plain:
			b.relax(k, true)
		default:
			b.relaxWithCuts(k)
		}
		for lane := range b.targets {
			if target, l := &b.targets[lane], &b.plan.Layers[k]; target.Row >= l.Start && target.Row < l.End {
				b.v[b.at(target.Row, lane)] += T(target.Sign) // the row's slack has room for this rounding
			}
		}
		b.substitute(k)
	}
	if !plain {
		b.anchor()
	}
	b.concretise(0)
	a := b.sums
	a.flush()
	for lane := range Lanes {
		b.upper[lane], b.rounding[lane] = a.bound(lane), a.totalErr[lane]
	}
	b.peak = b.upper
	b.boundInSets()
}

// concretise replaces the terms of layer k by their largest values between lo and hi.
func (b *Batch[T]) concretise(k int) {
	a := b.sums
	b.charge(layerWork + b.view[k].Work())
	inChunks(a, b.view[k].Rows, func(rows []int32) { cpu.BoxMax(rows, b.v, b.lo, b.hi, &a.sum, &a.err, sumUnit[T]()) })
}

// beginPass starts a backward pass: it writes the goals in terms of the layers below the top.
func (b *Batch[T]) beginPass() {
	*b.sums = accumulator[T]{}
	for _, s := range b.view {
		cpu.Set(s.Rows, b.v, 0)
	}
	for lane, goal := range b.goals {
		sum, size := 0.0, 0.0
		for i, atom := range goal {
			weight, offset := T(b.mix[lane][i]), atom.Constant()
			b.v[b.at(atom.Row, lane)] = T(atom.Sign) * weight
			sum += float64(weight) * offset
			size += float64(weight) * math.Abs(offset)
		}
		b.sums.total[lane], b.sums.totalErr[lane] = sum, size*float64(len(goal))*0x1p-52+plan.Tiny[T]()
	}
	top := len(b.view) - 1
	if b.plan.Layers[top].Kind == plan.Product {
		b.relax(top, true)
	}
	b.substitute(top)
}

// relax replaces the coefficients of layer k's results by those of its arguments. If plain is set, it uses
// DeepPoly's slopes and no multipliers.
func (b *Batch[T]) relax(k int, plain bool) {
	s, a, unit, mass := &b.view[k], b.sums, sumUnit[T](), &b.mass[k]
	*mass = [Lanes]T{}
	switch kind := b.plan.Layers[k].Kind; {
	case kind == plan.ReLU && plain:
		inChunks(a, s.Unstable, func(rows []int32) { cpu.ReLUPlain(rows, b.v, b.lo, b.hi, &a.sum, &a.err, unit) })
	case kind == plan.ReLU:
		inChunks(a, s.Unstable, func(rows []int32) {
			cpu.ReLUBack(rows, b.v, b.coef, b.lo, b.hi, b.alpha, b.beta, mass, &a.sum, &a.err, unit)
		})
	case b.hasTangents(k) && !plain:
		inChunks(a, s.Unstable, func(rows []int32) {
			cpu.SquareBack(rows, b.v, b.coef, b.lo, b.hi, b.alpha, b.beta, mass, &a.sum, &a.err, unit)
		})
	case kind == plan.Curve:
		if plain {
			b.initLayer(k, true)
		}
		m, c := &b.slope, &b.offset
		inChunks(a, s.Unstable, func(rows []int32) {
			cpu.CurveBack(rows, b.v, b.coef, b.lo, b.hi, b.alpha, b.beta,
				m[0], m[1], m[2], m[3], m[4], m[5], c[0], c[1], c[2], c[3], c[4], c[5], mass, &a.sum, &a.err, unit)
		})
	case b.plan.HoldsFactors(k) && !plain:
		inChunks(a, s.Unstable, func(rows []int32) {
			cpu.FactorBack(rows, b.v, b.coef, b.lo, b.hi, b.beta, mass, &a.sum, &a.err, unit)
		})
	case kind == plan.Product:
		if plain {
			b.initLayer(k, true)
		}
		inChunks(a, s.Products, func(links []cpu.Link) {
			cpu.ProductBack(links, b.v, b.lo, b.hi, b.coef, b.alpha, &a.sum, &a.err, b.productUnit)
		})
	}
}

// substitute passes the coefficients of layer k's arguments through its affine map. The slack of
// each row covers the rounding of that product, and the error of the weights and the bias.
func (b *Batch[T]) substitute(k int) {
	l, s, a := &b.plan.Layers[k], &b.view[k], b.sums
	b.charge(layerWork + s.Work())
	if l.Kind == plan.Product {
		return
	}
	inChunks(a, s.Rows, func(rows []int32) {
		if b.slack != nil {
			cpu.Charge(rows, b.v, b.bias, b.slack, &a.sum, &a.err)
		} else {
			cpu.ChargeLanes(rows, b.v, b.bias, b.forward.slack, &a.sum, &a.err)
		}
	})
	l.MulBack(s, b.v)
}
