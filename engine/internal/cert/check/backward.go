package check

import (
	"bytes"
	"math"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// backward is a sum in the course of back-substitution. Throughout, what is being bounded is at most
// total + 2⁻⁵⁰·roundoff + tiny + Σ coef[v]·v. Between steps, all of it is 0.
type backward struct {
	total, roundoff float64
	coef, delta     []float64
	touched         []byte // 1 for each group of values in which a coefficient or a delta may not be 0
	alpha, codes    []byte // by place in the frame; a cut has two codes
	cuts            []cut

	values  []graph.Value // memory for termsIn
	queued  []bool        // whether a block is in the queue
	queue   []int32
	columns []column // memory for throughBlock
}

// group is how many neighbouring values share a mark. A pass through convolutions visits only the groups that it reaches.
const group = 16

// charge adds a term that is the result of one operation, or is rounded up already.
func (b *backward) charge(term float64) {
	b.total += term
	b.roundoff += math.Abs(b.total) + math.Abs(term)
}

// add adds x times a value.
func (w *worker) add(v graph.Value, x float64) {
	if w.coef[v] != 0 { // or else the sum is exact, and the range may be unbounded
		w.roundoff += math.Abs(w.coef[v]+x) * w.facts[v].size
	}
	w.coef[v] += x
	w.touched[v/group] = 1
}

// termsIn lists the values in a span that have a coefficient or a delta. No value above the span may have either.
func (w *worker) termsIn(from, to graph.Value) []graph.Value {
	values, n := w.values, 0
	for g, end := from/group, (to+group-1)/group; ; g++ {
		skip := bytes.IndexByte(w.touched[g:end], 1)
		if skip < 0 {
			return values[:n]
		}
		g += graph.Value(skip)
		first, last := max(g*group, from), min((g+1)*group, to)
		deltas := w.delta[first:last]
		for i, c := range w.coef[first:last] {
			values[n] = first + graph.Value(i)
			if (math.Float64bits(c)|math.Float64bits(deltas[i]))<<1 != 0 { // in this form it needs no jump
				n++
			}
		}
		if first == g*group { // or else the layer below shares the group
			w.touched[g] = 0
		}
	}
}

func (w *worker) inputTerms() []graph.Value { return w.termsIn(0, graph.Value(w.Inputs)) }

// bound bounds its aim plus multiples of atoms, which are at least 0. With nothing to aim at, the sum
// is at least 0 itself: so a negative bound closes the case, and any other clips the inputs.
func (w *worker) bound(r *reader, a aim) float64 {
	if a.sign != 0 {
		w.add(a.value, a.sign)
	}
	for range 1 + r.count(math.MaxInt32) {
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
		if r.index(2) == 1 {
			w.readMultipliers(r, f)
		}
		w.pass(f, false)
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
		w.delta[v], w.touched[v/group] = r.real(), 1
	}
}

// pass substitutes layer after layer, until only inputs are left.
func (w *worker) pass(f *frame, chords bool) {
	for k := len(w.Layers) - 1; k >= 0; k-- {
		values := w.termsIn(w.Start(k), w.Start(k+1))
		if len(values) == 0 {
			continue
		}
		switch l := w.Layers[k].(type) {
		case *graph.Affine:
			w.throughAffine(k, values, f)
		case *graph.Apply:
			w.throughFunction(l, w.Start(k), values, f, chords)
		case *graph.Product:
			for _, v := range values {
				a, b := l.A[v-w.Start(k)], l.B[v-w.Start(k)]
				s, x, y := w.coef[v], &w.facts[a], &w.facts[b]
				ofA, ofB := productSlopes(f.cell(v), x, y, s, w.alphaOf(f, v, 0.5))
				w.charge(productCost(x, y, s, ofA, ofB))
				w.add(a, ofA)
				w.add(b, ofB)
			}
		}
		w.forget(values)
	}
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

func (w *worker) throughFunction(l *graph.Apply, start graph.Value, values []graph.Value, f *frame, chords bool) {
	for _, v := range values {
		argument := l.In[v-start]
		s, delta, z, c := w.coef[v], w.delta[v], &w.facts[argument], f.cell(v)
		lambda := 0.0
		switch relu := l.F.Kind == relax.ReLU; {
		case s == 0 && delta == 0, relu && c == nil && delta == 0 && z.hi <= 0:
		case relu && c == nil && delta == 0 && z.lo >= 0:
			lambda = s
		case relu:
			drawn := c.drawnFor(z, &w.facts[v])
			leastArea := 0.0
			if drawn.lo+drawn.hi > 0 {
				leastArea = 1
			}
			lambda = s*reluSlope(drawn, s < 0 && !chords, w.alphaOf(f, v, leastArea)) + delta
			if at := 2 * int(f.place[v]); s > 0 && c != nil && c.tie != nil && at <= len(w.codes) && w.codes[at-2] > 0 {
				eta := s * float64(w.codes[at-2]) / 510
				lambda -= eta * (float64(w.codes[at-1])/127.5 - 1)
				w.cuts = append(w.cuts, cut{c.tie, z, s, lambda, eta})
			} else {
				w.charge(reluCost(z, s, lambda))
			}
		case c == nil || !claim.Defined(l.F, z.lo, z.hi):
			w.charge(max(s*w.facts[v].lo, s*w.facts[v].hi))
		default:
			line := mixedLine(c.hull(l.F, z, &w.facts[v]), s, w.alphaOf(f, v, 0.5))
			lambda = s*line.Slope + delta
			w.charge(line.cost(z, s, lambda))
		}
		if lambda != 0 {
			w.add(argument, lambda)
		}
	}
}

// throughAffine replaces some rows by what they read. Their slack covers the rounding of these products.
func (w *worker) throughAffine(k int, values []graph.Value, f *frame) {
	a, start := w.affines[k], w.Start(k)
	w.queue = w.queue[:0]
	for _, v := range values {
		lambda := w.coef[v]
		if lambda == 0 {
			continue
		}
		w.charge(lambda*a.Bias[v-start] + math.Abs(lambda)*w.facts[v].slack)
		for _, e := range a.entriesOf[v-start] {
			if f.place[e.Col] != inactive {
				w.add(e.Col, lambda*e.W)
			}
		}
		for _, i := range a.blocksOf[v-start] {
			if !w.queued[i] {
				w.queued[i], w.queue = true, append(w.queue, i)
			}
		}
	}
	for _, i := range w.queue {
		w.queued[i] = false
		w.throughBlock(&a.Blocks[i], w.coef[start:], f)
	}
}

// column is one of a block's, with the sum of its weights times the coefficients of the rows.
type column struct {
	index int
	sum   float64
}

// throughBlock leaves out the rows without a coefficient, and the columns of inactive ReLUs. It takes four rows
// at a time, which is three times as fast as one.
func (w *worker) throughBlock(b *graph.Block, lambda []float64, f *frame) {
	columns, weights := activeColumns(w.columns, b.Cols, f.place), b.W.Data()
	var factors [4]float64
	var starts [4]int
	held := 0
	for i, row := range b.Rows {
		factors[held], starts[held] = lambda[row], i*len(b.Cols)
		if math.Float64bits(lambda[row]) != 0 {
			held++
		}
		if held == len(factors) {
			addRows(columns, &factors, &starts, weights, len(b.Cols))
			held = 0
		}
	}
	if held > 0 {
		clear(factors[held:])
		addRows(columns, &factors, &starts, weights, len(b.Cols))
	}
	w.addColumns(columns, b.Cols)
}

//go:noinline
func activeColumns(columns []column, values []graph.Value, place []int32) []column {
	n := 0
	for j, v := range values {
		columns[n] = column{index: j}
		if place[v] != inactive {
			n++
		}
	}
	return columns[:n]
}

//go:noinline
func addRows(columns []column, factors *[4]float64, starts *[4]int, weights []float64, width int) {
	p, q, r, s := factors[0], factors[1], factors[2], factors[3]
	ps, qs, rs, ss := weights[starts[0]:][:width], weights[starts[1]:][:width], weights[starts[2]:][:width], weights[starts[3]:][:width]
	for k := range columns {
		j := columns[k].index
		columns[k].sum += (p*ps[j] + q*qs[j]) + (r*rs[j] + s*ss[j])
	}
}

// addColumns is add for each column. Their ranges are bounded, or else so is no row's slack.
func (w *worker) addColumns(columns []column, values []graph.Value) {
	coef, facts, touched, roundoff := w.coef, w.facts, w.touched, 0.0
	for _, c := range columns {
		v := uint32(values[c.index])
		sum := coef[v] + c.sum
		coef[v], touched[v/group] = sum, 1
		roundoff += math.Abs(sum) * facts[v].size
	}
	w.roundoff += roundoff
}

// finish returns the largest value of the sum in the box and the sets, or +Inf if anything was not finite.
// If the sum is known to be at least 0, no input can be so far from its best end as to use up its peak in the box.
func (w *worker) finish(nonNegative bool) float64 {
	inputs := w.inputTerms()
	for _, v := range inputs {
		w.charge(max(w.coef[v]*w.facts[v].lo, w.coef[v]*w.facts[v].hi))
	}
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
	w.total, w.roundoff, w.last = 0, 0, inSets
	return inSets
}
