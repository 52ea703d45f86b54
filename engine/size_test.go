package engine

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/network"
)

// These networks have over a million values, and so are attacked and bounded without a plan.

func onBox(g *graph.Graph, box spec.Box) Problem {
	return Problem{
		Networks: []*network.Network{(*network.Network)(seeded.Model(g))},
		Regions:  []Region{{Lower: box.Lower, Upper: box.Upper}},
	}
}

// pyramid has one output, and rounds as float32 does.
func pyramid() *graph.Graph {
	n := seeded.New(1, 1, 128).Conv(16, 1).ReLU().Pool().Conv(8, 2).ReLU().Residual().ReLU().Conv(8, 2).ReLU().Dense(1)
	for i, layer := range n.Layers {
		if a, ok := layer.(*graph.Affine); ok && len(a.Blocks) > 0 {
			n.SetRounding(i, graph.Rounding{Format: graph.Single})
		}
	}
	return n.Done()
}

// attacked returns the first output at the centre of a box, and the largest that a short attack reaches.
func attacked(t *testing.T, g *graph.Graph, box spec.Box) (centre, top float64) {
	t.Helper()
	const unreachable = 1000
	pgd := attack.Unplanned[float64](eval.New(nil, g), nil)
	cases := []*spec.Case{{Goal: spec.Goal{{Sign: 1, Offset: -unreachable}}, Box: box}}
	pgd.Run(t.Context(), cases, attack.Schedule{Steps: 2, First: 0.5, Last: 0.12, Centred: true}, 1)
	return graph.Eval[float64](g, box.Centre())[g.Outputs[0]], graph.Eval[float64](g, pgd.Best().X)[g.Outputs[0]]
}

func TestNetworksTooLargeToPlan(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	const tooLittleForAPlan = 256 << 20
	g := pyramid()
	few, all := seeded.Box(1, g.Inputs, 20, 0.02), seeded.Box(1, g.Inputs, g.Inputs, 1e-4)
	wide := seeded.Box(1, g.Inputs, 2, 4)
	centre, top := attacked(t, g, few)
	wideCentre, wideTop := attacked(t, g, wide)
	allCentre, allTop := attacked(t, g, all)
	for name, c := range map[string]struct {
		box   spec.Box
		level float64
		opts  Options
		want  Verdict
	}{
		"a planted point":                 {few, top - 1e-11, Options{NoAttack: true}, Unknown},
		"a planted point for machine":     {few, top - 1e-11, Options{NoAttack: true, Arithmetic: Machine}, Unknown},
		"a quarter beyond":                {few, top + (top-centre)/4, Options{Arithmetic: Real}, Unsat},
		"beyond rounding":                 {few, top + (top-centre)/4 + 0.1, Options{NoAttack: true}, Unsat},
		"within rounding":                 {few, top + (top-centre)/4, Options{NoAttack: true}, Unknown},
		"a planted point in a wide box":   {wide, wideTop - 1e-11, Options{NoAttack: true}, Unknown},
		"a search on the reduced network": {wide, wideTop + (wideTop-wideCentre)/8, Options{NoAttack: true}, Unsat},
		"far beyond for machine":          {few, top + 1000, Options{Arithmetic: Machine}, Unsat},
		"within reach":                    {all, allTop - (allTop-allCentre)/10, Options{}, Sat},
	} {
		t.Run(name, func(t *testing.T) {
			p := reaching(onBox(g, c.box), c.level)
			if c.want == Unknown {
				p.Accept = func(_, _ []float64) bool { return false }
			}
			c.opts.Memory = tooLittleForAPlan
			result, err := Verify(t.Context(), p, c.opts)
			if err != nil || result.Verdict != c.want {
				t.Fatalf("got %v after %s, %v; want %v", result.Verdict, result.Stage, err, c.want)
			}
			if c.want == Unsat && (result.Arithmetic == Machine) != (c.opts.Arithmetic == Machine) {
				t.Errorf("the proof is for %q", result.Arithmetic)
			}
		})
	}
}

func TestTooLittleMemoryIsSaidAtOnce(t *testing.T) {
	g := &graph.Graph{Inputs: 1}
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: make([]graph.Value, 1<<20)})[:1]
	p, opts := reaching(onBox(g, seeded.Box(1, 1, 1, 1)), 100), Options{Memory: 1 << 20}
	result, err := Verify(t.Context(), p, opts)
	if err != nil || result.Verdict != Unknown || result.Work != 0 || !strings.Contains(result.Reason, "where 1 MiB are allowed") {
		t.Errorf("got %+v, %v", result, err)
	}
	if _, err := Bounds(t.Context(), p, opts); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}

// BenchmarkDeepPoly runs one family of four convolutions at 160,000 and 1.6 million ReLUs.
func BenchmarkDeepPoly(b *testing.B) {
	for _, side := range []int{50, 158} {
		n := seeded.New(1, 3, side)
		for range 4 {
			n.Conv(16, 1).ReLU()
		}
		g := n.Dense(1).Done()
		p := reaching(onBox(g, seeded.Box(1, g.Inputs, g.Inputs, 1e-4)), 100)
		b.Run(fmt.Sprint(4*16*side*side, " ReLUs"), func(b *testing.B) {
			proves(b, p, Options{Method: DeepPoly, Arithmetic: Real, NoAttack: true, Threads: 1, Memory: 8 << 30})
		})
	}
}

// BenchmarkCertifiedShape has the 35 million weights and 1.6 million ReLUs of a network that was trained
// with intervals, and like that of one, each row's weights add up to little.
func BenchmarkCertifiedShape(b *testing.B) {
	n := seeded.New(1, 3, 64)
	n.Gain = 0.05
	n.Conv(128, 1).ReLU().Conv(128, 1).ReLU().Conv(256, 2).ReLU().Conv(256, 1).ReLU().Conv(256, 2).ReLU()
	n.Gain = 0.005
	n.Dense(512).ReLU().Dense(200)
	g := n.Done()
	box := seeded.Box(1, g.Inputs, g.Inputs, 1.0/255)
	scores := graph.Pick(graph.Eval[float64](g, box.Lower), g.Outputs)
	label := slices.Index(scores, slices.Max(scores))
	p := onBox(g, box)
	for other := range scores {
		if other != label {
			p.Regions[0].Cases = append(p.Regions[0].Cases, Case{{Linear: Linear{Terms: []Term{{1, Output(label)}, {-1, Output(other)}}}}})
		}
	}
	proves(b, p, Options{})
}

// BenchmarkSearchOnTwentyMillion asks what a forward pass cannot prove of a network for which no plan fits.
func BenchmarkSearchOnTwentyMillion(b *testing.B) {
	n := seeded.New(1, 1, 384)
	for range 4 {
		n.Conv(16, 1).ReLU()
	}
	g := n.Conv(16, 2).ReLU().Dense(1).Done()
	box, top := seeded.Box(1, g.Inputs, 1, 4), math.Inf(-1)
	varying := slices.IndexFunc(graph.Span(0, g.Inputs), func(i graph.Value) bool { return box.Lower[i] < box.Upper[i] })
	point, x := eval.NewPoint[float32](eval.New(nil, g)), slices.Clone(box.Lower)
	for ; x[varying] <= box.Upper[varying]; x[varying]++ {
		point.Move(b.Context(), x)
		top = max(top, point.Value(spec.Atom{Sign: 1}))
	}
	p := reaching(onBox(g, box), top+0.002)
	for b.Loop() {
		result, err := Verify(b.Context(), p, Options{Memory: 2 << 30})
		if err != nil || result.Verdict != Unsat || result.Nodes == 0 {
			b.Fatalf("got %v after %d nodes, %v", result.Verdict, result.Nodes, err)
		}
		b.ReportMetric(float64(g.Len()), "values")
		b.ReportMetric(float64(result.Nodes), "nodes")
	}
}

func proves(b *testing.B, p Problem, opts Options) {
	b.ReportAllocs()
	for b.Loop() {
		result, err := Verify(b.Context(), p, opts)
		if err != nil || result.Verdict != Unsat {
			b.Fatalf("got %v, %v", result.Verdict, err)
		}
		b.ReportMetric(float64(result.Work), "work/op")
	}
}
