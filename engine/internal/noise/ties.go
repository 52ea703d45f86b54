package noise

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Where a query compares two results of a softmax or of a rising function, the engine compares their
// arguments instead. A runtime's results may tie, or swap, although the arguments are a little apart.

// addTies gives the output of each order the distance at which rounding may still tie its results.
func (p *Pass) addTies() {
	g := p.Graph
	distances := make([]float64, len(g.Outputs))
	for _, o := range p.Orders {
		distance := p.tie(o)
		if !(distance <= 1) {
			p.flag(g.Outputs[o.Output], Tie, "two outputs are so near a limit of their function that rounding ties them")
		}
		distances[o.Output] = max(distances[o.Output], o.Weight*distance)
	}
	for i, distance := range distances {
		p.deviations[g.Outputs[i]] += distance / Sigmas
		if p.worstCase != nil {
			p.worstCase[g.Outputs[i]] = p.worstCase[g.Outputs[i]].widened(distance)
		}
	}
}

// tie returns how far the second argument of an Order may be ahead of the first while rounding still keeps its result
// from being the larger.
func (p *Pass) tie(o Order) float64 {
	g := p.Graph
	layer := g.LayerOf(o.Results[1])
	for _, r := range p.rankings[layer] {
		if at := slices.Index(r.Out, o.Results[1]); at >= 0 && slices.Contains(r.Out, o.Results[0]) {
			return p.softmaxTie(r, at, o.Unrivalled, p.rounding(layer).Format)
		}
	}
	var f relax.Func
	var arguments [2]Interval
	off := 0.0
	for k, v := range o.Results {
		layer := g.LayerOf(v)
		l, r := g.Layers[layer].(*graph.Apply), p.rounding(layer)
		f, arguments[k] = l.F, p.Range(l.In[v-g.Start(layer)])
		e := resultError(l, r)
		off += times(e.Relative, p.Range(v).size()) + e.Absolute
	}
	// If the arguments are over 1 apart, then so are two points between them that lie in this range.
	from, to := arguments[1].Lo, arguments[0].Hi
	slope, _ := f.Slopes(min(from, to)-1, max(from, to)+1)
	return times(off, 1/slope)
}

// softmaxTie is tie for a softmax or its logarithm. Their errors are relative until a result underflows.
// If the result at some position is unrivalled, that takes a logit so far ahead of it that another
// comparison of the query is met.
func (p *Pass) softmaxTie(r graph.Ranking, at int, unrivalled bool, format graph.Format) float64 {
	highest, n := -inf, float64(len(r.In))
	for i, v := range r.In {
		if i != at {
			highest = max(highest, p.Range(v).Hi)
		}
	}
	lead := highest - p.Range(r.In[at]).Lo
	if unrivalled {
		lead = min(lead, 1)
	}
	if !(math.Exp(-lead)/n > 1024*flushed(format)) {
		return inf
	}
	if stated := p.Graph.Rounding(p.Graph.LayerOf(r.Out[0])).Result; stated != nil {
		return 3 * stated.Relative * format.Unit()
	}
	// The logarithm of a softmax takes the same number off each logit, in one step or in two.
	return 8 * format.Unit() * (max(p.Range(r.In[at]).size(), math.Abs(highest)) + math.Log(n) + max(0, lead))
}
