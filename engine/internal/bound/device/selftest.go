package device

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// A wrong compiler, or a mistake in a kernel that only shows on some hardware, could make a false proof. So before a
// device is used, its kernels bound a small network, and must find what the cores find. No size in that network is a
// multiple of a tile or of a work-group.

// selfTests each compare some of the kernels with the cores.
var selfTests = []func(context.Context, *twins) error{compareNodes, comparePasses, compareCurves, compareBoxes}

// twins is a network within a box, with a bounder on the cores and its twin on a device.
type twins struct {
	graph  *graph.Graph
	box    spec.Box
	rowOf  []int32
	roots  []*bound.Node // for each output, and for the least of them all
	cores  *crown.NodeBounder[float32]
	device *NodeBounder
}

func (d *Device) selfTest() error {
	var fault error
	c := &Choice{fail: func(err error) { fault = cmp.Or(fault, err) }}
	c.device.Store(d)
	ctx := context.Background()
	t, err := newTwins(ctx, c, sampleNetwork(rand.New(rand.NewPCG(1, 2)), 5, 3, 7, 37), -0.1, 0.1, 5)
	if err != nil {
		return err
	}
	t.sweep(ctx, true)
	for _, test := range selfTests {
		if err := test(ctx, t); err != nil || fault != nil {
			return cmp.Or(fault, fmt.Errorf("its kernels fail the self-test: %w", err))
		}
	}
	return nil
}

// newTwins gives every input the same range, and every atom the same offset. The twins need a sweep.
func newTwins(ctx context.Context, c *Choice, g *graph.Graph, lo, hi, offset float64) (*twins, error) {
	p, rowOf, err := plan.Compile[float32](ctx, g)
	if err != nil {
		return nil, err
	}
	p.SplitFactors = p.Has(plan.Product)
	t := &twins{graph: g, rowOf: rowOf, device: &NodeBounder{client: client{choice: c}}}
	t.box = spec.Box{Lower: slices.Repeat([]float64{lo}, g.Inputs), Upper: slices.Repeat([]float64{hi}, g.Inputs)}
	t.cores = &crown.NodeBounder[float32]{Space: crown.NewWorkspace(p), Bounds: crown.NewBounds(p, t.box.Lower, t.box.Upper, nil), Top: p.Top()}
	var all spec.Goal
	for i, v := range g.Outputs {
		all = append(all, spec.Atom{Row: rowOf[v], Sign: float64(1 - 2*(i%2)), Offset: offset})
		t.roots = append(t.roots, &bound.Node{Goal: all[i : i+1]})
	}
	t.roots = append(t.roots, &bound.Node{Goal: all})
	return t, nil
}

// sweep has the cores find DeepPoly's ranges, and perhaps anchored cuts. The device's twin is nil if it refuses those.
func (t *twins) sweep(ctx context.Context, anchored bool) {
	space, bounds := t.cores.Space, t.cores.Bounds
	space.Sweep(ctx, bounds, func(k int) {
		below := &crown.NodeBounder[float32]{Space: space, Bounds: bounds, Top: k}
		var sides []spec.Goal
		for _, row := range bounds.View[k].Rows {
			sides = append(sides, spec.Goal{{Row: row, Sign: 1}}, spec.Goal{{Row: row, Sign: -1}})
		}
		bound.EachPass(ctx, below, sides, bound.PassOptions{}, func(_, first int, p *bound.Passes[float32]) {
			for i, c := range p.Constants {
				bounds.Narrow(sides[first+i][0], c.Upper())
			}
		})
		if anchored && space.Plan.Layers[k].Kind == plan.ReLU {
			unstable := slices.DeleteFunc(slices.Clone(bounds.View[k].Rows), func(row int32) bool { return !bounds.Unstable(row) })
			bounds.SetForms(k, bounds.FormsOf(ctx, below, unstable))
		}
	})
	t.device = t.device.choice.NewBounder(t.cores)
}

// Without gradient steps the twins differ only by rounding. With steps they also differ by their reciprocal roots.
const roundingTolerance, stepTolerance = 2e-4, 0.02

func options(steps, candidates int) bound.Options {
	return bound.Options{Schedule: bound.Schedule{Steps: steps, Rate: 0.2, Decay: 0.9}, Candidates: candidates}
}

func compareNodes(ctx context.Context, t *twins) error {
	roots := func(o bound.Options, tolerance float64) error {
		return compare(boundRoots(ctx, t.device, t.roots, o), boundRoots(ctx, t.cores, t.roots, o), tolerance)
	}
	parents := boundRoots(ctx, t.cores, t.roots, options(2, 3))
	for i := range parents {
		parents[i].Upper = math.Inf(1) // so that the children show their own bounds
	}
	children := func(o bound.Options, copies int, tolerance float64) error {
		want := sums(boundChildren(ctx, t.cores, parents, o))
		return compare(sums(boundChildren(ctx, t.device, slices.Repeat(parents, copies), o)), slices.Repeat(want, copies), tolerance)
	}
	return errors.Join(
		roots(options(0, 0), roundingTolerance), roots(options(2, 1), stepTolerance),
		children(options(0, 3), laneStep/2/len(parents)+1, 2*roundingTolerance), children(options(1, 1), 1, 2*stepTolerance),
	)
}

func boundRoots(ctx context.Context, b bound.NodeBounder, roots []*bound.Node, o bound.Options) (results []bound.Result) {
	b.Lend(ctx, func(w bound.NodeWorker) { results = w.BoundRoots(ctx, nil, roots, o) })
	return results
}

// boundChildren splits those of some nodes that have candidates, in one batch.
func boundChildren(ctx context.Context, b bound.NodeBounder, nodes []bound.Result, o bound.Options) (results []bound.Result) {
	var parents []*bound.Node
	for i := range nodes {
		if len(nodes[i].Candidates) > 0 {
			parents = append(parents, &nodes[i].Node)
		}
	}
	if len(parents) > 0 {
		b.Lend(ctx, func(w bound.NodeWorker) { results, _ = w.BoundChildren(ctx, nil, parents, o) })
	}
	return results
}

// sums adds up siblings, since rounding may decide between two splits that are equally good.
func sums(children []bound.Result) (pairs []bound.Result) {
	for pair := range slices.Chunk(children, 2) {
		pairs = append(pairs, bound.Result{Node: bound.Node{Upper: pair[0].Upper + pair[1].Upper}, Rounding: pair[0].Rounding + pair[1].Rounding})
	}
	return pairs
}

// compare requires the device to have about the bounds of the cores, and an allowance of their order.
func compare(got, want []bound.Result, tolerance float64) error {
	if len(got) != len(want) {
		return fmt.Errorf("there are %d results, and %d on the cores", len(got), len(want))
	}
	for i, g := range got {
		if w := want[i]; !(math.Abs(g.Upper-w.Upper) <= tolerance && g.Rounding >= 0.4*w.Rounding) {
			return fmt.Errorf("lane %d has the bound %g ± %g, and %g ± %g on the cores", i, g.Upper, g.Rounding, w.Upper, w.Rounding)
		}
	}
	return nil
}

// compareCurves has twins of its own, with the other kinds of neuron.
func compareCurves(ctx context.Context, plain *twins) error {
	t, err := newTwins(ctx, plain.device.choice, curvedNetwork(rand.New(rand.NewPCG(1, 2)), 5, 19), -0.4, 0.4, 5)
	if err != nil {
		return err
	}
	t.sweep(ctx, false)
	return errors.Join(compareNodes(ctx, t), compareSplits(ctx, t))
}

// compareSplits splits a neuron of each layer, whether or not the scores would choose it.
func compareSplits(ctx context.Context, t *twins) error {
	p, bounds := t.cores.Space.Plan, t.cores.Bounds
	root := boundRoots(ctx, t.cores, t.roots[:1], options(0, 1))[0]
	root.Upper = math.Inf(1)
	var parents []bound.Result
	for k, s := range bounds.View {
		if p.Splittable(k) && len(s.Unstable) > 0 {
			row := s.Unstable[0]
			at, _ := crown.SplitRange(p, row, bounds.Lo[row], bounds.Hi[row])
			root.Candidates = []bound.Split{at}
			parents = append(parents, root)
		}
	}
	return compare(boundChildren(ctx, t.device, parents, options(0, 1)), boundChildren(ctx, t.cores, parents, options(0, 1)), roundingTolerance)
}

func comparePasses(ctx context.Context, t *twins) error {
	for _, lines := range []bound.Lines{bound.Optimized, bound.Parallel, bound.NoLines} {
		if lines == bound.NoLines && t.cores.Space.Plan.Has(plan.Product) {
			continue
		}
		got, want := t.numbersOf(ctx, t.device, lines), t.numbersOf(ctx, t.cores, lines)
		for i := range want {
			if !(math.Abs(got[i]-want[i]) <= roundingTolerance) {
				return fmt.Errorf("a pass has the coefficient %g, and %g on the cores", got[i], want[i])
			}
		}
	}
	return nil
}

// numbersOf lists, for each root, the coefficient of every row of the plan and then the constant.
func (t *twins) numbersOf(ctx context.Context, b bound.SweepBounder[float32], lines bound.Lines) []float64 {
	var goals []spec.Goal
	for _, root := range t.roots {
		goals = append(goals, root.Goal)
	}
	size := t.cores.Space.Plan.Rows() + 1
	numbers := make([]float64, len(goals)*size)
	b.Pass(ctx, goals, bound.PassOptions{Lines: lines}, func(p *bound.Passes[float32]) {
		for i, c := range p.Constants {
			for _, term := range slices.Concat(p.Terms...) {
				numbers[i*size+int(term.Row)] = float64(p.Result[term.At+i])
			}
			numbers[(i+1)*size-1] = c.Sum
		}
	})
	return numbers
}
