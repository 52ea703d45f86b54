package partial

import (
	"math"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/testkit/seeded"
)

// mixed has every kind of layer, and among its outputs an input and values of every depth.
func mixed(seed uint64) *graph.Graph {
	n := seeded.New(seed, 1, 16).Conv(2, 1).ReLU()
	early := n.Image
	n.Residual().Apply(relax.Tanh)
	half := len(early) / 2
	n.Image = n.Add(&graph.Product{A: n.Image, B: slices.Concat(early[half+5:], early[:half+5])})
	pooled := n.Pool().Image
	g := n.Dense(3).Done()
	g.Outputs = slices.Concat(g.Outputs, pooled, early[:9], []graph.Value{0, 1})
	return g
}

func outputs(g *graph.Graph, x []float64) []float64 {
	return graph.Pick(graph.Eval[float64](g, x), g.Outputs)
}

func TestThePartsComputeTheGraph(t *testing.T) {
	for seed := range uint64(12) {
		g := mixed(seed)
		box := seeded.Box(seed, g.Inputs, int(seed%4), 1)
		varying := varyingIn(box, g.Inputs)
		parts := Split(g, varying)
		constants := outputs(parts.Static, box.Lower)
		if !slices.Equal(constants, outputs(parts.Static, box.Upper)) {
			t.Fatalf("seed %d: the constants depend on the varying inputs", seed)
		}
		var x []float64
		for _, i := range varying {
			x = append(x, box.Upper[i])
		}
		near := func(a, b float64) bool { return math.Abs(a-b) < 1e-12 }
		if !slices.EqualFunc(outputs(parts.Dynamic, append(x, constants...)), outputs(g, box.Upper), near) {
			t.Errorf("seed %d: the outputs differ", seed)
		}
		if share := DynamicShare(g, varying); len(varying) == 1 && !(0 < share && share < 0.5) {
			t.Errorf("seed %d: one pixel moves a share of %v", seed, share)
		}
	}
}

func TestBothPartsKeepTheErrorsOfALayer(t *testing.T) {
	g := &graph.Graph{Inputs: 2}
	sum := graph.Dense([]float64{1, 10}, graph.Span(0, 2), []float64{0})
	sum.WeightErr = 0.5
	sum.BiasErr = []float64{100}
	g.Outputs = g.Add(sum)
	parts := Split(g, []int{0})
	one := []float64{1, 1}
	_, static := graph.Intervals(parts.Static, one, one)
	at := []float64{1, static[parts.Static.Outputs[0]]}
	_, dynamic := graph.Intervals(parts.Dynamic, at, at)
	if got := dynamic[parts.Dynamic.Outputs[0]]; got < 116.5 {
		t.Errorf("the output reaches only %v, want 116.5", got)
	}
}

// pieceAt is a piece of case 7, in which the first of two inputs varies.
func pieceAt(second float64) spec.Region {
	box := spec.Box{Lower: []float64{0, second}, Upper: []float64{1, second}}
	return spec.Of([]*spec.Case{{Box: box, ID: 7}})[0]
}

func sumOfTwo() Parts {
	g := &graph.Graph{Inputs: 2}
	g.Outputs = g.Add(graph.Dense([]float64{1, 1}, graph.Span(0, 2), []float64{0}))
	return Split(g, []int{0})
}

func between(lo, hi float64) spec.Box { return spec.Box{Lower: []float64{lo}, Upper: []float64{hi}} }

func TestAProblemCoversTheRangesOfItsConstants(t *testing.T) {
	p := sumOfTwo().NewProblem(1)
	ranges := []spec.Box{between(2, 3), between(-0.125, 0.75), between(5, 5)}
	for _, r := range ranges {
		p.Add(pieceAt(0), r)
	}
	g := p.Graph()
	for i, r := range ranges {
		lo, hi := graph.Intervals(g, p.Regions[i].Lower, p.Regions[i].Upper)
		if y := g.Outputs[0]; lo[y] > r.Lower[0] || hi[y] < 1+r.Upper[0] {
			t.Errorf("with the constant in %v the output is in [%v, %v]", r, lo[y], hi[y])
		}
	}
	for _, r := range []spec.Box{between(0, 2), between(math.Inf(-1), 0), between(0, math.Inf(1))} {
		if p.Add(pieceAt(0), r) {
			t.Errorf("the range %v counts as narrow", r)
		}
	}
}

func TestPiecesOfOneCaseKeepWhatTheyFix(t *testing.T) {
	p := sumOfTwo().NewProblem(1)
	p.Add(pieceAt(3), between(3, 3))
	p.Add(pieceAt(4), between(4, 4))
	for i, region := range p.Back(p.Regions) {
		want := pieceAt(float64(3 + i))
		if !slices.Equal(region.Lower, want.Lower) || !slices.Equal(region.Upper, want.Upper) || region.Cases[0].ID != 7 {
			t.Errorf("piece %d came back as %+v", i, *region.Cases[0])
		}
	}
	if c, x := p.Restore(p.Regions[1].Cases[0], []float64{0.5, 99}); c.ID != 7 || !slices.Equal(x, []float64{0.5, 4}) {
		t.Errorf("got case %d at %v, want case 7 at [0.5 4]", c.ID, x)
	}
}

func TestGroupsHoldEveryRegionOnce(t *testing.T) {
	varying := func(upper ...float64) []spec.Region {
		return []spec.Region{{Box: spec.Box{Lower: make([]float64, 4), Upper: upper}}}
	}
	const leastAlike = 3
	regions := slices.Concat(varying(0, 0, 0, 1), slices.Repeat(varying(0, 1, 0, 0), leastAlike), varying(1, 1, 1, 0), varying(1, 0, 0, 1))
	groups, rest := Groups(regions, 2, leastAlike)
	if len(groups) != 2 || len(rest) != 1 || len(groups[0].Regions) != leastAlike || len(groups[1].Regions) != 2 ||
		!slices.Equal(groups[0].Varying, []int{1}) || !slices.Equal(groups[1].Varying, []int{0, 3}) {
		t.Errorf("got %d groups, the last %+v, and %d other regions", len(groups), groups[len(groups)-1], len(rest))
	}
}
