package prepare

import (
	"math"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// elementwise is a network that applies some functions in turn to each of two inputs.
func elementwise(kinds ...relax.Kind) (*graph.Model, *graph.Graph) {
	g := &graph.Graph{Inputs: 2, Outputs: graph.Span(0, 2)}
	for _, kind := range kinds {
		g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: g.Outputs})
	}
	ports := []graph.Port{{Shape: []int{2}}}
	return graph.NewModel(g, ports, ports), g
}

func TestPeel(t *testing.T) {
	first, difference := []Term{{1, Var{Output, 0}}}, []Term{{1, Var{Output, 0}}, {-1, Var{Output, 1}}}
	sigmoid := []relax.Kind{relax.Sigmoid}
	for name, test := range map[string]struct {
		kinds  []relax.Kind
		ranked bool
		linear Linear
		cols   []graph.Value // the inputs are 0 and 1
		offset float64
	}{
		"a comparison":             {[]relax.Kind{relax.Tanh, relax.Sigmoid}, false, Linear{Terms: difference}, []graph.Value{0, 1}, 0},
		"a ranking":                {[]relax.Kind{relax.Sin}, true, Linear{Terms: difference}, []graph.Value{0, 1}, 0},
		"a threshold":              {sigmoid, false, Linear{Terms: first, Const: -0.75}, []graph.Value{0}, math.Log(3)},
		"not past a flat part":     {[]relax.Kind{relax.ReLU, relax.Exp}, false, Linear{Terms: difference}, []graph.Value{2, 3}, 0},
		"not with a margin":        {sigmoid, true, Linear{Terms: difference, Const: 0.25}, []graph.Value{2, 3}, -0.25},
		"not with unequal weights": {sigmoid, true, Linear{Terms: []Term{{2, Var{Output, 0}}, {-1, Var{Output, 1}}}}, []graph.Value{2, 3}, 0},
		"not with an error":        {sigmoid, true, Linear{Terms: difference, Err: 1e-16}, []graph.Value{2, 3}, 0},
		"not out of range":         {sigmoid, false, Linear{Terms: first, Const: -2}, []graph.Value{2}, 2},
	} {
		net, g := elementwise(test.kinds...)
		if test.ranked {
			g.Rankings = []graph.Ranking{{In: graph.Span(0, 2), Out: g.Outputs}}
		}
		region := Region{Box: spec.Box{Lower: []float64{-1, -1}, Upper: []float64{1, 1}}, Cases: [][]Constraint{{{Linear: test.linear}}}}
		query, err := New(Problem{Models: []*graph.Model{net}, Regions: []Region{region}})
		if err != nil {
			t.Fatal(err)
		}
		var cols []graph.Value
		graph.Operands(query.Layers[len(query.Layers)-1], func(v graph.Value) { cols = append(cols, v) })
		if offset := query.Regions[0].Cases[0].Goal[0].Offset; !slices.Equal(cols, test.cols) || math.Abs(offset-test.offset) > 1e-9 {
			t.Errorf("%s: got the values %v and the offset %v, want %v and %v", name, cols, offset, test.cols, test.offset)
		}
	}
}

func TestThresholdLosesNoPoint(t *testing.T) {
	for kind, inverse := range map[relax.Kind]func(float64) float64{
		relax.Sigmoid: func(y float64) float64 { return math.Log(y / (1 - y)) },
		relax.Tanh:    math.Atanh,
		relax.Exp:     math.Log,
	} {
		for _, level := range []float64{0.001, 0.3, 0.5, 0.999} {
			for _, sign := range []float64{1, -1} {
				moved, ok := threshold(&graph.Apply{F: relax.Func{Kind: kind}}, sign, -sign*level)
				if room := sign*inverse(level) + moved; !ok || room <= 0 || room > 1e-9 {
					t.Errorf("function %d, sign %v, level %v: the crossing is %v inside (%v)", kind, sign, level, room, ok)
				}
			}
		}
	}
}
