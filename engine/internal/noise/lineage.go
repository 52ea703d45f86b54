package noise

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A sum such as x + 2·relu(-x) reads one value twice, so the noise of its terms is not independent. Adding up their
// deviations would triple the noise of x, although the sum's slope is never above 1. Taking them as independent would
// be far too low for a sum of many ReLUs. So each value is traced back, through scalings and ReLUs, to the value that
// it is a function of, which is its origin. A sum whose terms all have one origin passes on that origin's noise times
// the slope of the whole sum.

// lineage says what each value is a function of.
type lineage struct {
	origins []graph.Value
	// sums has, for each layer whose blocks read one origin each, the descent of its rows.
	sums map[int][]descent
}

// descent says whether a sum is a function of one value.
type descent struct {
	origin graph.Value // is negative if there is none
	terms  int32
}

func (d descent) joint() bool { return d.terms > 1 && d.origin >= 0 }

// trace returns nil if no sum reads one origin twice. A layer that absorbs noise is an origin, and so is one that
// several layers read or a value that is copied, since their terms then share its own rounding too.
func (a *Analysis) trace(readers []int) *lineage {
	g, joint := a.Graph, false
	l := &lineage{origins: graph.Span(0, g.Len()), sums: map[int][]descent{}}
	allCopies := a.copies()
	for i, layer := range g.Layers {
		if a.skipped[i] || i > 0 && a.skipped[i-1] {
			continue
		}
		own, copies := l.origins[g.Start(i):g.Start(i+1)], allCopies[g.Start(i):]
		switch layer := layer.(type) {
		case *graph.Affine:
			if !a.live[i] || slices.ContainsFunc(layer.Blocks, l.mixes) {
				continue
			}
			l.sums[i] = l.descents(layer)
			for k, d := range l.sums[i] {
				if joint = joint || d.joint(); d.terms == 1 && readers[i] <= 1 && copies[k] <= 1 && !a.absorbs[i] && a.rankings[i] == nil {
					own[k] = d.origin
				}
			}
		case *graph.Apply:
			for k := 0; k < len(own) && layer.F.Kind == relax.ReLU; k++ {
				if x := layer.In[k]; copies[k] <= 1 || l.origins[x] == x {
					own[k] = l.origins[x]
				}
			}
		}
	}
	if !joint {
		return nil
	}
	return l
}

// copies counts the scalings and the functions that read each value.
func (a *Analysis) copies() []int32 {
	counts := make([]int32, a.Graph.Len())
	for _, layer := range a.Graph.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			if l.Size() <= l.Len() {
				l.Each(func(e graph.Entry) { counts[e.Col]++ })
			}
		case *graph.Apply:
			graph.CountOperands(l, counts, 1)
		}
	}
	return counts
}

// mixes reports whether a block reads more than one origin.
func (l *lineage) mixes(b graph.Block) bool {
	return slices.ContainsFunc(b.Cols, func(v graph.Value) bool { return l.origins[v] != l.origins[b.Cols[0]] })
}

func (l *lineage) descents(a *graph.Affine) []descent {
	rows := make([]descent, a.Len())
	a.Each(func(e graph.Entry) {
		if d := &rows[e.Row]; d.terms == 0 {
			d.origin = l.origins[e.Col]
		} else if d.origin != l.origins[e.Col] {
			d.origin = -1
		}
		rows[e.Row].terms++
	})
	return rows
}

// slope encloses the slopes of a value as a function of its origin.
func (p *Pass) slope(v graph.Value) Interval {
	if p.lineage.origins[v] == v {
		return Interval{1, 1}
	}
	return p.slopes[v]
}

// rectifySlope finds the slope of the ReLU v of x, which has a range in a run.
func (p *Pass) rectifySlope(v, x graph.Value, run Interval) {
	switch {
	case p.lineage == nil || run.Hi <= 0:
	case run.Lo >= 0:
		p.slopes[v] = p.slope(x)
	default:
		p.slopes[v] = Interval{min(p.slope(x).Lo, 0), max(p.slope(x).Hi, 0)}
	}
}

// shareNoise finds the slopes of a layer, and returns the deviations that enter its joint sums. It may return nil if it has none.
func (p *Pass) shareNoise(layer int, a *graph.Affine) []float64 {
	if p.lineage == nil || p.lineage.sums[layer] == nil {
		return nil
	}
	rows, start := p.lineage.sums[layer], p.Graph.Start(layer)
	slopes := p.slopes[start:][:a.Len()]
	variances, deviations := make([]float64, a.Len()), make([]float64, a.Len())
	// add returns the noise that a term brings besides that of its origin.
	add := func(e graph.Entry) float64 {
		s := p.slope(e.Col)
		slopes[e.Row] = Interval{slopes[e.Row].Lo + min(e.W*s.Lo, e.W*s.Hi), slopes[e.Row].Hi + max(e.W*s.Lo, e.W*s.Hi)}
		inherited := times(s.size(), p.deviations[p.lineage.origins[e.Col]])
		return times(math.Abs(e.W), math.Sqrt(max(square(p.deviations[e.Col])-square(inherited), 0)))
	}
	for _, b := range a.Blocks {
		repeats := len(slices.Compact(slices.Sorted(slices.Values(b.Cols)))) < len(b.Cols)
		(&graph.Affine{Blocks: []graph.Block{b}}).Each(func(e graph.Entry) {
			if repeats { // a value that is read twice brings the same noise twice
				deviations[e.Row] += add(e)
			} else {
				variances[e.Row] += square(add(e))
			}
		})
	}
	for _, e := range a.Entries {
		if rows[e.Row].origin >= 0 {
			source, _, _ := p.sourceOf(layer, e.Col)
			deviations[e.Row] += add(e) + p.unspared(source, e)
		}
	}
	for i, d := range rows {
		if d.joint() {
			shared := times(slopes[i].size(), p.deviations[d.origin])
			deviations[i] += shared + math.Sqrt(variances[i])
		}
	}
	return deviations
}
