package prepare

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A softmax or an increasing function at the end of a network keeps the order of its arguments. So a
// comparison of its results moves to before it, where no line loses anything.

// rank places a value in one of the graph's rankings.
type rank struct {
	ranking int
	in      graph.Value
}

func ranks(g *graph.Graph) map[graph.Value]rank {
	ranked := map[graph.Value]rank{}
	for i, r := range g.Rankings {
		for k, out := range r.Out {
			ranked[out] = rank{i, r.In[k]}
		}
	}
	return ranked
}

// peel moves a comparison of two values, or of one with a constant, back by one function. It
// reports whether it did.
func (w *writer) peel(terms []graph.Entry, offset *float64) bool {
	switch {
	case len(terms) == 2 && terms[0].W == -terms[1].W && *offset == 0 && w.run != nil:
		w.peelOrder(terms)
	case len(terms) == 2 && terms[0].W == -terms[1].W && *offset == 0:
		return w.peelPair(&terms[0].Col, &terms[1].Col)
	case len(terms) == 1 && math.Abs(terms[0].W) == 1:
		f, x := w.rising(terms[0].Col)
		if f == nil {
			return false
		}
		moved, ok := threshold(f, terms[0].W, *offset+w.resultError(terms[0].Col, *offset))
		if ok {
			terms[0].Col = x
			*offset = moved
		}
		return ok
	}
	return false
}

func (w *writer) peelPair(first, second *graph.Value) bool {
	a, aRanked := w.ranked[*first]
	b, bRanked := w.ranked[*second]
	together := aRanked && bRanked && a.ranking == b.ranking
	if together && max(a.in, b.in) < min(*first, *second) {
		*first, *second = a.in, b.in
		return true
	}
	f, x := w.rising(*first)
	h, y := w.rising(*second)
	if f != nil && h != nil && f.F == h.F && f.F.Increasing() {
		*first, *second = x, y
		return true
	}
	return false
}

// rising returns the layer and the argument of a value that a strictly increasing function computes,
// or the last function of a wide softmax, which never falls. A square root counts too.
func (w *writer) rising(v graph.Value) (*graph.Apply, graph.Value) {
	if k := w.LayerOf(v); k >= 0 {
		if l, ok := w.Layers[k].(*graph.Apply); ok && (l.F.Increasing() || l.F.Kind == relax.Decay || l.F.Kind == relax.Sqrt) {
			return l, l.In[v-w.Start(k)]
		}
	}
	return nil, 0
}

// threshold finds by bisection a moved offset such that sign·f(x) + offset >= 0 only where
// sign·x + moved > 0.
func threshold(f *graph.Apply, sign, offset float64) (moved float64, ok bool) {
	fails := func(t float64) bool {
		lo, hi := f.F.Range(sign*t, sign*t)
		return max(sign*lo, sign*hi)+offset < 0
	}
	bad, good := -64.0, 64.0
	if f.F.Kind == relax.Sqrt { // whose argument starts at 0
		bad, good = min(0, sign*2*offset*offset), max(0, sign*2*offset*offset)
	}
	if !fails(bad) || fails(good) {
		return 0, false
	}
	for range 56 {
		if t := (bad + good) / 2; fails(t) {
			bad = t
		} else {
			good = t
		}
	}
	return -bad, true
}
