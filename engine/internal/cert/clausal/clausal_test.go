package clausal

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func satisfiable(f *Formula) bool {
	for bits := range 1 << f.Variables {
		holds := func(l Literal) bool { return (bits>>(l.Variable()-1)&1 == 1) == (l > 0) }
		if !slices.ContainsFunc(f.Clauses, func(c Clause) bool { return !slices.ContainsFunc(c, holds) }) {
			return true
		}
	}
	return false
}

// everyBranch lists the clauses of a whole decision tree, children first.
func everyBranch(path Clause, variables int) (lemmas []Clause) {
	if next := Literal(len(path) + 1); len(path) < variables {
		lemmas = everyBranch(append(slices.Clone(path), next), variables)
		lemmas = append(lemmas, everyBranch(append(slices.Clone(path), -next), variables)...)
	}
	return append(lemmas, path)
}

func TestOnlyUnsatisfiableFormulasAreRefuted(t *testing.T) {
	for seed := range uint64(1000) {
		r := rand.New(rand.NewPCG(seed, 0))
		f := &Formula{Variables: 2 + r.IntN(5)}
		draw := func(count, length int) (clauses []Clause) {
			for range count {
				var c Clause
				for range length + r.IntN(2) {
					c = append(c, Literal((1+r.IntN(f.Variables))*(2*r.IntN(2)-1)))
				}
				clauses = append(clauses, c)
			}
			return clauses
		}
		f.Clauses = draw(r.IntN(7*f.Variables), 2)
		want := !satisfiable(f)
		if f.RefutedBy(t.Context(), everyBranch(nil, f.Variables)) != want {
			t.Fatalf("seed %d: want %v for %v", seed, want, f)
		}
		if !want && f.RefutedBy(t.Context(), draw(6, 1)) {
			t.Fatalf("seed %d: refuted %v", seed, f)
		}
	}
}

func TestLemmasOnUnknownVariablesAreRefused(t *testing.T) {
	f := &Formula{Variables: 2, Clauses: []Clause{{1, 2}, {1, -2}, {-1, 2}, {-1, -2}}}
	for _, l := range []Literal{0, 3, -3, math.MinInt32} {
		if f.RefutedBy(t.Context(), []Clause{{1, l}, {1}}) {
			t.Errorf("took the literal %d", l)
		}
	}
}
