package check

import (
	"math"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// form encloses each value v by mid[v] ± rad[v] plus a linear function of some inputs, each scaled
// to [-1, 1]. With no such inputs it is an interval. Once v is sealed, rad[v] also covers the rounding
// of any sum that reads v.
type form struct {
	mid, rad []float64
	slopes   [][]float64
	frame    *frame // chooses its lines
}

// forward is a sweep under way.
type forward struct {
	*worker
	reader     *reader
	size, gain []float64 // of each value, and the sum of |weight|·size along each row
	box        form
	forms      []form
}

// sweep narrows every layer in turn by intervals, by a form for each frame, and by its lemmas. Then it
// sees whether the ranges show the conditions, and closes each case that has an atom below 0.
func (w *worker) sweep(r *reader) {
	varying := r.ascending(w.Inputs)
	if len(varying) > maxVarying {
		r.fail("a sweep follows more than %d inputs", maxVarying)
	}
	w.frames = make([]*frame, r.count(MaxFrames))
	for i := range w.frames {
		w.frames[i] = w.readFrame(r)
	}
	lemmas, blocks := make([][]aim, len(w.Layers)+1), make([][]*reader, len(w.Layers)+1)
	var v graph.Value
	for range r.count(4 * w.Len()) {
		v = r.near(v, w.Len())
		k := w.layerOf[v]
		w.hold(r, 2*blockBytes)
		lemmas[k], blocks[k] = append(lemmas[k], aim{value: v, sign: r.sign()}), append(blocks[k], r.block())
	}

	w.narrowLayers(r, varying, lemmas, blocks)
	if w.doubt != "" {
		w.doubt = w.conditions.Doubt(w.Graph, w.rangeOf)
	}
	w.closeByRanges(r)
}

// narrowLayers takes the lemmas and their blocks by layerOf.
func (w *worker) narrowLayers(r *reader, varying []int, lemmas [][]aim, blocks [][]*reader) {
	w.claim.Snap(w.rangeOf, func(input int, lo, hi float64) { w.narrow(graph.Value(input), lo, hi) })
	f := w.startForward(r, varying)
	for k := 0; k < len(w.Layers) && len(w.open) > 0; k++ {
		if w.live[k] {
			w.poll(r)
			f.propagate(k)
			for _, frame := range w.frames {
				w.markStable(frame, k)
			}
			w.prove(lemmas[k+1], blocks[k+1])
			f.seal(w.Start(k), w.Start(k+1))
		}
	}
}

// markStable gives the stable ReLUs of layer k their places in a frame.
func (w *worker) markStable(f *frame, k int) {
	l, ok := w.Layers[k].(*graph.Apply)
	for i := 0; ok && l.F.Kind == relax.ReLU && i < len(l.In); i++ {
		if z, place := l.In[i], &f.place[int(w.Start(k))+i]; *place == 0 && w.facts[z].hi <= 0 {
			*place = inactive
		} else if *place == 0 && w.facts[z].lo >= 0 && w.facts[z].size < inf {
			*place = active - int32(z)
		}
	}
}

func (w *worker) newFrame(r *reader, cells int) *frame {
	w.hold(r, blockBytes+4*w.Len()+176*cells)
	return &frame{cells: make([]cell, cells), place: make([]int32, w.Len())}
}

func (w *worker) readFrame(r *reader) *frame {
	f := w.newFrame(r, r.count(w.Len()))
	var v graph.Value
	for i := range f.cells {
		v = r.near(v, w.Len())
		f.place[v] = int32(i + 1)
		f.cells[i] = cell{tied: r.index(2) == 1, a: r.span()}
		if k := int(w.layerOf[v]) - 1; k >= 0 {
			if _, isProduct := w.Layers[k].(*graph.Product); isProduct {
				f.cells[i].b = r.span()
			}
		}
	}
	return f
}

func (w *worker) startForward(r *reader, varying []int) *forward {
	used := 0
	vector := func() []float64 {
		if used++; used > len(w.vectors) {
			w.keep(r, 8*w.Len())
			w.vectors = append(w.vectors, make([]float64, w.Len()))
		}
		clear(w.vectors[used-1])
		return w.vectors[used-1]
	}
	f := &forward{worker: w, reader: r, size: vector(), gain: vector(), box: form{mid: vector(), rad: vector()}}
	f.seal(0, graph.Value(w.Inputs))
	for i := 0; i < len(w.frames) && len(varying) > 0; i++ {
		next := form{mid: vector(), rad: vector(), frame: w.frames[i]}
		copy(next.mid, f.box.mid[:w.Inputs])
		copy(next.rad, f.box.rad[:w.Inputs])
		for _, v := range varying {
			slopes := vector()
			slopes[v], next.rad[v] = next.rad[v], 0
			next.slopes = append(next.slopes, slopes)
		}
		f.forms = append(f.forms, next)
		f.enclose(next, 0, graph.Value(w.Inputs))
	}
	return f
}

// seal takes the final ranges of some values as the intervals that later layers read.
func (f *forward) seal(from, to graph.Value) {
	for v := from; v < to; v++ {
		x := &f.facts[v]
		mid := x.lo/2 + x.hi/2
		f.size[v], f.box.mid[v], f.box.rad[v] = x.size, mid, up(max(x.hi-mid, mid-x.lo))
	}
}

// enclose narrows some values to what a form allows, and seals them in it.
func (f *forward) enclose(m form, from, to graph.Value) {
	for v := from; v < to; v++ {
		reach := m.rad[v]
		for _, slopes := range m.slopes {
			reach += math.Abs(slopes[v])
		}
		reach *= 1 + f.unit
		f.narrow(v, down(m.mid[v]-reach), up(m.mid[v]+reach))
		m.rad[v] += 2*f.unit*(math.Abs(m.mid[v])+reach) + tiny
	}
}

func (f *forward) propagate(k int) {
	from, to := f.Start(k), f.Start(k+1)
	switch l := f.Layers[k].(type) {
	case *graph.Affine:
		f.sums(f.affines[k], from)
		f.enclose(f.box, from, to)
		for i, pair := range f.affines[k].maxima {
			x, y := &f.facts[pair[0]], &f.facts[pair[1]]
			f.narrow(from+graph.Value(i), max(x.lo, y.lo), max(x.hi, y.hi))
		}
	case *graph.Apply:
		for i, argument := range l.In {
			f.function(l.F, from+graph.Value(i), argument)
		}
	case *graph.Product:
		for i := range l.A {
			f.product(from+graph.Value(i), l.A[i], l.B[i])
		}
	}
	for _, m := range f.forms {
		f.enclose(m, from, to)
	}
}

// sums computes the slack of each row, and runs the intervals and the forms through the layer.
func (f *forward) sums(a *affine, start graph.Value) {
	a.multiply(f.gain[start:], f.size, graph.Magnitudes)
	for i, bias := range a.Bias {
		v := start + graph.Value(i)
		slack := (a.WeightErr+f.unit)*(f.gain[v]+tiny) + f.unit*math.Abs(bias) // the gain may have underflowed
		if a.BiasErr != nil {
			slack += a.BiasErr[i]
		}
		if slack = up(slack * (1 + f.unit)); slack < f.facts[v].slack {
			f.edit(v).slack = slack
		}
	}
	for _, m := range append([]form{f.box}, f.forms...) {
		for i, bias := range a.Bias {
			m.mid[int(start)+i], m.rad[int(start)+i] = bias, f.facts[int(start)+i].slack
		}
		a.multiply(m.mid[start:], m.mid, graph.Plain)
		a.multiply(m.rad[start:], m.rad, graph.Magnitudes)
		for _, slopes := range m.slopes {
			a.multiply(slopes[start:], slopes, graph.Plain)
		}
	}
}

// multiply adds to out the weights, or their magnitudes, times the values in.
func (a *affine) multiply(out, in []float64, power graph.Power) {
	graph.AddBlocks(out, a.Blocks, in, power)
	for _, e := range a.Entries {
		if power == graph.Magnitudes {
			e.W = math.Abs(e.W)
		}
		if e.W != 0 {
			out[e.Row] += e.W * in[e.Col]
		}
	}
}

// function encloses the result v by its range, and in each form by a band around a line.
func (f *forward) function(fn relax.Func, v, argument graph.Value) {
	z, result := &f.facts[argument], &f.facts[v]
	if fn.Kind == relax.ReLU {
		f.narrow(v, max(z.lo, 0), max(z.hi, 0))
	} else if f.inDomain(fn, argument) {
		on := z.inner(fn)
		lo, hi := fn.Range(on.lo, on.hi)
		f.narrow(v, lo, hi)
	}
	for _, frame := range f.frames {
		c := frame.cell(v)
		switch {
		case c == nil:
		case fn.Kind != relax.ReLU:
			if claim.Defined(fn, z.lo, z.hi) {
				c.lines, c.linesOn = c.hull(fn, z, result), c.drawnFor(z.inner(fn), result)
			}
		case c.tied:
			c.tie = f.newTie(frame, argument)
			f.hold(f.reader, blockBytes+24*len(c.tie.values))
			f.poll(f.reader)
		}
	}
	for _, m := range f.forms {
		switch c := m.frame.cell(v); {
		case fn.Kind == relax.ReLU:
			slope := reluSlope(c.drawnFor(span{z.lo, z.hi}, result), false, 0)
			m.band(v, argument, argument, slope, 0, span{-reluCost(z, -1, -slope), reluCost(z, 1, slope)})
		case c == nil || c.lines == nil:
			m.band(v, argument, argument, 0, 0, span{result.lo, result.hi})
		default:
			below, above := mixedLine(c.lines, -1, 0.5), mixedLine(c.lines, 1, 0.5)
			slope := below.Slope/2 + above.Slope/2
			m.band(v, argument, argument, slope, 0, span{-below.cost(z, -1, -slope), above.cost(z, 1, slope)})
		}
	}
}

// inDomain reports whether an argument stays where its function is defined. If its range does not show
// that, it is narrowed to the one that the claim has found without allowances, if there is one.
func (f *forward) inDomain(fn relax.Func, argument graph.Value) bool {
	if claim.Defined(fn, f.facts[argument].lo, f.facts[argument].hi) {
		return true
	}
	if f.conditions == nil { // as in a reduced graph
		return false
	}
	known, ok := f.conditions.Argument(fn, argument)
	if ok {
		f.narrow(argument, known.Lower, known.Upper)
		f.onlyReal.CompareAndSwap(false, !known.OnMachines)
	}
	return ok
}

func (f *forward) product(v, a, b graph.Value) {
	x, y := &f.facts[a], &f.facts[b]
	f.narrow(v, down(-productCost(x, y, -1, 0, 0)), up(productCost(x, y, 1, 0, 0)))
	for _, m := range f.forms {
		ofA, ofB := productSlopes(m.frame.cell(v), x, y, 1, 0.5)
		m.band(v, a, b, ofA, ofB, span{-productCost(x, y, -1, -ofA, -ofB), productCost(x, y, 1, ofA, ofB)})
	}
}

// band makes v the sum of ofA·a, ofB·b and something in a range.
func (m form) band(v, a, b graph.Value, ofA, ofB float64, rest span) {
	m.mid[v] = ofA*m.mid[a] + ofB*m.mid[b] + (rest.lo/2 + rest.hi/2)
	spread := (rest.hi/2 - rest.lo/2) + 0x1p-49*max(-rest.lo, rest.hi)
	m.rad[v] = up(math.Abs(ofA)*m.rad[a] + math.Abs(ofB)*m.rad[b] + spread)
	for _, slopes := range m.slopes {
		slopes[v] = ofA*slopes[a] + ofB*slopes[b]
	}
}
