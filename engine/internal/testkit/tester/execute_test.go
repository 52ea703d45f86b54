package tester

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// runtime32 is one way of running a graph in float32. It shares no code with the engine.
type runtime32 struct {
	order order
	fma   bool // products are not rounded on their own
	fuse  bool // a layer that only scales and shifts another is folded into that one's weights
}

// order is how a runtime adds up the terms of a sum.
type order int

const (
	forwards order = iota
	backwards
	pairwise
	bySign  // the partial sums grow as large as they can
	largest // first, so that the small terms are lost
	shuffled
	orders
)

// runtimes lists every order, with and without fusing.
func runtimes() (list []runtime32) {
	for o := range orders {
		list = append(list, runtime32{order: o}, runtime32{o, true, o%2 == 0})
	}
	return list
}

// product32 is a term of a sum.
type product32 struct{ w, x float32 }

func (p product32) exact() float64 { return float64(p.w) * float64(p.x) }

func (r runtime32) run(g *graph.Graph, x []float64) []float64 {
	var values []float32
	for _, v := range x {
		values = append(values, float32(v))
	}
	sums := map[graph.Value][]product32{}
	for _, layer := range g.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			for _, terms := range r.terms(l, values, sums) {
				sums[graph.Value(len(values))] = terms
				values = append(values, r.add(terms))
			}
		case *graph.Apply:
			for _, v := range l.In {
				values = append(values, float32(curve(l.F, float64(values[v]))))
			}
		case *graph.Product:
			for i := range l.A {
				values = append(values, values[l.A[i]]*values[l.B[i]])
			}
		}
	}
	var outputs []float64
	for _, v := range g.Outputs {
		outputs = append(outputs, float64(values[v]))
	}
	return outputs
}

// terms lists those of each result. sums holds the terms of the results so far.
func (r runtime32) terms(l *graph.Affine, values []float32, sums map[graph.Value][]product32) [][]product32 {
	rows := make([][]product32, l.Len())
	for _, b := range l.Blocks {
		for i, w := range b.W.Data() {
			row := b.Rows[i/len(b.Cols)]
			rows[row] = append(rows[row], product32{float32(w), values[b.Cols[i%len(b.Cols)]]})
		}
	}
	scales := len(l.Blocks) == 0 && len(l.Entries) == l.Len()
	for _, e := range l.Entries {
		fused := slices.Clone(sums[e.Col])
		normal := len(fused) > 0
		for i, p := range fused {
			fused[i].w *= float32(e.W)
			size := math.Abs(float64(fused[i].w))
			normal = normal && (p.w == 0 || size > 1e-37 && size < 1e38)
		}
		if !r.fuse || !scales || !normal {
			fused = []product32{{float32(e.W), values[e.Col]}}
		}
		rows[e.Row] = append(rows[e.Row], fused...)
	}
	for i, bias := range l.Bias {
		rows[i] = append(rows[i], product32{float32(bias), 1})
	}
	return rows
}

func (r runtime32) add(terms []product32) float32 {
	terms = slices.Clone(terms)
	switch r.order {
	case backwards:
		slices.Reverse(terms)
	case pairwise:
		if half := len(terms) / 2; half > 0 {
			return r.add(terms[:half]) + r.add(terms[half:])
		}
	case bySign:
		slices.SortFunc(terms, func(p, q product32) int { return cmp.Compare(p.exact(), q.exact()) })
	case largest:
		slices.SortFunc(terms, func(p, q product32) int { return cmp.Compare(math.Abs(q.exact()), math.Abs(p.exact())) })
	case shuffled:
		rand.New(rand.NewPCG(uint64(len(terms)), 0)).Shuffle(len(terms), func(i, j int) { terms[i], terms[j] = terms[j], terms[i] })
	}
	var sum float32
	for _, p := range terms {
		if r.fma {
			sum = float32(float64(sum) + p.exact())
		} else {
			sum += float32(p.exact())
		}
	}
	return sum
}
