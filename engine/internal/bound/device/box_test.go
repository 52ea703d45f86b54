package device

import (
	"context"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// eachOfReLUs is eachSubject without the networks that have curves.
func eachOfReLUs(t *testing.T, test func(r *rand.Rand, s *twins)) {
	t.Helper()
	eachSubject(t, func(r *rand.Rand, s *twins) {
		if OnlyReLUs(s.cores.Space.Plan) {
			test(r, s)
		}
	})
}

func TestBoxesAreThoseOfTheCPU(t *testing.T) {
	eachOfReLUs(t, func(_ *rand.Rand, s *twins) {
		if err := compareBoxes(t.Context(), s); err != nil {
			t.Error(err)
		}
	})
}

// The twins' steps differ, since the cores also optimise multipliers. So only their gains in all are compared.
func TestStepsGainInBoxesAsOnTheCPU(t *testing.T) {
	var plain, got, want float64
	eachOfReLUs(t, func(_ *rand.Rand, s *twins) {
		cases := []*spec.Case{{Goal: s.roots[0].Goal}}
		cores, device := s.boxTwins(cases)
		addUp := func(sum *float64, b bound.BoxBounder) {
			boxes := s.nestedBoxes(4, cases)
			boundBoxes(t.Context(), b, boxes, mostRefined)
			for _, x := range boxes {
				*sum += x.Upper
			}
		}
		addUp(&got, device)
		addUp(&want, cores)
		cores.Plain = true
		addUp(&plain, cores)
	})
	if share := (plain - got) / (plain - want); !(share > 0.8 && share < 1.2) {
		t.Errorf("the steps gain %g, and %g on the cores", plain-got, plain-want)
	}
}

func TestNoCounterexampleLeavesItsBox(t *testing.T) {
	clipped := 0
	eachOfReLUs(t, func(r *rand.Rand, s *twins) {
		n, err := s.checkPlanted(t.Context(), r, 40, func() float64 { return math.Pow(1e-3, r.Float64()) }, 0)
		if clipped += n; err != nil {
			t.Error(err)
		}
	})
	if clipped < 10*int(*networksPerTest) {
		t.Errorf("only %d boxes were clipped", clipped)
	}
}

// In a box that is a point, a bound differs from the true value only by rounding, which goes either way. Each setting makes
// another part of the allowance the largest.
func TestTheAllowanceOfBoxesCoversRounding(t *testing.T) {
	d := testDevice(t)
	for seed := range *networksPerTest {
		r := rand.New(rand.NewPCG(seed, 32))
		g, raised := randomNetwork(r), 0.0
		switch last := g.Layers[len(g.Layers)-1].(*graph.Affine); seed % 3 {
		case 1:
			last.Bias = normals(r, sampleOutputs, 1e6)
		case 2:
			last.BiasErr, raised = slices.Repeat([]float64{0.5}, sampleOutputs), 0.5
		}
		if _, err := newSubject(t, d, g, -1, 1, 0, false).checkPlanted(t.Context(), r, 8, func() float64 { return 0 }, raised); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
	}
}

// The output is 10¹⁴ times a subnormal weight times 10¹⁴. A device that flushes the weight computes 0, and the test
// flushes it for those that do not.
func TestTheAllowanceOfBoxesCoversFlushedSubnormals(t *testing.T) {
	const large, subnormal = 1e14, 0x1p-127
	g := &graph.Graph{Inputs: 1}
	hidden := g.Add(graph.Dense([]float64{subnormal}, graph.Span(0, 1), []float64{0}))
	g.Outputs = g.Add(graph.Dense([]float64{large}, hidden, []float64{0}))
	s := newSubject(t, testDevice(t), g, 0, large, -large*subnormal*large/2, false)
	p := s.cores.Space.Plan
	p.Noise[s.rowOf[hidden[0]]], p.Layers[1].Weights[0] = 0, 0 // the noise has room for one such weight, but not for any number
	cases := []*spec.Case{{Goal: s.roots[0].Goal}}
	_, device := s.boxTwins(cases)
	boxes := s.nestedBoxes(1, cases)
	if boundBoxes(t.Context(), device, boxes, 0); len(boxes[0].Cases) == 0 || boxes[0].Upper > 1 {
		t.Errorf("the bound is %g", boxes[0].Upper)
	}
}

var inexact = flag.Bool("inexact", false, "also compile the kernels with quotients that are far off, which takes long")

// The slopes of the chords are half as large again as they should be, and so may exceed 1. A clip reaches a quarter too short.
func TestBoxesDoNotTrustDivision(t *testing.T) {
	if !*inexact {
		t.Skip("it needs -inexact")
	}
	d := &Device{Info: testDevice(t).Info, idle: make(chan *queue, 1)}
	cl, err := opencl.Open(d.Info)
	if err != nil {
		t.Fatal(err)
	}
	skewed := strings.NewReplacer(" / t", " * 1.5f / t", "height / fabs(a)", "0.75f * height / fabs(a)")
	if d.program, err = cl.Build(skewed.Replace(source())); err != nil {
		t.Fatal(err)
	}
	d.idle <- &queue{Queue: d.program.NewQueue()}
	for seed := range 10 * *networksPerTest {
		r := rand.New(rand.NewPCG(seed, 33))
		s := newSubject(t, d, sampleNetwork(r, 2, 1, 1, 1+r.IntN(2)), -1, 1, 0, false)
		if _, err := s.checkPlanted(t.Context(), r, 100, r.Float64, 0); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

// Neither atom is below 0 anywhere in the box, or clips it. Only the mixture with the weights 1 and 1/100 refutes the case.
func TestAtomsOfABoxAreMixed(t *testing.T) {
	g := &graph.Graph{Inputs: 4}
	g.Outputs = g.Add(graph.Dense([]float64{1, 1, 1, 1, 100, 100, 100, 100}, graph.Span(0, 4), []float64{0, 0}))
	s := newSubject(t, testDevice(t), g, -1, 1, 0, false)
	goal := s.roots[2].Goal
	goal[0].Offset = -0.1
	cases := []*spec.Case{{Goal: goal}}
	_, device := s.boxTwins(cases)
	boxes := s.nestedBoxes(1, cases)
	if boundBoxes(t.Context(), device, boxes, 0); len(boxes[0].Cases) > 0 {
		t.Errorf("the bound is %g", boxes[0].Upper)
	}
}

// A GPU gets more boxes than one work-group has. The bound of a box must not depend on its lane.
func TestAWideBatchOfBoxesTakesTwoTransfers(t *testing.T) {
	s := someSubject(t)
	cases := []*spec.Case{{Goal: s.roots[sampleOutputs].Goal}}
	_, device := s.boxTwins(cases)
	few, many := s.nestedBoxes(5, cases), []*bound.Box(nil)
	boundBoxes(t.Context(), device, few, mostRefined)
	for range 30 {
		many = append(many, s.nestedBoxes(5, cases)...)
	}
	before := device.device.Transfers.Load()
	boundBoxes(t.Context(), device, many, mostRefined)
	if transfers := device.device.Transfers.Load() - before; transfers != 2 {
		t.Errorf("the batch took %d transfers", transfers)
	}
	for i, x := range many {
		if want := few[i%len(few)]; x.Upper != want.Upper || !slices.Equal(x.Scores, want.Scores) {
			t.Fatalf("box %d has the bound %g, and %g in a small batch", i, x.Upper, want.Upper)
		}
	}
}

func TestHugeBoxesStayOnTheCores(t *testing.T) {
	d := testDevice(t)
	s := newSubject(t, d, randomNetwork(rand.New(rand.NewPCG(1, 1))), -1e20, 1e20, 0, false)
	s.device = &NodeBounder{client: client{choice: choiceOf(d)}}
	if _, device := s.boxTwins([]*spec.Case{{Goal: s.roots[0].Goal}}); device != nil {
		t.Error("the device took ranges for which its allowance does not hold")
	}
}

func TestTheWidthFitsTheDevice(t *testing.T) {
	gpu := &Device{Info: opencl.Info{Kind: opencl.GPU, Units: 100, Memory: 8 << 30, LargestBuffer: 2 << 30}}
	for _, c := range []struct{ words, multiplications, want int }{{1e3, 1e3, 4096}, {1 << 20, 1e3, 256}, {1e3, 1 << 30, 96}, {1 << 24, 1e3, 0}} {
		if got := gpu.widthFor(32, c.words, c.multiplications); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestAFaultLeavesTheBoxesAsTheyWere(t *testing.T) {
	s := someSubject(t)
	cases := []*spec.Case{{Goal: spec.Goal{{Row: s.roots[0].Goal[0].Row, Sign: 1, Offset: -100}}}}
	_, device := s.boxTwins(cases)
	device.network.Rows = int32(min(device.device.Memory/laneStep, math.MaxInt32/2)) // more than the device can hold
	boxes := s.nestedBoxes(2, cases)
	results := boundBoxes(t.Context(), device, boxes, 0)
	if !device.Failed() || len(results) != 2 || !results[1].Blocked || len(boxes[1].Cases) != 1 || !math.IsInf(boxes[1].Upper, 1) {
		t.Errorf("got %+v and the box %+v", results, boxes[1])
	}
}

// marginKeeper is an attacker that notes the largest margin of the points that it is given.
type marginKeeper struct {
	*twins
	largest float64
}

func (k *marginKeeper) Offer(*spec.Case, []float64) bool { return false }

func (k *marginKeeper) RunFrom(_ context.Context, m bound.Maximisers[float32], _ int) {
	for lane, c := range m.Cases {
		if c != nil {
			k.largest = max(k.largest, k.marginAt(c, k.pointOf(m, lane)))
		}
	}
}

// This is short enough for scripts/oclgrind.sh. The attacker must get the best of the maximisers.
func TestEveryKernelOfBoxesRuns(t *testing.T) {
	eachOfReLUs(t, func(_ *rand.Rand, s *twins) {
		cases := []*spec.Case{{Goal: s.roots[sampleOutputs].Goal[:2]}}
		host, device := s.boxTwins(cases)
		keeper := &marginKeeper{twins: s}
		host.Attacker = keeper
		w, boxes := &boxWorker{device, &boxBatch{}}, s.nestedBoxes(2, cases)
		boxes[1].Proof = &bound.BoxProof{} // so that the kernels record it
		if w.b.fill(device, boxes, 2); !w.run(t.Context(), w.b.job(t.Context())) {
			t.Fatal("the batch has failed")
		}
		w.attack(t.Context(), 0)
		if want := max(w.b.plane(0).Margin, w.b.plane(1).Margin); math.Abs(keeper.largest-float64(want)) > roundingTolerance {
			t.Errorf("the best maximiser has the margin %g, and %g on the device", keeper.largest, want)
		}
	})
}
