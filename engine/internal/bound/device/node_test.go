package device

import (
	"context"
	"errors"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/tighten"
)

var networksPerTest = flag.Uint64("networks", 12, "the number of random networks in each test")

func testDevice(t *testing.T) *Device {
	t.Helper()
	if _, err := opencl.List(); err != nil {
		t.Skip(err)
	}
	d, err := Open(Best)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func normals(r *rand.Rand, n int, scale float64) []float64 {
	numbers := make([]float64, n)
	for i := range numbers {
		numbers[i] = float64(float32(scale * r.NormFloat64()))
	}
	return numbers
}

// convolution has a block for each of some pixels in a row. It repeats the pixels at both ends, so those blocks read
// some values twice.
func convolution(r *rand.Rand, in []graph.Value, pixels, channels int) *graph.Affine {
	depth := len(in) / pixels
	w := graph.NewWeights(channels, 3*depth, normals(r, 3*depth*channels, 1/math.Sqrt(float64(2*depth))))
	a := &graph.Affine{Bias: normals(r, pixels*channels, 0.1)}
	for pixel := range pixels {
		b := graph.Block{W: w}
		for c := range channels {
			b.Rows = append(b.Rows, int32(pixel*channels+c))
		}
		for tap := pixel - 1; tap <= pixel+1; tap++ {
			b.Cols = append(b.Cols, in[min(max(tap, 0), pixels-1)*depth:][:depth]...)
		}
		a.Blocks = append(a.Blocks, b)
	}
	return a
}

const outputs = 3

// randomNetwork has two convolutions, a residual sum of them, and two dense layers.
func randomNetwork(r *rand.Rand) *graph.Graph {
	pixels, channels := 2+r.IntN(6), 1+r.IntN(12)
	g := &graph.Graph{Inputs: pixels * (1 + r.IntN(3))}
	relu := func(in []graph.Value) []graph.Value {
		return g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: in})
	}
	dense := func(rows int, in []graph.Value) []graph.Value {
		return g.Add(graph.Dense(normals(r, rows*len(in), 1/math.Sqrt(float64(len(in)))), in, normals(r, rows, 0.1)))
	}
	first := relu(g.Add(convolution(r, graph.Span(0, g.Inputs), pixels, channels)))
	second := g.Add(convolution(r, first, pixels, channels))
	sum := relu(g.Add(graph.Sum([]float64{0.5, 1}, first, second)))
	g.Outputs = dense(outputs, relu(dense(1+r.IntN(40), sum)))
	return g
}

// subject is a network within a box, with a bounder on the CPU and its twin on the device.
type subject struct {
	graph *graph.Graph
	box   spec.Box
	rowOf []int32
	roots []*bound.Node
	cpu   *crown.NodeBounder[float32]
	twin  *NodeBounder
}

// newSubject has a goal for each output, and one for the least of them all. Each has an offset.
func newSubject(t *testing.T, d *Device, g *graph.Graph, lo, hi, offset float64, anchored bool) *subject {
	t.Helper()
	p, rowOf, err := plan.Compile[float32](t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	s := &subject{graph: g, rowOf: rowOf}
	s.box = spec.Box{Lower: slices.Repeat([]float64{lo}, g.Inputs), Upper: slices.Repeat([]float64{hi}, g.Inputs)}
	s.cpu = &crown.NodeBounder[float32]{Space: crown.NewWorkspace(p), Bounds: crown.NewBounds(p, s.box.Lower, s.box.Upper, nil), Top: p.Top()}
	tightener := &tighten.Tightener[float32]{Space: s.cpu.Space, Bounds: s.cpu.Bounds, Limits: &bab.Limits{}}
	tightener.Anchored = anchored
	tightener.Sweep(t.Context(), tightener.DeepPoly(), nil)
	if anchored && !s.cpu.Bounds.Anchored() {
		t.Fatal("the sweep has made no cuts")
	}
	all := &spec.Case{}
	for i, v := range g.Outputs {
		all.Goal = append(all.Goal, spec.Atom{Row: rowOf[v], Sign: float64(1 - 2*(i%2)), Offset: offset})
		s.roots = append(s.roots, &bound.Node{Goal: all.Goal[i : i+1]})
	}
	s.roots = append(s.roots, &bound.Node{Goal: all.Goal})
	c := &Choice{}
	c.device.Store(d)
	s.twin = c.NewBounder(t.Context(), s.cpu, []*spec.Case{all})
	return s
}

// eachSubject draws networks whose goals no bound closes. Every other one has anchored cuts.
func eachSubject(t *testing.T, test func(r *rand.Rand, s *subject)) {
	t.Helper()
	d := testDevice(t)
	for seed := range *networksPerTest {
		r := rand.New(rand.NewPCG(seed, 30))
		radius := 0.05 + r.Float64()/4
		if test(r, newSubject(t, d, randomNetwork(r), -radius, radius, 5, seed%2 == 1)); t.Failed() {
			t.Fatalf("that was seed %d", seed)
		}
	}
}

func options(steps, candidates int) bound.Options {
	return bound.Options{Schedule: bound.Schedule{Steps: steps, Rate: 0.2, Decay: 0.9}, Candidates: candidates}
}

func boundRoots(ctx context.Context, b bound.NodeBounder, roots []*bound.Node, o bound.Options) (results []bound.Result) {
	b.Lend(ctx, func(w bound.NodeWorker) { results = w.BoundRoots(ctx, nil, roots, o) })
	return results
}

// boundChildren splits as many of the open nodes as fit a batch.
func boundChildren(ctx context.Context, b bound.NodeBounder, nodes []bound.Result, o bound.Options) (results []bound.Result) {
	var parents []*bound.Node
	for i := range nodes {
		if len(nodes[i].Candidates) > 0 && len(parents) < b.Width()/2 {
			parents = append(parents, &nodes[i].Node)
		}
	}
	if len(parents) > 0 {
		b.Lend(ctx, func(w bound.NodeWorker) { results, _ = w.BoundChildren(ctx, nil, parents, o) })
	}
	return results
}

func compare(t *testing.T, what string, got, want []bound.Result, tolerance float64) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("%s: %d results, and %d on the CPU", what, len(got), len(want))
	}
	for i := range got {
		if !(math.Abs(got[i].Upper-want[i].Upper) <= tolerance) {
			t.Errorf("%s, lane %d: the bound is %g, and %g on the CPU", what, i, got[i].Upper, want[i].Upper)
		}
	}
}

// Both start each generation from the same parents. Without steps they differ only by rounding, and with steps also by
// the CPU's rough reciprocal root.
func TestBoundsAreThoseOfTheCPU(t *testing.T) {
	eachSubject(t, func(_ *rand.Rand, s *subject) {
		ctx := t.Context()
		plain := boundRoots(ctx, s.cpu, s.roots, options(0, 1))
		got := boundRoots(ctx, s.twin, s.roots, options(0, 1))
		compare(t, "plain roots", got, plain, 1e-4)
		for i := range got {
			if !slices.Equal(got[i].Candidates, plain[i].Candidates) || got[i].Rounding < 0.4*plain[i].Rounding {
				t.Errorf("root %d has the candidates %v and the allowance %g, and on the CPU %v and %g",
					i, got[i].Candidates, got[i].Rounding, plain[i].Candidates, plain[i].Rounding)
			}
		}
		nodes := boundRoots(ctx, s.cpu, s.roots, options(8, 3))
		compare(t, "optimised roots", boundRoots(ctx, s.twin, s.roots, options(8, 3)), nodes, 0.02)
		for range 3 {
			nodes = nodes[:min(len(nodes), crown.Lanes/2)]
			for i := range nodes {
				nodes[i].Upper = math.Inf(1) // so that the children show their own bounds
			}
			compare(t, "strong branching", sums(boundChildren(ctx, s.twin, nodes, options(0, 3))), sums(boundChildren(ctx, s.cpu, nodes, options(0, 3))), 2e-4)
			compare(t, "children", boundChildren(ctx, s.twin, nodes, options(0, 1)), boundChildren(ctx, s.cpu, nodes, options(0, 1)), 1e-4)
			compare(t, "optimised children", boundChildren(ctx, s.twin, nodes, options(4, 1)), boundChildren(ctx, s.cpu, nodes, options(4, 1)), 0.02)
			nodes = boundChildren(ctx, s.cpu, nodes, options(4, 3))
		}
	})
}

// sums adds up siblings, since rounding may decide between two splits that are equally good.
func sums(children []bound.Result) (pairs []bound.Result) {
	for pair := range slices.Chunk(children, 2) {
		pairs = append(pairs, bound.Result{Node: bound.Node{Upper: pair[0].Upper + pair[1].Upper}})
	}
	return pairs
}

// valuesAt returns the argument of each row at a point.
func (s *subject) valuesAt(x []float64) []float64 {
	values, byRow := graph.Eval[float64](s.graph, x), make([]float64, s.cpu.Space.Plan.Rows())
	for v, row := range slices.Backward(s.rowOf) { // an argument comes before its result
		if row >= 0 {
			byRow[row] = values[v]
		}
	}
	return byRow
}

// exceeds reports whether a point lies in a node, and has a goal above its bound.
func exceeds(values []float64, n *bound.Node) bool {
	for c := n.Constraints; c != nil; c = c.Before {
		if values[c.Row] < c.Lo || values[c.Row] > c.Hi {
			return false
		}
	}
	return !slices.ContainsFunc(n.Goal, func(a spec.Atom) bool { return a.Sign*values[a.Row]+a.Offset <= n.Upper })
}

// pointKeeper is an attacker that keeps the maximisers.
type pointKeeper struct {
	inputs []int
	points [][]float64
}

func (k *pointKeeper) Offer(*spec.Case, []float64) bool { return false }

func (k *pointKeeper) RunFrom(_ context.Context, m bound.Maximisers[float32], _ int) {
	for lane, c := range m.Cases {
		x := make([]float64, len(k.inputs))
		for _, row := range m.Rows {
			x[k.inputs[row]] = float64(m.X[int(row)*len(m.Cases)+lane])
		}
		if c != nil {
			k.points = append(k.points, x)
		}
	}
}

func TestNoPointExceedsItsNode(t *testing.T) {
	eachSubject(t, func(r *rand.Rand, s *subject) {
		keeper := &pointKeeper{inputs: s.cpu.Space.Plan.Inputs}
		s.cpu.Attacker = keeper
		for _, root := range s.roots {
			root.Case = &spec.Case{}
		}
		o := options(4, 1+2*r.IntN(2))
		o.Attack = true
		nodes := boundRoots(t.Context(), s.twin, s.roots, o)
		all := nodes
		for range 6 {
			nodes = boundChildren(t.Context(), s.twin, nodes, o)
			all = append(all, nodes...)
		}
		if len(keeper.points) < len(s.roots) {
			t.Errorf("the attacker got %d points", len(keeper.points))
		}
		for range 100 {
			x := normals(r, s.graph.Inputs, s.box.Upper[0])
			for i := range x {
				x[i] = min(max(x[i], s.box.Lower[i]), s.box.Upper[i])
			}
			keeper.points = append(keeper.points, x)
		}
		for _, x := range keeper.points {
			for i := range x {
				x[i] = min(max(x[i], s.box.Lower[i]), s.box.Upper[i]) // the bounder has rounded the box outward
			}
			values := s.valuesAt(x)
			if i := slices.IndexFunc(all, func(n bound.Result) bool { return exceeds(values, &n.Node) }); i >= 0 {
				t.Errorf("the point %v exceeds the bound %g of node %d", x, all[i].Upper, i)
				return
			}
		}
	})
}

// In a box that is a point, a bound differs from the true value only by rounding, which goes either way. Each
// setting makes another part of the allowance the largest.
func TestTheAllowanceCoversRounding(t *testing.T) {
	d := testDevice(t)
	for seed := range 3 * *networksPerTest {
		r := rand.New(rand.NewPCG(seed, 31))
		g, offset := randomNetwork(r), 0.0
		switch seed % 3 {
		case 1:
			offset = 0x1p20 + r.Float64()
		case 2:
			g.Layers[len(g.Layers)-1].(*graph.Affine).BiasErr = slices.Repeat([]float64{0.5}, outputs)
		}
		x := float64(float32(r.NormFloat64()))
		s := newSubject(t, d, g, x, x, offset, false)
		values := s.valuesAt(s.box.Lower)
		for i, n := range boundRoots(t.Context(), s.twin, s.roots[:outputs], options(0, 0)) {
			if seed%3 == 2 {
				n.Upper -= 0.5
			}
			if exceeds(values, &n.Node) || !(n.Rounding < 1) {
				t.Errorf("seed %d: goal %d has the bound %g, with an allowance of %g", seed, i, n.Upper, n.Rounding)
			}
		}
	}
}

// The output is 10¹⁴ times a subnormal weight times 10¹⁴. A device that flushes the weight computes 0, and
// the test flushes it for those that do not.
func TestTheAllowanceCoversFlushedSubnormals(t *testing.T) {
	const n, large, subnormal = 1 << 14, 1e14, 0x1p-127
	g := &graph.Graph{Inputs: n}
	hidden := g.Add(graph.Dense(slices.Repeat([]float64{subnormal}, n), graph.Span(0, n), []float64{0}))
	g.Outputs = g.Add(graph.Dense([]float64{large}, hidden, []float64{0}))
	s := newSubject(t, testDevice(t), g, 0, large, 0, false)
	s.cpu.Bounds = s.cpu.Bounds.Clone()
	s.cpu.Bounds.Slack[s.rowOf[hidden[0]]] = 0 // it has room for this by chance, and not for every size
	words := s.twin.current(t.Context()).words
	for i, word := range words {
		if word == math.Float32bits(subnormal) {
			words[i] = 0
		}
	}
	if root := boundRoots(t.Context(), s.twin, s.roots[:1], options(0, 0))[0]; !(root.Upper >= n*large*subnormal*large && root.Upper < 1) {
		t.Errorf("the bound is %g, and the greatest value %g", root.Upper, n*large*subnormal*large)
	}
}

func TestHugeValuesStayOnTheCores(t *testing.T) {
	if s := newSubject(t, testDevice(t), randomNetwork(rand.New(rand.NewPCG(1, 1))), -1e20, 1e20, 0, false); s.twin != nil {
		t.Error("the device took ranges for which its allowance does not hold")
	}
}

func someSubject(t *testing.T) *subject {
	t.Helper()
	return newSubject(t, testDevice(t), randomNetwork(rand.New(rand.NewPCG(0, 30))), -0.3, 0.3, 5, true)
}

// This is short enough for scripts/oclgrind.sh.
func TestEveryKernelRuns(t *testing.T) {
	eachSubject(t, func(_ *rand.Rand, s *subject) {
		s.cpu.Attacker = &pointKeeper{inputs: s.cpu.Space.Plan.Inputs}
		s.twin.network.coarse = true
		o := options(1, 2)
		o.Attack = true
		roots := boundRoots(t.Context(), s.cpu, s.roots[outputs-1:], options(1, 2))
		compare(t, "roots", boundRoots(t.Context(), s.twin, s.roots[outputs-1:], o), roots, 0.05)
		compare(t, "children", sums(boundChildren(t.Context(), s.twin, roots, o)), sums(boundChildren(t.Context(), s.cpu, roots, options(1, 2))), 0.05)
	})
}

// A GPU gets more lanes than one work-group has. The bound of a node must not depend on its lane.
func TestWideBatches(t *testing.T) {
	gpu := *testDevice(t)
	gpu.Kind, gpu.Units = opencl.GPU, 3
	s := newSubject(t, &gpu, randomNetwork(rand.New(rand.NewPCG(0, 30))), -0.3, 0.3, 5, true)
	if s.twin.Width() != 3*laneStep {
		t.Fatalf("the width is %d", s.twin.Width())
	}
	o := options(2, 2)
	roots := boundRoots(t.Context(), s.twin, s.roots[1:], o)
	copies := s.twin.Width()/2/len(roots) - 1
	few, many := boundChildren(t.Context(), s.twin, roots, o), boundChildren(t.Context(), s.twin, slices.Repeat(roots, copies), o)
	compare(t, "a wide batch", many, slices.Repeat(few, copies), 0)
}

func TestABatchTakesTwoTransfers(t *testing.T) {
	s := someSubject(t)
	transfers := func() (sum int64) {
		for range queues {
			q := <-s.twin.device.idle
			sum += q.Transfers
			s.twin.device.idle <- q
		}
		return sum
	}
	var roots []bound.Result
	for range queues { // each gets the network
		roots = boundRoots(t.Context(), s.twin, s.roots, options(2, 3))
	}
	before := transfers()
	if children := boundChildren(t.Context(), s.twin, roots, options(4, 3)); len(children) == 0 || transfers() != before+2 {
		t.Errorf("%d children took %d transfers", len(children), transfers()-before)
	}
}

func TestAFaultLeavesValidBoundsAndAWorkingDevice(t *testing.T) {
	s := someSubject(t)
	roots := boundRoots(t.Context(), s.twin, s.roots, options(2, 1))
	var fault error
	s.twin.fail = func(err error) { fault = err }
	s.twin.network.Values = int32(min(s.twin.device.Memory/laneStep, math.MaxInt32/2)) // more than the device can hold
	children := boundChildren(t.Context(), s.twin, roots, options(2, 1))
	if fault == nil || !strings.Contains(fault.Error(), "cannot allocate") || !s.twin.Failed() || len(children) != 2*len(roots) {
		t.Fatalf("got %d children and the fault %v", len(children), fault)
	}
	for i, child := range children {
		if child.Upper != roots[i/2].Upper || len(child.Candidates) > 0 {
			t.Errorf("child %d has the bound %g and the candidates %v", i, child.Upper, child.Candidates)
		}
	}
	for range queues {
		compare(t, "after the fault", boundRoots(t.Context(), someSubject(t).twin, s.roots, options(2, 1)), roots, 0)
	}
}

func TestTheDeadlineDoesNotWaitForTheDevice(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	release := make(chan struct{})
	defer close(release)
	err := testDevice(t).submit(ctx, func(*queue) {
		cancel()
		<-release
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestAFaultEndsARunThatRequiresTheDevice(t *testing.T) {
	testDevice(t)
	lost := errors.New("lost")
	err := Require(t.Context(), Best, func(ctx context.Context) {
		Of(ctx).fail(lost)
		<-ctx.Done()
	})
	if !errors.Is(err, lost) {
		t.Errorf("got %v", err)
	}
	if err := Require(t.Context(), 999, nil); err == nil || !strings.Contains(err.Error(), "no OpenCL device 999") {
		t.Errorf("got %v", err)
	}
}
