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

// Batch finds the allowances of the outputs in many small boxes at once, with a box to each lane. It follows
// the same model as a Pass, but takes no sum for exact and looks for no hazard. So it is for boxes within one that
// a Pass has covered.
type Batch struct {
	*Analysis
	// For each value and lane: its trajectories, its largest magnitude in a run, and its noise.
	centre, radius, size, deviation, variance []float64
	terms                                     []float64 // of each sum in the layer at hand
	zero, fixed                               []bool    // whether a value is 0, or has no radius, in all the lanes
	separate                                  []bool    // of each layer: whether its terms count as independent, though they are entries
	squares                                   map[*graph.Weights][]float64
	ins, moving, outs                         []cpu.Tap
}

// Batches reports whether a Batch knows every kind of rounding that the subject has.
func (a *Analysis) Batches() bool {
	hidden := func(r graph.Rounding) bool { return r.Parts != nil || r.Means != nil }
	return !a.Real && len(a.Orders) == 0 && len(a.Graph.Rankings) == 0 && !slices.ContainsFunc(a.Graph.Roundings, hidden)
}

// BatchFootprint is about the bytes of a Batch.
func BatchFootprint(g *graph.Graph) int64 { return int64(g.Len()) * 6 * 8 * lanes }

// NewBatch allocates one for a single goroutine.
func (a *Analysis) NewBatch() *Batch {
	n := a.Graph.Len()
	m := cpu.NewMatrices[float64](5, n)
	separate := make([]bool, len(a.Graph.Layers))
	for i := range separate {
		separate[i] = a.readsSeparately(i)
	}
	return &Batch{
		Analysis: a, separate: separate, centre: m[0], radius: m[1], size: m[2], deviation: m[3], variance: m[4],
		zero: make([]bool, n), fixed: make([]bool, n), squares: map[*graph.Weights][]float64{},
	}
}

// readsSeparately reports whether a layer has a measured gain, and only entries whose noise nothing else ties together.
func (a *Analysis) readsSeparately(layer int) bool {
	l, ok := a.Graph.Layers[layer].(*graph.Affine)
	if !ok || !a.Measured() || len(l.Blocks) > 0 || a.lineage != nil && slices.ContainsFunc(a.lineage.sums[layer], descent.joint) {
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

// Allowances returns those of the outputs in each of up to cpu.Lanes boxes. One that is not known is
// infinite or NaN.
func (b *Batch) Allowances(boxes []spec.Box, task *work.Task) [][]float64 {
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
			b.apply(i, l)
		case *graph.Product:
			b.product(i, l)
		}
		b.finish(i)
		task.Add(work.Amount(batchValueWork * layer.Len()))
	}
	allowances := make([][]float64, len(boxes))
	for lane := range boxes {
		for v := g.Start(len(g.Layers) - 1); int(v) < g.Len(); v++ {
			allowances[lane] = append(allowances[lane], Sigmas*at(b.deviation, v)[lane])
		}
	}
	return allowances
}

const batchValueWork = 300

func at(matrix []float64, v graph.Value) *[lanes]float64 { return cpu.Row(matrix, int32(v)) }

func (b *Batch) enter(boxes []spec.Box) {
	for v := range graph.Value(b.Graph.Inputs) {
		deviation := 0.0
		if b.InputErrors != nil {
			deviation = b.InputErrors[v] / 2
		}
		for lane := range lanes {
			box := boxes[min(lane, len(boxes)-1)]
			b.set(v, lane, Interval{box.Lower[v], box.Upper[v]})
			at(b.deviation, v)[lane] = deviation
		}
		b.seal(v)
	}
}

func (b *Batch) set(v graph.Value, lane int, r Interval) {
	at(b.centre, v)[lane], at(b.radius, v)[lane] = r.Lo/2+r.Hi/2, r.Hi/2-r.Lo/2
}

func (b *Batch) trajectories(v graph.Value, lane int) Interval {
	centre, radius := at(b.centre, v)[lane], at(b.radius, v)[lane]
	return Interval{centre - radius, centre + radius}.valid()
}

// seal works out what the readers of a value need.
func (b *Batch) seal(v graph.Value) {
	centre, radius, deviation := at(b.centre, v), at(b.radius, v), at(b.deviation, v)
	size, variance := at(b.size, v), at(b.variance, v)
	var sizes, radii float64
	for lane := range lanes {
		size[lane] = math.Abs(centre[lane]) + radius[lane] + Sigmas*deviation[lane]
		variance[lane] = deviation[lane] * deviation[lane]
		sizes, radii = sizes+size[lane], radii+radius[lane]
	}
	b.zero[v], b.fixed[v] = sizes == 0, radii == 0
}

// affine returns its work. Until it ends, size holds the sum of the magnitudes of each row's terms.
func (b *Batch) affine(layer int, a *graph.Affine) (took work.Amount) {
	start, end := b.Graph.Start(layer), b.Graph.Start(layer+1)
	for _, m := range [...][]float64{b.radius, b.deviation, b.variance} {
		clear(m[int(start)*lanes : int(end)*lanes])
	}
	b.terms = slices.Grow(b.terms[:0], a.Len()*lanes)[:a.Len()*lanes]
	for i, bias := range a.Bias {
		centre, size, terms := at(b.centre, start+graph.Value(i)), at(b.size, start+graph.Value(i)), at(b.terms, graph.Value(i))
		for lane := range lanes {
			centre[lane], size[lane], terms[lane] = bias, math.Abs(bias), 1
		}
	}
	for i := range a.Blocks {
		took += b.addBlock(start, &a.Blocks[i])
	}
	for _, e := range a.Entries {
		if !b.zero[e.Col] {
			b.addEntry(start, e, b.separate[layer])
			took += batchValueWork / 4
		}
	}
	perPartial := make([]float64, b.roundings[layer]+1)
	for terms := range perPartial {
		perPartial[terms] = Sum{b.roundingsOf(layer, terms), 1, 1, a.Len()}.Deviation(b.rounding(layer).Format.Unit())
	}
	for i := range a.Bias {
		b.round(layer, a, i, perPartial)
	}
	return took
}

func (b *Batch) addBlock(start graph.Value, block *graph.Block) work.Amount {
	w := block.W
	b.ins, b.moving, b.outs = b.ins[:0], b.moving[:0], b.outs[:0]
	var alive [lanes]float64
	for j, v := range block.Cols {
		if b.zero[v] {
			continue
		}
		tap := cpu.Tap{Row: int32(v), W: int32(j)}
		if b.ins = append(b.ins, tap); !b.fixed[v] {
			b.moving = append(b.moving, tap)
		}
		for lane, size := range at(b.size, v) {
			if size != 0 {
				alive[lane]++
			}
		}
	}
	if len(b.ins) == 0 {
		return 0
	}
	for i, row := range block.Rows {
		b.outs = append(b.outs, cpu.Tap{Row: int32(start) + row, W: int32(i * w.Cols)})
		terms := at(b.terms, graph.Value(row))
		for lane, n := range alive {
			terms[lane] += n
		}
	}
	if b.squares[w] == nil {
		b.squares[w] = newWeights(w).squares()
	}
	cpu.Mul(b.centre, b.centre, w.Data, b.outs, b.ins)
	cpu.MulAbs(b.size, b.size, w.Data, b.outs, b.ins)
	cpu.Mul(b.variance, b.variance, b.squares[w], b.outs, b.ins)
	if len(b.moving) > 0 {
		cpu.MulAbs(b.radius, b.radius, w.Data, b.outs, b.moving)
	}
	return work.Amount(2 * len(b.outs) * (3*len(b.ins) + len(b.moving)))
}

func (b *Batch) addEntry(start graph.Value, e graph.Entry, separate bool) {
	v, magnitude := start+graph.Value(e.Row), math.Abs(e.W)
	centre, radius, size, deviation, terms := at(b.centre, v), at(b.radius, v), at(b.size, v), at(b.deviation, v), at(b.terms, graph.Value(e.Row))
	c, r, s, d := at(b.centre, e.Col), at(b.radius, e.Col), at(b.size, e.Col), at(b.deviation, e.Col)
	for lane := range lanes {
		centre[lane] += e.W * c[lane]
		radius[lane] += magnitude * r[lane]
		size[lane] += magnitude * s[lane]
		deviation[lane] += magnitude * d[lane]
		terms[lane]++
	}
	for lane := 0; lane < lanes && separate; lane++ {
		at(b.variance, v)[lane] += square(e.W * d[lane])
	}
}

// round ends the row i of a layer, with the errors of its numbers and the rounding of its sum. perPartial has, for
// each number of terms, the deviation of a sum whose partial sums reach 1.
func (b *Batch) round(layer int, a *graph.Affine, i int, perPartial []float64) {
	v, r := b.Graph.Start(layer)+graph.Value(i), b.rounding(layer)
	centre, radius, magnitude, terms := at(b.centre, v), at(b.radius, v), at(b.size, v), at(b.terms, graph.Value(i))
	deviation, variance := at(b.deviation, v), at(b.variance, v)
	rounds, lost, gain := r.Format != graph.Exact && r.Result == nil, flushed(r.Format), b.gain(layer)
	biasErr, separate := 0.0, b.separate[layer]
	if a.BiasErr != nil {
		biasErr = a.BiasErr[i]
	}
	for lane := range lanes {
		radius[lane] += biasErr + a.WeightErr*magnitude[lane]
		d := gain * math.Sqrt(variance[lane])
		if !separate {
			d += deviation[lane]
		} else if deviation[lane] < d {
			d = deviation[lane]
		}
		if rounds && magnitude[lane] != 0 {
			total := math.Abs(centre[lane]) + radius[lane] + Sigmas*d
			own := perPartial[min(int(terms[lane]), len(perPartial)-1)]*partial(magnitude[lane], total) + lost
			d = hypot(d, own)
		}
		deviation[lane] = d
	}
}

func (b *Batch) apply(layer int, l *graph.Apply) {
	for i, x := range l.In {
		v := b.Graph.Start(layer) + graph.Value(i)
		if l.F.Kind == relax.ReLU {
			b.rectify(v, x)
			continue
		}
		for lane := range lanes {
			r, reach := b.trajectories(x, lane), Sigmas*at(b.deviation, x)[lane]
			b.set(v, lane, image(l.F, r))
			at(b.deviation, v)[lane] = move(l.F, r.widened(reach), reach) / Sigmas
		}
	}
}

func (b *Batch) rectify(v, x graph.Value) {
	centre, radius, deviation := at(b.centre, v), at(b.radius, v), at(b.deviation, v)
	c, r, d := at(b.centre, x), at(b.radius, x), at(b.deviation, x)
	for lane := range lanes {
		switch lo, hi := c[lane]-r[lane], c[lane]+r[lane]; {
		case hi+Sigmas*d[lane] <= 0:
			centre[lane], radius[lane], deviation[lane] = 0, 0, 0
		case lo < 0:
			centre[lane], radius[lane], deviation[lane] = max(hi, 0)/2, max(hi, 0)/2, d[lane]
		default: // also a NaN
			centre[lane], radius[lane], deviation[lane] = c[lane], r[lane], d[lane]
		}
	}
}

func (b *Batch) product(layer int, l *graph.Product) {
	for i, x := range l.A {
		v, y := b.Graph.Start(layer)+graph.Value(i), l.B[i]
		centre, radius, deviation := at(b.centre, v), at(b.radius, v), at(b.deviation, v)
		cx, rx, sx, dx := at(b.centre, x), at(b.radius, x), at(b.size, x), at(b.deviation, x)
		cy, ry, sy, dy := at(b.centre, y), at(b.radius, y), at(b.size, y), at(b.deviation, y)
		for lane := range lanes {
			centre[lane] = cx[lane] * cy[lane]
			radius[lane] = math.Abs(cx[lane])*ry[lane] + rx[lane]*(math.Abs(cy[lane])+ry[lane])
			deviation[lane] = sx[lane]*dy[lane] + sy[lane]*dx[lane]
		}
	}
}

// finish adds the stated errors of a layer's results, and absorbs their noise if that is due, unless they are the outputs.
func (b *Batch) finish(layer int) {
	g, r := b.Graph, b.rounding(layer)
	off, unit := resultError(g.Layers[layer], r), r.Format.Unit()
	apply, _ := g.Layers[layer].(*graph.Apply)
	errs, keepsZero, absorbs := off != (machine.Error{}), keepsSign(off, r.Format), b.absorbs[layer] && layer < len(g.Layers)-1
	start, end := g.Start(layer), g.Start(layer+1)
	for v := start; v < end; v++ {
		centre, radius, deviation := at(b.centre, v), at(b.radius, v), at(b.deviation, v)
		for lane := 0; lane < lanes && errs; lane++ {
			argument, result := 0.0, math.Abs(centre[lane])+radius[lane]+Sigmas*deviation[lane]
			if result == 0 && keepsZero {
				continue
			}
			if apply != nil {
				argument = at(b.size, apply.In[v-start])[lane]
			}
			deviation[lane] = hypot(deviation[lane], resultDeviation(off, unit, argument, result))
		}
		for lane := 0; lane < lanes && absorbs; lane++ {
			radius[lane], deviation[lane] = radius[lane]+Sigmas*deviation[lane], 0
		}
		b.seal(v)
	}
}
