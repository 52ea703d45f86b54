package attack

import (
	"cmp"
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/spec"
)

// Unplanned prepares an attack that moves a single point through a graph as it was loaded, and so can start at once
// on a network of any size. Its goals are on the graph's outputs. It runs one batch at a time.
func Unplanned[T cpu.Float](net *eval.Network, judge Judge) *Attack[T] {
	a := &Attack[T]{shared: &shared[T]{nearest: map[*spec.Case]float64{}}, judge: judge}
	for i := range net.Graph.Inputs {
		if a.inputs = append(a.inputs, i); i%lanes == 0 {
			a.rows = append(a.rows, int32(i/lanes))
		}
	}
	a.newBatch = func(seed uint64) *batch[T] {
		b, m := newBatch[T](1, len(a.rows), seed), cpu.NewMatrices[T](2, len(a.rows))
		b.x, b.gradient, b.network = m[0], m[1], &unplanned[T]{batch: b, values: eval.NewPoint[T](net), at: make([]float64, len(a.inputs))}
		return b
	}
	return a
}

// unplanned runs a batch of one point. A classifier may have a thousand cases, far too many to take in turn. So
// after each pass the point turns to the nearest of some rivals, which are cases with the same box.
type unplanned[T cpu.Float] struct {
	*batch[T]
	values *eval.Point[T]
	at     []float64
	rivals []*spec.Case
}

func (n *unplanned[T]) prepare(cases []*spec.Case, s Schedule) {
	// A random start may have only some of the rivals, so that not every run ends at the same case.
	dealt, share := n.cases[0], 1.0
	if !s.Centred {
		share = [...]float64{1, 1, 0.25, 0.02}[n.random.IntN(4)]
	}
	n.rivals = slices.DeleteFunc(slices.Clone(cases), func(c *spec.Case) bool {
		return c != dealt && (!c.Shares(dealt.Box) || n.random.Float64() >= share)
	})
}

func (n *unplanned[T]) evaluate(ctx context.Context) {
	for i := range n.at {
		n.at[i] = float64(n.x[i])
	}
	n.values.Move(ctx, n.at)
	n.cases[0] = slices.MaxFunc(n.rivals, func(c, d *spec.Case) int { return cmp.Compare(n.marginOf(0, c), n.marginOf(0, d)) })
}

func (n *unplanned[T]) value(_ int, a spec.Atom) float64 { return n.values.Value(a) }

func (n *unplanned[T]) differentiate(ctx context.Context, atoms [][]spec.Atom) {
	copy(n.gradient, n.values.Gradient(ctx, atoms[0])[:len(n.at)])
}
