package crown

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Bounds holds the intermediate bounds: what is known about every neuron over one input box.
type Bounds[T cpu.Float] struct {
	View   plan.View // without the dead neurons
	Lo, Hi []T       // of each row's argument; never NaN
	Slack  []T       // for each row, what a backward pass allows for rounding, per unit of its coefficient
	// Keep marks the ReLUs that count as unstable even when they are not, so that their ranges go on being
	// tightened, and hold as constraints.
	Keep    []bool
	Varying []int32 // the input rows that are more than a point
	// Forms, unless nil, has for each layer the ReLUs that get anchored cuts.
	Forms []*Forms[T]
	// Cuts, unless nil, has for each layer the cuts between its ReLUs.
	Cuts []*Cuts[T]
	// While a certificate is being recorded, Proof proves these ranges, and Snapshot lists those of the latest sweep.
	Proof    *record.RangeProof
	Snapshot *record.Snapshot

	slope, offset  [6][]T
	centre, radius []T  // of the first box, which holds any later one
	shallow        bool // see Shallow
}

// NewBounds knows only the box, which is given for the plan's input rows. It needs a Sweep.
func NewBounds[T cpu.Float](p *plan.Plan[T], lo, hi []float64, varying []int32) *Bounds[T] {
	n := p.Rows()
	b := &Bounds[T]{
		View: slices.Clone(p.Full), Lo: slices.Repeat([]T{T(-inf)}, n), Hi: slices.Repeat([]T{T(inf)}, n),
		Slack: make([]T, n), Keep: make([]bool, n), Varying: varying,
		centre: make([]T, len(lo)), radius: make([]T, len(lo)),
	}
	for row := range lo {
		b.Lo[row], b.Hi[row] = plan.Down[T](lo[row]), plan.Up[T](hi[row])
		b.centre[row], b.radius[row] = middle(b.Lo[row], b.Hi[row])
	}
	if p.Has(plan.Curve) {
		for i := range b.slope {
			b.slope[i], b.offset[i] = make([]T, n), make([]T, n)
		}
	}
	return b
}

// Clone returns a copy that later sweeps leave as it is.
func (b *Bounds[T]) Clone() *Bounds[T] {
	c := *b
	c.View, c.Lo, c.Hi, c.Slack = slices.Clone(b.View), slices.Clone(b.Lo), slices.Clone(b.Hi), slices.Clone(b.Slack)
	c.Forms, c.Cuts = slices.Clone(b.Forms), slices.Clone(b.Cuts)
	for i := range c.slope {
		c.slope[i], c.offset[i] = slices.Clone(b.slope[i]), slices.Clone(b.offset[i])
	}
	return &c
}

// Narrow records an upper bound on an atom that has no offset.
func (b *Bounds[T]) Narrow(a Atom, upper float64) {
	if a.Sign > 0 && upper < float64(b.Hi[a.Row]) {
		b.Hi[a.Row] = plan.Up[T](upper)
	} else if a.Sign < 0 && -upper > float64(b.Lo[a.Row]) {
		b.Lo[a.Row] = plan.Down[T](-upper)
	}
}

// Upper is the bound known for an atom, less its offset.
func (b *Bounds[T]) Upper(a Atom) float64 {
	if a.Sign > 0 {
		return float64(b.Hi[a.Row])
	}
	return -float64(b.Lo[a.Row])
}

// Refutes reports whether the ranges alone show that an atom of a goal is below 0.
func (b *Bounds[T]) Refutes(goal Goal) bool {
	return slices.ContainsFunc(goal, func(a Atom) bool { return b.Upper(a)+a.Constant() < 0 })
}

// Unstable reports whether a row's range has both signs.
func (b *Bounds[T]) Unstable(row int32) bool { return b.Lo[row] < 0 && b.Hi[row] > 0 }

// Shallow returns the bounds of the layers below top, for plain passes that stop at the first ReLU on each path
// and take its range. Those cost a fraction of a whole pass. Yet they see the cancellation between affine layers that
// follow one another, as after a residual sum, which intervals miss.
func (b *Bounds[T]) Shallow(p *plan.Plan[T], top int) *Bounds[T] {
	c := *b
	c.shallow, c.View, c.Forms, c.Cuts = true, slices.Clone(b.View[:top+1]), nil, nil
	for k, s := range c.View[:top] {
		if p.Layers[k].Kind == plan.ReLU {
			c.View[k] = plan.Slice{Rows: s.Rows, Unstable: s.Rows}
		}
	}
	return &c
}

// Sweep is Workspace.Sweep on one core, with the same box in every lane. tighten may use this batch.
func (b *Batch[T]) Sweep(ctx context.Context, bounds *Bounds[T], tighten func(k int)) {
	b.sweep(ctx, bounds, 1, tighten)
}

// sweep is Sweep, with that many workers for the forward pass.
func (b *Batch[T]) sweep(ctx context.Context, bounds *Bounds[T], workers int, tighten func(k int)) {
	b.usePlanRows()
	var varying [Lanes][]int32
	for lane := range varying {
		varying[lane] = bounds.Varying
	}
	b.loadLayer(bounds, 0, bounds.View[0].Rows)
	b.startForward(bounds.View[0], &varying, true)
	f := b.forward
	f.narrower = plan.NewNarrower(b.plan.Rows()) // the view outlives this pass
	defer func() { f.narrower = plan.NewNarrower(b.plan.Rows()) }()
	bounds.View[0] = f.view[0]
	worthSharing := tuning.Of(ctx).SharedLayer
	for k := 1; k < len(bounds.View) && work.Proceed(ctx); k++ {
		for _, e := range bounds.View[k].Products {
			b.loadLayer(bounds, 0, []int32{e.A, e.B})
		}
		if bounds.View[k].Work() > worthSharing {
			b.propagate(k, bounds, workers)
		} else {
			b.propagate(k, bounds, 1)
		}
		rows := f.view[k].Rows
		for _, row := range rows {
			at := int(row) * Lanes
			bounds.Lo[row], bounds.Hi[row], bounds.Slack[row] = b.lo[at], b.hi[at], f.slack[at]
		}
		bounds.View[k] = f.view[k]
		tighten(k)
		b.usePlanRows()
		b.loadLayer(bounds, 0, rows)
		b.finishLayer(k, bounds.Keep)
		bounds.View[k] = f.view[k]
		if b.plan.Layers[k].Kind == plan.Curve {
			for i := range b.slope {
				for _, row := range rows {
					bounds.slope[i][row], bounds.offset[i][row] = b.slope[i][int(row)*Lanes], b.offset[i][int(row)*Lanes]
				}
			}
		}
	}
}
