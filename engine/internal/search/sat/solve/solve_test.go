package solve

import (
	"testing"

	"deepmip/engine/internal/cert/clausal"
	"deepmip/engine/internal/work"
)

// pigeons says that each of one more than that many pigeons has a hole to itself.
func pigeons(holes int) *clausal.Formula {
	f := &clausal.Formula{Variables: holes * (holes + 1)}
	in := func(pigeon, hole int) clausal.Literal { return clausal.Literal(1 + pigeon*holes + hole) }
	for pigeon := range holes + 1 {
		var somewhere clausal.Clause
		for hole := range holes {
			somewhere = append(somewhere, in(pigeon, hole))
			for other := range pigeon {
				f.Clauses = append(f.Clauses, clausal.Clause{-in(pigeon, hole), -in(other, hole)})
			}
		}
		f.Clauses = append(f.Clauses, somewhere)
	}
	return f
}

func TestARefutationNeedsItsLemmas(t *testing.T) {
	f := pigeons(5)
	a := Formula(t.Context(), f)
	if !a.Refuted || !f.RefutedBy(t.Context(), a.Lemmas) {
		t.Fatal("not refuted")
	}
	if f.RefutedBy(t.Context(), a.Lemmas[len(a.Lemmas)-3:]) {
		t.Error("the last three lemmas passed for a refutation")
	}
}

func TestAHardFormulaStopsAtTheLimit(t *testing.T) {
	for range 3 { // and lets the next one in
		ctx, cancel := work.WithLimit(work.Start(t.Context(), 1), 100*conflictWork)
		a := Formula(ctx, pigeons(30))
		cancel()
		if a.Refuted || a.Model != nil {
			t.Fatalf("answered %+v", a)
		}
	}
}
