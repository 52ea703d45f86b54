package solver

import (
	"context"
	"slices"

	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/cert/clausal"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/search/sat"
)

// A certificate does not trust the translation into a formula. Each variable becomes the sign of a ReLU
// that reads its input alone, and each clause that the SAT solver has used is proved on the network, by
// an ordinary backward pass with those signs.

var axiomSteps = crown.Schedule{Steps: 40, Rate: 0.2, Decay: 0.92}

// axiomProver proves clauses of one case.
type axiomProver struct {
	batch  *crown.Batch[float32]
	bounds *crown.Bounds[float32]
	goal   spec.Goal
	bits   map[int]sat.Bit
	kinks  map[int]record.Kink
	rowOf  []int32
}

// RecordRefutation enters a SAT solver's refutation of a case in the certificate, and reports whether it could.
func RecordRefutation(ctx context.Context, r run.Run, p Problem, c *spec.Case, refutation *record.Refutation, bits map[int]sat.Bit) bool {
	p.Sets = spec.Sets{}
	ctx, s := newSolver[float32](ctx, r, p)
	if s == nil || s.space.Layout == nil {
		return false
	}
	t := s.tightener(c.Box)
	t.Sweep(ctx, t.DeepPoly(), nil)
	prover := axiomProver{
		batch: s.space.Take(ctx), bounds: t.Bounds, goal: spec.Shifted(spec.Of([]*spec.Case{c}), s.firstOutput())[0].Cases[0].Goal,
		bits: bits, kinks: kinksOf(s.Graph, s.rowOf, bits), rowOf: s.rowOf,
	}
	defer s.space.Put(prover.batch)
	var passes []record.Pass
	for clauses := range slices.Chunk(refutation.Axioms(), crown.Lanes) {
		if ctx.Err() != nil || !prover.prove(ctx, clauses) {
			return false
		}
		for lane := range clauses {
			passes = append(passes, prover.batch.Pass(lane, t.Bounds.Snapshot, false))
		}
	}
	if ground := t.Bounds.Proof; !ground.Closed(c.ID) {
		w := record.Writer{Layout: ground.Layout}
		w.Clauses(refutation, prover.kinks, passes)
		ground.Cite(t.Bounds.Snapshot)
		ground.Close(record.Group{Cases: []int{c.ID}, Steps: w.Bytes})
	}
	return true
}

// prove bounds the case with a clause false in each lane, and reports whether all those bounds are below 0.
// The lines start as DeepPoly's for the inputs at the very values that make the clause false.
func (a *axiomProver) prove(ctx context.Context, clauses []clausal.Clause) bool {
	b := a.batch
	b.Idle()
	for lane := range crown.Lanes {
		for _, row := range a.bounds.View[0].Rows {
			b.Confine(lane, 0, row, a.bounds.Lo[row], a.bounds.Hi[row])
		}
	}
	for lane, clause := range clauses {
		b.Aim(lane, a.goal)
		for _, l := range clause {
			if _, found := a.kinks[l.Variable()]; !found {
				return false
			}
			bit := a.bits[l.Variable()]
			x := float32(bit.On)
			if l > 0 {
				x = float32(bit.Off)
			}
			b.Confine(lane, 0, a.rowOf[bit.Input], x, x)
		}
	}
	b.SweepBoxes(ctx, a.bounds, &[crown.Lanes][]int32{}, crown.Refinement{})
	b.Focus(a.bounds.View)
	b.Start()
	b.Load(a.bounds, b.Plan.Top())
	for lane, clause := range clauses {
		for _, l := range clause {
			kink := a.kinks[l.Variable()]
			lo, hi := min(a.bounds.Lo[kink.Row], 0), float32(0)
			if kink.Active == (l < 0) {
				lo, hi = 0, max(a.bounds.Hi[kink.Row], 0)
			}
			b.Confine(lane, b.Plan.LayerOf(kink.Row), kink.Row, lo, hi)
		}
	}
	b.Optimize(ctx, axiomSteps, &[crown.Lanes]float64{})
	b.Recall(inf)
	return slices.Max(b.Upper[:len(clauses)]) < 0
}

// kinksOf finds for each variable a ReLU that reads only its input, and changes sign between its two values.
func kinksOf(g *graph.Graph, rowOf []int32, bits map[int]sat.Bit) map[int]record.Kink {
	variableOf := map[graph.Value]int{}
	for variable, bit := range bits {
		variableOf[graph.Value(bit.Input)] = variable
	}
	terms, only, bias := make([]int, g.Len()), make([]graph.Entry, g.Len()), make([]float64, g.Len())
	kinks := map[int]record.Kink{}
	for k, layer := range g.Layers {
		start := g.Start(k)
		switch l := layer.(type) {
		case *graph.Affine:
			copy(bias[start:], l.Bias)
			l.Each(func(e graph.Entry) {
				if v := start + graph.Value(e.Row); e.W != 0 {
					terms[v], only[v] = terms[v]+1, e
				}
			})
		case *graph.Apply:
			for i, z := range l.In {
				variable, reads := variableOf[only[z].Col]
				row := rowOf[int(start)+i]
				if !reads || terms[z] != 1 || row < 0 || l.F.Kind != relax.ReLU {
					continue
				}
				bit := bits[variable]
				off, on := only[z].W*bit.Off+bias[z], only[z].W*bit.On+bias[z]
				if central := 4*min(off, on) < -max(off, on) && 4*max(off, on) > -min(off, on); central {
					kinks[variable] = record.Kink{Row: row, Active: on > 0}
				}
			}
		}
	}
	return kinks
}
