package crown

import (
	"context"
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Where many inputs vary, a sweep carries no zonotope, and its lanes would all hold the same box. So
// on a plan of sums and ReLUs it carries one number for each row, and all the workers share the products.

// Sweep is Batch.Sweep on all the cores. tighten may use the workspace.
func (w *Workspace[T]) Sweep(ctx context.Context, bounds *Bounds[T], tighten func(k int)) {
	p, task := w.Plan, work.Of(ctx)
	t := tuning.Of(ctx)
	if w.sweeper != nil {
		w.sweeper.sweep(ctx, bounds, task.Cores(), tighten)
		return
	}
	if len(bounds.Varying) <= t.OneBoxInputs || p.Sets != nil || p.Has(plan.Curve) || p.Has(plan.Product) {
		b := w.sweepers.Take(func(int) *Batch[T] { return newSweeper(p) })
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
		task.Add(work.Amount(layerWork + o.propagate(task, k, task.Cores())))
		tighten(k)
		o.finishLayer(k)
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

// propagate narrows the ranges of layer k and sets their slack, as Batch.propagate does. It returns its work.
func (o *oneBox[T]) propagate(task *work.Task, k, workers int) int {
	p, b, l := o.plan, o.bounds, &o.plan.Layers[k]
	if o.anyDead {
		b.View[k] = o.narrower.KeepSources(b.View[k], o.alive)
	}
	copy(o.Centre[l.Start:l.End], p.Bias[l.Start:])
	copy(o.Reach[l.Start:l.End], p.Noise[l.Start:])
	copy(o.Size[l.Start:l.End], p.Noise[l.Start:])
	amount := o.tiles.Mul(task, k, &b.View[k], o.Vectors, workers)
	unit := T((MaxGenerators + 8) * plan.Unit[T]())
	for _, row := range b.View[k].Rows {
		centre, reach := o.Centre[row], o.Reach[row]
		reach += unit * (reach + T(math.Abs(float64(centre))))
		if centre-reach > b.Lo[row] {
			b.Lo[row] = centre - reach
		}
		if centre+reach < b.Hi[row] {
			b.Hi[row] = centre + reach
		}
		b.Slack[row] = o.Size[row]
	}
	return amount
}

// finishLayer drops the dead ReLUs of layer k, lists its unstable ones, and encloses its results.
func (o *oneBox[T]) finishLayer(k int) {
	b, l := o.bounds, &o.plan.Layers[k]
	for _, vector := range [...][]T{o.Centre, o.Reach, o.Size} {
		clear(vector[l.Start:l.End])
	}
	clear(o.alive[l.Start:l.End])
	for _, row := range b.View[k].Rows {
		lo, hi := b.Lo[row], b.Hi[row]
		o.alive[row], o.open[row] = true, k == 0
		if l.Kind == plan.ReLU {
			o.alive[row] = b.Keep[row] || hi > 0
			o.open[row] = b.Keep[row] || hi > 0 && lo < 0
			o.anyDead = o.anyDead || !o.alive[row]
			lo, hi = max(lo, 0), max(hi, 0)
		}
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
}
