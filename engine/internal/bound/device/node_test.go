package device

import (
	"context"
	"errors"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

var (
	networksPerTest = flag.Uint64("networks", 12, "the number of random networks in each test")
	simulated       = flag.Bool("simulated", false, "leave out the self-test, which takes minutes in a simulator")
)

var untested = sync.OnceValues(func() (*Device, error) {
	devices, _ := opencl.List()
	return compile(devices[0])
})

func testDevice(t *testing.T) *Device {
	t.Helper()
	if _, err := opencl.List(); err != nil {
		t.Skip(err)
	}
	opener := func() (*Device, error) { return Open(Best) }
	if *simulated {
		opener = untested
	}
	d, err := opener()
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func randomNetwork(r *rand.Rand) *graph.Graph {
	return sampleNetwork(r, 2+r.IntN(6), 1+r.IntN(3), 1+r.IntN(12), 1+r.IntN(40))
}

func choiceOf(d *Device) *Choice {
	c := &Choice{begin: func() {}}
	c.device.Store(d)
	return c
}

func newSubject(t *testing.T, d *Device, g *graph.Graph, lo, hi, offset float64, anchored bool) *twins {
	t.Helper()
	s, err := newTwins(t.Context(), choiceOf(d), g, lo, hi, offset)
	if err != nil {
		t.Fatal(err)
	}
	if s.sweep(t.Context(), anchored); anchored && !s.cores.Bounds.Anchored() {
		t.Fatal("the sweep has made no cuts")
	}
	return s
}

// eachSubject draws networks whose goals no bound closes. Every other one has anchored cuts, and every third has
// curves and products.
func eachSubject(t *testing.T, test func(r *rand.Rand, s *twins)) {
	t.Helper()
	d := testDevice(t)
	for seed := range *networksPerTest {
		r := rand.New(rand.NewPCG(seed, 30))
		radius := 0.05 + r.Float64()/4
		g := randomNetwork(r)
		if seed%3 == 2 {
			g, radius = curvedNetwork(r, 2+r.IntN(5), 4+r.IntN(20)), 3*radius
		}
		if test(r, newSubject(t, d, g, -radius, radius, 5, seed%2 == 1)); t.Failed() {
			t.Fatalf("that was seed %d", seed)
		}
	}
}

func check(t *testing.T, what string, got, want []bound.Result, tolerance float64) {
	t.Helper()
	if err := compare(got, want, tolerance); err != nil {
		t.Errorf("%s: %v", what, err)
	}
}

// Both start each generation from the same parents. Without steps they differ only by rounding, and with steps also by
// the CPU's rough reciprocal root.
func TestBoundsAreThoseOfTheCPU(t *testing.T) {
	eachSubject(t, func(_ *rand.Rand, s *twins) {
		ctx := t.Context()
		plain := boundRoots(ctx, s.cores, s.roots, options(0, 1))
		got := boundRoots(ctx, s.device, s.roots, options(0, 1))
		check(t, "plain roots", got, plain, 1e-4)
		for i := range got {
			if !slices.Equal(got[i].Candidates, plain[i].Candidates) {
				t.Errorf("root %d has the candidates %v, and on the CPU %v", i, got[i].Candidates, plain[i].Candidates)
			}
		}
		if err := compareSplits(ctx, s); err != nil {
			t.Error(err)
		}
		nodes := boundRoots(ctx, s.cores, s.roots, options(8, 3))
		check(t, "optimised roots", boundRoots(ctx, s.device, s.roots, options(8, 3)), nodes, 0.02)
		for range 3 {
			nodes = nodes[:min(len(nodes), crown.Lanes/2)]
			for i := range nodes {
				nodes[i].Upper = math.Inf(1) // so that the children show their own bounds
			}
			check(t, "strong branching", sums(boundChildren(ctx, s.device, nodes, options(0, 3))), sums(boundChildren(ctx, s.cores, nodes, options(0, 3))), 2e-4)
			check(t, "children", boundChildren(ctx, s.device, nodes, options(0, 1)), boundChildren(ctx, s.cores, nodes, options(0, 1)), 1e-4)
			check(t, "optimised children", boundChildren(ctx, s.device, nodes, options(4, 1)), boundChildren(ctx, s.cores, nodes, options(4, 1)), 0.02)
			nodes = boundChildren(ctx, s.cores, nodes, options(4, 3))
		}
	})
}

// valuesAt returns the argument of each row at a point.
func (s *twins) valuesAt(x []float64) []float64 {
	values, byRow := graph.Eval[float64](s.graph, x), make([]float64, s.cores.Space.Plan.Rows())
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
	eachSubject(t, func(r *rand.Rand, s *twins) {
		keeper := &pointKeeper{inputs: s.cores.Space.Plan.Inputs}
		s.cores.Attacker = keeper
		for _, root := range s.roots {
			root.Case = &spec.Case{}
		}
		o := options(4, 1+2*r.IntN(2))
		o.Attack = true
		nodes := boundRoots(t.Context(), s.device, s.roots, o)
		all := nodes
		for range 6 {
			nodes = boundChildren(t.Context(), s.device, nodes[:min(len(nodes), laneStep/2)], o)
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
	for seed := range 4 * *networksPerTest {
		r := rand.New(rand.NewPCG(seed, 31))
		g, offset := randomNetwork(r), 0.0
		switch seed % 4 {
		case 1:
			offset = 0x1p20 + r.Float64()
		case 2:
			g.Layers[len(g.Layers)-1].(*graph.Affine).BiasErr = slices.Repeat([]float64{0.5}, sampleOutputs)
		case 3:
			g = curvedNetwork(r, 3, 5)
		}
		x := float64(float32(r.NormFloat64()))
		s := newSubject(t, d, g, x, x, offset, false)
		values := s.valuesAt(s.box.Lower)
		for i, n := range boundRoots(t.Context(), s.device, s.roots[:sampleOutputs], options(0, 0)) {
			if seed%4 == 2 {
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
	s.cores.Bounds = s.cores.Bounds.Clone()
	s.cores.Bounds.Slack[s.rowOf[hidden[0]]] = 0 // it has room for this by chance, and not for every size
	clear(s.cores.Space.Plan.Layers[1].Weights)
	if root := boundRoots(t.Context(), s.device, s.roots[:1], options(0, 0))[0]; !(root.Upper >= n*large*subnormal*large && root.Upper < 1) {
		t.Errorf("the bound is %g, and the greatest value %g", root.Upper, n*large*subnormal*large)
	}
}

// The goal is 0 at a point where it is the difference of two large products, so most of its allowance is theirs.
func TestProductsHaveAnAllowance(t *testing.T) {
	g := &graph.Graph{Inputs: 2}
	products := g.Add(&graph.Product{A: []graph.Value{0, 1}, B: []graph.Value{1, 0}})
	g.Outputs = g.Add(graph.Dense([]float64{1, -1}, products, []float64{0}))
	s := newSubject(t, testDevice(t), g, 1000, 1000, 0, false)
	check(t, "the difference", boundRoots(t.Context(), s.device, s.roots[:1], options(0, 0)), boundRoots(t.Context(), s.cores, s.roots[:1], options(0, 0)), 20)
}

func TestNoNumberOfALineCanBeFlushed(t *testing.T) {
	const size, subnormal = 1e14, 0x1p-130
	lines := crown.Lines[float32]{
		Slope:  [6]float32{subnormal, -subnormal, 0, -subnormal, 0, 1},
		Offset: [6]float32{0, subnormal, -subnormal, 0, subnormal, 0},
	}
	moved := unflushable(lines, size)
	for i := range lines.Slope {
		for _, z := range []float64{-size, size} {
			at := func(l crown.Lines[float32]) float64 { return float64(l.Slope[i])*z + float64(l.Offset[i]) }
			if rise := at(moved) - at(lines); i < 3 && rise > 0 || i >= 3 && rise < 0 {
				t.Errorf("line %d has moved inward at %g", i, z)
			}
		}
	}
	if slices.ContainsFunc(append(moved.Slope[:], moved.Offset[:]...), func(x float32) bool { return x != 0 && max(x, -x) < leastRadius }) {
		t.Errorf("got %v", moved)
	}
}

// The cores have one weight that the device lacks, as if its product had dropped a term.
func TestTheSelfTestRefusesAWrongProduct(t *testing.T) {
	s, other := someSubject(t), someSubject(t)
	weights := other.cores.Space.Plan.Layers[1].Weights
	weights[len(weights)-1] = 0
	if err := compareNodes(t.Context(), s); err != nil { // the device now has the right weights, and must not keep them
		t.Fatal(err)
	}
	s.device = other.device
	if compareNodes(t.Context(), s) == nil || comparePasses(t.Context(), s) == nil {
		t.Error("a comparison has passed")
	}
}

func TestHugeValuesStayOnTheCores(t *testing.T) {
	if s := newSubject(t, testDevice(t), randomNetwork(rand.New(rand.NewPCG(1, 1))), -1e20, 1e20, 0, false); s.device != nil {
		t.Error("the device took ranges for which its allowance does not hold")
	}
}

func someSubject(t *testing.T) *twins {
	t.Helper()
	return newSubject(t, testDevice(t), randomNetwork(rand.New(rand.NewPCG(0, 30))), -0.3, 0.3, 5, true)
}

// This is short enough for scripts/oclgrind.sh. Each network has a layer of more than one chunk.
func TestEveryKernelRuns(t *testing.T) {
	for seed := range *networksPerTest {
		r := rand.New(rand.NewPCG(seed, 32))
		g := sampleNetwork(r, 11, 1, 3, 2)
		if seed%2 == 1 {
			g = curvedNetwork(r, 2, 17)
		}
		s := newSubject(t, testDevice(t), g, -0.1, 0.1, 5, seed%2 == 0)
		s.cores.Attacker = &pointKeeper{inputs: s.cores.Space.Plan.Inputs}
		if err := comparePasses(t.Context(), s); err != nil {
			t.Error(err)
		}
		s.device.networkFor(t.Context(), s.roots[sampleOutputs-1:], true).coarse = true
		o := options(1, 2)
		o.Attack = true
		roots := boundRoots(t.Context(), s.cores, s.roots[sampleOutputs-1:], options(1, 2))
		check(t, "roots", boundRoots(t.Context(), s.device, s.roots[sampleOutputs-1:], o), roots, 0.05)
		check(t, "children", sums(boundChildren(t.Context(), s.device, roots, o)), sums(boundChildren(t.Context(), s.cores, roots, options(1, 2))), 0.05)
	}
}

// A GPU gets more lanes than one work-group has. The bound of a node must not depend on its lane.
func TestWideBatches(t *testing.T) {
	gpu := *testDevice(t)
	gpu.Kind, gpu.Units = opencl.GPU, 3
	s := newSubject(t, &gpu, randomNetwork(rand.New(rand.NewPCG(0, 30))), -0.3, 0.3, 5, true)
	if s.device.Width() != 3*laneStep {
		t.Fatalf("the width is %d", s.device.Width())
	}
	o := options(2, 2)
	roots := boundRoots(t.Context(), s.device, s.roots[1:], o)
	copies := s.device.Width()/2/len(roots) - 1
	few, many := boundChildren(t.Context(), s.device, roots, o), boundChildren(t.Context(), s.device, slices.Repeat(roots, copies), o)
	check(t, "a wide batch", many, slices.Repeat(few, copies), 0)
}

func TestABatchTakesTwoTransfers(t *testing.T) {
	s := someSubject(t)
	d := s.device.device
	before := d.Transfers.Load()
	roots := boundRoots(t.Context(), s.device, s.roots, options(2, 3))
	if children := boundChildren(t.Context(), s.device, roots, options(4, 3)); len(children) == 0 || d.Transfers.Load() != before+4 {
		t.Errorf("the roots and %d children took %d transfers", len(children), d.Transfers.Load()-before)
	}
}

func TestAFaultLeavesValidBoundsAndAWorkingDevice(t *testing.T) {
	s := someSubject(t)
	roots := boundRoots(t.Context(), s.device, s.roots, options(2, 1))
	var fault error
	s.device.choice.fail = func(err error) { fault = err }
	s.device.latest.Load().Values = int32(min(s.device.device.Memory/laneStep, math.MaxInt32/2)) // more than the device can hold
	children := boundChildren(t.Context(), s.device, roots, options(2, 1))
	if fault == nil || !strings.Contains(fault.Error(), "cannot allocate") || !s.device.Failed() || len(children) != 2*len(roots) {
		t.Fatalf("got %d children and the fault %v", len(children), fault)
	}
	for i, child := range children {
		if child.Upper != roots[i/2].Upper || len(child.Candidates) > 0 {
			t.Errorf("child %d has the bound %g and the candidates %v", i, child.Upper, child.Candidates)
		}
	}
	for range queues {
		check(t, "after the fault", boundRoots(t.Context(), someSubject(t).device, s.roots, options(2, 1)), roots, 0)
	}
}

func TestASweepLeavesADeviceThatIsSlowOrHangs(t *testing.T) {
	thresholds := tuning.Default()
	thresholds.DeviceAfter, thresholds.DeviceSweep = 0, 0
	s := someSubject(t)
	c := s.device.choice
	ctx := context.WithValue(tuning.With(t.Context(), thresholds), choiceKey{}, c)
	onDevice := func() bool { return OrCores(ctx, s.cores, 1) != bound.SweepBounder[float32](s.cores) }
	if c.compare(ctx, time.Second, work.Millisecond); onDevice() {
		t.Error("the device took a sweep after it had lost a second")
	}
	if c.compare(ctx, time.Millisecond, 2*work.Second); !onDevice() {
		t.Fatal("the device took no sweep after it had made up for that")
	}
	defer func(usual time.Duration) { longestLatency = usual }(longestLatency)
	longestLatency = 0
	for range queues {
		q := <-c.Open().idle
		defer func() { s.device.device.idle <- q }()
	}
	if root := boundRoots(ctx, OrCores(ctx, s.cores, 1), s.roots, options(0, 0))[0]; !math.IsInf(root.Upper, 1) || onDevice() {
		t.Errorf("a device that hangs gave the bound %g, or is still in use", root.Upper)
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
		Of(ctx).Fail(lost)
		<-ctx.Done()
	})
	if !errors.Is(err, lost) {
		t.Errorf("got %v", err)
	}
	if err := Require(t.Context(), 999, nil); err == nil || !strings.Contains(err.Error(), "no OpenCL device 999") {
		t.Errorf("got %v", err)
	}
}
