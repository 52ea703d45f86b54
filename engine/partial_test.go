package engine

import (
	"context"
	"math"
	"slices"
	"testing"
	"time"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/testkit/seeded"
)

// photographs has a box around each of many images, in which one of three pixels varies. It also returns the
// highest output on a grid in each box, and the most that the output changes between two points of a grid.
func photographs(seed uint64, boxes int) (p Problem, highest []float64, step float64) {
	g := seeded.New(seed, 1, 8).Conv(2, 1).ReLU().Conv(2, 1).Apply(relax.Sigmoid).Dense(4).ReLU().Dense(1).Done()
	for i := range boxes {
		box, pixel := seeded.Box(seed+uint64(i), g.Inputs, 0, 0), []int{9, 9, 9, 9, 10, 17}[i%6]
		box.Upper[pixel]++
		p.Regions = append(p.Regions, Region{Lower: box.Lower, Upper: box.Upper})
		x, ys := slices.Clone(box.Lower), make([]float64, 33)
		for k := range ys {
			x[pixel] = box.Lower[pixel] + float64(k)/32
			ys[k] = graph.Eval[float64](g, x)[g.Outputs[0]]
			step = max(step, math.Abs(ys[k]-ys[max(k-1, 0)]))
		}
		highest = append(highest, slices.Max(ys))
	}
	p.Networks = onBox(g, seeded.Box(0, g.Inputs, 0, 0)).Networks
	return p, highest, step
}

func exceeding(level float64) []Case {
	return []Case{{{Linear: Linear{Terms: []Term{{-1, Output(0)}}, Const: level}}}}
}

func TestASearchInPartsDecidesEachBox(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	p, highest, step := photographs(1, 240)
	for i := range p.Regions {
		p.Regions[i].Cases = exceeding(highest[i] + step)
	}
	options := Options{Threads: 2, NoAttack: true}
	if result, err := Verify(ctx, p, options); err != nil || result.Verdict != Unsat {
		t.Fatalf("got %v, %v; want unsat", result.Verdict, err)
	}
	for _, i := range []int{0, 4, 101, 130, 238, 239} {
		met := p
		met.Regions = slices.Clone(p.Regions)
		met.Regions[i].Cases = exceeding(highest[i] - 1e-4)
		result, err := Verify(ctx, met, options)
		if err != nil || result.Verdict != Sat || result.Inputs[0] != p.Regions[i].Lower[0] {
			t.Errorf("box %d: got %v at %v, %v; want sat in that box", i, result.Verdict, result.Inputs, err)
		}
	}
}
