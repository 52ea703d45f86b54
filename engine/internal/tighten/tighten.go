// Package tighten narrows the ranges of hidden neurons, layer by layer. Each layer's tighter ranges
// give tighter relaxations for all the layers after it.
package tighten

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// Bounder returns a bound on each goal in the layer top. It need not go further below 0.
type Bounder func(ctx context.Context, top int, goals []crown.Goal) []Bound

// Bound is an upper bound on a goal.
type Bound struct {
	Upper float64
	Proof *bound.Proof // nil unless a certificate is being recorded, and has rules for the method
}

// Unproved makes a Bounder of a method that a certificate has no rules for.
func Unproved(uppers func(ctx context.Context, top int, goals []crown.Goal) []float64) Bounder {
	return func(ctx context.Context, top int, goals []crown.Goal) []Bound {
		bounds := make([]Bound, len(goals))
		for i, upper := range uppers(ctx, top, goals) {
			bounds[i].Upper = upper
		}
		return bounds
	}
}

// Tightener works on the bounds of one box.
type Tightener[T cpu.Float] struct {
	Space  *crown.Workspace[T]
	Bounds *crown.Bounds[T]
	Limits *bab.Limits
	// All asks for the best range of every activation and output. Otherwise a ReLU is left alone
	// once its sign is settled, since its relaxation is then exact.
	All bool
	// Anchored makes a sweep give each layer forms for anchored cuts, once it is tightened.
	Anchored bool
	// Coupled does that too, and also gives each layer cuts between its ReLUs.
	Coupled bool
	// Allowance is the most that rounding added to a bound, in the latest call of a Bounder that does not branch.
	Allowance float64

	// Up to the layer settled, and for the rows of the next that are marked as done, another plain sweep would find
	// the same bounds.
	settled int
	done    map[int32]bool
}

// Forward only brings the bounds up to date by a forward pass.
func (t *Tightener[T]) Forward(ctx context.Context) {
	t.Space.Sweep(ctx, t.Bounds, t.Bounds.Recording(t.Space.Plan, func(int) {}))
}

// Sweep tightens each layer in turn. It reports whether the budget, which may be nil, sufficed.
func (t *Tightener[T]) Sweep(ctx context.Context, bounder Bounder, budget *Budget) (whole bool) {
	whole = true
	if proof := t.Bounds.Proof; proof != nil {
		before := proof.Fork()
		defer func() {
			if ctx.Err() != nil { // half a sweep is of no use to the cases that were closed before
				*proof = *before
			}
		}()
	}
	t.Space.Sweep(ctx, t.Bounds, t.Bounds.Recording(t.Space.Plan, func(k int) {
		defer t.addPairCuts(ctx, k)
		defer t.addForms(ctx, k)
		if budget != nil && budget.Plain && k <= t.settled {
			return
		}
		goals := t.goalsWorthWork(ctx, k, budget)
		if all := len(goals); all > 0 && budget != nil {
			goals = t.withinBudget(ctx, goals, k, budget)
			whole = whole && len(goals) == all
		}
		if len(goals) > 0 && ctx.Err() == nil {
			t.narrow(ctx, k, goals, bounder)
		}
		if budget != nil && budget.Plain && ctx.Err() == nil {
			t.notePlain(k, goals, whole)
		}
	}))
	return whole
}

// narrow bounds some goals of layer k, and narrows their ranges.
func (t *Tightener[T]) narrow(ctx context.Context, k int, goals []crown.Goal, bounder Bounder) {
	bounds := bounder(ctx, k, goals)
	t.recordLemmas(ctx, k, goals, bounds)
	for i, b := range bounds {
		atom, upper := goals[i][0], b.Upper
		if atom.Offset != 0 {
			upper = math.Nextafter(upper-atom.Offset, math.Inf(1))
		}
		t.Bounds.Narrow(atom, upper)
	}
}

// goals lists both sides of each row of layer k that is worth tightening. Rows of one block stand
// together, so that a batch of them has a small receptive field.
func (t *Tightener[T]) goals(k int) []crown.Goal {
	p, b := t.Space.Plan, t.Bounds
	l, slice := &p.Layers[k], b.View[k]
	if l.Depth == 0 && l.Kind != plan.Product && !t.readsLinear(k) && p.Sets == nil {
		return nil // the forward pass is exact
	}
	var atoms []crown.Atom
	seen := make([]bool, l.End-l.Start)
	signOnly := t.signOnly(k)
	add := func(row int32) {
		if seen[row-l.Start] || !t.worthTightening(k, row) {
			return
		}
		seen[row-l.Start] = true
		lo, hi := float64(b.Lo[row]), float64(b.Hi[row])
		above, below := crown.Atom{Row: row, Sign: 1}, crown.Atom{Row: row, Sign: -1}
		if !signOnly { // the offset keeps the goal above 0
			above.Offset, below.Offset = min(max(0, -lo), plan.Huge[T]()), min(max(0, hi), plan.Huge[T]())
		}
		atoms = append(atoms, above, below)
	}
	for _, block := range slice.Blocks {
		for _, out := range block.Outs {
			add(out.Row)
		}
	}
	for _, row := range slice.Rows {
		add(row)
	}
	goals := make([]crown.Goal, len(atoms))
	for i := range goals {
		goals[i] = atoms[i : i+1]
	}
	return goals
}

// signOnly reports whether a row of layer k needs no better range once its sign is settled.
func (t *Tightener[T]) signOnly(k int) bool {
	l := &t.Space.Plan.Layers[k]
	return !t.All && (l.Kind == plan.ReLU || l.Threshold())
}

func (t *Tightener[T]) worthTightening(k int, row int32) bool {
	switch p := t.Space.Plan; p.Layers[k].Kind {
	case plan.ReLU:
		return t.All || t.Bounds.Unstable(row)
	case plan.Curve:
		return t.All || !t.constant(k, row)
	default:
		return p.Factor[row] && !p.Layers[k].OfSlopes || t.All && k == p.Top()
	}
}

// constant reports whether a row of layer k is a step function that has no jump in its range.
func (t *Tightener[T]) constant(k int, row int32) bool {
	l := &t.Space.Plan.Layers[k]
	if l.Kind != plan.Curve || !l.F.Stepwise() {
		return false
	}
	least, most := l.F.Range(float64(t.Bounds.Lo[row]), float64(t.Bounds.Hi[row]))
	return least == most
}

// readsLinear reports whether layer k reads anything but the inputs.
func (t *Tightener[T]) readsLinear(k int) bool {
	inputs, slice := t.Space.Plan.Layers[0].End, t.Bounds.View[k]
	return slices.ContainsFunc(slice.Entries, func(e cpu.Link) bool { return e.A >= inputs }) ||
		slices.ContainsFunc(slice.Blocks, func(b plan.Block) bool {
			return slices.ContainsFunc(b.Ins, func(in cpu.Tap) bool { return in.Row >= inputs })
		})
}

// Root is the schedule of the gradient steps from DeepPoly's slopes.
var Root = crown.Schedule{Steps: 16, Rate: 0.4, Decay: 0.86}

// The schedules of a tree. Its children go on improving the slopes, so a second step for each would cost more than it
// gains.
var (
	treeRoot  = crown.Schedule{Steps: 4, Rate: 0.6, Decay: 0.7}
	treeChild = crown.Schedule{Steps: 1, Rate: 0.2}
)

// DeepPoly bounds with fixed slopes.
func (t *Tightener[T]) DeepPoly() Bounder { return t.nearSideFirst(t.withSchedule(crown.Schedule{})) }

// Brief bounds with slopes that get one long gradient step, since in a large network further steps cost more than they
// gain. But a threshold gains nothing from a bound that falls short of its jump, so it gets all the steps.
func (t *Tightener[T]) Brief() Bounder {
	return func(ctx context.Context, top int, goals []crown.Goal) []Bound {
		if t.Space.Plan.Layers[top].Threshold() {
			return t.Optimized()(ctx, top, goals)
		}
		return t.withSchedule(crown.Schedule{Steps: 1, Rate: 0.6})(ctx, top, goals)
	}
}

// Optimized bounds with slopes optimised for each goal, as α-CROWN does.
func (t *Tightener[T]) Optimized() Bounder {
	return func(ctx context.Context, top int, goals []crown.Goal) []Bound {
		return t.withSchedule(t.root())(ctx, top, goals)
	}
}

// bounder returns what is to run the backward passes of that many goals in the layer top: the cores, or a device.
func (t *Tightener[T]) bounder(ctx context.Context, top, goals int) bound.SweepBounder[T] {
	return device.OrCores(ctx, &crown.NodeBounder[T]{Space: t.Space, Bounds: t.Bounds, Top: top}, goals)
}

func (t *Tightener[T]) search(ctx context.Context, top, goals int, root crown.Schedule) *bab.Neurons {
	return &bab.Neurons{Bounder: t.bounder(ctx, top, goals), Limits: t.Limits, Root: root, Child: treeChild, Rough: !t.All}
}

func boundsOf(trees []*bab.Tree) []Bound {
	bounds := make([]Bound, len(trees))
	for i, tree := range trees {
		bounds[i] = Bound{tree.Upper(), tree.Proof}
	}
	return bounds
}

func (t *Tightener[T]) withSchedule(root crown.Schedule) Bounder {
	return func(ctx context.Context, top int, goals []crown.Goal) []Bound {
		trees := bab.NewTrees(goals)
		t.search(ctx, top, len(goals), root).BoundRoots(ctx, trees, false)
		t.Allowance = 0
		for _, tree := range trees {
			t.Allowance = max(t.Allowance, tree.Rounding)
		}
		return boundsOf(trees)
	}
}

// Branching goes on to split ReLUs of any earlier layer, for that many nodes a goal on average. If
// the Sensitivity of the ReLUs' bounds is given, the nodes are shared out by it.
func (t *Tightener[T]) Branching(nodes int, sensitivity []float64) Bounder {
	total, count := 0.0, 0.0
	for _, w := range sensitivity {
		if w > 0 {
			total, count = total+w, count+1
		}
	}
	return func(ctx context.Context, top int, goals []crown.Goal) []Bound {
		s, trees := t.search(ctx, top, len(goals), treeRoot), bab.NewTrees(goals)
		s.BoundRoots(ctx, trees, true)
		for i, tree := range trees {
			tree.Limit(nodes)
			if sensitivity != nil && t.Space.Plan.Layers[top].Kind == plan.ReLU {
				tree.Limit(int(float64(nodes) * count * sensitivity[side(tree.Goal[0])] / total))
				bab.Rivals(tree, trees[i^1])
				if trees[i^1].Upper() < 0 {
					tree.Limit(0)
				}
			}
		}
		s.Branch(ctx, trees, work.Never)
		return boundsOf(trees)
	}
}
