package engine

import (
	"context"
	"testing"

	"deepmip/engine/internal/model/relax"
)

func TestAnOptimumHasACertificate(t *testing.T) {
	for seed := range uint64(4) {
		p := chain(seed, relax.ReLU, 1, 2, 6)
		p.Regions[0].Cases = []Case{{{Linear: sumOf(0, Term{1, Input(0)}, Term{-1, Input(1)})}}}
		objective := Objective{Linear: sumOf(0.1*float64(seed/2), Term{2, Output(0)}, Term{-1, Input(0)}), Minimize: seed%2 == 1}
		optimum, err := Optimize(t.Context(), p, objective, Options{Certify: true, Arithmetic: Machine, Gap: 1e-3, Threads: 1})
		if err != nil || optimum.Status != Optimal || optimum.Certificate == nil {
			t.Fatalf("seed %d: got %s and no certificate: %s, %v", seed, optimum.Status, optimum.Uncertified, err)
		}
		expectValid(t, objective.Beyond(p, optimum), optimum.Certificate, Machine)
		optimum.Lower, optimum.Upper = optimum.Upper+1e-3, optimum.Lower-1e-3 // which the best point does better than
		expectRejected(t, objective.Beyond(p, optimum), optimum.Certificate)
	}
}

func TestBoundsHaveACertificate(t *testing.T) {
	p := chain(1, relax.ReLU, 1, 2, 6)
	e, err := Bounds(t.Context(), p, Options{Certify: true, Gap: 1e-3, Threads: 1})
	if err != nil || e.Certificate == nil {
		t.Fatalf("got no certificate: %s, %v", e.Uncertified, err)
	}
	expectValid(t, e.Outside(p), e.Certificate, Machine) // as nothing in it rounds
	known := e.Outputs[0]
	for _, e.Outputs[0] = range []Interval{{known.Lower + 2e-3, known.Upper}, {known.Lower, known.Upper - 2e-3}} {
		expectRejected(t, e.Outside(p), e.Certificate)
	}
}

func TestABoundWithoutACertificateSaysWhy(t *testing.T) {
	p, objective := chain(1, relax.ReLU, 1, 2, 6), Objective{Linear: sumOf(0, Term{1, Output(0)})}
	p.Regions[0].Cases = []Case{nil}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if optimum, err := Optimize(ended, p, objective, Options{Certify: true}); err != nil || optimum.Uncertified != NothingToCertify {
		t.Errorf("got %q, %v", optimum.Uncertified, err)
	}
	if certificate, why := ProveAgain(ended, objective.Beyond(p, Optimum{Upper: 100}), Real, Options{}); certificate != nil || why != Unfinished+"interrupted" {
		t.Errorf("got %d bytes, and %q", len(certificate), why)
	}
}
