package check

import (
	"math"
	"math/bits"
	"slices"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// backward is a sum in the course of back-substitution. Throughout, what is being bounded is at most
// total + spread + 2⁻⁵⁰·roundoff + tiny + Σ coef[v]·v. Between steps, all of it is 0.
type backward struct {
	total, roundoff float64
	spread          float64 // the errors that may go either way
	coef, delta     []float64
	touched         []uint64 // a bit for each value whose coefficient or delta may not be 0
	alpha, codes    []byte   // by place in the frame; a cut has two codes
	cuts            []cut

	values []graph.Value // memory for termsIn
	queued []bool        // whether a block is in the queue
	queue  []int32
	sums   []float64 // memory for throughBlock
}

func (b *backward) touch(v graph.Value) { b.touched[v>>6] |= 1 << (v & 63) }

// charge adds a term that is the result of one operation, or is rounded up already.
func (b *backward) charge(term float64) {
	b.total += term
	b.roundoff += math.Abs(b.total) + math.Abs(term)
}

// add adds x times a value. It also allows for rounding the result again, as rows pass their weights back to it.
func (w *worker) add(v graph.Value, x float64) {
	if size := w.facts[v].size; w.coef[v] != 0 || size < inf { // or else the sum is exact, and no row with a slack reads it
		w.roundoff += math.Abs(w.coef[v]+x) * size * (0x1p49 * w.unit)
	}
	w.coef[v] += x
	w.touch(v)
}

// termsIn lists the values in a span that have a coefficient or a delta. No value above the span may have either.
func (w *worker) termsIn(from, to graph.Value) []graph.Value {
	values, coef, delta, touched := w.values[:0], w.coef, w.delta[:len(w.coef)], w.touched[:(to+63)>>6]
	for word, own := int(from>>6), ^uint64(0)<<(from&63); word < len(touched); word, own = word+1, ^uint64(0) {
		marks := touched[word] & own // the layer below may share the first word
		for touched[word] ^= marks; marks != 0; marks &= marks - 1 {
			if v := word<<6 + bits.TrailingZeros64(marks); coef[v] != 0 || delta[v] != 0 {
				values = append(values, graph.Value(v))
			}
		}
	}
	return values
}

func (w *worker) inputTerms() []graph.Value { return w.termsIn(0, graph.Value(w.Inputs)) }

// sum is some values, each with a weight.
type sum struct {
	values  []graph.Value
	weights []float64
}

// takeInputs removes the terms on the inputs, and returns them.
func (w *worker) takeInputs() sum {
	values := slices.Clone(w.inputTerms())
	s := sum{values, make([]float64, len(values))}
	for i, v := range values {
		s.weights[i] = w.coef[v]
	}
	w.forget(values)
	return s
}

// How a pass draws the lines of a ReLU.
const (
	Plain   = iota // as DeepPoly does
	Tuned          // by the multipliers that the proof gives
	Shallow        // level, so that the pass stops there
	Held           // as Tuned, with multipliers that hold some more values to their ranges
	chords         // all parallel to the chord; only ties have this
)

// bound bounds its aim plus multiples of atoms, which are at least 0. With nothing to aim at, the sum
// is at least 0 itself: so a negative bound closes the case, and any other clips the inputs.
func (w *worker) bound(r *reader, a aim) float64 {
	if a.sign != 0 {
		w.add(a.value, a.sign)
	}
	for i := range 1 + r.count(math.MaxInt32) {
		if i > 0 { // another pass rounds the coefficients so far again
			for _, v := range w.inputTerms() {
				w.add(v, 0)
			}
		}
		f := w.frames[r.index(len(w.frames))]
		for range r.count(math.MaxInt32) {
			if len(w.open) != 1 {
				r.fail("an atom is used while %d cases are open", len(w.open))
			}
			atoms := w.goals[w.open[0]]
			atom, weight := atoms[r.index(len(atoms))], math.Abs(r.real())
			if w.trusts(atom) {
				w.add(w.Outputs[atom.output], weight)
				w.charge(weight * atom.offset)
			}
		}
		how := r.index(chords)
		if how == Tuned || how == Held {
			w.readMultipliers(r, f)
		}
		if how == Held {
			w.holdToRanges(r)
		}
		w.pass(f, how)
		w.poll(r)
	}
	if len(w.cuts) > 0 {
		w.anchor()
	}
	return w.finish(a.sign == 0)
}

func (w *worker) readMultipliers(r *reader, f *frame) {
	w.alpha = r.runs(w.alpha, len(f.cells))
	w.codes = r.runs(w.codes, 2*len(f.cells))
	var v graph.Value
	for range r.count(w.Len()) {
		v = r.near(v, w.Len())
		w.delta[v] = r.real()
		w.touch(v)
	}
}

// holdToRanges adds multiples of how far some values are from an end of their ranges.
func (w *worker) holdToRanges(r *reader) {
	var v graph.Value
	for range r.count(w.Len()) {
		v = r.near(v, w.Len())
		beta := r.real()
		w.add(v, beta)
		w.charge(max(-beta*w.facts[v].lo, -beta*w.facts[v].hi))
	}
}

// substitute goes from the last layer to the first, until only inputs are left. It hands the terms on the results of
// functions and products to a rule, which must account for them.
func (w *worker) substitute(place []int32, rule func(layer graph.Layer, start graph.Value, values []graph.Value)) {
	for k := len(w.Layers) - 1; k >= 0; k-- {
		switch values := w.termsIn(w.Start(k), w.Start(k+1)); {
		case len(values) == 0:
		case w.affines[k] != nil:
			w.throughAffine(k, values, place)
			w.forget(values)
		default:
			rule(w.Layers[k], w.Start(k), values)
			w.forget(values)
		}
	}
}

// pass substitutes lines for the functions, and planes for the products.
func (w *worker) pass(f *frame, how int) {
	place := f.place
	if how == Shallow {
		place = w.noPlaces
	}
	w.substitute(place, func(layer graph.Layer, start graph.Value, values []graph.Value) {
		switch l := layer.(type) {
		case *graph.Apply:
			w.throughFunction(l, start, values, f, how)
		case *graph.Product:
			for _, v := range values {
				a, b := l.A[v-start], l.B[v-start]
				s, x, y := w.coef[v], &w.facts[a], &w.facts[b]
				ofA, ofB := productSlopes(f.cell(v), x, y, s, w.alphaOf(f, v, 0.5))
				w.charge(productCost(x, y, s, ofA, ofB))
				w.add(a, ofA)
				w.add(b, ofB)
			}
		}
	})
	w.alpha, w.codes = w.alpha[:0], w.codes[:0]
}

func (w *worker) forget(values []graph.Value) {
	for _, v := range values {
		w.coef[v], w.delta[v] = 0, 0
	}
}

// alphaOf is the multiplier of a value, from 0 to 1.
func (w *worker) alphaOf(f *frame, v graph.Value, otherwise float64) float64 {
	if at := int(f.place[v]) - 1; at >= 0 && at < len(w.alpha) {
		return float64(w.alpha[at]) * (1.0 / 255)
	}
	return otherwise
}

func (w *worker) throughFunction(l *graph.Apply, start graph.Value, values []graph.Value, f *frame, how int) {
	for _, v := range values {
		argument := l.In[v-start]
		s, delta, z, c := w.coef[v], w.delta[v], &w.facts[argument], f.cell(v)
		lambda := 0.0
		switch relu := l.F.Kind == relax.ReLU; {
		case s == 0 && delta == 0, relu && c == nil && delta == 0 && z.hi <= 0:
		case relu && how == Shallow, !relu && (c == nil || !claim.Defined(l.F, z.lo, z.hi)):
			w.charge(max(s*w.facts[v].lo, s*w.facts[v].hi))
		case relu && c == nil && delta == 0 && z.lo >= 0:
			lambda = s
		case relu:
			drawn := c.drawnFor(span{z.lo, z.hi}, &w.facts[v])
			leastArea := 0.0
			if drawn.lo+drawn.hi > 0 {
				leastArea = 1
			}
			lambda = s*reluSlope(drawn, s < 0 && how != chords, w.alphaOf(f, v, leastArea)) + delta
			if at := 2 * int(f.place[v]); s > 0 && c != nil && c.tie != nil && at <= len(w.codes) && w.codes[at-2] > 0 {
				eta := s * float64(w.codes[at-2]) / 510
				lambda -= eta * (float64(w.codes[at-1])/127.5 - 1)
				w.cuts = append(w.cuts, cut{c.tie, z, s, lambda, eta})
			} else {
				w.charge(reluCost(z, s, lambda))
			}
		default:
			line := mixedLine(c.hull(l.F, z, &w.facts[v]), s, w.alphaOf(f, v, 0.5))
			if lambda = s*line.Slope + delta; s < 0 && l.F == square {
				line = tangent(z, s, lambda)
			}
			w.charge(line.cost(z, s, lambda))
		}
		if lambda != 0 {
			w.add(argument, lambda)
		}
	}
}

// throughAffine replaces some rows by what they read. Their slack covers the rounding of these products, and of
// adding them to the coefficients.
func (w *worker) throughAffine(k int, values []graph.Value, place []int32) {
	a, start := w.affines[k], w.Start(k)
	coef, queue := w.coef, w.queue[:0]
	total, roundoff, spread := w.total, w.roundoff, 0.0
	for _, v := range values {
		lambda := coef[v]
		total += lambda * a.Bias[v-start]
		roundoff += math.Abs(total)
		spread += math.Abs(lambda) * w.facts[v].slack
		for _, e := range a.entriesOf[v-start] {
			if place[e.Col] != inactive {
				coef[e.Col] += lambda * e.W
				w.touch(e.Col)
			}
		}
		for _, i := range a.blocksOf[v-start] {
			if !w.queued[i] {
				w.queued[i], queue = true, append(queue, i)
			}
		}
	}
	w.total, w.roundoff, w.queue = total, roundoff, queue
	w.spread = up(w.spread + spread*(1+float64(len(values))*0x1p-52))
	for _, i := range queue {
		w.queued[i] = false
		w.throughBlock(&a.Blocks[i], coef[start:], place)
	}
}

// throughBlock adds up the rows that have a coefficient, and passes that sum to the columns.
func (w *worker) throughBlock(b *graph.Block, lambda []float64, place []int32) {
	sums, weights := w.sums[:len(b.Cols)], b.W.Data()
	clear(sums)
	for i, row := range b.Rows {
		if lambda[row] != 0 {
			floats.AddScaled(sums, lambda[row], weights[i*len(sums):][:len(sums)])
		}
	}
	passOn(w.coef, w.touched, b.Cols, sums, place)
}

//go:noinline
func passOn(coef []float64, touched []uint64, values []graph.Value, sums []float64, place []int32) {
	sums = sums[:len(values)]
	for j, v := range values {
		if p := place[v]; p < 0 {
			v = graph.Value(active - p)
		}
		if v >= 0 {
			coef[v] += sums[j]
			touched[v>>6] |= 1 << (v & 63)
		}
	}
}

// finish returns the largest value of the sum in the box and the sets, or +Inf if anything was not finite.
// If the sum is known to be at least 0, no input can be so far from its best end as to use up its peak in the box.
func (w *worker) finish(nonNegative bool) float64 {
	inputs := w.inputTerms()
	for _, v := range inputs {
		w.charge(max(w.coef[v]*w.facts[v].lo, w.coef[v]*w.facts[v].hi))
	}
	w.charge(w.spread)
	upper := up(w.total + 0x1p-50*w.roundoff)
	if upper-upper != 0 {
		upper = inf
	}
	inSets := upper
	if drop := w.claim.Drop(w.coef, w.rangeOf); drop == inf {
		inSets = -inf
	} else if drop > 0 {
		inSets = up(upper - drop)
	}
	if nonNegative && inSets < 0 || inSets == -inf {
		w.open = nil
	}
	for _, v := range inputs {
		switch c, x := w.coef[v], &w.facts[v]; {
		case !nonNegative || inSets < 0:
		case c > 0:
			w.narrow(v, down(x.hi-up(upper/c)), inf)
		case c < 0:
			w.narrow(v, -inf, up(x.lo+up(upper/-c)))
		}
	}
	w.forget(inputs)
	w.total, w.spread, w.roundoff, w.last = 0, 0, 0, inSets
	return inSets
}
