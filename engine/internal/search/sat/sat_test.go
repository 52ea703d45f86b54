package sat

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/cert/clausal"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/sat/solve"
)

// puzzle is a network on inputs that its first output forces to the ends of their ranges.
type puzzle struct {
	*rand.Rand
	*graph.Graph
	spec.Box
	bits    []graph.Value // the inputs, mapped to [0, 1]
	penalty graph.Value   // is 0 at the corners, and positive elsewhere
}

func newPuzzle(seed uint64) *puzzle {
	p := &puzzle{Rand: rand.New(rand.NewPCG(seed, 1))}
	n := 3 + p.IntN(5)
	p.Graph = &graph.Graph{Inputs: n}
	normalise := &graph.Affine{}
	for i := range n {
		lo, width := float64(p.IntN(5)-2), math.Ldexp(1, p.IntN(5)-2)
		p.Lower = append(p.Lower, lo)
		p.Upper = append(p.Upper, lo+width)
		normalise.Entries = append(normalise.Entries, graph.Entry{Row: int32(i), Col: graph.Value(i), W: 1 / width})
		normalise.Bias = append(normalise.Bias, -lo/width)
	}
	p.bits = p.Add(normalise)
	var parts []graph.Value
	var weights []float64
	for i := range n {
		parts = append(parts, p.relu(p.bits[i:i+1], []float64{1}, 0), p.relu(p.bits[i:i+1], []float64{2}, -1))
		weights = append(weights, 1, -1)
	}
	p.penalty = p.sum(parts, weights, 0)
	return p
}

func (p *puzzle) sum(in []graph.Value, weights []float64, bias float64) graph.Value {
	return p.Add(graph.Dense(weights, in, []float64{bias}))[0]
}

// relu scales its argument, and scales the result back, with weights rounded to float32.
func (p *puzzle) relu(in []graph.Value, weights []float64, bias float64) graph.Value {
	scale := math.Exp(3 * p.NormFloat64())
	rounded := func(x float64) float64 { return float64(float32(x)) }
	scaled := make([]float64, len(weights))
	for i, w := range weights {
		scaled[i] = rounded(scale * w)
	}
	z := p.sum(in, scaled, rounded(scale*bias))
	y := p.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: []graph.Value{z}})
	return p.sum(y, []float64{rounded(1 / scale)}, 0)
}

// violation is at least 1 where a random constraint on some bits fails, and otherwise 0.
func (p *puzzle) violation(bits []graph.Value, clause bool) graph.Value {
	weights := make([]float64, len(bits))
	most := 0.0
	for _, i := range p.Perm(len(bits))[:3] {
		weights[i] = float64(2*p.IntN(2) - 1)
		if !clause {
			weights[i] *= float64(1 + p.IntN(5))
		}
		most += max(weights[i], 0)
	}
	if clause {
		return p.relu(bits, weights, 1-most)
	}
	return p.relu(bits, weights, float64(1+p.IntN(4))-most)
}

func (p *puzzle) corner(k int) []float64 {
	x := slices.Clone(p.Lower)
	for i := range x {
		if k>>i&1 == 1 {
			x[i] = p.Upper[i]
		}
	}
	return x
}

func (p *puzzle) meets(g spec.Goal, x []float64) bool {
	y := graph.Pick(graph.Eval[float64](p.Graph, x), p.Outputs)
	return !slices.ContainsFunc(g, func(a spec.Atom) bool { return a.Sign*y[a.Row]+a.Offset < 0 })
}

func ones(n int) []float64 { return slices.Repeat([]float64{1}, n) }

// constrain adds random constraints, and returns the goal that they hold, or all but a few.
func (p *puzzle) constrain() spec.Goal {
	const slack = 0.002
	bits := slices.Clone(p.bits)
	style := p.IntN(4)
	for range min(p.IntN(3), style) { // gates: a conjunction, and a disjunction
		pair := []graph.Value{bits[0], bits[len(bits)-1]}
		bits = append(bits, p.relu(pair, ones(2), -1))
		pair = []graph.Value{bits[1], bits[2]}
		bits = append(bits, p.sum(append(pair, p.relu(pair, ones(2), -1)), []float64{1, 1, -1}, 0))
	}
	var violations []graph.Value
	for range 2*p.Inputs + p.IntN(5*p.Inputs) {
		violations = append(violations, p.violation(bits, style == 0 || p.IntN(4) != 0))
	}
	total := p.sum(violations, ones(len(violations)), 0)
	both := []graph.Value{p.penalty, total}
	p.Outputs = both
	switch style {
	case 0:
		return spec.Goal{{Row: 0, Sign: -1, Offset: slack}, {Row: 1, Sign: -1, Offset: float64(p.IntN(3)) + slack}}
	case 1: // one output, behind more layers
		p.Outputs = []graph.Value{p.relu([]graph.Value{p.relu(both, ones(2), 0)}, []float64{-1}, 1)}
		return spec.Goal{{Row: 0, Sign: 1, Offset: slack - 1}}
	case 2: // the larger of the two
		larger := []graph.Value{p.relu(both, []float64{-1, 1}, 0), p.penalty}
		p.Outputs = []graph.Value{p.sum(larger, ones(2), 0)}
		return spec.Goal{{Row: 0, Sign: -1, Offset: slack}}
	}
	return spec.Goal{{Row: 0, Sign: -1, Offset: slack}, {Row: 1, Sign: -1, Offset: slack}}
}

func TestDisguisedFormulasAreDecided(t *testing.T) {
	refuted, missed := 0, 0
	const seeds = 400
	for seed := range uint64(seeds) {
		p := newPuzzle(seed)
		g := p.constrain()
		translation := Read(p.Graph, p.Box).Translate(g)
		if translation == nil {
			missed++ // where a constraint always fails, the penalty may cancel or cease to matter
			continue
		}
		met := false
		for k := range 1 << p.Inputs {
			met = met || p.meets(g, p.corner(k))
		}
		answer := solve.Formula(t.Context(), &translation.Formula)
		if answer.Refuted == met {
			t.Fatalf("seed %d: refuted is %v, and so is met", seed, met)
		}
		if met && !p.meets(g, translation.Point(answer.Model)) {
			t.Fatalf("seed %d: the model is no counterexample", seed)
		}
		if answer.Refuted {
			refuted++
		}
	}
	if missed > seeds/30 {
		t.Errorf("%d of %d were not recognised", missed, seeds)
	}
	if refuted < seeds/5 || refuted > seeds*4/5 {
		t.Errorf("%d of %d were refuted, which tests little", refuted, seeds)
	}
}

// The goal is tight at a point near a corner, in a network that is only nearly Boolean, and whose
// weights are off by as much as they may be.
func TestAPointThatMeetsTheGoalGivesAModel(t *testing.T) {
	translated := 0
	const seeds = 1500
	for seed := range uint64(seeds) {
		p := newPuzzle(seed)
		pool := slices.Clone(p.bits)
		noise := []float64{0, 1e-6, 0.03, 1}[p.IntN(4)]
		for range 8 {
			weights := make([]float64, len(pool))
			for range 1 + p.IntN(3) {
				weights[p.IntN(len(pool))] = float64(p.IntN(5)-2) + noise*p.NormFloat64()
			}
			pool = append(pool, p.relu(pool, weights, float64(p.IntN(5)-2)+noise*p.NormFloat64()))
		}
		p.Outputs = append([]graph.Value{p.penalty}, pool[p.Inputs:]...)
		corner := p.IntN(1 << p.Inputs)
		x := p.corner(corner)
		moved := p.IntN(len(x))
		x[moved] += (p.corner(^corner)[moved] - x[moved]) * 0.08 * p.Float64() * float64(p.IntN(2))
		y := graph.Pick(graph.Eval[float64](p.perturbed(), x), p.Outputs)
		g := spec.Goal{{Row: 0, Sign: -1, Offset: y[0]}}
		for row := 1; row < len(y); row++ {
			if sign := float64(p.IntN(3) - 1); sign != 0 {
				g = append(g, spec.Atom{Row: int32(row), Sign: sign, Offset: -sign * y[row]})
			}
		}
		translation := Read(p.Graph, p.Box).Translate(g)
		if translation == nil {
			continue
		}
		translated++
		for i, c := range translation.choices {
			l := clausal.Literal(c.variable)
			if math.Abs(x[i]-c.off) < math.Abs(x[i]-c.on) {
				l = -l
			}
			if l != 0 {
				translation.Clauses = append(translation.Clauses, clausal.Clause{l})
			}
		}
		if solve.Formula(t.Context(), &translation.Formula).Model == nil {
			t.Fatalf("seed %d: the formula rules out %v", seed, x)
		}
	}
	if translated < seeds/2 {
		t.Errorf("only %d of %d were translated", translated, seeds)
	}
}

// perturbed gives some layers errors, and returns a graph that they allow.
func (p *puzzle) perturbed() *graph.Graph {
	actual := p.Rewritten()
	for i, layer := range p.Layers {
		a, ok := layer.(*graph.Affine)
		if !ok || len(a.Blocks) == 0 || p.IntN(8) != 0 {
			continue
		}
		sign := func() float64 { return float64(2*p.IntN(2) - 1) }
		a.WeightErr = 1e-3 * float64(p.IntN(2))
		a.BiasErr = []float64{1e-3 * math.Abs(a.Bias[0]) * float64(p.IntN(2))}
		weights := slices.Clone(a.Blocks[0].W.Data())
		for k := range weights {
			weights[k] *= 1 + sign()*a.WeightErr
		}
		actual.Layers[i] = graph.Dense(weights, a.Blocks[0].Cols, []float64{a.Bias[0] + sign()*a.BiasErr[0]})
	}
	return actual
}

func TestOrdinaryProblemsAreLeftAlone(t *testing.T) {
	g := &graph.Graph{Inputs: 2}
	hidden := g.Add(graph.Dense([]float64{1, 2, -1, 3}, graph.Span(0, 2), []float64{0, 1}))
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: hidden})
	if Read(g, spec.Box{Lower: []float64{-1, -1}, Upper: []float64{1, 1}}) != nil {
		t.Error("read a network in which no ReLU has a single input")
	}
	p := newPuzzle(0)
	p.Outputs = []graph.Value{p.penalty}
	if Read(p.Graph, p.Box).Translate(spec.Goal{{Sign: -1, Offset: 0.4}}) != nil {
		t.Error("translated a goal that leaves the inputs nearly free")
	}
}
