package noise

import (
	"iter"
	"math"
	"slices"
	"sort"
	"sync"

	"deepmip/engine/internal/model/graph"
)

// row collects what is known of one result of an affine layer while its terms are added up.
type row struct {
	lo, hi    end     // of its trajectories
	magnitude float64 // the sum of the largest magnitudes that its terms have in a run
	cancelled float64 // how much of that is sure to be matched by terms of the other sign
	terms     int32   // that may be other than 0, besides the bias
	grain     Grain
}

// inflow is the noise that its operands give to a result of an affine layer.
type inflow struct {
	variance float64 // from the blocks
	// From the entries that read each layer: the sum of those deviations, and of their squares.
	together, apart float64
}

func (n *inflow) add(deviation float64) {
	n.together, n.apart = n.together+deviation, n.apart+square(deviation)
}

// independent is the variance if no two layers share any noise.
func (n inflow) independent() float64 { return n.variance + n.apart }

// incoming is the deviation of an inflow. Different layers may have the same noise, as a residual connection
// shows. So their deviations add up, unless a measured gain says that it is less.
func (p *Pass) incoming(layer int, n inflow) float64 {
	gain := p.gain(layer)
	if n.together == 0 {
		return gain * math.Sqrt(n.variance)
	}
	deviation := gain*math.Sqrt(n.variance) + n.together
	if p.gains == nil {
		return deviation
	}
	return min(deviation, gain*math.Sqrt(n.independent()))
}

// entryNoise is that of some entries which read one layer. It may be independent, as in a depthwise
// convolution, or the same in all, as in the mean of a broadcast value. The larger result counts.
type entryNoise struct {
	variance, common float64
}

func (n entryNoise) deviation() float64 { return max(math.Sqrt(n.variance), math.Abs(n.common)) }

// sumLayer is an affine layer during a pass.
type sumLayer struct {
	*graph.Affine
	index    int
	start    graph.Value
	rounding graph.Rounding
	entries  []graph.Entry // in the order of their rows
	spared   func() []float64
}

// rows yields the entries of each of some results.
func (l *sumLayer) rows(from, to int) iter.Seq2[int, []graph.Entry] {
	return func(yield func(int, []graph.Entry) bool) {
		rest := l.entries[sort.Search(len(l.entries), func(k int) bool { return int(l.entries[k].Row) >= from }):]
		for i := from; i < to; i++ {
			n := 0
			for n < len(rest) && int(rest[n].Row) == i {
				n++
			}
			if !yield(i, rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}

func byRow(entries []graph.Entry) []graph.Entry {
	order := func(a, b graph.Entry) int { return int(a.Row - b.Row) }
	if slices.IsSortedFunc(entries, order) {
		return entries
	}
	return slices.SortedStableFunc(slices.Values(entries), order)
}

func (p *Pass) affine(layer int, a *graph.Affine) {
	l := &sumLayer{Affine: a, index: layer, start: p.Graph.Start(layer), rounding: p.rounding(layer), entries: p.entries[layer]()}
	l.spared = sync.OnceValue(func() []float64 {
		p.spared[layer] = make([]float64, a.Len())
		return p.spared[layer]
	})
	p.inheritSums(layer, a)
	if p.worstCase != nil {
		p.worstCaseSums(layer, a)
	}
	if len(a.Blocks) > 0 {
		p.multiply(layer, a)
	}
	if p.sampler != nil {
		p.measureGain(l)
	}
	joint, ranged := p.shareNoise(layer, a), len(a.Blocks) > 0 && p.products.ranged
	p.task.InParts(a.Len(), part, func(from, to int) {
		var s row
		for i, entries := range l.rows(from, to) {
			v := l.start + graph.Value(i)
			p.fillRow(&s, l, i, entries)
			if p.grains[v] = s.grain; !ranged {
				if p.ranges[v] = s.enclosure(a, i); p.narrows[layer] && !p.absorbs[layer] {
					p.narrow(v)
				}
			}
			if joint != nil && p.lineage.sums[layer][i].joint() {
				p.deviations[v] = joint[i]
			} else {
				p.deviations[v] = p.incoming(layer, p.inflow(l, i, entries))
			}
			if a.WeightErr > 0 || a.BiasErrOf(i) > 0 {
				p.grains[v] = Finest
			}
			if l.rounding.Format != graph.Exact && l.rounding.Result == nil {
				p.addRounding(l, i, &s)
			}
		}
	})
}

// fillRow adds up the ranges of the terms of the result i.
func (p *Pass) fillRow(s *row, l *sumLayer, i int, entries []graph.Entry) {
	bias := l.Bias[i]
	s.lo, s.grain, s.magnitude, s.cancelled, s.terms = end{}, GrainOf(bias), math.Abs(bias), 0, int32(len(entries))
	s.lo.add(1, bias)
	s.hi = s.lo
	if len(l.Blocks) > 0 {
		p.addBlocks(s, l.Affine, i)
	}
	for _, e := range entries {
		x := p.ranges[e.Col]
		if e.W < 0 {
			x.Lo, x.Hi = x.Hi, x.Lo
		}
		s.lo.add(e.W, x.Lo)
		s.hi.add(e.W, x.Hi)
		s.magnitude += times(math.Abs(e.W), p.size(e.Col))
		s.grain = min(s.grain, GrainOf(e.W).Times(p.grains[e.Col]))
	}
}

func (p *Pass) inflow(l *sumLayer, i int, entries []graph.Entry) (n inflow) {
	if len(l.Blocks) > 0 {
		n.variance = p.products.variance(i)
	}
	for len(entries) > 0 {
		source, from, to := p.sourceOf(l.index, entries[0].Col)
		var same entryNoise
		for ; len(entries) > 0 && from <= entries[0].Col && entries[0].Col < to; entries = entries[1:] {
			e := entries[0]
			if deviation := times(math.Abs(e.W), p.deviations[e.Col]); deviation > 0 {
				same.variance += deviation * deviation
				same.common += math.Copysign(deviation, e.W)
			}
			if l.rounding.Format != graph.Exact {
				n.add(p.unspared(source, e))
			}
		}
		n.add(same.deviation())
	}
	return n
}

// sourceOf returns the layer of an operand of another, and the values of that layer. The inputs count as layer -1.
func (a *Analysis) sourceOf(layer int, v graph.Value) (source int, from, to graph.Value) {
	const few = 4 // are quicker to look through than all the layers
	g := a.Graph
	if int(v) < g.Inputs {
		return -1, 0, graph.Value(g.Inputs)
	}
	for _, source := range a.sources[layer][:min(few, len(a.sources[layer]))] {
		if from, to := g.Start(source), g.Start(source+1); from <= v && v < to {
			return source, from, to
		}
	}
	source = g.LayerOf(v)
	return source, g.Start(source), g.Start(source + 1)
}

// unspared is the further noise of an entry that scales an exact sum of integers. A runtime may fold the factor into
// that sum's weights, and the sum then rounds after all.
func (p *Pass) unspared(source int, e graph.Entry) float64 {
	if source < 0 || p.spared[source] == nil || isPowerOfTwo(e.W) {
		return 0
	}
	return math.Abs(e.W) * p.spared[source][e.Col-p.Graph.Start(source)]
}

func isPowerOfTwo(x float64) bool { return math.Float64bits(x)<<12 == 0 }

// enclosure is the range of the row i of a layer, with the errors of its weights and bias.
func (s *row) enclosure(a *graph.Affine, i int) Interval {
	r := Interval{s.lo.bound(-1, 0, graph.Exact), s.hi.bound(1, 0, graph.Exact)}
	return withErrors(r, &s.lo, &s.hi, a, i)
}

func withErrors(r Interval, lo, hi *end, a *graph.Affine, i int) Interval {
	if !(a.WeightErr < 1) { // a weight may then change its sign
		return everything
	}
	const raise = 1 + 0x1p-30 // for the rounding of the magnitudes
	if a.WeightErr > 0 {
		share := a.WeightErr*raise + 0x1p-51
		r = Interval{r.Lo - share*lo.magnitude, r.Hi + share*hi.magnitude}
	}
	return r.widened(a.BiasErrOf(i)).valid()
}

// addRounding adds the rounding of the sum i itself.
func (p *Pass) addRounding(l *sumLayer, i int, s *row) {
	v, r := l.start+graph.Value(i), &l.rounding
	unit, lost, hidden := r.Format.Unit(), flushed(r.Format), r.Parts != nil || r.Means != nil
	sum := Sum{Roundings: p.roundingsOf(l.index, int(s.terms)+1), Magnitude: s.magnitude, Total: p.size(v), Peers: l.Len()}
	if hidden {
		sum, p.grains[v] = sum.asRun(*r, i, p.size), Finest
	} else if balance := s.magnitude - s.cancelled; balance < sum.Total {
		sum.Total = max(balance, 0)
	}
	if !(sum.Magnitude < r.Format.Largest()) {
		p.flag(v, Overflow, "a number overflows")
	}
	own := sum.Deviation(unit) + lost
	if len(l.Blocks) == 0 && s.terms == 1 && !hidden {
		own = min(own, sum.scaling(math.Abs(l.Bias[i]), r.Extra, unit)+lost)
	}
	switch {
	case sum.Magnitude == 0:
	case r.Extra <= 1 && p.grains[v].Fits(sum.Magnitude, r.Format):
		l.spared()[i] = own
	default:
		p.grains[v] = Finest
		p.sampler.round(v, own)
		p.deviations[v] = hypot(p.deviations[v], own)
	}
}
