package tester

import (
	"math"
	"slices"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	nets "deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/network"
)

// Several steps of the engine apply only to a structure that a random graph next to never has. Each shape
// below builds one such structure, and leaves the judging to the same two oracles.

// shape fills in an instance whose family and style are drawn, and may change those.
type shape struct {
	name string
	fill func(*instance)
}

func drawShape(t *tape) shape {
	if !t.oneIn(3) {
		return shape{"plain", func(in *instance) { in.fill(oneOf(t, 1, 1, 1, 2, 3)) }}
	}
	return oneOf(t,
		shape{"wide", (*instance).wide},
		shape{"image", (*instance).image},
		shape{"whole numbers", (*instance).wholeNumbers},
		shape{"trees", (*instance).trees},
		shape{"many boxes", (*instance).manyBoxes},
		shape{"copies", (*instance).copies},
		shape{"chained", (*instance).chained},
		shape{"homogeneous", (*instance).homogeneous},
		shape{"unbounded", (*instance).unbounded},
	)
}

// list adds networks to the problem, and their outputs to what an expression may use.
func (in *instance) list(graphs ...*graph.Graph) {
	port := func(n int) []graph.Port { return []graph.Port{{Shape: []int{n}, Element: in.element}} }
	for _, g := range graphs {
		in.Networks = append(in.Networks, (*network.Network)(graph.NewModel(g, port(g.Inputs), port(len(g.Outputs)))))
		in.inputs += g.Inputs
		for range g.Outputs {
			in.vars = append(in.vars, engine.Output(len(in.vars)))
		}
	}
}

// read hands the networks to the oracles.
func (in *instance) read() { in.circuit = newCircuit(in.Problem, in.inputs, in.sign()) }

func (in *instance) addRegion(lower, upper []float64, cases ...engine.Case) {
	in.Regions = append(in.Regions, engine.Region{Lower: lower, Upper: upper, Cases: cases})
}

func (s *style) newBuilder(inputs int) *builder {
	return &builder{style: s, Graph: &graph.Graph{Inputs: inputs}}
}

func (b *builder) dense(in []graph.Value, rows int) []graph.Value {
	return b.add(graph.Dense(b.numbers(rows*len(in)), in, b.numbers(rows)))
}

// wide has enough unstable ReLUs for its proof to need rounds of tightening, cutting planes and a deep tree.
func (in *instance) wide() {
	in.family, in.element = wellScaled, graph.Float32
	in.style = &style{tape: in.tape, digits: 1}
	n := oneOf(in.tape, 2, 9, 33)
	gate := in.slide(n)
	b := in.newBuilder(n)
	values := graph.Span(0, n)
	if gate != nil {
		values = b.add(gate)
	}
	for _, width := range oneOf(in.tape, []int{12}, []int{6, 6}, []int{4, 4, 4}) {
		values = b.apply(relax.ReLU, b.dense(values, width))
	}
	b.Outputs = b.dense(values, 2)
	in.list(b.Graph)
	in.read()
	in.region(n)
}

// image is a small convolutional network, with a residual block or a pool.
func (in *instance) image() {
	in.family = planted
	seed := uint64(in.below(1 << 30))
	net := nets.New(seed, 1, 4).Conv(1+in.below(2), 1).ReLU()
	switch in.below(3) {
	case 0:
		net.Pool()
	case 1:
		net.Conv(2, 2).ReLU()
	default:
		net.Residual().ReLU().Pool()
	}
	in.list(net.Dense(2).Done())
	in.read()
	box := nets.Box(seed, in.inputs, oneOf(in.tape, 1, 3, in.inputs), oneOf(in.tape, 0.01, 0.1, 0.5))
	in.addRegion(box.Lower, box.Upper, in.plantedCase(box.Lower, box.Upper))
}

// wholeNumbers reads its inputs only through their floor. The planted point is the best of all whole points.
func (in *instance) wholeNumbers() {
	in.family = planted
	n := 1 + in.below(3)
	in.list(in.network(n, &graph.Apply{F: relax.Func{Kind: oneOf(in.tape, relax.Floor, relax.Trunc)}, In: graph.Span(0, n)}))
	in.read()
	var lower, upper []float64
	points := [][]float64{nil}
	for range n {
		lo := float64(in.below(5)) + oneOf(in.tape, 0, 0.75, -4)
		hi := lo + float64(in.below(18/n)) + oneOf(in.tape, 0, 0.25, 0.5)
		lower, upper = append(lower, lo), append(upper, hi)
		var longer [][]float64
		for x := math.Floor(lo); x <= hi; x++ {
			for _, point := range points {
				longer = append(longer, append(slices.Clone(point), max(x, lo)))
			}
		}
		points = longer
	}
	l := in.expression()
	in.addRegion(lower, upper, in.pinned(l, in.lowest(l, points)))
}

// lowest returns the point at which an expression seems least.
func (in *instance) lowest(l engine.Linear, points [][]float64) []float64 {
	sum, best, least := in.linear(l), points[0], math.Inf(1)
	for _, x := range points {
		if value := in.estimate(sum, x); value < least {
			best, least = x, value
		}
	}
	return best
}

// manyBoxes has boxes that each fix all inputs but two, and a network most of which reads only the fixed ones.
func (in *instance) manyBoxes() {
	const n = 5
	in.width, in.moving = 2, 2
	in.sliders = []slider{{axis: 0}, {axis: 1}, {}, {}, {}}
	b := in.newBuilder(n)
	steady := graph.Span(2, n-2)
	for range 2 {
		steady = b.nonlinear(b.dense(steady, 4))
	}
	b.Outputs = b.affine(b.nonlinear(b.affine(slices.Concat(graph.Span(0, 2), steady))))
	in.list(b.Graph)
	in.read()
	for range oneOf(in.tape, 3, 3, 10, 10, 40) {
		in.region(n)
	}
	first := in.below(len(in.Regions)) // since an early region is the likeliest to be met
	in.Regions = slices.Concat(in.Regions[first:], in.Regions[:first])
}

// copies compares a network with one of nearly the same weights, on inputs that are equal or close.
func (in *instance) copies() {
	in.family, in.wild = planted, false
	n := 1 + in.below(3)
	g := in.network(n, nil)
	in.list(g, in.perturbed(g, oneOf(in.tape, 0, 1e-6, 1e-3)))
	lower, upper := in.box(n)
	distance := oneOf(in.tape, 0, 1e-3, 0.05) * math.Abs(upper[0]-lower[0])
	var closeness engine.Case
	for i := range n {
		if distance == 0 {
			in.Same = append(in.Same, [2]int{i, n + i})
			continue
		}
		for _, sign := range []float64{1, -1} {
			terms := []engine.Term{{Coef: sign, Var: engine.Input(i)}, {Coef: -sign, Var: engine.Input(n + i)}}
			closeness = append(closeness, in.atMost(engine.Linear{Terms: terms}, distance*(1+1e-9)))
		}
	}
	in.read()
	if _, _, ok := in.tied(engine.Region{Lower: lower, Upper: upper}); !ok {
		in.addRegion(lower, upper, closeness)
		return
	}
	points := make([][]float64, 24)
	for k := range points {
		x := in.point(lower, upper)
		for i := range n {
			x[n+i] = min(max(x[i]+in.sign()*distance, lower[i]), upper[i])
		}
		points[k] = x
	}
	output, sign := in.below(len(g.Outputs)), in.sign()
	l := engine.Linear{Terms: []engine.Term{{Coef: sign, Var: engine.Output(output)}, {Coef: -sign, Var: engine.Output(len(g.Outputs) + output)}}}
	in.addRegion(lower, upper, in.pinned(l, in.lowest(l, points), closeness...))
}

// perturbed is a graph whose weights and biases differ from those of g by up to some share.
func (s *style) perturbed(g *graph.Graph, share float64) *graph.Graph {
	vary := func(list []float64) []float64 {
		list = slices.Clone(list)
		for i := range list {
			list[i] *= 1 + share*s.number()/2
		}
		return list
	}
	other := &graph.Graph{Inputs: g.Inputs, Outputs: g.Outputs, Rankings: g.Rankings}
	for _, layer := range g.Layers {
		if a, ok := layer.(*graph.Affine); ok {
			changed := *a
			changed.Bias, changed.Blocks = vary(a.Bias), slices.Clone(a.Blocks)
			for i, b := range a.Blocks {
				changed.Blocks[i].W = graph.NewWeights(b.W.Rows, b.W.Cols, vary(b.W.Data()))
			}
			layer = &changed
		}
		other.Add(layer)
	}
	return other
}

// chained feeds the outputs of one network to another.
func (in *instance) chained() {
	in.family, in.element = planted, graph.Float64
	n := 1 + in.below(3)
	first := in.network(n, nil)
	in.list(first)
	lower, upper := in.box(n)
	in.list(in.network(len(first.Outputs), nil))
	for i := range first.Outputs {
		in.Feeds = append(in.Feeds, engine.Feed{Output: i, Input: n + i})
		lower, upper = append(lower, 0), append(upper, 0)
	}
	in.read()
	c := engine.Case{}
	if lower[0] <= upper[0] {
		c = in.plantedCase(lower, upper)
	}
	for _, feed := range in.Feeds {
		lower[feed.Input], upper[feed.Input] = math.Inf(-1), math.Inf(1)
	}
	in.addRegion(lower, upper, c)
}

// homogeneous asks whether f(x) + k·|x| < 0 in a box around the origin, for a network f without biases and a k
// near the least that rules it out. There is no margin at the origin, and a tiny constant may make it met there.
func (in *instance) homogeneous() {
	in.family = thin
	in.style = &style{tape: in.tape, digits: in.digits}
	b, x := in.newBuilder(2), graph.Span(0, 2)
	unbiased := func(weights []float64, of []graph.Value) []graph.Value {
		return b.add(graph.Dense(weights, of, make([]float64, len(weights)/len(of))))
	}
	values := x
	for range 1 + in.below(2) {
		values = b.apply(relax.ReLU, unbiased(in.numbers(3*len(values)), values))
	}
	f := graph.Dense(in.numbers(len(values)), values, []float64{0})
	norm := unbiased([]float64{1, 1, 1, 1}, b.apply(relax.ReLU, unbiased([]float64{1, 0, -1, 0, 0, 1, 0, -1}, x)))
	b.Outputs = slices.Concat(b.add(f), norm)
	in.list(b.Graph)
	in.read()

	lower, upper := []float64{-1, oneOf(in.tape, -2.0, 0)}, []float64{oneOf(in.tape, 1, 0.5), 1}
	sliders := []slider{{axis: 0}, {axis: 1}}
	k := 0.0
	for _, p := range in.enumerate(lower, upper, sliders) {
		for _, corner := range p.polygon {
			if length := nearest(p.forms[in.outputs[1]].dot(corner)); length > 0 {
				k = max(k, -nearest(p.forms[in.outputs[0]].dot(corner))/length)
			}
		}
	}
	k += oneOf(in.tape, 0.1, 0.1, 0.1, -0.01, -1e-7)
	l := engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}, {Coef: k, Var: engine.Output(1)}}}
	switch in.below(6) {
	case 4:
		l.Const = -1e-9
	case 5:
		f.Bias[0] = -1e-9
		in.read()
	}
	c := engine.Case{{Linear: l, Strict: !in.oneIn(6)}}
	in.pieces = in.enumerate(lower, upper, sliders)
	in.met = len(in.within(in.pieces, c, 0)) > 0
	in.addRegion(lower, upper, c)
}

// unbounded takes some ends off a box, which may lie far from the origin. What was met in it stays met.
func (in *instance) unbounded() {
	in.family, in.wild, in.width = planted, false, 2
	n := 1 + in.below(3)
	var front graph.Layer
	if in.curved && in.oneIn(2) {
		front = &graph.Apply{F: relax.Func{Kind: oneOf(in.tape, relax.Tanh, relax.Sigmoid, relax.Sin)}, In: graph.Span(0, n)}
	}
	in.curved = front != nil
	in.list(in.network(n, front))
	in.read()
	lower, upper := make([]float64, n), make([]float64, n)
	for i, far := range in.numbers(n) {
		lower[i] = far * oneOf(in.tape, 1, 1e3, 1e9)
		upper[i] = lower[i] + math.Abs(lower[i])
	}
	c := in.plantedCase(lower, upper)
	for i := range n {
		if !in.oneIn(3) {
			lower[i] = math.Inf(-1)
		}
		if !in.oneIn(3) {
			upper[i] = math.Inf(1)
		}
	}
	in.addRegion(lower, upper, c)
	in.OverReals = in.oneIn(2)
}

// open reports whether some input has no finite bounds.
func (in *instance) open() bool {
	return slices.ContainsFunc(in.Regions, func(r engine.Region) bool { return !finite(slices.Min(r.Lower)) || !finite(slices.Max(r.Upper)) })
}
