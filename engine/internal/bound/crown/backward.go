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
	x := a.total[lane] + a.totalErr[lane]
	if x-x != 0 {
		return inf
	}
	return x + 0x1p-51*math.Abs(x)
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

// Plain bounds the goals with DeepPoly's lines.
func (b *Batch[T]) Plain() { b.pass(true) }

// Backward bounds the goals with the lines that Alpha and Delta give.
func (b *Batch[T]) Backward() { b.pass(false) }

func (b *Batch[T]) pass(plain bool) {
	b.Begin()
	for k := len(b.View) - 2; k > 0; k-- {
		if plain {
			b.relax(k, true)
		} else {
			b.relaxWithCuts(k)
		}
		for lane := range b.pins {
			if pin, l := &b.pins[lane], &b.Plan.Layers[k]; pin.Row >= l.Start && pin.Row < l.End {
				b.V[int(pin.Row)*Lanes+lane] += T(pin.Sign) // the row's slack has room for this rounding
			}
		}
		b.Substitute(k)
	}
	if !plain {
		b.anchor()
	}
	a := &b.sums
	b.charge(layerWork + b.View[0].Work())
	inChunks(a, b.View[0].Rows, func(rows []int32) { cpu.BoxMax(rows, b.V, b.Lo, b.Hi, &a.sum, &a.err, sumUnit[T]()) })
	a.flush()
	for lane := range Lanes {
		b.Upper[lane], b.Allowance[lane] = a.bound(lane), a.totalErr[lane]
	}
	b.Peak = b.Upper
	b.boundInSets()
}

// Begin starts a backward pass: it writes the goals in terms of the layers below the top.
func (b *Batch[T]) Begin() {
	b.sums = accumulator[T]{}
	for _, s := range b.View {
		cpu.Set(s.Rows, b.V, 0)
	}
	for lane, goal := range b.goals {
		sum, size := 0.0, 0.0
		for i, atom := range goal {
			weight := T(b.Mix[lane][i])
			b.V[int(atom.Row)*Lanes+lane] = T(atom.Sign) * weight
			sum += float64(weight) * atom.Offset
			size += float64(weight) * math.Abs(atom.Offset)
		}
		b.sums.total[lane], b.sums.totalErr[lane] = sum, size*float64(len(goal))*0x1p-52+plan.Tiny[T]()
	}
	top := len(b.View) - 1
	if b.Plan.Layers[top].Kind == plan.Product {
		b.relax(top, true)
	}
	b.Substitute(top)
}

// Relax replaces the coefficients of layer k's results by those of its arguments.
func (b *Batch[T]) Relax(k int) { b.relax(k, false) }

func (b *Batch[T]) relax(k int, plain bool) {
	s, a, unit, mass := &b.View[k], &b.sums, sumUnit[T](), &b.mass[k]
	*mass = [Lanes]T{}
	switch kind := b.Plan.Layers[k].Kind; {
	case kind == plan.ReLU && plain:
		inChunks(a, s.Unstable, func(rows []int32) { cpu.ReLUPlain(rows, b.V, b.Lo, b.Hi, &a.sum, &a.err, unit) })
	case kind == plan.ReLU:
		inChunks(a, s.Unstable, func(rows []int32) {
			cpu.ReLUBack(rows, b.V, b.coef, b.Lo, b.Hi, b.Alpha, b.Delta, mass, &a.sum, &a.err, unit)
		})
	case kind == plan.Curve:
		if plain {
			b.startLayer(k)
		}
		m, c := &b.slope, &b.offset
		inChunks(a, s.Unstable, func(rows []int32) {
			cpu.CurveBack(rows, b.V, b.coef, b.Lo, b.Hi, b.Alpha, b.Delta,
				m[0], m[1], m[2], m[3], m[4], m[5], c[0], c[1], c[2], c[3], c[4], c[5], mass, &a.sum, &a.err, unit)
		})
	case b.Plan.HoldsFactors(k) && !plain:
		inChunks(a, s.Unstable, func(rows []int32) {
			cpu.FactorBack(rows, b.V, b.coef, b.Lo, b.Hi, b.Delta, mass, &a.sum, &a.err, unit)
		})
	case kind == plan.Product:
		if plain {
			b.startLayer(k)
		}
		inChunks(a, s.Products, func(links []cpu.Link) {
			cpu.ProductBack(links, b.V, b.Lo, b.Hi, b.coef, b.Alpha, &a.sum, &a.err, b.productUnit)
		})
	}
}

// Substitute passes the coefficients of layer k's arguments through its affine map. The slack of
// each row covers the rounding of that product, and the error of the weights and the bias.
func (b *Batch[T]) Substitute(k int) {
	l, s, a := &b.Plan.Layers[k], &b.View[k], &b.sums
	b.charge(layerWork + s.Work())
	if l.Kind == plan.Product {
		return
	}
	inChunks(a, s.Rows, func(rows []int32) {
		if b.slack != nil {
			cpu.Charge(rows, b.V, b.Plan.Bias, b.slack, &a.sum, &a.err)
		} else {
			cpu.ChargeLanes(rows, b.V, b.Plan.Bias, b.forward.slack, &a.sum, &a.err)
		}
	})
	l.MulBack(s, b.V)
}

// Charged returns, part of the way through a pass, each lane's constant so far and the bound on
// its rounding.
func (b *Batch[T]) Charged() (sum, err [Lanes]float64) {
	b.sums.flush()
	return b.sums.total, b.sums.totalErr
}

// Weight is the larger magnitude of the coefficients of a cell's result and argument, after Backward.
func (b *Batch[T]) Weight(k int, row int32, lane int) float64 {
	at := int(row)*Lanes + lane
	w := math.Abs(float64(b.V[at]))
	if b.Plan.Layers[k].Kind == plan.ReLU {
		return max(w, math.Abs(float64(b.coef[at])))
	}
	return w
}
