package check

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// lattice is a forger whose numbers are small multiples of 1/2. So float64 computes its graph exactly, and its point
// often lies on a jump, on a cut or on the end of a range.
type lattice struct {
	*forger
	functions    []int // the results of those
	inequalities int
	cuts         []int   // how many each axis has
	sums         [][]int // the trees of each
}

func (l *lattice) small() float64 { return float64(l.IntN(9)-4) / 2 }

// near is a value at the point, or a number beside that.
func (l *lattice) near(v int) float64 { return l.values[v] + float64(l.IntN(2))*l.small() }

func (l *lattice) addLayer() {
	a, b := l.value(), l.value()
	var layer graph.Layer
	off := 0.0 // by which the true value differs from what the stored numbers give
	switch l.IntN(6) {
	case 0, 1:
		row := graph.Dense([]float64{l.small(), l.small()}, []graph.Value{a, b}, []float64{l.small()})
		if layer = row; l.IntN(3) == 0 {
			row.WeightErr, row.BiasErr = 0.5, []float64{0.25}
			off = row.Blocks[0].W.Data()[0]*l.values[a]*float64(l.IntN(3)-1)/2 + float64(l.IntN(3)-1)/4
		}
	case 2:
		layer = &graph.Product{A: []graph.Value{a}, B: []graph.Value{b}}
	default:
		kinds := []relax.Kind{relax.ReLU, relax.ReLU, relax.ReLU, relax.Step, relax.Sign, relax.Floor, relax.Round, relax.Trunc, relax.Gate}
		layer, l.functions = &graph.Apply{F: relax.Func{Kind: kinds[l.IntN(len(kinds))]}, In: []graph.Value{a}}, append(l.functions, l.g.Len())
	}
	out := []float64{0}
	graph.EvalLayer(out, layer, l.values)
	l.g.Add(layer)
	l.values = append(l.values, out[0]+off)
}

// onLattice returns a claim whose case is met at the forger's point, and only just.
func onLattice(seed int) (*lattice, *claim.Claim) {
	l := &lattice{forger: &forger{Rand: rand.New(rand.NewPCG(uint64(seed), 8)), g: &graph.Graph{Inputs: 2}}}
	var region claim.Region
	for range l.g.Inputs {
		x := l.small()
		l.values = append(l.values, x)
		region.Lower, region.Upper = append(region.Lower, x-math.Abs(l.small())), append(region.Upper, x+math.Abs(l.small()))
	}
	for range 1 + l.IntN(5) {
		l.addLayer()
	}
	last := l.g.Len() - 1
	l.g.Outputs = l.g.Add(graph.Dense(append(make([]float64, last), 1), graph.Span(0, last+1), []float64{0})) // so that every layer is in use
	l.values = append(l.values, l.values[last])
	region.Cases = [][]claim.Linear{{{Terms: []claim.Term{{Coef: -1, Var: l.g.Inputs}}, Const: l.values[last]}}}
	model := graph.NewModel(l.g, []graph.Port{{Shape: []int{l.g.Inputs}}}, []graph.Port{{Shape: []int{1}}})
	return l, claim.Of(&claim.Problem{Models: []*graph.Model{model}, Regions: []claim.Region{region}})
}

// terms writes a linear combination of up to two things below n, and returns them.
func (l *lattice) terms(out []byte, n int) (_ []byte, things []int) {
	count, last := l.IntN(3), 0
	out = natural(out, count)
	for range count {
		thing := l.IntN(n)
		out, things, last = reals(binary.AppendVarint(out, int64(thing-last)), l.small()), append(things, thing), thing
	}
	return out, things
}

// subset writes a set of numbers below n, and returns them.
func (l *lattice) subset(out []byte, n, oneIn int) (_ []byte, members []int) {
	var gaps []int
	for i, next := 0, 0; i < n; i++ {
		if l.IntN(oneIn) == 0 {
			gaps, members, next = append(gaps, i-next), append(members, i), i+1
		}
	}
	return natural(natural(out, len(gaps)), gaps...), members
}

func (l *lattice) premise(out []byte) []byte {
	out = block(natural(out, l.IntN(4)), []byte{byte(l.IntN(3))})
	switch kind := l.IntN(premises); {
	case kind == OfInequality && l.inequalities > 0:
		return natural(out, kind, l.IntN(l.inequalities))
	case kind == OfEnd:
		return natural(out, kind, int(l.value()), l.IntN(2))
	case kind >= OfSlope && l.functions != nil:
		v := l.functions[l.IntN(len(l.functions))]
		if f, _ := applied(nil, l.g, graph.Value(v)); f.F.Kind == relax.ReLU && kind == OfSlope {
			return reals(natural(out, OfSlope, v, l.IntN(2)), l.small())
		}
		return natural(reals(natural(out, OfLine, v, l.IntN(2)), l.small(), l.small()), l.IntN(3))
	}
	return natural(out, OfAtom, 0)
}

func (l *lattice) farkas() []byte {
	count := l.IntN(3)
	out := natural(nil, Farkas, count)
	for range count {
		out = l.premise(out)
	}
	out, _ = l.subset(out, l.g.Len(), 4)
	return out
}

// divided writes a tree of divisions.
func (l *lattice) divided(leaf func() []byte) []byte {
	if l.IntN(3) > 0 {
		return leaf()
	}
	v := int(l.value())
	return append(block(natural(reals(natural(nil, Divide, v), l.near(v)), l.IntN(2)), l.divided(leaf)), l.divided(leaf)...)
}

func (l *lattice) plant() []byte {
	l.cuts, l.sums = make([]int, 1+l.IntN(2)), make([][]int, 1+l.IntN(2))
	out := natural(nil, Plant, len(l.cuts))
	for i := range l.cuts {
		v := min(l.IntN(l.g.Len()), l.IntN(l.g.Len()))
		var cuts []byte
		for _, shift := range [...]float64{-0.5, 0, 0.5} {
			for lacks := 1; lacks >= 0; lacks-- {
				if l.IntN(2) == 0 || l.cuts[i] == 0 && shift == 0 {
					cuts, l.cuts[i] = natural(reals(cuts, l.values[v]+shift), lacks), l.cuts[i]+1
				}
			}
		}
		out = append(natural(out, v, l.cuts[i]), cuts...)
	}
	const trees = 3
	out = natural(out, trees)
	planted := make([]int, trees)
	for i := range planted {
		planted[i] = min(l.IntN(2*l.g.Len()), l.g.Len()-1) // often the output, of which the case needs something
		out = reals(natural(out, 1, 2*planted[i]), 1)
		for open, questions := 1, l.IntN(4); open > 0; open-- {
			if axis := l.IntN(len(l.cuts)); questions > 0 {
				out, open, questions = natural(out, 1+axis, l.IntN(l.cuts[axis])), open+2, questions-1
			} else {
				out = natural(out, 0)
			}
		}
	}
	out = natural(out, len(l.sums))
	for i := range l.sums {
		if tree := l.IntN(trees); l.IntN(2) == 0 { // a sum that has no rest
			out, l.sums[i] = natural(reals(natural(out, planted[tree], 1, 2*tree), 1), 0), []int{tree}
			continue
		}
		out, l.sums[i] = l.terms(natural(out, int(l.value())), trees)
		out, _ = l.terms(out, l.g.Len())
	}
	return out
}

func (l *lattice) boundTrees() []byte {
	sum := l.IntN(len(l.sums))
	out := reals(natural(nil, BoundTrees, 1+sum, l.IntN(3)/2), l.near(l.g.Len()-1)-float64(l.IntN(3))/8)
	for range l.sums[sum] {
		var axes, cuts []int
		out, axes = l.subset(out, len(l.cuts), 3)
		for _, axis := range axes {
			out, cuts = l.subset(out, l.cuts[axis], 2)
			for range 1 + len(cuts) {
				out = reals(out, l.small())
			}
		}
	}
	return out
}

func (l *lattice) step() []byte {
	bound := func() []byte {
		held := reals(natural(nil, Bound, 0, 0, 0, Held, 0, 0, 0, 0, 0, 1, 2*int(l.value())), l.small())
		return [][]byte{l.farkas(), l.farkas(), {Intervals}, held}[l.IntN(4)]
	}
	switch l.IntN(8) {
	case 0:
		return l.sweep()
	case 1:
		return bound()
	case 2, 3:
		out, _ := l.terms(natural(nil, Assert, 1), l.g.Len())
		out = block(out, l.divided(l.farkas))
		l.inequalities++
		return out
	case 4, 5, 6:
		if l.sums == nil {
			return append(l.plant(), BoundTrees, 0)
		}
		return l.boundTrees()
	}
	return block(natural(nil, Lemma, int(l.value()), l.IntN(2)), l.divided(bound))
}

// lost says what has become false at the point, if anything.
func (l *lattice) lost(w *worker) string {
	at := func(terms graph.Run) (sum float64) {
		for i, v := range terms.Cols {
			sum += terms.Weights[i] * l.values[v]
		}
		return sum
	}
	for v, x := range l.values {
		if f := w.facts[v]; x < f.lo || x > f.hi || x == f.lo && f.openLo || x == f.hi && f.openHi {
			return "a range"
		}
	}
	switch {
	case len(w.open) == 0:
		return "that the case is open"
	case slices.ContainsFunc(w.proved, func(q *inequality) bool { return at(q.terms) > q.upper }):
		return "an inequality"
	case w.forest == nil:
		return ""
	}
	for _, leaf := range w.forest.roots {
		for b := w.forest.branches[leaf]; b.above > 0; b = w.forest.branches[leaf] {
			if cut := w.forest.axes[b.axis].cuts[b.cut]; l.isAbove(cut) {
				leaf = b.above
			} else {
				leaf++
			}
		}
		if w.forest.dropped[leaf] {
			return "that its leaves are in reach"
		}
	}
	return ""
}

func (l *lattice) isAbove(d division) bool {
	return l.values[d.value] > d.point || l.values[d.value] == d.point && d.belowLacks
}

// Whatever a proof says, it must keep a point that only just meets the case.
func TestNoExactStepLosesATie(t *testing.T) {
	open, dropped := 0, 0
	for seed := range *forgeries / 2 {
		l, c := onLattice(seed)
		w := start(t, c)
		for i, step := 0, append(l.sweep(), Intervals); i < 16; i, step = i+1, l.step() {
			w.block(&reader{data: step, end: len(step)}, aim{})
			if lost := l.lost(w); lost != "" {
				t.Fatalf("seed %d: the step %x has lost %s", seed, step, lost)
			}
			if v := l.value(); l.IntN(4) == 0 { // as in the block of a division
				if d := (division{v, l.near(int(v)), l.IntN(2) == 0}); l.isAbove(d) {
					w.take(d, 1)
				} else {
					w.take(d, 0)
				}
			}
		}
		if slices.ContainsFunc(w.facts, func(f fact) bool { return f.openLo || f.openHi }) {
			open++
		}
		if w.forest != nil && slices.Contains(w.forest.dropped, true) {
			dropped++
		}
	}
	if open < *forgeries/20 || dropped < *forgeries/400 {
		t.Errorf("of %d proofs, only %d had an open end and %d dropped a leaf", *forgeries/2, open, dropped)
	}
}

// The intervals that are exact where they can be must still allow for the numbers that are not.
func TestExactIntervalsLoseNoCounterexample(t *testing.T) {
	for seed := range *forgeries / 2 {
		if f, c := forge(seed); c != nil {
			w := start(t, c)
			w.intervals(&reader{}, aim{})
			f.expectPointKept(t, seed, w, 0)
		}
	}
}

// A long row is not summed exactly, and its range must allow for that.
func TestIntervalsAllowForTheRoundingOfALongRow(t *testing.T) {
	const n = 4 * exactTerms
	g := &graph.Graph{Inputs: n}
	weights := slices.Repeat([]float64{0x1p-54}, n) // each is lost in a rounded sum
	weights[0], weights[n-1] = 1, -1
	g.Outputs = g.Add(graph.Dense(weights, graph.Span(0, n), []float64{0}))
	network := newNetwork(&reader{}, g, nil)
	w := network.newWorker(network.noFacts())
	for v := range graph.Value(n) {
		w.narrow(v, 1, 1)
	}
	w.evaluate(n)
	if f, want := w.facts[n], (n-2)*0x1p-54; !(f.lo <= want && want <= f.hi && f.hi < 1e-12) {
		t.Errorf("got [%v, %v] for %v", f.lo, f.hi, want)
	}
}

func TestDamagedExactProofsAreRejected(t *testing.T) {
	for seed := range *forgeries / 40 {
		l, c := onLattice(seed)
		steps := l.sweep()
		for range 8 {
			steps = append(steps, l.step()...)
		}
		proof := part(append(steps, l.divided(l.farkas)...))
		expectCheapRejection(t, c, proof)
		for range 10 {
			expectCheapRejection(t, c, l.damage(proof))
		}
	}
}

func TestExactNumbersHaveALimit(t *testing.T) {
	const far = 2 * (MaxBits - 8) // as an exponent is written; the next number is its opposite
	for want, exponents := range map[string][]int{"still open": {far, far - 2}, "binary digits": {far, far + 1}, "out of range": {2 * MaxBits}} {
		steps := natural(nil, Intervals, Farkas, len(exponents))
		for _, exponent := range exponents {
			steps = natural(block(natural(steps, exponent), []byte{1}), OfAtom, 0)
		}
		if _, err := Format1(t.Context(), wide(1), part(natural(steps, 0)), 1); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("exponents %v: got %v, want %q", exponents, err, want)
		}
	}
}

func TestCutsMustAscend(t *testing.T) {
	steps := natural(reals(natural(reals(natural(nil, Plant, 1, 0, 2), 0), 0), 0), 1, 0, 0)
	if _, err := Format1(t.Context(), wide(1), part(steps), 1); err == nil || !strings.Contains(err.Error(), "out of order") {
		t.Errorf("got %v", err)
	}
}
