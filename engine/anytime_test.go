package engine

import (
	"math"
	"slices"
	"testing"
	"time"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
	"deepmip/engine/network"
)

var firstOutput = Linear{Terms: []Term{{1, Output(0)}}}

// overBox is the problem of a graph in float32 over a whole box.
func overBox(g *graph.Graph, box spec.Box) Problem {
	for i, layer := range g.Layers {
		if _, affine := layer.(*graph.Affine); affine {
			g.SetRounding(i, graph.Rounding{Format: graph.Single})
		}
	}
	return Problem{
		Networks: []*network.Network{(*network.Network)(seeded.Model(g))},
		Regions:  []Region{{Lower: box.Lower, Upper: box.Upper, Cases: []Case{nil}}},
	}
}

func smallDense(seed uint64) Problem {
	return overBox(seeded.New(seed, 5, 1).Dense(12).ReLU().Dense(12).ReLU().Dense(2).Done(), seeded.Box(seed, 5, 5, 1))
}

// concededAfter maximises the first output for some work, with no loose proof to give it a bound.
func concededAfter(t *testing.T, p Problem, opts Options, thresholds tuning.Tuning, limit work.Amount) Optimum {
	t.Helper()
	settings, err := opts.settings()
	if err != nil {
		t.Fatal(err)
	}
	thresholds.LooseDelay = work.Never
	ctx, concession, release := run.Anytime(work.Start(tuning.With(t.Context(), thresholds), 1), limit)
	defer release()
	optimum, err := p.newOptimization(settings, maximizing(firstOutput.internal())).run(ctx, concession, settings.Memory)
	if err != nil {
		t.Fatal(err)
	}
	return optimum
}

func TestConcededBoundsHoldAndFall(t *testing.T) {
	for seed := range uint64(4) {
		p, thresholds := smallDense(seed), tuning.Default()
		thresholds.Only, thresholds.ShortestSlice = []string{"neurons", "inputs"}[seed%2], 20*work.Microsecond
		opts := Options{Threads: 1, NoAttack: true, Arithmetic: []Arithmetic{Real, Either}[seed/2]}
		closed := concededAfter(t, p, opts, thresholds, work.Never)
		var uppers []float64
		for _, share := range []float64{0.02, 0.1, 0.5} {
			o := concededAfter(t, p, opts, thresholds, max(work.Amount(closed.Work).Scaled(share), 2*proofWork))
			if o.Status != TimedOut || !(closed.Lower <= o.Upper && o.Upper < inf) {
				t.Errorf("seed %d: %v of the work gives %+v, where the maximum is %v", seed, share, o, closed.Lower)
			}
			uppers = append(uppers, o.Upper)
		}
		if uppers[2]-closed.Lower > (uppers[0]-closed.Lower)/2 {
			t.Errorf("seed %d: the bounds %v do not fall towards %v", seed, uppers, closed.Lower)
		}
	}
}

// The output is exactly 0 at the point from which the allowance is guessed, and rounds only near one corner.
func TestConcededBoundCoversRounding(t *testing.T) {
	g := &graph.Graph{Inputs: 8}
	sum := g.Add(graph.Dense(slices.Repeat([]float64{1}, 8), graph.Span(0, 8), []float64{-7}))
	g.Outputs = g.Add(graph.Dense([]float64{1000}, g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: sum}), []float64{0}))
	p, thresholds := overBox(g, spec.Box{Lower: make([]float64, 8), Upper: slices.Repeat([]float64{1}, 8)}), tuning.Default()
	thresholds.QuickIntervals, thresholds.WorstCaseWeights = 0, 0
	upper := func(a Arithmetic) float64 {
		return concededAfter(t, p, Options{Threads: 1, NoAttack: true, Arithmetic: a}, thresholds, proofWork).Upper
	}
	enclosure, err := Bounds(t.Context(), p, Options{Method: DeepPoly})
	if err != nil {
		t.Fatal(err)
	}
	needed, allowed := enclosure.Outputs[0].Upper-1000, upper(Either)-upper(Real)
	if !(math.Abs(allowed-needed) < needed/10) {
		t.Errorf("the bound allows %g for rounding, where %g is needed", allowed, needed)
	}
}

func TestProofsShareTheMemory(t *testing.T) {
	p, thresholds := smallDense(0), tuning.Default()
	thresholds.LooseDelay = 20 * work.Microsecond
	const ample = 1 << 40
	one := ample / int64(portfolio.AtOnce((*graph.Model)(p.Networks[0]).Graph(), ample))
	for memory, want := range map[int64]int{one: 1, 3 * one: 2} {
		settings, err := Options{Threads: 1, Memory: memory}.settings()
		if err != nil {
			t.Fatal(err)
		}
		o, most := p.newOptimization(settings, maximizing(firstOutput.internal())), 0
		o.listener = func(run.Progress) {
			if most = max(most, len(o.proofs)); int64(len(o.proofs))*o.settings.Memory > memory {
				t.Errorf("%d proofs have %d bytes each, of %d in all", len(o.proofs), o.settings.Memory, memory)
			}
		}
		optimum, err := o.runUntilEnd(work.Start(tuning.With(t.Context(), thresholds), 1))
		if err != nil || optimum.Status != Optimal || most != want {
			t.Errorf("%d bytes: %d proofs at once give %+v, %v", memory, most, optimum, err)
		}
	}
}

// With all the ends side by side each is searched once, so they take little more than they do one by one.
func TestBoundsResume(t *testing.T) {
	p, alone := smallDense(1), int64(0)
	for end := range 4 {
		o, err := Optimize(t.Context(), p, Objective{Linear{Terms: []Term{{1, Output(end / 2)}}}, end%2 == 0}, Options{Threads: 1})
		if err != nil {
			t.Fatal(err)
		}
		alone += o.Work
	}
	workOf := func(opts Options) (spent int64) {
		opts.Threads = 1
		e, err := Bounds(work.WithPace(t.Context(), func(a work.Amount) { spent += int64(a) }), p, opts)
		if err != nil || e.Gap > opts.Gap {
			t.Errorf("%+v: the gap is %v, %v", opts, e.Gap, err)
		}
		return spent
	}
	if all := workOf(Options{Gap: defaultGap, TimeLimit: time.Second}) - workOf(Options{Gap: 100}); all > alone*5/4 {
		t.Errorf("the ends take the work %d together, and %d one by one", all, alone)
	}
	workOf(Options{Gap: defaultGap, Memory: 1}) // they take turns
}
