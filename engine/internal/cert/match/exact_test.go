package match

import (
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"testing"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// The oracle of these tests evaluates graphs with so many digits that sums and products are as good as exact. For
// Sigmoid and Exp it takes the nearest float64, which is a function within their ranges too.

func number() *big.Float                { return new(big.Float).SetPrec(8000) }
func exact(x float64) *big.Float        { return big.NewFloat(x) }
func add(a, b *big.Float) *big.Float    { return number().Add(a, b) }
func sub(a, b *big.Float) *big.Float    { return number().Sub(a, b) }
func mul(a, b *big.Float) *big.Float    { return number().Mul(a, b) }
func magnitude(a *big.Float) *big.Float { return number().Abs(a) }

// negligible covers the oracle's own divisions. It is far below the least float64.
var negligible = number().SetMantExp(exact(1), -4000)

func within(x, centre, radius *big.Float) bool {
	return magnitude(sub(x, centre)).Cmp(add(radius, negligible)) <= 0
}

// allowed returns the middle of what each result of a layer may be, and how far from that.
func allowed(layer graph.Layer, values []*big.Float) (centres, radii []*big.Float) {
	for i := range layer.Len() {
		centre, radius := number(), number()
		switch l := layer.(type) {
		case *graph.Affine:
			centre, radius = exact(l.Bias[i]), exact(l.BiasErrOf(i))
		case *graph.Apply:
			centre = apply(l.F, values[l.In[i]])
		case *graph.Product:
			centre = mul(values[l.A[i]], values[l.B[i]])
		}
		centres, radii = append(centres, centre), append(radii, radius)
	}
	if a, ok := layer.(*graph.Affine); ok {
		a.Each(func(e graph.Entry) {
			term := mul(exact(e.W), values[e.Col])
			if centres[e.Row] = add(centres[e.Row], term); term.Sign() != 0 && a.WeightErr != 0 {
				radii[e.Row] = add(radii[e.Row], mul(exact(a.WeightErr), magnitude(term)))
			}
		})
	}
	return centres, radii
}

func apply(f relax.Func, z *big.Float) *big.Float {
	switch rounded, _ := z.Float64(); {
	case f == relu:
		return mul(z, exact(float64(max(z.Sign(), 0))))
	case f == square:
		return mul(z, z)
	case f.Kind == relax.Share:
		return number().Quo(exact(1), add(exact(1), apply(relu, z)))
	case f.Kind != relax.Piecewise:
		return exact(f.Eval(rounded))
	}
	p, from, slope := f.Shape, 0, exact(f.Shape.Left)
	for i := 0; i < len(p.X) && z.Cmp(exact(p.X[i])) > 0; i++ {
		if from, slope = i, exact(p.Right); i+1 < len(p.X) {
			slope = number().Quo(sub(exact(p.Y[i+1]), exact(p.Y[i])), sub(exact(p.X[i+1]), exact(p.X[i])))
		}
	}
	return add(exact(p.Y[from]), mul(slope, sub(z, exact(p.X[from]))))
}

// valuation draws an input from a box, and errors for the model's rows, mostly at their extremes. The stated rows get none.
func (j *joint) valuation(r *rand.Rand, box claim.Box) (values []*big.Float) {
	for i, lo := range box.Lower {
		values = append(values, exact(pick(r, lo, box.Upper[i], min(lo+r.Float64()*(box.Upper[i]-lo), box.Upper[i]))))
	}
	side := pick(r, 1.0, -1)
	for k, layer := range j.Layers {
		centres, radii := allowed(layer, values)
		for i := 0; j.Start(k) < j.model && i < len(centres); i++ {
			centres[i] = add(centres[i], mul(radii[i], exact(pick(r, side, side, side, -side))))
		}
		values = append(values, centres...)
	}
	return values
}

func pick[E any](r *rand.Rand, list ...E) E { return list[r.IntN(len(list))] }

// pair is a model, a graph that is stated for it, and a query: whether an output reaches 1 in a box.
type pair struct {
	model, stated *graph.Graph
	box           claim.Box
	mode          claim.Mode
}

func (p pair) claim(cases ...[]claim.Linear) *claim.Claim {
	port := func(n int) []graph.Port { return []graph.Port{{Shape: []int{n}}} }
	model := graph.NewModel(p.model, port(p.model.Inputs), port(len(p.model.Outputs)))
	return claim.Of(&claim.Problem{Models: []*graph.Model{model}, Regions: []claim.Region{{Lower: p.box.Lower, Upper: p.box.Upper, Cases: cases}}})
}

// reaches says that the first output is at least some level.
func (p pair) reaches(level float64) claim.Linear {
	return claim.Linear{Terms: []claim.Term{{Coef: -1, Var: p.model.Inputs}}, Const: level}
}

func (p pair) statement(atoms ...Atom) *Statement {
	return &Statement{Regions: []claim.Box{p.box}, RegionOf: []int{0}, Parts: []Part{{p.mode, p.stated, []int{0}, [][]Atom{atoms}}}}
}

// cover returns the part as it has been matched, or nil if it does not cover the query. It then requires that the
// widened graph can follow some valuations of the model.
func (p pair) cover(t *testing.T, r *rand.Rand, valuations int) (*Matched, error) {
	t.Helper()
	cover, err := Cover(t.Context(), p.claim([]claim.Linear{p.reaches(1)}), p.statement(Atom{Offset: -1}))
	if accepted := err == nil && len(cover.Parts[0].Covered) > 0; !accepted {
		return nil, nil // a refusal is always sound
	}
	m := cover.Parts[0]
	j, err := join(t.Context(), m.Model, p.stated, p.box, map[claim.Mode]leeway{claim.Real: inReals, claim.Machine: onMachines}[m.Mode])
	if err != nil {
		return nil, err
	}
	for range valuations {
		all := j.valuation(r, p.box)
		var values []*big.Float
		for _, v := range j.meaning {
			values = append(values, all[v])
		}
		values[p.stated.Outputs[0]] = all[m.Model.Outputs[0]]
		for k, layer := range m.Graph.Layers {
			centres, radii := allowed(layer, values)
			for i, x := range values[m.Graph.Start(k):m.Graph.Start(k+1)] {
				if !within(x, centres[i], radii[i]) {
					return nil, fmt.Errorf("row %d of layer %d must be %.3g from its sum, and may be only %.3g", i, k, sub(x, centres[i]), radii[i])
				}
			}
		}
	}
	return m, nil
}

func TestBallsHoldTheirResults(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	draw := func() float64 {
		return pick(r, 0, 1, r.NormFloat64(), r.NormFloat64(), r.NormFloat64()*math.Pow(10, float64(r.IntN(630)-323)))
	}
	for range 5000 {
		a, b := ball{draw(), math.Abs(draw()) * pick(r, 0, 1.0)}, ball{draw(), math.Abs(draw()) * pick(r, 0, 1.0)}
		x, y := add(exact(a.mid), exact(pick(r, a.rad, -a.rad))), add(exact(b.mid), exact(pick(r, b.rad, -b.rad)))
		expect := func(name string, got ball, want *big.Float) {
			if got.size() < math.Inf(1) && !within(want, exact(got.mid), exact(got.rad)) {
				t.Fatalf("the %s of %v and %v is %v, which lacks %.17g", name, a, b, got, want)
			}
		}
		expect("sum", a.plus(b), add(x, y))
		expect("product", a.times(b), mul(x, y))
		expect("hull", between(min(a.mid, b.mid), max(a.mid, b.mid)), exact(a.mid))
		if b.rad < 0x1p-50*math.Abs(b.mid) {
			expect("quotient", a.over(b), number().Quo(x, y))
		}
	}
}
