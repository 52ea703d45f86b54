package noise

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

const lanes = cpu.Lanes

// Batch finds the allowances of the outputs in many small boxes at once, with a box in each lane. It has the same model
// of noise as a Pass, but assumes that every sum rounds, and does not look for hazards. So its boxes must lie within
// one in which a Pass has found no hazard.
type Batch interface {
	// Allowances returns the allowances of the outputs in each of up to cpu.Lanes boxes. One that is not known is
	// infinite or NaN.
	Allowances(boxes []spec.Box, task *work.Task) [][]float64
}

// Batches reports whether a Batch can be used, which it can if it implements every kind of rounding that the subject
// has.
func (a *Analysis) Batches() bool {
	hidden := func(r graph.Rounding) bool { return r.Parts != nil || r.Means != nil }
	return !a.Real && len(a.Orders) == 0 && len(a.Graph.Rankings) == 0 && !slices.ContainsFunc(a.Graph.Roundings, hidden)
}

// BatchFootprint estimates the memory of a Batch, in bytes.
func BatchFootprint(g *graph.Graph) int64 { return int64(3*g.Len()+5*widestLayer(g)) * 8 * lanes }

// NewBatch allocates a Batch for a single goroutine. It works in float32 unless the runtime computes more precisely
// than that, so its own rounding is no larger than the noise that it allows for.
func (a *Analysis) NewBatch() Batch {
	finer := func(r graph.Rounding) bool { return r.Format == graph.Double || r.Limits != nil }
	if slices.ContainsFunc(a.Graph.Roundings, finer) {
		return newBatch[float64](a)
	}
	return newBatch[float32](a)
}

type batch[T cpu.Float] struct {
	*Analysis
	layers                    []batchLayer[T]
	centre, radius, deviation []T // of each value in each lane
	// Of each sum in the layer at hand: the magnitudes of its terms, their number, and the variance that they bring.
	magnitude, terms, variance []T
	// Of each operand of the block at hand that is not 0: its largest magnitude in a run, and its variance.
	sizes, variances []T

	matrices                    map[*graph.Weights]matrix[T]
	ins, moving, gathered, outs []cpu.Tap
	operands                    []cpu.Link
}

// batchLayer is a layer as the kernels take it.
type batchLayer[T cpu.Float] struct {
	rows    []int32
	results []cpu.Link // each result, with its operands if it is no sum

	// The rest is for an affine layer.
	bias, biasSize, biasErr []T
	entries                 []cpu.Link
	weights                 []T // of the entries
	separate                T   // is 1 if its terms count as independent, though they are entries
	joint                   bool
}

type matrix[T cpu.Float] struct{ weights, squares []T }

// leastBatchVariance is what every rounding counts for in a batch. It covers all that float32 loses by underflow.
const leastBatchVariance = 0x1p-100

// leastBatchSize keeps a number, and the product of two, from passing for 0, which does not round.
const leastBatchSize = 0x1p-50

func newBatch[T cpu.Float](a *Analysis) *batch[T] {
	g := a.Graph
	values, sums := cpu.NewMatrices[T](3, g.Len()), cpu.NewMatrices[T](3, widestLayer(g))
	b := &batch[T]{
		Analysis: a, centre: values[0], radius: values[1], deviation: values[2], magnitude: sums[0], terms: sums[1], variance: sums[2],
		layers: make([]batchLayer[T], len(g.Layers)), matrices: map[*graph.Weights]matrix[T]{},
	}
	for i, layer := range g.Layers {
		l := &b.layers[i]
		for row := range int32(layer.Len()) {
			v := int32(g.Start(i)) + row
			result := cpu.Link{Row: v, A: v}
			switch layer := layer.(type) {
			case *graph.Apply:
				result.A = int32(layer.In[row])
			case *graph.Product:
				result.A, result.B = int32(layer.A[row]), int32(layer.B[row])
			}
			l.rows, l.results = append(l.rows, row), append(l.results, result)
		}
		if sum, ok := layer.(*graph.Affine); ok && a.live[i] {
			b.prepareSums(i, sum)
		}
	}
	return b
}

func (b *batch[T]) prepareSums(layer int, a *graph.Affine) {
	l := &b.layers[layer]
	for i, bias := range a.Bias {
		size := math.Abs(bias)
		if size != 0 {
			size = max(size, leastBatchSize)
		}
		l.bias, l.biasSize, l.biasErr = append(l.bias, T(bias)), append(l.biasSize, T(size)), append(l.biasErr, T(a.BiasErrOf(i)))
	}
	for i, e := range a.Entries {
		l.entries, l.weights = append(l.entries, cpu.Link{Row: e.Row, A: int32(e.Col), B: int32(i)}), append(l.weights, T(e.W))
	}
	if l.joint = b.joint(layer); b.readsSeparately(layer) {
		l.separate = 1
	}
	for _, block := range a.Blocks {
		if _, known := b.matrices[block.W]; known {
			continue
		}
		m := matrix[T]{make([]T, block.W.Len()), make([]T, block.W.Len())}
		for i, w := range block.W.Data() {
			if w != 0 {
				m.weights[i], m.squares[i] = T(w), T(w*w+leastBatchVariance)
			}
		}
		b.matrices[block.W] = m
		if len(b.sizes) < block.W.Cols*lanes {
			scratch := cpu.NewMatrices[T](2, block.W.Cols)
			b.sizes, b.variances = scratch[0], scratch[1]
		}
	}
}

// joint reports whether a layer has a sum whose terms all descend from one value.
func (a *Analysis) joint(layer int) bool {
	return a.lineage != nil && slices.ContainsFunc(a.lineage.sums[layer], descent.joint)
}

// readsSeparately reports whether a layer has a measured gain, and only entries whose noise nothing else ties together.
func (a *Analysis) readsSeparately(layer int) bool {
	l, ok := a.Graph.Layers[layer].(*graph.Affine)
	if !ok || !a.Measured() || len(l.Blocks) > 0 || a.joint(layer) {
		return false
	}
	seen := map[[2]int]bool{}
	for _, e := range l.Entries {
		key := [2]int{int(e.Row), a.Graph.LayerOf(e.Col)}
		if seen[key] {
			return false
		}
		seen[key] = true
	}
	return true
}

func (b *batch[T]) Allowances(boxes []spec.Box, task *work.Task) [][]float64 {
	const valueWork = 30
	g := b.Graph
	b.enter(boxes)
	for i, layer := range g.Layers {
		if !b.live[i] {
			continue
		}
		switch l := layer.(type) {
		case *graph.Affine:
			task.Add(b.affine(i, l))
		case *graph.Apply:
			task.Add(b.apply(i, l))
		case *graph.Product:
			cpu.NoiseProduct(b.layers[i].results, b.centre, b.radius, b.deviation, Sigmas)
		}
		b.finish(i)
		task.Add(work.Amount(valueWork * layer.Len()))
	}
	allowances := make([][]float64, len(boxes))
	for lane := range boxes {
		for v := int(g.Start(len(g.Layers) - 1)); v < g.Len(); v++ {
			allowances[lane] = append(allowances[lane], Sigmas*float64(b.deviation[v*lanes+lane]))
		}
	}
	return allowances
}

func (b *batch[T]) enter(boxes []spec.Box) {
	for lane := range lanes {
		box := boxes[min(lane, len(boxes)-1)]
		for v, lo := range box.Lower {
			deviation := 0.0
			if b.InputErrors != nil {
				deviation = b.InputErrors[v] / 2
			}
			b.set(v*lanes+lane, Interval{lo, box.Upper[v]}, deviation)
		}
	}
}

// set fills an element of the matrices.
func (b *batch[T]) set(at int, r Interval, deviation float64) {
	b.centre[at], b.radius[at], b.deviation[at] = T(r.Lo/2+r.Hi/2), T(r.Hi/2-r.Lo/2), T(deviation)
	if size := max(-r.Lo, r.Hi) + deviation; 0 < size && size < leastBatchSize {
		b.radius[at] += leastBatchSize
	}
}

func isZero[T cpu.Float](matrix []T, v graph.Value) bool {
	return *cpu.Row(matrix, int32(v)) == [lanes]T{}
}

// affine returns its work.
func (b *batch[T]) affine(layer int, a *graph.Affine) work.Amount {
	const entryWork = 20
	l, first := &b.layers[layer], int(b.Graph.Start(layer))*lanes
	centre, radius, deviation := b.centre[first:], b.radius[first:], b.deviation[first:]
	cpu.Fill(l.rows, centre, l.bias)
	cpu.Fill(l.rows, b.magnitude, l.biasSize)
	cpu.Set(l.rows, b.terms, 1)
	for _, m := range [...][]T{radius, deviation, b.variance} {
		clear(m[:a.Len()*lanes])
	}
	took := work.Amount(entryWork * len(a.Entries))
	for i := range a.Blocks {
		took += b.addBlock(centre, radius, &a.Blocks[i], l.joint)
	}
	cpu.NoiseEntry(l.entries, centre, radius, deviation, b.centre, b.radius, b.deviation, b.magnitude, b.terms, b.variance, l.weights, Sigmas, l.separate)
	cpu.NoiseInflow(l.rows, radius, deviation, l.biasErr, T(a.WeightErr), b.magnitude, T(b.gain(layer)), b.variance, l.separate)
	if r := b.rounding(layer); r.Format != graph.Exact && r.Result == nil {
		// These are the two cases of Sum.Deviation, squared.
		linear, quadratic := T(0.25), T(1/float64(Sigmas*Sigmas*a.Len()))
		overhead, most, least := T(max(b.overheads[layer], 0)), T(b.roundings[layer]), T(square(flushed(r.Format))+leastBatchVariance)
		cpu.NoiseRound(l.rows, centre, radius, deviation, b.magnitude, Sigmas, b.terms, overhead, most, linear, quadratic, T(r.Format.Unit()), least)
	}
	return took
}

// addBlock adds the terms of a block to some sums. If they are joint, their noise may line up, and n of them then have up to n
// times the variance that independent ones would.
func (b *batch[T]) addBlock(centre, radius []T, block *graph.Block, joint bool) work.Amount {
	w, alignment := b.matrices[block.W], T(1)
	if joint {
		alignment = T(len(block.Cols))
	}
	b.ins, b.moving, b.gathered, b.outs, b.operands = b.ins[:0], b.moving[:0], b.gathered[:0], b.outs[:0], b.operands[:0]
	for j, v := range block.Cols {
		tap, place, fixed := cpu.Tap{Row: int32(v), W: int32(j)}, int32(len(b.ins)), isZero(b.radius, v)
		if !fixed {
			b.moving = append(b.moving, tap)
		} else if isZero(b.centre, v) && isZero(b.deviation, v) {
			continue
		}
		b.ins, b.gathered = append(b.ins, tap), append(b.gathered, cpu.Tap{Row: place, W: tap.W})
		b.operands = append(b.operands, cpu.Link{Row: place, A: tap.Row})
	}
	if len(b.ins) == 0 {
		return 0
	}
	for i, row := range block.Rows {
		b.outs = append(b.outs, cpu.Tap{Row: row, W: int32(i * len(block.Cols))})
	}
	var alive [lanes]T
	cpu.NoiseOperands(b.operands, b.sizes, b.variances, b.centre, b.radius, b.deviation, Sigmas, alignment, &alive)
	cpu.AddLanes(block.Rows, b.terms, &alive)
	cpu.Mul(centre, b.centre, w.weights, b.outs, b.ins)
	cpu.MulAbs(b.magnitude, b.sizes, w.weights, b.outs, b.gathered)
	cpu.Mul(b.variance, b.variances, w.squares, b.outs, b.gathered)
	if len(b.moving) > 0 {
		cpu.MulAbs(radius, b.radius, w.weights, b.outs, b.moving)
	}
	return work.Amount(len(b.outs) * (3*len(b.ins) + len(b.moving)))
}

// apply returns its work.
func (b *batch[T]) apply(layer int, l *graph.Apply) work.Amount {
	const functionWork = 200 * lanes
	if l.F.Kind == relax.ReLU {
		cpu.NoiseReLU(b.layers[layer].results, b.centre, b.radius, b.deviation, Sigmas)
		return 0
	}
	for _, result := range b.layers[layer].results {
		for lane := range lanes {
			at := int(result.A)*lanes + lane
			centre, radius, reach := float64(b.centre[at]), float64(b.radius[at]), Sigmas*float64(b.deviation[at])
			r := Interval{centre - radius, centre + radius}.valid()
			b.set(int(result.Row)*lanes+lane, image(l.F, r), move(l.F, r.widened(reach), reach)/Sigmas)
		}
	}
	return work.Amount(functionWork * l.Len())
}

// finish adds the stated errors of a layer's results, and absorbs their noise if that is due, unless they are the outputs.
func (b *batch[T]) finish(layer int) {
	g, r := b.Graph, b.rounding(layer)
	if off := resultError(g.Layers[layer], r); off != (machine.Error{}) {
		cpu.NoiseResult(b.layers[layer].results, b.centre, b.radius, b.deviation, Sigmas,
			T(off.Absolute/Sigmas), T(off.Relative/Sigmas), T(off.OfArgument/Sigmas), T(r.Format.Unit()/2), leastBatchVariance)
	}
	if b.absorbs[layer] && layer < len(g.Layers)-1 {
		for at := int(g.Start(layer)) * lanes; at < int(g.Start(layer+1))*lanes; at++ {
			b.radius[at], b.deviation[at] = b.radius[at]+Sigmas*b.deviation[at], 0
		}
	}
}
