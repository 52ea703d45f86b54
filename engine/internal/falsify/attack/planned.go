package attack

import (
	"context"
	"math"
	"sync"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// New prepares an attack on a whole plan. Its goals are on the plan's rows. It is safe for concurrent use.
func New[T cpu.Float](p *plan.Plan[T], judge Judge) *Attack[T] {
	s := &shared[T]{plan: p, inputs: p.Inputs, nearest: map[*spec.Case]float64{}}
	s.newBatch = func(seed uint64) *batch[T] {
		b := newBatch[T](lanes, len(p.Inputs), seed)
		b.network, b.walker = &planned[T]{batch: b}, support.NewWalker[T](p.Sets, b.random)
		return b
	}
	return (&Attack[T]{shared: s, judge: judge}).On(p.Full)
}

// On returns the same attack on the part of its plan that is alive in the boxes that it will be given.
func (a *Attack[T]) On(view plan.View) *Attack[T] {
	part := sync.OnceValue(func() *plan.Part[T] { return a.plan.Part(view) })
	return &Attack[T]{a.shared, view, part, view[0].Rows, a.judge, &climbing[T]{}}
}

// View is the part of the plan that the attack runs.
func (a *Attack[T]) View() plan.View { return a.view }

// Step is about the work of one step.
func (a *Attack[T]) Step() work.Amount { return 2 * passWork(a.view) }

// What the steps outside the products cost, as work.
const (
	layerWork = 300  // the calls for one layer
	curveWork = 1200 // a row of a function that has no kernel
)

func passWork(v plan.View) work.Amount { return work.Amount(layerWork*len(v) + v.Work()) }

// planned runs a batch through a plan. The input rows of a plan come first, so the batch's x and gradient go on with the others.
type planned[T cpu.Float] struct {
	*batch[T]
	local     *plan.Part[T]
	slope     []T     // of each row
	smoothing float64 // of thresholds, in this run
	runs      int
}

// smoothings are the widths over which runs in turn smooth a threshold, relative to the usual size of its
// argument. A narrow one heeds the neurons that can flip, and breaks binarised networks that the widest does not.
var smoothings = [...]float64{0.1, 0.1, 0.3, 0.04, 1}

// fit readies the matrices for the view of the attack that has taken the batch.
func (n *planned[T]) fit() {
	if n.local = n.part(); len(n.slope) < len(n.local.Bias)*lanes {
		m := cpu.NewMatrices[T](3, len(n.local.Bias))
		n.x, n.gradient, n.slope = m[0], m[1], m[2]
	}
}

func (n *planned[T]) prepare([]*spec.Case, Schedule) {
	n.smoothing = smoothings[n.runs%len(smoothings)]
	n.runs++
}

func (n *planned[T]) evaluate(context.Context) {
	n.tally.Add(passWork(n.local.View))
	for k := 1; k < len(n.local.View); k++ {
		l, s := &n.plan.Layers[k], &n.local.View[k]
		if l.Kind == plan.Product {
			cpu.Product(s.Products, n.x)
			continue
		}
		l.Affine(s, n.x, n.local.Bias)
		switch l.Kind {
		case plan.ReLU:
			cpu.ReLU(s.Rows, n.x, n.slope, (*[lanes]T)(n.leak))
		case plan.Curve:
			n.apply(l.F, s.Rows)
		}
	}
}

// apply runs some rows through a function other than ReLU.
func (n *planned[T]) apply(f relax.Func, rows []int32) {
	approximate := cpu.Single[T]() // float64 is for when the last digits matter
	switch {
	case approximate && f.Kind == relax.Exp:
		cpu.Exp(rows, n.x, n.slope)
	case approximate && f.Kind == relax.Sigmoid:
		cpu.Sigmoid(rows, n.x, n.slope, 1)
	case approximate && f.Kind == relax.Tanh:
		cpu.Sigmoid(rows, n.x, n.slope, 2)
	case f == relax.Func{Kind: relax.Pow, Param: 2}:
		cpu.Set(rows, n.slope, 2)
		cpu.Scale(rows, n.slope, n.x)
		cpu.Scale(rows, n.x, n.x)
	case f.Threshold():
		cpu.Threshold(rows, n.x, n.slope, T(f.Eval(-1)), T(f.Eval(0)), T(f.Eval(1)), T(n.usualSize(rows)*n.smoothing))
	default:
		n.tally.Add(work.Amount(curveWork * len(rows)))
		for _, row := range rows {
			values, slope := cpu.Row(n.x, row), cpu.Row(n.slope, row)
			for lane, c := range n.cases {
				if c != nil {
					y, dy := f.Tangent(float64(values[lane]))
					values[lane], slope[lane] = T(y), T(dy)
				}
			}
		}
	}
}

// usualSize is the mean magnitude of some rows in the first lane, or 1 if they are all 0.
func (n *planned[T]) usualSize(rows []int32) float64 {
	sum := 0.0
	for _, row := range rows {
		sum += math.Abs(float64(n.x[int(row)*lanes]))
	}
	if !(sum > 0) {
		return 1
	}
	return sum / float64(len(rows))
}

func (n *planned[T]) value(lane int, a spec.Atom) float64 {
	return a.Sign*float64(n.x[int(n.local.Rows.Local(a.Row))*lanes+lane]) + a.Aimed()
}

func (n *planned[T]) differentiate(_ context.Context, atoms [][]spec.Atom) {
	n.tally.Add(passWork(n.local.View))
	for _, s := range n.local.View {
		cpu.Set(s.Rows, n.gradient, 0)
	}
	for lane, ofLane := range atoms {
		for _, a := range ofLane {
			n.gradient[int(n.local.Rows.Local(a.Row))*lanes+lane] = T(a.Sign)
		}
	}
	for k := len(n.local.View) - 1; k > 0; k-- {
		l, s := &n.plan.Layers[k], &n.local.View[k]
		if l.Kind == plan.ReLU || l.Kind == plan.Curve {
			cpu.Scale(s.Rows, n.gradient, n.slope)
		}
		cpu.ProductGradient(s.Products, n.gradient, n.x)
		l.MulBack(s, n.gradient)
	}
}
