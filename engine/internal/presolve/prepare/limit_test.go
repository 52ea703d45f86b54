package prepare

import (
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

func TestNothingPassesTheEndOfARange(t *testing.T) {
	above := func(limit float64) Linear { return Linear{Terms: []Term{{-1, Var{Output, 0}}}, Const: limit} }
	below := func(limit float64) Linear { return Linear{Terms: []Term{{1, Var{Output, 0}}}, Const: -limit} }
	for name, test := range map[string]struct {
		kind       relax.Kind
		weight     float64 // of a layer after the function
		constraint Constraint
		refuted    bool
	}{
		"a share above 1":         {relax.Share, 1, Constraint{Linear: above(1), Strict: true}, true},
		"a share below 0":         {relax.Decay, 1, Constraint{Linear: below(0), Strict: true}, true},
		"a tanh below -1":         {relax.Tanh, 1, Constraint{Linear: below(-1), Strict: true}, true},
		"a share may reach 1":     {relax.Share, 1, Constraint{Linear: above(1)}, false},
		"a share is below 1":      {relax.Share, 1, Constraint{Linear: below(1), Strict: true}, false},
		"a share is above 0":      {relax.Share, 1, Constraint{Linear: above(0), Strict: true}, false},
		"twice a share passes 1":  {relax.Share, 2, Constraint{Linear: above(1), Strict: true}, false},
		"a logarithm has no ends": {relax.Log, 1, Constraint{Linear: below(0), Strict: true}, false},
	} {
		net, g := elementwise(test.kind)
		g.Outputs = g.Add(graph.Sum([]float64{test.weight}, g.Outputs))
		region := Region{Box: spec.Box{Lower: []float64{-1, -1}, Upper: []float64{1, 1}}, Cases: [][]Constraint{{test.constraint}}}
		query, err := New(Problem{Models: []*graph.Model{net}, Regions: []Region{region}})
		if err != nil {
			t.Fatal(err)
		}
		atom := spec.Cases(query.Regions)[0].Goal[0]
		constant := len(query.Layers[len(query.Layers)-1].(*graph.Affine).Entries) == 0
		if refuted := constant && atom.Offset < 0; refuted != test.refuted {
			t.Errorf("%s: refuted is %t", name, refuted)
		}
	}
}
