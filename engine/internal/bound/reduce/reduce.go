// Package reduce makes the nodes of a search cheap on a large network, by making a reduced network for one goal.
//
// Only the ReLUs that are most worth splitting are kept. Every other unstable one is replaced by the line that the
// goal's optimised bound chose for it, plus a new input for what it has above that line. The stable ones are folded
// away. What is left is a zonotope that feeds a few dense layers. Its outputs enclose the true ones, and its root
// bound is as good as the whole network's. The ordinary search on neurons then runs on it, and can only refute.
package reduce

import (
	"cmp"
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Network is a reduced network, ready for a search. If its case is refuted, so is the goal.
type Network[T cpu.Float] struct {
	Space  *crown.Workspace[T]
	Bounds *crown.Bounds[T]
	Case   *spec.Case
}

// Loss is the share of the goal's bound that a reduction may add to it, by dropping the smallest terms.
const Loss = 0.02

const formWork = 30 // for each term of a form, to lump, assemble and plan it

// Reduce keeps that many ReLUs. It returns nil if a number is not finite, or the context ends.
// The space is that of the whole network.
func (l *Relaxation[T]) Reduce(ctx context.Context, space *crown.Workspace[T], kept int) *Network[T] {
	kept = min(kept, len(l.relus))
	l.rank()
	f := newFolder(space.Plan, l.bounds, l.relus, kept)
	forms := l.forms(space.Plan, kept)
	layers := byLayer(forms)

	var groups [][]*form[T]
	for _, layer := range slices.Backward(layers) { // the longest passes first
		groups = slices.AppendSeq(groups, slices.Chunk(layer, lanes))
	}
	space.Each(ctx, len(groups), func(b *crown.Batch[T], i int) { f.write(b, groups[i]) })
	if ctx.Err() != nil {
		return nil
	}
	work.Of(ctx).Add(work.Amount(formWork * len(forms) * len(f.terms)))
	inputs := f.lump(forms, Loss*l.upper)
	if slices.ContainsFunc(forms, (*form[T]).broken) {
		return nil
	}
	return l.prepare(ctx, f.assemble(layers, inputs))
}

// forms lists the blank forms of the kept ReLUs in the order of their rows, and then the goal's.
func (l *Relaxation[T]) forms(p *plan.Plan[T], kept int) (forms []*form[T]) {
	for _, c := range l.relus[:kept] {
		forms = append(forms, &form[T]{row: c.Row, layer: p.LayerOf(c.Row), weight: float64(c.Weight)})
	}
	slices.SortFunc(forms, func(x, y *form[T]) int { return cmp.Compare(x.row, y.row) })
	for _, a := range l.goal {
		forms = append(forms, &form[T]{row: a.Row, layer: p.Top(), weight: 1})
	}
	return forms
}

func byLayer[T cpu.Float](forms []*form[T]) (layers [][]*form[T]) {
	for i, z := range forms {
		if i == 0 || z.layer != forms[i-1].layer {
			layers = append(layers, nil)
		}
		layers[len(layers)-1] = append(layers[len(layers)-1], z)
	}
	return layers
}

// prepare plans a network, and gives its ReLUs the ranges that they have in the whole one.
func (l *Relaxation[T]) prepare(ctx context.Context, n *network) *Network[T] {
	p, rows, err := plan.Compile[T](ctx, n.Graph)
	if err != nil {
		return nil
	}
	lo := make([]float64, len(p.Inputs))
	hi := make([]float64, len(p.Inputs))
	for row, i := range p.Inputs {
		lo[row], hi[row] = n.box.Lower[i], n.box.Upper[i]
	}
	c := &Network[T]{
		Space:  crown.NewWorkspace(p),
		Bounds: crown.NewBounds(p, lo, hi, nil),
		Case:   &spec.Case{Box: n.box},
	}
	for _, r := range n.relus {
		if row := rows[r.result]; row >= 0 {
			c.Bounds.Lo[row] = l.bounds.Lo[r.row]
			c.Bounds.Hi[row] = l.bounds.Hi[r.row]
		}
	}
	for i, a := range l.goal {
		a.Row = rows[n.Outputs[i]]
		c.Case.Goal = append(c.Case.Goal, a)
	}
	b := c.Space.Take(ctx)
	defer c.Space.Put(b)
	b.Sweep(ctx, c.Bounds, func(int) {})
	if ctx.Err() != nil {
		return nil
	}
	return c
}
