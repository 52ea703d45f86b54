package check

import (
	"encoding/binary"
	"flag"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

var forgeries = flag.Int("forgeries", 2000, "how many random proofs to try")

// forger makes a random graph, a point that meets its case, and steps with numbers of every size.
type forger struct {
	*rand.Rand
	g         *graph.Graph
	values    []float64 // at the point; a function outside its domain gives a random number
	undefined []bool
	cells     int // of the latest frame
	// tame says that all numbers are of about one size, and the curves are squares. Far more steps then narrow a range.
	tame bool
}

func (f *forger) number() float64 {
	if f.tame {
		return f.NormFloat64()
	}
	switch f.IntN(12) {
	case 0:
		return []float64{0, 1, -1, 5e-324, -1e-13, 1e-30, 1e129, -1e308, math.MaxFloat64}[f.IntN(9)]
	case 1:
		return f.NormFloat64() * math.Pow(10, float64(f.IntN(600)-300))
	case 2, 3:
		return f.NormFloat64() * math.Pow(10, float64(f.IntN(30)-20))
	case 4, 5:
		return float64(f.IntN(5) - 2)
	}
	return f.NormFloat64()
}

func (f *forger) value() graph.Value { return graph.Value(max(f.IntN(f.g.Len()), f.IntN(f.g.Len()))) }

// addLayer adds one value. It reports whether float64 holds that value at the point.
func (f *forger) addLayer() bool {
	a, b := f.value(), f.value()
	var layer graph.Layer
	switch f.IntN(7) {
	case 0, 1:
		layer = graph.Dense([]float64{f.number(), f.number()}, []graph.Value{a, b}, []float64{f.number()})
	case 2:
		layer = &graph.Product{A: []graph.Value{a}, B: []graph.Value{b}}
	case 3:
		layer, b = &graph.Apply{In: []graph.Value{a}}, a
	case 6:
		return f.addMaximum(a, b)
	default:
		fn := relax.Func{Kind: relax.Kind(f.IntN(int(relax.Piecewise)))}
		if f.IntN(5) == 0 || fn.Kind == relax.Pow || fn.Kind == relax.Elu {
			fn = relax.Func{Kind: []relax.Kind{relax.Pow, relax.Elu}[f.IntN(2)], Param: float64(f.IntN(15)-6) / 2}
		}
		if f.tame {
			fn = square
		}
		layer, b = &graph.Apply{F: fn, In: []graph.Value{a}}, a
	}
	out, undefined := []float64{0}, f.undefined[a] || f.undefined[b]
	graph.EvalLayer(out, layer, f.values)
	if l, ok := layer.(*graph.Apply); ok && !claim.Defined(l.F, f.values[a], f.values[a]) {
		out[0], undefined = f.NormFloat64(), true
	}
	f.g.Add(layer)
	f.values, f.undefined = append(f.values, out[0]), append(f.undefined, undefined)
	size := math.Abs(out[0])
	mayUnderflow := f.values[a] != 0 && f.values[b] != 0 && size == 0
	return size < 1e300 && (size > 1e-290 || size == 0) && !mayUnderflow
}

// addMaximum adds the three layers that spell the larger of two values, and reports whether float64 holds their difference.
func (f *forger) addMaximum(a, b graph.Value) bool {
	x, y, undefined := f.values[a], f.values[b], f.undefined[a] || f.undefined[b]
	difference := f.g.Add(graph.Sum([]float64{1, -1}, []graph.Value{a}, []graph.Value{b}))
	f.g.Add(graph.Sum([]float64{1, 1}, f.g.Add(&graph.Apply{In: difference}), []graph.Value{b}))
	f.values, f.undefined = append(f.values, x-y, max(x-y, 0), max(x, y)), append(f.undefined, undefined, undefined, undefined)
	return math.Abs(x-y) < 1e300
}

func natural(out []byte, list ...int) []byte {
	for _, n := range list {
		out = binary.AppendUvarint(out, uint64(n))
	}
	return out
}

func reals(out []byte, list ...float64) []byte {
	for _, x := range list {
		out = binary.AppendUvarint(out, bits.Reverse64(math.Float64bits(x)))
	}
	return out
}

func block(out, steps []byte) []byte { return append(natural(out, len(steps)), steps...) }

func (f *forger) span(out []byte) []byte {
	lo, hi := -math.Abs(f.number()), math.Abs(f.number())
	return reals(out, []float64{lo, lo, hi, -inf}[f.IntN(4)], []float64{hi, hi, lo, inf}[f.IntN(4)])
}

func (f *forger) sweep() []byte {
	out := natural(nil, Sweep, f.g.Inputs)
	f.cells = min(f.IntN(2*len(f.g.Layers)+1), len(f.g.Layers))
	out = natural(append(out, make([]byte, f.g.Inputs)...), 1, f.cells)
	for k, layer := range f.g.Layers[:f.cells] {
		step := 1
		if k == 0 {
			step = f.g.Inputs
		}
		out = f.span(natural(out, 2*step, f.IntN(2)))
		if _, isProduct := layer.(*graph.Product); isProduct {
			out = f.span(out)
		}
	}
	return block(natural(out, 1, 2*int(f.value()), f.IntN(2)), nil)
}

func (f *forger) run(out []byte, length int) []byte {
	if length == 0 {
		return natural(out, 0, 0)
	}
	run := make([]byte, length)
	for i := range run {
		run[i] = []byte{0, 255, byte(f.IntN(256))}[f.IntN(3)]
	}
	return block(natural(out, length, 1, 0), run)
}

func (f *forger) bound() []byte {
	passes, atoms, deltas := 1+f.IntN(2), f.IntN(2), f.IntN(2)
	out := natural(nil, Bound, passes-1)
	for range passes {
		out = natural(out, 0, atoms)
		for range atoms {
			out = reals(natural(out, 0), f.number())
		}
		if f.IntN(8) == 0 {
			out = natural(out, Shallow)
			continue
		}
		out = natural(f.run(f.run(natural(out, Tuned), f.cells), 2*f.cells), deltas)
		for range deltas {
			out = reals(natural(out, 2*int(f.value())), f.number())
		}
	}
	return out
}

func (f *forger) step() []byte {
	switch f.IntN(8) {
	case 0:
		return f.sweep()
	case 1:
		return f.bound()
	case 2:
		return f.span(natural(nil, Advise, int(f.value())))
	case 3:
		halves := append(block(reals(natural(nil, Split, 0), f.values[0]+f.number()/4), f.bound()), f.bound()...)
		return block(natural(nil, Lemma, int(f.value()), f.IntN(2)), halves)
	}
	return block(natural(nil, Lemma, int(f.value()), f.IntN(2)), f.bound())
}

// forge returns a claim that the forger's point contradicts, or nil if float64 cannot evaluate the graph there.
func forge(seed int) (*forger, *claim.Claim) { return forgeAs(seed, false) }

func forgeAs(seed int, tame bool) (*forger, *claim.Claim) {
	f := &forger{Rand: rand.New(rand.NewPCG(uint64(seed), 7)), g: &graph.Graph{Inputs: 2}, undefined: make([]bool, 2), tame: tame}
	var region claim.Region
	for range f.g.Inputs {
		x := f.number() / 2
		f.values = append(f.values, x)
		region.Lower = append(region.Lower, x-math.Abs(f.number())*float64(f.IntN(2))/2)
		region.Upper = append(region.Upper, x+math.Abs(f.number())*float64(f.IntN(2))/2)
	}
	for range 1 + f.IntN(6) {
		if !f.addLayer() {
			return nil, nil
		}
	}
	last := f.g.Len() - 1
	f.g.Outputs = []graph.Value{graph.Value(last)}
	level := f.values[last] - 1e-9*math.Abs(f.values[last])
	if f.undefined[last] { // which contradicts the claim whatever the case asks
		level = 1e6
	}
	region.Cases = [][]claim.Linear{{{Terms: []claim.Term{{Coef: -1, Var: f.g.Inputs}}, Const: level}}}
	model := graph.NewModel(f.g, []graph.Port{{Shape: []int{f.g.Inputs}}}, []graph.Port{{Shape: []int{1}}})
	return f, claim.Of(&claim.Problem{Models: []*graph.Model{model}, Regions: []claim.Region{region}})
}

// start returns a worker that knows only the box of the forger's claim.
func start(t *testing.T, c *claim.Claim) *worker {
	t.Helper()
	atoms := natural(nil, int(claim.Real), 1, 0, 1, 0, AsGiven)
	r := &reader{data: atoms, end: len(atoms)}
	w := startPart(t.Context(), r, readHead(r, c))
	for v := range c.Graph.Inputs {
		w.narrow(graph.Value(v), c.Cases[0].Lower[v], c.Cases[0].Upper[v])
	}
	return w
}

// expectPointKept runs some random steps, after which the ranges must still hold the forger's point.
func (f *forger) expectPointKept(t *testing.T, seed int, w *worker, count int) {
	t.Helper()
	steps := f.sweep()
	for range count {
		steps = append(steps, f.step()...)
	}
	w.block(&reader{data: steps, end: len(steps)}, aim{})
	if len(w.open) == 0 {
		t.Fatalf("seed %d: the case is closed", seed)
	}
	for v, x := range f.values {
		// A function's own error in float64 is only just within its range.
		if known, room := w.facts[v], 1e-12*math.Abs(x); !(known.lo-room <= x && x <= known.hi+room) {
			t.Fatalf("seed %d: value %d is %v, outside [%v, %v]", seed, v, x, known.lo, known.hi)
		}
	}
}

// Whatever a proof says, the ranges must hold at an input that meets the case or at which the network is undefined.
func TestNoStepLosesACounterexample(t *testing.T) {
	checked, narrowed := 0, 0
	for seed := range *forgeries {
		f, c := forge(seed)
		if c == nil {
			continue
		}
		w := start(t, c)
		f.expectPointKept(t, seed, w, 20)
		if checked++; !slices.ContainsFunc(w.facts, func(known fact) bool { return known.size == inf }) {
			narrowed++
		}
	}
	if checked < *forgeries/2 || narrowed < checked/10 {
		t.Errorf("of %d graphs, only %d were checked and %d had finite ranges", *forgeries, checked, narrowed)
	}
}

// keep writes lists of one result each, in any order. It also returns the values of the reduced graph at the point.
func (f *forger) keep() (lists []byte, values []float64) {
	values, count, last := slices.Clone(f.values[:f.g.Inputs]), 0, 0
	for range f.IntN(f.g.Len()) {
		v := f.value()
		if k := f.g.LayerOf(v); k >= 0 {
			if l, ok := f.g.Layers[k].(*graph.Apply); ok {
				lists = binary.AppendVarint(natural(lists, 1), int64(int(v)-last))
				values, count, last = append(values, f.values[l.In[0]], f.values[v]), count+1, int(v)
			}
		}
	}
	return append(natural(nil, count), lists...), append(values, f.values[len(f.values)-1])
}

// Whatever a reduced graph keeps, the point must be one of its points too.
func TestNoReductionLosesACounterexample(t *testing.T) {
	bounded := 0
	for seed := range *forgeries {
		f, c := forgeAs(seed, seed%4 > 0)
		if c == nil {
			continue
		}
		w := start(t, c)
		if f.expectPointKept(t, seed, w, 8); w.doubt != "" {
			continue
		}
		lists, values := f.keep()
		inner := w.readReduced(&reader{data: lists, end: len(lists)})
		for k, a := range inner.affines {
			if a == nil {
				continue
			}
			got, want := a.Times(values, graph.Plain)[0]+a.Bias[0], values[inner.Start(k)]
			if math.Abs(got-want) > a.BiasErr[0]+1e-12*(math.Abs(want)+math.Abs(a.Bias[0])) {
				t.Fatalf("seed %d: layer %d gives %v ± %v, not %v", seed, k, got, a.BiasErr[0], want)
			}
		}
		f.g, f.values = inner.Graph, values
		if f.expectPointKept(t, seed, inner, 4); inner.facts[inner.Outputs[0]].size < inf {
			bounded++
		}
	}
	if bounded < *forgeries/10 {
		t.Errorf("only %d of %d reduced graphs had a bounded output", bounded, *forgeries)
	}
}
