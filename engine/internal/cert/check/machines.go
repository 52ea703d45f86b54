package check

import (
	"context"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/relax"
)

// coversMachines reports whether what a part proves holds for every execution. A machine graph encloses
// an execution only up to its first overflow, so there must be none.
func coversMachines(ctx context.Context, r *reader, c *claim.Claim, p *match.Matched) bool {
	switch {
	case c.Typed && p.Mode != claim.Typed:
		return false
	case p.Mode == claim.Real:
		return !c.Rounds()
	}
	lower, upper := c.Hull(p.Covered)
	g := p.Model.Rewritten()
	g.Outputs = g.Outputs[:p.Sums]
	if p.Mode == claim.Typed { // the last layer is the query's own arithmetic
		g.SetRounding(len(g.Layers)-1, graph.Rounding{Format: c.Coarsest()})
	}
	if !machine.Overflows(g, lower, upper) {
		return true
	}
	n := newNetwork(r, p.Model, nil)
	n.ctx, n.claim, n.conditions = ctx, c, p.Conditions.OfModel()
	return !machine.OverflowsGiven(g, lower, upper, n.deepPoly(r, p.Covered, lower, upper)) && !n.onlyReal.Load()
}

// deepPoly bounds the argument of every function over a box, by a sweep with a plain pass for each end.
// The proof's own ranges would not do, as they hold only where a case is met.
func (n *network) deepPoly(r *reader, ids []int, lower, upper []float64) graph.Arguments {
	w := n.newWorker(n.noFacts())
	f := w.newFrame(r, 0)
	w.open, w.frames = ids, []*frame{f}
	for v := range n.Inputs {
		w.narrow(graph.Value(v), lower[v], upper[v])
	}
	lemmas, blocks := make([][]aim, len(n.Layers)+1), make([][]*reader, len(n.Layers)+1)
	arguments, empty := map[graph.Value]graph.Value{}, r.take(0)
	for k, layer := range n.Layers {
		l, ok := layer.(*graph.Apply)
		for i := 0; ok && i < len(l.In); i++ {
			v, z := n.Start(k)+graph.Value(i), l.In[i]
			arguments[v] = z
			if l.F.Kind != relax.ReLU { // an empty cell has its lines drawn for the proved range
				f.cells = append(f.cells, cell{a: span{inf, -inf}})
				f.place[v] = int32(len(f.cells))
			}
			at := n.layerOf[z]
			lemmas[at], blocks[at] = append(lemmas[at], aim{value: z, sign: 1}, aim{value: z, sign: -1}), append(blocks[at], empty, empty)
		}
	}
	w.narrowLayers(r, nil, lemmas, blocks)
	known := graph.Arguments{}
	for v, z := range arguments {
		known[v] = [2]float64{w.facts[z].lo, w.facts[z].hi}
	}
	return known
}
