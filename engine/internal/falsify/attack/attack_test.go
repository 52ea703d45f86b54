package attack

import (
	"context"
	"math"
	"slices"
	"testing"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// needle is minus the distance from one point of the unit cube, and a case that needs to be very near it.
func needle() (*graph.Graph, spec.Region) {
	const inputs = 20
	g := &graph.Graph{Inputs: inputs}
	var sides []graph.Value
	for _, sign := range []float64{1, -1} {
		off := graph.Sum([]float64{sign}, graph.Span(0, inputs))
		for i := range off.Bias {
			off.Bias[i] = -sign * (0.5 + 0.4*math.Sin(float64(i)))
		}
		sides = append(sides, g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(off)})...)
	}
	g.Outputs = g.Add(graph.Dense(slices.Repeat([]float64{-1}, len(sides)), sides, []float64{0}))
	box := spec.Box{Lower: make([]float64, inputs), Upper: slices.Repeat([]float64{1}, inputs)}
	return g, spec.Of([]*spec.Case{{Goal: spec.Goal{{Sign: 1, Offset: 0.005}}, Box: box}})[0]
}

func TestOnlySmallStepsFindANeedle(t *testing.T) {
	g, region := needle()
	p, rows, err := plan.Compile[float64](t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	accept := func(*spec.Case, []float64) bool { return true }
	for name, c := range map[string]struct {
		attack *Attack[float64]
		cases  []*spec.Case
	}{
		"planned":   {New(p, accept), spec.Cases(spec.Shifted([]spec.Region{region}, rows[g.Outputs[0]]))},
		"unplanned": {Unplanned[float64](eval.New(nil, g), accept), region.Cases},
	} {
		if c.attack.Run(t.Context(), c.cases, Opening(100), 1); c.attack.Miss(c.cases) <= 0 {
			t.Errorf("%s: large steps find the needle too", name)
		}
		if c.attack.Run(t.Context(), c.cases, Long(0), 1); c.attack.Miss(c.cases) > 0 {
			t.Errorf("%s: missed by %v", name, c.attack.Miss(c.cases))
		}
	}
}

// teleporter is a climber that moves its last point to the needle, until it fails.
type teleporter struct {
	inputs []int
	runs   int
	fails  bool
}

func (*teleporter) Width() int { return 4 * lanes }

func (c *teleporter) Climb(_ context.Context, a bound.Ascent[float64]) bool {
	if c.runs++; c.fails {
		return false
	}
	for row, i := range c.inputs {
		a.X[(row+1)*c.Width()-1] = 0.5 + 0.4*math.Sin(float64(i))
	}
	a.Margin[c.Width()-1] = 0.005
	return true
}

func TestAClimberTakesTheStepsUntilItFails(t *testing.T) {
	g, region := needle()
	p, rows, err := plan.Compile[float64](t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	cases, found := spec.Cases(spec.Shifted([]spec.Region{region}, rows[g.Outputs[0]])), 0
	a, climber := New(p, func(_ *spec.Case, x []float64) bool {
		if graph.Eval[float64](g, x)[g.Outputs[0]] >= -0.005 {
			found++
		}
		return true
	}), &teleporter{inputs: p.Inputs}
	a.Climbers = func(plan.View) bound.Climber[float64] { return climber }
	if a.Run(t.Context(), cases, Opening(1), 5); climber.runs != 2 || found != 2 {
		t.Errorf("5 batches took %d runs of the climber, and the judge got %d counterexamples", climber.runs, found)
	}
	climber.fails = true
	a.Run(t.Context(), cases, Long(0), 1)
	if a.Run(t.Context(), cases, Long(0), 1); climber.runs != 3 || found != 3 {
		t.Errorf("after the fault there were %d runs and %d counterexamples", climber.runs, found)
	}
}

// terraces is a function of one input in [0, 1]. It has a peak in the middle of each tenth, each higher than the one before.
func terraces() *graph.Graph {
	g := &graph.Graph{Inputs: 1}
	knots := graph.Sum([]float64{1}, make([]graph.Value, 20))
	slopes := make([]float64, knots.Len())
	for i := range slopes {
		knots.Bias[i], slopes[i] = -float64(i)/20, float64(3-6*(i%2))
	}
	slopes[0] = 2
	g.Outputs = g.Add(graph.Dense(slopes, g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(knots)}), []float64{0}))
	return g
}

func TestHopsClimbFromBasinToBasin(t *testing.T) {
	cases := []*spec.Case{{Goal: spec.Goal{{Sign: 1, Offset: -0.53}}, Box: spec.Box{Lower: []float64{0}, Upper: []float64{1}}}}
	for hops, want := range map[int]bool{0: false, 200: true} {
		a := Unplanned[float64](eval.New(nil, terraces()), func(*spec.Case, []float64) bool { return true })
		a.Run(t.Context(), cases, Schedule{Steps: 20, First: 0.01, Last: 0.002, Hops: hops, Centred: true}, 1)
		if miss := a.Miss(cases); miss <= 0 != want {
			t.Errorf("with %d hops, missed by %v", hops, miss)
		}
	}
}

func TestALeakFindsWhatInactiveNeuronsHide(t *testing.T) {
	const inputs = 40 // of which a neuron wants the first half high and the rest low
	g, weights := &graph.Graph{Inputs: inputs}, slices.Concat(slices.Repeat([]float64{1}, inputs/2), slices.Repeat([]float64{-1}, inputs/2))
	hidden := g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(graph.Dense(weights, graph.Span(0, inputs), []float64{1 - inputs/2}))})
	// A gentle slope leads the other way.
	decoy := g.Add(graph.Dense(weights, graph.Span(0, inputs), []float64{0}))
	g.Outputs = g.Add(graph.Sum([]float64{10, -0.7}, hidden, decoy))
	p, rows, err := plan.Compile[float32](t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	box := spec.Box{Lower: make([]float64, inputs), Upper: slices.Repeat([]float64{1}, inputs)}
	cases := spec.Cases(spec.Shifted(spec.Of([]*spec.Case{{Goal: spec.Goal{{Sign: 1, Offset: -100}}, Box: box}}), rows[g.Outputs[0]]))
	for leak, want := range map[float64]bool{0: false, 0.3: true} {
		a := New(p, func(*spec.Case, []float64) bool { return false })
		ends := a.Ends(t.Context(), cases, Schedule{Steps: 20, First: 0.25, Last: 0.05, Leak: leak})
		if got := slices.ContainsFunc(ends, func(p Point) bool { return p.X[0] == 1 }); got != want {
			t.Errorf("with a leak of %v, some point ends where the neuron is active: %v", leak, got)
		}
	}
}

func TestASinglePointTurnsToTheNearestCaseOfItsBox(t *testing.T) {
	const inputs = 70 // which fill two rows of the kernels and a part of a third
	g := &graph.Graph{Inputs: inputs}
	g.Outputs = g.Add(graph.Sum([]float64{1}, graph.Span(0, inputs)))
	box := spec.Box{Lower: make([]float64, inputs), Upper: slices.Repeat([]float64{1}, inputs)}
	var cases []*spec.Case
	for row := range int32(inputs) {
		cases = append(cases, &spec.Case{Goal: spec.Goal{{Row: row, Sign: 1, Offset: -2}}, Box: box})
	}
	reachable := cases[inputs-1]
	reachable.Goal[0].Offset = -0.9
	elsewhere := &spec.Case{Goal: spec.Goal{{Sign: 1}}, Box: box.Halves()[0]}
	var met *spec.Case
	a := Unplanned[float64](eval.New(nil, g), func(c *spec.Case, x []float64) bool { met = c; return x[inputs-1] == 1 })
	if a.Run(t.Context(), append(cases, elsewhere), FGSM, 1); met != reachable || a.Best().X[inputs-1] != 1 {
		t.Errorf("met %+v at %v", met, a.Best().X)
	}
}
