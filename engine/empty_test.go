package engine

import "testing"

func TestEmptyRegions(t *testing.T) {
	add := func(constraints ...Constraint) func(*Problem) {
		return func(p *Problem) { p.Regions[0].Cases[0] = append(p.Regions[0].Cases[0], constraints...) }
	}
	difference := func(sign, constant float64, strict bool) Constraint {
		return Constraint{Linear{Terms: []Term{{sign, Input(0)}, {-sign, Input(1)}}, Const: constant}, strict}
	}
	ball := func(radius float64) func(*Problem) {
		return func(p *Problem) {
			p.Balls = []Ball{{Norm: 2, Inputs: []int{0, 1}, Centre: []float64{2, 2}, Radius: radius}}
		}
	}
	product := func(v Var, least float64) func(*Problem) {
		return func(p *Problem) {
			p.Derived = []Derivation{{Op: Product, Args: []Linear{{Terms: []Term{{1, Input(0)}}}, {Terms: []Term{{1, v}}}}}}
			add(Constraint{Linear: Linear{Terms: []Term{{-1, Derived(0)}}, Const: least}})(p)
		}
	}
	for name, c := range map[string]struct {
		change func(*Problem)
		empty  bool
	}{
		"a box":                   {add(), false},
		"no region":               {func(p *Problem) { p.Regions = nil }, true},
		"crossed bounds":          {func(p *Problem) { p.Regions[0].Lower[1] = 2 }, true},
		"a corner":                {add(difference(1, 1.5, false)), false},
		"half-planes apart":       {add(difference(1, 0.01, false), difference(-1, 0.01, false)), true},
		"each above the other":    {add(difference(1, 0, true), difference(-1, 0, true)), true},
		"a ball that misses":      {ball(1.3), true},
		"a ball that meets":       {ball(1.5), false},
		"a product out of reach":  {product(Input(1), 1.5), true},
		"a product within reach":  {product(Input(1), 0.5), false},
		"a product with a result": {product(Output(1), 1.5), false},
	} {
		p := wellFormed()
		c.change(&p)
		if got := p.empty(t.Context(), Options{}, Verify); got != c.empty {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
