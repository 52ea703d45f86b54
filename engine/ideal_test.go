package engine

import (
	"bytes"
	"context"
	"testing"
	"time"

	"deepmip/engine/internal/testkit/seeded"
)

// oneConvolution has a thousand unstable ReLUs that read nine inputs each.
func oneConvolution() Problem {
	g := seeded.New(1, 1, 32).Conv(4, 1).ReLU().Dense(1).Done()
	return onBox(g, seeded.Box(1, g.Inputs, g.Inputs, 0.2))
}

func TestTheIdealEncodingClosesWhatNoSearchCan(t *testing.T) {
	p := oneConvolution()
	_, top := highest(t, p)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	p = reaching(p, top+0.15)
	result, err := Verify(ctx, p, Options{Threads: 1, Certify: true})
	if err != nil || result.Verdict != Unsat || result.Stage != "the ideal encoding" {
		t.Fatalf("got %v in %s, %v; want unsat by the ideal encoding", result.Verdict, result.Stage, err)
	}
	if _, err := Check(ctx, p, bytes.NewReader(result.Certificate)); err != nil {
		t.Errorf("its certificate: %v %s", err, result.Uncertified)
	}
}

func TestTheIdealEncodingLosesNoInput(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	p := oneConvolution()
	_, top := highest(t, p)
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	met := reaching(p, top-1e-9)
	met.Accept = func(_, _ []float64) bool { return false }
	if result, err := Verify(ctx, met, Options{Threads: 1, NoAttack: true}); err != nil || result.Verdict == Unsat {
		t.Errorf("the output reaches %v, but got %v, %v", top, result.Verdict, err)
	}
}
