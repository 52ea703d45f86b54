package engine

import (
	"context"
	"slices"
	"testing"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/work"
)

// Each problem here has bounds that seem to refute it, and only one safeguard stands between them and a wrong unsat.

func expectNoProof(t *testing.T, p Problem, arithmetic Arithmetic) {
	t.Helper()
	ctx, cancel := work.Allow(t.Context(), 50*work.Millisecond)
	defer cancel()
	p.Accept = func(_, _ []float64) bool { return false }
	if result, err := Verify(ctx, p, Options{Arithmetic: arithmetic, Threads: 1}); err != nil || result.Verdict == Unsat {
		t.Errorf("%s: got %v in %s, %v", arithmetic, result.Verdict, result.Stage, err)
	}
}

func TestABoundedFunctionOfANaNIsNotProved(t *testing.T) {
	p := reaches(5, -1, 1, func(s scalar) graph.Value { return s.line(2, s.apply(relax.Tanh, s.apply(relax.Sqrt, 0)), 0) })
	for _, arithmetic := range []Arithmetic{Either, Real, Machine} {
		expectNoProof(t, p, arithmetic)
	}
}

// The output is a tanh, but in float32 its argument is the difference of two infinities.
func TestAnOverflowOnTheWayIsNotProvedAway(t *testing.T) {
	p := reaches(5, 0x1p100, 0x1p101, func(s scalar) graph.Value {
		times := func(v graph.Value) graph.Value {
			return s.rounded(s.Add(&graph.Product{A: []graph.Value{0}, B: []graph.Value{v}})[0])
		}
		difference := s.rounded(s.sum(0, []float64{1, -1}, times(0), times(s.rounded(s.line(0.5, 0, 0)))))
		return s.rounded(s.line(2, s.rounded(s.apply(relax.Tanh, difference)), 0))
	})
	expectNoProof(t, p, Either)
	expectNoProof(t, p, Machine)
}

// The network has no biases, and the case 0 < y ≤ 1e-9 is met on no face of the box. But it does not scale.
func TestACaseWithAConstantIsNotRefutedOnTheFaces(t *testing.T) {
	p := reaches(0, 0, 1, func(s scalar) graph.Value { return s.line(3, s.apply(relax.ReLU, 0), 0) })
	positive := p.Regions[0].Cases[0][0]
	positive.Strict = true
	p.Regions[0].Cases[0] = Case{positive, {Linear: Linear{Terms: []Term{{1, Output(0)}}, Const: -1e-9}}}
	expectNoProof(t, p, Real)
}

func TestAPortionThatRunsOutOfWorkGetsAnotherTurn(t *testing.T) {
	slow, quick := []Region{{Lower: []float64{0}}}, []Region{{}}
	got, err := Problem{}.inTurns(t.Context(), Options{}, func(ctx context.Context, p Problem, _ Options) (Result, error) {
		if len(p.Regions) == 0 || len(p.Regions[0].Lower) == 0 {
			return Result{Verdict: Unsat, Arithmetic: Machine}, nil
		}
		ctx = work.Start(ctx, 1)
		if work.Of(ctx).Add(2 * portionTurn); hasEnded(ctx) {
			return Result{Verdict: Timeout}, nil
		}
		return Result{Verdict: Sat}, nil
	}, [][]Region{slow, quick})
	if err != nil || got.Verdict != Sat {
		t.Errorf("got %v, %v; want the sat of the slow portion", got.Verdict, err)
	}
}

// The case is met at x = -1.5, with no margin. The proof adds its atom thousands of times, with a weight so small
// that each sum rounds, and always in the proof's favour.
func TestTheCheckerAllowsForItsOwnRounding(t *testing.T) {
	const repeats = 4000
	p := reaches(-1.5, -2, -1.5, func(scalar) graph.Value { return 0 })
	atoms := written(1+repeats, 0, 1.0, slices.Repeat(written(0, 1.25*0x1p-53), repeats))
	expectRejection(t, forged(t.Context(), p, proofOf(claim.Real, 1, plainSweep, check.Bound, 0, 0, atoms, 0)), "still open")
}

// A lemma splits x at a point below its range. That half is empty, which says nothing of the other.
func TestAnEmptyHalfOfALemmaClosesNothing(t *testing.T) {
	p := reaches(0.5, -1, 1, func(s scalar) graph.Value { return s.apply(relax.ReLU, 0) })
	lemma := written(check.Lemma, 0, 0, blockOf(check.Split, 0, -2.0, blockOf()))
	expectRejection(t, forged(t.Context(), p, proofOf(claim.Real, 1, plainSweep, lemma)), "still open")
}
