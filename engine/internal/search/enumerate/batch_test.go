package enumerate

import (
	"math"
	"slices"
	"testing"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/testkit/seeded"
)

const side = 12

// patched blanks the pixel of an image that two more inputs point at, and then runs convolutions.
func patched() *graph.Graph {
	n := seeded.New(1, 1, side)
	n.Inputs += 2
	image := n.Image
	at := n.Add(&graph.Apply{F: relax.Func{Kind: relax.Floor}, In: graph.Span(side*side, 2)})
	offsets := &graph.Affine{}
	for pixel := range side * side {
		offsets.Bias = append(offsets.Bias, -float64(pixel))
		offsets.Entries = append(offsets.Entries, graph.Entry{Row: int32(pixel), Col: at[0], W: side}, graph.Entry{Row: int32(pixel), Col: at[1], W: 1})
	}
	distances := n.Add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: 2}, In: n.Add(offsets)})
	beyond := graph.Sum([]float64{1}, distances)
	beyond.Bias = slices.Repeat([]float64{-0.5}, side*side)
	mask := n.Add(&graph.Apply{F: relax.Func{Kind: relax.Step}, In: n.Add(beyond)})
	n.Image = n.Add(&graph.Product{A: mask, B: image})
	return n.Conv(4, 1).ReLU().Residual().ReLU().Dense(1).Done()
}

func TestEveryPointIsBoundedClosely(t *testing.T) {
	g := patched()
	box := seeded.Box(1, g.Inputs, 0, 0)
	whole := make([]bool, g.Inputs)
	for i := side * side; i < g.Inputs; i++ {
		box.Lower[i], box.Upper[i], whole[i] = 0, side-1, true
	}
	p, rows, err := plan.Compile[float64](t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	output := func(x []float64) float64 { return graph.Eval[float64](g, x)[g.Outputs[0]] }
	grid, batch := NewGrid(p, box, whole), NewBatch(p, nil)
	atom := spec.Atom{Row: rows[g.Outputs[0]], Sign: 1}
	top, seen := math.Inf(-1), map[[2]float64]bool{}
	for _, tile := range grid.whole.split(nil) {
		var points [][]float64
		for n := range int(tile.count()) {
			points = append(points, tile.point(n))
		}
		grid.suspect(batch, points, nil)
		for lane, point := range points {
			want := output(grid.inputs(point))
			if got := batch.Upper(atom, lane); got < want || got > want+1e-6 {
				t.Fatalf("at %v the bound is %v, and the output %v", point, got, want)
			}
			top, seen[[2]float64(point)] = max(top, want), true
		}
	}
	if len(seen) != side*side {
		t.Errorf("%d points were listed, of %d", len(seen), side*side)
	}

	for _, beyond := range []float64{1e-6, 0} {
		atom.Offset = -top - beyond
		var found []float64
		try := func(_ *spec.Case, x []float64) bool { found = x; return true }
		batches := []*Batch{NewBatch(p, nil), NewBatch(p, nil)}
		suspects, listed := grid.Refute(t.Context(), batches, []*spec.Case{{Goal: spec.Goal{atom}, Box: box}}, try)
		if !listed || (len(suspects) == 0) != (beyond > 0) || beyond == 0 && (output(found) != top || output(suspects[0].Lower) != top) {
			t.Errorf("%v beyond the highest point: listed is %v, with %d suspects", beyond, listed, len(suspects))
		}
		if _, hi := Ranges(batches); beyond > 0 && !(top <= hi[atom.Row] && hi[atom.Row] <= top+1e-6) {
			t.Errorf("the recorded outputs reach %v, and the points %v", hi[atom.Row], top)
		}
	}
}
