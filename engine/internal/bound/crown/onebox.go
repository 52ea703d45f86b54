package crown

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Where many inputs vary, a sweep carries no zonotope, and its lanes would all hold the same box. So
// it carries one number for each row, and all the workers share the products.

// Sweep brings the bounds up to date, layer by layer. After a forward pass has narrowed a layer, tighten may narrow
// it further, and may use the workspace. If the context ends first, the ranges are valid but the view is not.
func (w *Workspace[T]) Sweep(ctx context.Context, bounds *Bounds[T], tighten func(k int)) {
	p, task := w.Plan, work.Of(ctx)
	t := tuning.Of(ctx)
	if w.sweeper != nil {
		w.sweeper.sweep(ctx, bounds, task.Cores(), tighten)
		return
	}
	if len(bounds.Varying) <= t.OneBoxInputs {
		b := w.sweepers.Take(func(int) *Batch[T] { return newBatch(p, nil) })
		defer w.sweepers.Put(b)
		b.tally.Task = task
		defer b.tally.Flush()
		b.sweep(ctx, bounds, task.Cores(), tighten)
		return
	}
	o := w.oneBoxes.Take(func(int) *oneBox[T] { return newOneBox(p, t.TileFill) })
	defer w.oneBoxes.Put(o)
	o.bounds, o.narrower, o.anyDead = bounds, plan.NewNarrower(p.Rows()), false
	o.finishLayer(0)
	for k := 1; k < len(bounds.View) && work.Proceed(ctx); k++ {
		o.propagate(task, k)
		tighten(k)
		task.Add(work.Amount(layerWork + o.finishLayer(k)))
	}
	if ctx.Err() == nil && !slices.Contains(bounds.Keep, true) {
		// Some rows are now read only by dead ones, or have lost a maximum. The inputs all stay.
		read := o.narrower.Dependencies(bounds.View, bounds.View[p.Top()].Rows)
		copy(bounds.View[1:], read[1:])
	}
}

type oneBox[T cpu.Float] struct {
	plan  *plan.Plan[T]
	tiles *plan.Tiles[T]
	plan.Vectors[T]
	alive, open []bool

	bounds   *Bounds[T]
	narrower *plan.Narrower // holds the view, which outlives the sweep
	anyDead  bool
}

func newOneBox[T cpu.Float](p *plan.Plan[T], tileFill int) *oneBox[T] {
	n := p.Rows()
	return &oneBox[T]{
		plan: p, tiles: plan.NewTiles(p, tileFill), alive: make([]bool, n), open: make([]bool, n),
		Vectors: plan.Vectors[T]{Centre: make([]T, n), Reach: make([]T, n), Size: make([]T, n)},
	}
}

// propagate narrows the ranges of layer k and sets their slack, as Batch.propagate does.
func (o *oneBox[T]) propagate(task *work.Task, k int) {
	p, b, l := o.plan, o.bounds, &o.plan.Layers[k]
	if l.Kind == plan.Product {
		o.multiplyRanges(b.View[k].Products)
		task.Add(work.Amount(b.View[k].Work()))
		return
	}
	if o.anyDead {
		b.View[k] = o.narrower.KeepSources(b.View[k], o.alive)
	}
	o.resolveMaxima(k)
	copy(o.Centre[l.Start:l.End], p.Bias[l.Start:])
	copy(o.Reach[l.Start:l.End], p.Noise[l.Start:])
	copy(o.Size[l.Start:l.End], p.Noise[l.Start:])
	o.tiles.Mul(task, k, &b.View[k], o.Vectors)
	unit := T((MaxGenerators + 8) * plan.Unit[T]())
	for _, row := range b.View[k].Rows {
		centre, reach := o.Centre[row], o.Reach[row]
		reach += unit * (reach + T(math.Abs(float64(centre))))
		b.intersect(row, centre-reach, centre+reach)
		b.Slack[row] = o.Size[row]
	}
}

func (o *oneBox[T]) multiplyRanges(products []cpu.Link) {
	b := o.bounds
	for _, e := range products {
		ll, lu, ul, uu := b.Lo[e.A]*b.Lo[e.B], b.Lo[e.A]*b.Hi[e.B], b.Hi[e.A]*b.Lo[e.B], b.Hi[e.A]*b.Hi[e.B]
		lo, hi := min(ll, lu, ul, uu), max(ll, lu, ul, uu)
		rounding := T(4*plan.Unit[T]())*max(-lo, hi) + T(plan.Tiny[T]())
		b.intersect(e.Row, lo-rounding, hi+rounding)
	}
}

// intersect narrows the range of a row. It ignores an end that is NaN.
func (b *Bounds[T]) intersect(row int32, lo, hi T) {
	if lo > b.Lo[row] {
		b.Lo[row] = lo
	}
	if hi < b.Hi[row] {
		b.Hi[row] = hi
	}
}

// result is the range of a row of some layer after its activation.
func (b *Bounds[T]) result(l *plan.Layer[T], row int32) (lo, hi T) {
	switch lo, hi = b.Lo[row], b.Hi[row]; l.Kind {
	case plan.ReLU:
		return max(lo, 0), max(hi, 0)
	case plan.Curve:
		least, most := l.F.Range(float64(lo), float64(hi))
		return plan.Down[T](least), plan.Up[T](most)
	}
	return lo, hi
}

// finishLayer drops the dead rows of layer k, lists its unstable ones, and encloses its results. It returns its work.
func (o *oneBox[T]) finishLayer(k int) (amount int) {
	b, l := o.bounds, &o.plan.Layers[k]
	for _, vector := range [...][]T{o.Centre, o.Reach, o.Size} {
		clear(vector[l.Start:l.End])
	}
	clear(o.alive[l.Start:l.End])
	for _, row := range b.View[k].Rows {
		lo, hi := b.Lo[row], b.Hi[row]
		o.alive[row], o.open[row] = true, k == 0 || o.plan.Factor[row]
		switch {
		case l.Kind == plan.ReLU:
			o.alive[row] = b.Keep[row] || hi > 0
			o.open[row] = b.Keep[row] || hi > 0 && lo < 0
		case l.Kind == plan.Curve:
			storeHull(&b.slope, &b.offset, int(row), l.F.Hull(float64(lo), float64(hi)))
			o.open[row], amount = true, amount+hullWork
		case lo == 0 && hi == 0 && k < o.plan.Top(): // as a maximum of dead ReLUs is
			o.alive[row] = o.open[row] || b.Keep[row]
		}
		o.anyDead = o.anyDead || !o.alive[row]
		lo, hi = b.result(l, row)
		size := max(-lo, hi)
		if !(size < T(plan.Huge[T]())) {
			size = T(inf)
		}
		o.Centre[row] = (lo + hi) / 2
		o.Reach[row] = (hi-lo)/2 + l.Forward*size
		o.Size[row] = l.Backward * size
	}
	s := o.narrower.KeepRows(b.View[k], o.alive)
	s.Unstable = o.narrower.Select(s.Rows, o.open)
	b.View[k] = s
	return amount
}
