package match

import (
	"maps"
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
)

// A stated row can be made equal to a value of the model if their difference is within the row's errors. That
// difference is substituted backward. What is left on a value that the row reads is charged to the error of that
// weight. What is left on any other value is substituted further, or else multiplied by the value's range and charged
// to the error of the bias.

// need is the errors with which a stated row can be made equal to a value of the model.
type need struct {
	weightErr, biasErr float64
	modest             bool // whether they are within the leeway
	loosens            bool // whether they exceed the stated ones by more than rounding explains
}

// difference is a value of the model less a stated row, in the course of back-substitution.
type difference struct {
	*joint
	*sum
	need
	unread    []graph.Run             // the terms of the row that are not in the sum yet
	lowest    graph.Value             // about the first value that the row reads
	allowed   float64                 // the most that weightErr may become
	magnitude float64                 // of what has gone into the constant
	products  map[[2]graph.Value]ball // that have been multiplied out
	onSquares map[graph.Value]float64 // like read, for the square of each of some values
}

// comparisons remembers the work on blocks, which a convolution repeats for each channel and each pixel.
type comparisons struct {
	read     []float64 // by value: the summed magnitudes of the weights that the row at hand has on it
	lastCol  map[*graph.Value]graph.Value
	sameCols map[[2]*graph.Value]bool
	apart    map[weightPair]float64
}

type weightPair struct {
	model, stated *float64
	factor        ball
}

// longRun is the length from which a run of weights is worth remembering.
const longRun = 16

func newComparisons(values int) comparisons {
	return comparisons{make([]float64, values), map[*graph.Value]graph.Value{}, map[[2]*graph.Value]bool{}, map[weightPair]float64{}}
}

func (j *joint) needs(own, target graph.Value) need {
	a, row := layerOf[*graph.Affine](j.Graph, own)
	d := &difference{joint: j, sum: j.borrow(), lowest: own, allowed: j.leeway.factor*a.WeightErr + j.leeway.relative}
	defer j.giveBack()
	d.products, d.onSquares = map[[2]graph.Value]ball{}, map[graph.Value]float64{}
	for _, r := range j.runs[j.LayerOf(own)][row] {
		if len(r.Cols) > 0 {
			d.unread, d.lowest = append(d.unread, r), min(d.lowest, r.Cols[0])
		}
	}
	d.add(target, one)
	d.charge(exactly(-a.Bias[row]))
	for d.readDownToLast(); d.last() >= 0; d.readDownToLast() {
		t := d.pop()
		read := j.read[t.value]
		j.read[t.value] = 0
		if x, y, ok := j.factors(t.value); ok && x == y && read > 0 && (t.coef == ball{} || len(d.products) > 0) {
			d.onSquares[x], read = read, 0
		}
		switch {
		case t.coef == ball{}:
		case read > 0 && t.coef.size() <= d.allowed*read:
			d.weightErr = max(d.weightErr, quotient(t.coef.size(), read))
		default:
			d.substitute(t)
		}
	}
	d.chargeProducts()
	d.biasErr = d.sum.constant.size()
	scale, stated := 1+d.magnitude, a.BiasErrOf(row)
	d.modest = d.biasErr <= j.leeway.factor*stated+j.leeway.relative*scale && scale < math.Inf(1)
	d.loosens = d.biasErr > 1.25*stated+0x1p-36*scale || d.weightErr > 1.25*a.WeightErr+0x1p-36
	return d.need
}

func (d *difference) charge(x ball) {
	d.sum.constant = d.sum.constant.plus(x)
	d.magnitude += math.Abs(x.mid)
}

// readDownToLast subtracts the runs of the row that reach the value whose turn has come.
func (d *difference) readDownToLast() {
	last := d.last()
	d.unread = slices.DeleteFunc(d.unread, func(r graph.Run) bool {
		if d.lastOf(r.Cols) < last {
			return false
		}
		d.addRun(exactly(-1), r)
		for i, w := range r.Weights {
			d.read[r.Cols[i]] = claim.SumDown(d.read[r.Cols[i]], math.Abs(w))
		}
		return true
	})
}

func (d *difference) substitute(t term) {
	if r, ok := d.known(t.value); ok {
		d.charge(t.coef.times(r))
		return
	}
	if bias, factor, runs, ok := d.row(t.value); ok {
		for _, r := range runs {
			if !d.cancels(factor.times(t.coef), r) {
				bias = bias.plus(d.addVarying(t.coef, factor, r))
			}
		}
		d.charge(t.coef.times(bias))
		return
	}
	if f := d.definition(t.value); f != nil {
		d.addForm(t.coef, *f)
		return
	}
	// A ReLU is some share of its argument, and the row may have errors to spare on what that reads.
	if l, z := claim.Applied(d.Graph, t.value); l != nil && l.F == relu && d.lowest < z {
		d.add(z, t.coef.times(share))
	} else if !d.multiplyOut(t) {
		d.charge(t.coef.times(d.rangeOf(t.value)))
	}
}

// addVarying adds the terms of a run that are not constants, times a coefficient and a factor. It returns the sum of the
// others times the factor, so that they cancel before the error of the coefficient counts.
func (d *difference) addVarying(coef, factor ball, r graph.Run) (constants ball) {
	both := coef.times(factor)
	for i, w := range r.Weights {
		if w == 0 {
			continue
		}
		if c, ok := d.folded(r.Cols[i]); ok && coef.rad > 0 {
			constants = constants.plus(factor.times(exactly(w)).times(c))
		} else {
			d.add(r.Cols[i], both.times(exactly(w)))
		}
	}
	return constants
}

// folded returns the range of a constant that is known, or is an affine map of such constants.
func (j *joint) folded(v graph.Value) (ball, bool) {
	if r, ok := j.known(v); ok || !j.constant[v] {
		return r, ok
	}
	if _, _, _, affine := j.row(v); affine {
		if f := j.definition(v); f != nil && len(f.terms) == 0 {
			return f.constant, true
		}
	}
	return ball{}, false
}

// multiplyOut writes a product of two short sums as products of their terms, which may cancel with those of another.
func (d *difference) multiplyOut(t term) bool {
	const mostTerms = 128
	x, y, ok := d.factors(t.value)
	if !ok {
		return false
	}
	a, b := d.expanded(formOf(x, one)), d.expanded(formOf(y, one))
	if max(len(a.terms), len(b.terms)) > mostTerms || len(d.products) > mostRemembered {
		return false
	}
	d.addForm(t.coef.times(a.constant), b)
	d.addForm(t.coef.times(b.constant), form{terms: a.terms})
	for _, p := range a.terms {
		for _, q := range b.terms {
			pair := [2]graph.Value{min(p.value, q.value), max(p.value, q.value)}
			d.products[pair] = d.products[pair].plus(t.coef.times(p.coef).times(q.coef))
		}
	}
	return true
}

// chargeProducts charges what is left of each product a·b to the errors of the row's weights on a² and b², if it has
// those, since |a·b| ≤ (r·a² + b²/r)/2 for any r > 0. Otherwise it takes their ranges.
func (d *difference) chargeProducts() {
	if len(d.products) == 0 {
		return
	}
	pairs := slices.SortedFunc(maps.Keys(d.products), func(p, q [2]graph.Value) int { return slices.Compare(p[:], q[:]) })
	used := map[graph.Value]float64{} // the relative error that each square needs
	for _, pair := range pairs {
		a, b, coef := pair[0], pair[1], d.products[pair]
		// With r = sqrt(onSquares[a]/onSquares[b]), both need the same.
		part := quotient(quotient(coef.size(), 2*math.Sqrt(d.onSquares[a])), math.Sqrt(d.onSquares[b]))
		if max(used[a], used[b])+2*part <= d.allowed && min(d.onSquares[a], d.onSquares[b]) > 0 && coef != (ball{}) {
			used[a] = up(used[a] + part)
			used[b] = up(used[b] + part)
			d.weightErr = max(d.weightErr, used[a], used[b])
		} else {
			d.charge(coef.times(d.rangeOf(a)).times(d.rangeOf(b)))
		}
	}
}

// cancels is a short cut. It takes a run of the model, times a factor, against a whole run of the row on the same values.
// It leaves the row's errors to any other terms on those values.
func (d *difference) cancels(factor ball, r graph.Run) bool {
	if len(r.Cols) < longRun {
		return false
	}
	if at, _ := slices.BinarySearch(d.values, r.Cols[0]); at < len(d.values) && d.values[at] <= d.lastOf(r.Cols) {
		return false
	}
	for i, own := range d.unread {
		if len(own.Cols) != len(r.Cols) {
			continue
		}
		same := remembered(d.sameCols, [2]*graph.Value{&r.Cols[0], &own.Cols[0]}, func() bool { return slices.Equal(r.Cols, own.Cols) })
		if !same {
			continue
		}
		apart := remembered(d.apart, weightPair{&r.Weights[0], &own.Weights[0], factor}, func() float64 {
			return relativeError(factor, r.Weights, own.Weights)
		})
		if apart <= d.allowed {
			d.weightErr, d.unread = max(d.weightErr, apart), slices.Delete(d.unread, i, i+1)
			return true
		}
	}
	return false
}

// relativeError bounds how far some weights times a factor are from the stated ones, in proportion to those.
func relativeError(factor ball, weights, stated []float64) (apart float64) {
	if factor.mid == 1 && slices.Equal(weights, stated) {
		return factor.rad
	}
	for i, w := range stated {
		if miss := factor.times(exactly(weights[i])).minus(exactly(w)); miss != (ball{}) {
			apart = max(apart, quotient(miss.size(), math.Abs(w)))
		}
	}
	return apart
}

func (c *comparisons) lastOf(cols []graph.Value) graph.Value {
	if len(cols) < longRun {
		return slices.Max(cols)
	}
	return remembered(c.lastCol, &cols[0], func() graph.Value { return slices.Max(cols) })
}

// mostRemembered limits the entries of a map, since a stated graph could ask for one for each pair of values.
const mostRemembered = 1 << 20

func remembered[K comparable, V any](memory map[K]V, key K, compute func() V) V {
	v, ok := memory[key]
	if !ok {
		if len(memory) == mostRemembered {
			clear(memory)
		}
		v = compute()
		memory[key] = v
	}
	return v
}
