package simplify

import (
	"slices"

	"deepmip/engine/internal/model/graph"
)

// rebuilder copies a graph layer by layer, so that others can go in between.
type rebuilder struct {
	*graph.Graph
	moved []graph.Value // what each value of the original has become
}

func newRebuilder(g *graph.Graph) *rebuilder {
	return &rebuilder{&graph.Graph{Inputs: g.Inputs}, graph.Span(0, g.Inputs)}
}

func (r *rebuilder) move(values []graph.Value) []graph.Value {
	moved := make([]graph.Value, len(values))
	for i, v := range values {
		moved[i] = r.moved[v]
	}
	return moved
}

// place adds what stands for the original's next layer.
func (r *rebuilder) place(l graph.Layer) { r.moved = append(r.moved, r.Add(l)...) }

// keep adds the original's next layer, and reports whether it knows how.
func (r *rebuilder) keep(layer graph.Layer) bool {
	switch l := layer.(type) {
	case *graph.Affine:
		a := *l
		a.Blocks, a.Entries = slices.Clone(l.Blocks), slices.Clone(l.Entries)
		for i, b := range a.Blocks {
			a.Blocks[i].Cols = r.move(b.Cols)
		}
		for i, e := range a.Entries {
			a.Entries[i].Col = r.moved[e.Col]
		}
		r.place(&a)
	case *graph.Apply:
		r.place(&graph.Apply{F: l.F, In: r.move(l.In)})
	case *graph.Product:
		r.place(&graph.Product{A: r.move(l.A), B: r.move(l.B), Selects: l.Selects})
	default:
		return false
	}
	return true
}

// finish gives the copy the outputs of the original.
func (r *rebuilder) finish(g *graph.Graph) *graph.Graph {
	r.Outputs = r.move(g.Outputs)
	return r.Graph
}
