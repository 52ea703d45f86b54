package attack

import (
	"math"
	"slices"
	"testing"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/forward"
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

func TestALongRunGoesOnWhereItStopped(t *testing.T) {
	g, region := needle()
	p, rows, err := plan.Compile[float32](t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	cases, found := spec.Cases(spec.Shifted([]spec.Region{region}, rows[g.Outputs[0]])), false
	a := New(p, func(*spec.Case, []float64) bool { found = true; return true })
	if a.Restarts(t.Context(), cases, 100, 1); found {
		t.Fatal("large steps find the needle too")
	}
	for range 100 {
		a.LongPGD(t.Context(), cases, 10, 1)
	}
	if !found {
		t.Errorf("missed by %v", a.Miss(cases))
	}
}

func TestTheLoneAttackComesToSmallSteps(t *testing.T) {
	g, region := needle()
	net, err := forward.New(t.Context(), g, 1)
	if err != nil {
		t.Fatal(err)
	}
	found := false
	a := NewLone(net.NewPoint(), func(*spec.Case, []float64) bool { found = true; return true })
	for range paces {
		a.Restart(t.Context(), region)
	}
	if !found {
		t.Errorf("missed by %v", a.Highest().Margin)
	}
}
