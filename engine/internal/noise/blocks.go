package noise

import (
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/affine"
	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
)

// On a large network, nearly all the time of a pass goes to the blocks of the affine layers. So each quantity that the
// pass tracks, such as the centre or the variance, is gathered into a vector over the operands, and package affine
// multiplies that with the weights.

// blockLayer is what is found out about the blocks of a layer, once for all passes.
type blockLayer struct {
	blocks    []graph.Block
	matrix    *affine.Matrix
	roundings int         // of a term, in a product with the matrix
	from, to  graph.Value // the operands lie between these
	operands  int         // counting each as often as it is read
	weights   map[*graph.Weights]weights
}

// weights says what the weights of a whole kernel have in common.
type weights struct {
	grain  func() Grain
	signed bool
}

func newBlockLayer(a *graph.Affine) *blockLayer {
	l := &blockLayer{blocks: a.Blocks, from: math.MaxInt32, weights: map[*graph.Weights]weights{}}
	l.matrix = affine.New(&graph.Affine{Blocks: a.Blocks, Bias: a.Bias})
	l.roundings = l.matrix.Roundings()
	from, to := l.from, l.to
	for _, b := range a.Blocks {
		for _, v := range b.Cols {
			from, to = min(from, v), max(to, v+1)
		}
		l.operands += len(b.Cols)
		if w := b.W.Whole(); l.weights[w].grain == nil {
			grain := sync.OnceValue(func() Grain { return finestGrain(w.Data()) })
			l.weights[w] = weights{grain, slices.ContainsFunc(w.Data(), func(x float64) bool { return x < 0 })}
		}
	}
	l.from, l.to = min(from, to), to
	return l
}

// sums is what the blocks give to a result.
type sums struct {
	centre, radius float64 // of the trajectories
	size           float64 // the sum of the largest magnitudes that the terms have in a run
	balance        float64 // the sizes of the operands times the weights, with their signs
}

// terms describes the terms that the blocks give to a result.
type terms struct {
	count                  int32 // of those that may be other than 0
	fineness               Grain // how much finer than Coarsest their grain is
	signed, signedOperands bool  // whether any term may be negative, and any operand
}

// products holds the results of the blocks of one layer at a time.
type products struct {
	single   vectors[float32]
	double   vectors[float64]
	inSingle bool // which of the two is in use
	// ranged says that the results have their ranges already, so that only the sizes and the variances are multiplied.
	ranged bool
	// relativeErr bounds the error of the centre and the radius, as a share of the size.
	relativeErr float64
	terms       []terms // of each result
	signs       []sign  // of each operand
}

// vectors holds each field of sums, and the variance, as a vector over the operands, and as one over the results.
type vectors[T cpu.Float] struct {
	in  struct{ centre, radius, size, variance []T }
	out struct{ centre, radius, size, balance, variance []T }
}

// sign says what an operand may be, in two bits.
type sign uint8

const (
	notZero sign = 1 << iota
	negative
)

// Float32 is twice as fast, and precise enough. It serves where the sums are of a moderate size. A size or a
// variance that it would lose is first raised to a floor, which is far below the rounding of such sums.
const (
	leastModerate, mostModerate = 0x1p-10, 0x1p30
	leastSize, leastVariance    = 0x1p-40, 0x1p-90
)

// multiply fills p.products for a layer that has blocks.
func (p *Pass) multiply(layer int, a *graph.Affine) {
	l, m := p.blocks[layer](), &p.products
	m.signs = resized(m.signs, int(l.to-l.from))
	// The ranges of a very large graph come from a forward pass, and intervals would add nothing to them.
	m.ranged = p.Graph.Len() > p.tuning.LargeValues && p.narrows[layer] && !p.absorbs[layer] && p.takeKnown(layer)
	m.inSingle = a.Size() >= p.tuning.SingleNoise && p.rounding(layer).Format == graph.Single && multiplyIn(p, l, a.Len(), &m.single)
	unit := graph.Single.Unit()
	if !m.inSingle {
		unit = graph.Double.Unit()
		multiplyIn(p, l, a.Len(), &m.double)
	}
	m.relativeErr = (2*float64(l.roundings+4)*unit + a.WeightErr) * (1 + 0x1p-20)
	p.describeTerms(l, a)
}

// takeKnown gives the results of a layer the ranges that are known, and reports whether all those are finite.
func (p *Pass) takeKnown(layer int) bool {
	start := p.Graph.Start(layer)
	return !slices.Contains(mapParts(p.task, p.Graph.Layers[layer].Len(), func(from, to int) (open bool) {
		for v := start + graph.Value(from); v < start+graph.Value(to) && !open; v++ {
			p.ranges[v] = p.known(v)
			open = !(p.ranges[v].Hi-p.ranges[v].Lo < inf)
		}
		return open
	}), true)
}

// multiplyIn does the products in one precision. It reports whether the operands and the results are moderate.
func multiplyIn[T cpu.Float](p *Pass, l *blockLayer, results int, v *vectors[T]) bool {
	for _, in := range []*[]T{&v.in.centre, &v.in.radius, &v.in.size, &v.in.variance} {
		*in = resized(*in, int(l.to-l.from))
	}
	for _, out := range []*[]T{&v.out.centre, &v.out.radius, &v.out.size, &v.out.balance, &v.out.variance} {
		*out = resized(*out, results)
	}
	largest := gatherOperands(p, l, v)
	pair := func(dst, src []T) affine.Vectors[T] { return affine.Vectors[T]{Dst: dst, Src: src, First: l.from} }
	task, centre, size := p.task, pair(v.out.centre, v.in.centre), pair(v.out.size, v.in.size)
	switch {
	case p.products.ranged:
		affine.Mul(task, l.matrix, affine.Magnitudes, size)
	case p.point: // which leaves the radius and the balance at 0
		affine.Mul(task, l.matrix, affine.Plain, centre)
		affine.Mul(task, l.matrix, affine.Magnitudes, size)
	default:
		affine.Mul(task, l.matrix, affine.Plain, centre, pair(v.out.balance, v.in.size))
		affine.Mul(task, l.matrix, affine.Magnitudes, size, pair(v.out.radius, v.in.radius))
	}
	affine.Mul(task, l.matrix, affine.SquaredWeights, pair(v.out.variance, v.in.variance))
	if !cpu.Single[T]() || results == 0 {
		return true
	}
	result := float64(largestOf(v.out.size))
	return largest <= mostModerate && leastModerate <= result && result <= mostModerate && largestOf(v.out.variance) < math.MaxFloat32
}

// largestOf is the largest of some numbers that are not negative, or NaN if any is.
func largestOf[T cpu.Float](numbers []T) (largest T) {
	for _, x := range numbers {
		if x > largest || math.IsNaN(float64(x)) {
			largest = max(largest, x)
		}
	}
	return largest
}

// gatherOperands fills the vectors of the operands, and returns the largest size among them.
func gatherOperands[T cpu.Float](p *Pass, l *blockLayer, v *vectors[T]) float64 {
	gather := func(x graph.Value) float64 {
		r, deviation, i := p.ranges[x], p.deviations[x], x-l.from
		centre, size, variance := r.Lo/2+r.Hi/2, r.size()+Sigmas*deviation, deviation*deviation
		var s sign
		if size != 0 {
			s = notZero
		}
		if r.Lo < 0 {
			s |= negative
		}
		if cpu.Single[T]() && size != 0 && !(size > leastSize && variance > leastVariance) {
			size, variance = max(size, leastSize), max(variance, leastVariance)
		}
		v.in.centre[i], v.in.radius[i], v.in.size[i], v.in.variance[i] = T(centre), T(max(r.Hi-centre, centre-r.Lo)), T(size), T(variance)
		p.products.signs[i] = s
		return size
	}
	if span := int(l.to - l.from); span <= l.operands {
		return largestOf(mapParts(p.task, span, func(from, to int) (largest float64) {
			for x := l.from + graph.Value(from); x < l.from+graph.Value(to); x++ {
				if size := gather(x); !(size <= largest) {
					largest = max(largest, size)
				}
			}
			return largest
		}))
	}
	largest := 0.0
	for _, b := range l.blocks {
		for _, x := range b.Cols {
			largest = max(largest, gather(x))
		}
	}
	return largest
}

// describeTerms fills p.products.terms.
func (p *Pass) describeTerms(l *blockLayer, a *graph.Affine) {
	m, ofBlocks := &p.products, make([]terms, len(l.blocks))
	const blocksAtOnce = 64
	p.task.Each(1+l.operands/(16*part), (len(l.blocks)+blocksAtOnce-1)/blocksAtOnce, func(_, job int) {
		for i := job * blocksAtOnce; i < min((job+1)*blocksAtOnce, len(l.blocks)); i++ {
			ofBlocks[i] = p.describeBlock(l, &l.blocks[i])
		}
	})
	m.terms = resized(m.terms, a.Len())
	clear(m.terms)
	for i, b := range ofBlocks {
		for _, row := range l.blocks[i].Rows {
			t := &m.terms[row]
			*t = terms{t.count + b.count, max(t.fineness, b.fineness), t.signed || b.signed, t.signedOperands || b.signedOperands}
		}
	}
}

func (p *Pass) describeBlock(l *blockLayer, b *graph.Block) (t terms) {
	var seen sign
	for _, v := range b.Cols {
		s := p.products.signs[v-l.from]
		t.count, seen = t.count+int32(s&notZero), seen|s
	}
	w, grain := l.weights[b.W.Whole()], Coarsest
	for i := 0; i < len(b.Cols) && grain > Finest && t.count > 0; i++ {
		grain = min(grain, p.grains[b.Cols[i]])
	}
	if Finest < grain && grain < Coarsest {
		grain = grain.Times(w.grain())
	}
	t.fineness, t.signedOperands = Coarsest-grain, seen&negative != 0
	t.signed = t.signedOperands || w.signed
	return t
}

// at returns the sums of a result.
func (m *products) at(i int) sums {
	if !m.inSingle {
		v := &m.double.out
		return sums{v.centre[i], v.radius[i], v.size[i], v.balance[i]}
	}
	// The floors also cover what float32 has lost of tiny weights, and of tiny terms.
	v, count := &m.single.out, float64(m.terms[i].count)
	size := float64(v.size[i])*(1+m.relativeErr) + count*leastSize
	return sums{float64(v.centre[i]), float64(v.radius[i]) + count*leastSize, size, float64(v.balance[i])}
}

// variance is what the operands of the blocks bring to a result.
func (m *products) variance(i int) float64 {
	if !m.inSingle {
		return m.double.out.variance[i]
	}
	return float64(m.single.out.variance[i]) + float64(m.terms[i].count)*leastVariance
}

// addBlocks adds what the blocks give to the result i.
func (p *Pass) addBlocks(s *row, a *graph.Affine, i int) {
	m := &p.products
	sum, t := m.at(i), m.terms[i]
	grain := Coarsest - t.fineness
	if a.WeightErr > 0 {
		grain = Finest
	}
	s.magnitude += sum.size
	s.terms, s.grain = s.terms+t.count, min(s.grain, grain)
	if m.ranged {
		return
	}
	if sum.radius == 0 && grain.Fits(sum.size, graph.Double) {
		s.lo.add(1, sum.centre)
		s.hi.add(1, sum.centre)
	} else {
		r := Interval{sum.centre, sum.centre}.widened(sum.radius + m.relativeErr*sum.size + tiny)
		if !t.signed && r.Lo < 0 {
			r.Lo = 0
		}
		s.lo.addRounded(r.Lo)
		s.hi.addRounded(r.Hi)
	}
	if !t.signedOperands && !p.point {
		s.cancelled = sum.size - math.Abs(sum.balance)
	}
}

// resized returns a vector of n elements, which is the given one if that has room.
func resized[E any](vector []E, n int) []E {
	if n > cap(vector) {
		return cpu.NewVector[E](n)
	}
	return vector[:n]
}
