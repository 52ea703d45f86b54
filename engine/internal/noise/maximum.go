package noise

import (
	"math"

	"deepmip/engine/internal/model/graph"
)

// The graph writes a maximum as three layers, y + relu(x - y). Following the noise through those would triple it,
// although a maximum moves no further than its operands do. So where nothing else reads the first two layers, as in a
// pool, a pass skips them.

// findMaxima notes the layers that end a maximum, and those that can be skipped for it.
func (a *Analysis) findMaxima(readers []int) {
	g := a.Graph
	asked := make([]bool, len(g.Layers))
	for _, values := range [][]graph.Value{a.Roots(), a.Watched} {
		for _, v := range values {
			asked[max(g.LayerOf(v), 0)] = true
		}
	}
	idle := func(layer int) bool {
		return readers[layer] == 1 && !asked[layer] && !a.absorbs[layer] && g.Rounding(layer).Limits == nil
	}
	for i := 2; i < len(g.Layers); i++ {
		if r := a.rounding(i); !a.live[i] || !a.exact(i-1) || !a.exact(i-2) || r.Format != graph.Exact && r.Result == nil {
			continue
		}
		if m, ok := g.Maximum(i); ok {
			a.maxima[i] = &m
			a.skipped[i-2] = !m.Smooth && idle(i-1) && idle(i-2)
			a.skipped[i-1] = a.skipped[i-2]
		}
	}
}

// extreme encloses a maximum, given the ranges of its operands.
func extreme(m *graph.Maximum, a, b Interval) Interval {
	if m.Sign < 0 {
		return Interval{min(a.Lo, b.Lo), min(a.Hi, b.Hi)}
	}
	r := Interval{max(a.Lo, b.Lo), max(a.Hi, b.Hi)}
	if m.Smooth {
		r.Hi = r.widened(math.Ln2).Hi
	}
	return r
}

// maximum finds the results of a maximum whose other layers are skipped.
func (p *Pass) maximum(layer int) {
	m, start := p.maxima[layer], p.Graph.Start(layer)
	p.task.InParts(len(m.X), part, func(from, to int) {
		for i := from; i < to; i++ {
			v, x, y := start+graph.Value(i), m.X[i], m.Y[i]
			p.inherit(v, x)
			p.inherit(v, y)
			p.ranges[v], p.grains[v] = extreme(m, p.ranges[x], p.ranges[y]), min(p.grains[x], p.grains[y])
			if p.deviations[v] = max(p.deviations[x], p.deviations[y]); p.worstCase != nil {
				p.worstCase[v] = extreme(m, p.Range(x), p.Range(y))
			}
			if p.narrows[layer] && !p.absorbs[layer] {
				p.narrow(v)
			}
			if p.sampler != nil {
				if m.Sign*p.ranges[x].Lo <= m.Sign*p.ranges[y].Lo {
					x = y
				}
				p.sampler.copy(v, x)
			}
		}
	})
}

// narrowMaximum narrows what the layers that spell a maximum have given.
func (p *Pass) narrowMaximum(layer int) {
	m, start := p.maxima[layer], p.Graph.Start(layer)
	for i, x := range m.X {
		v, y := start+graph.Value(i), m.Y[i]
		if p.absorbs[layer-2] && (p.deviations[x] > 0 || p.deviations[y] > 0) {
			continue // the difference has an allowance, so that the trajectory is no maximum
		}
		p.ranges[v] = p.ranges[v].meet(extreme(m, p.ranges[x], p.ranges[y]))
		p.deviations[v] = max(p.deviations[x], p.deviations[y])
		if p.worstCase != nil {
			p.worstCase[v] = p.worstCase[v].meet(extreme(m, p.Range(x), p.Range(y)))
		}
	}
}
