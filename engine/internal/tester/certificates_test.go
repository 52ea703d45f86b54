package tester

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"deepmip/engine"
)

// The outcomes of asking for a certificate, besides the engine's reasons for having none.
const (
	certified = "valid"
	tooLate   = "no verdict in time"
)

// certify proves again, with a certificate, what has been proved without, and checks that certificate.
func (r *trial) certify() (outcome string, err error) {
	options, p, deadline := r.options, r.Problem, 20**patience
	options.Certify = true
	if r.want == engine.Unsat {
		deadline = *generous
	}
	if r.refuse {
		p.Accept = func(_, _ []float64) bool { return false }
	}
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	result, err := engine.Verify(ctx, p, options)
	switch {
	case err != nil:
		return "", err
	case result.Verdict != engine.Unsat && r.want == engine.Unsat:
		return "", fmt.Errorf("missed verdict with a certificate: %v in %s", result.Verdict, result.Stage)
	case result.Verdict == engine.Timeout:
		return tooLate, nil
	case result.Verdict != engine.Unsat:
		return "the verdict is " + result.Verdict.String(), nil
	case result.Certificate == nil && result.Uncertified == "":
		return "", errors.New("missing certificate: no reason is given")
	case result.Certificate == nil:
		reason, _, _ := strings.Cut(result.Uncertified, " (")
		return reason, nil
	}
	proved, err := engine.Check(context.Background(), p, bytes.NewReader(result.Certificate))
	if err != nil {
		return "", fmt.Errorf("invalid certificate: %w", err)
	}
	if result.Arithmetic == engine.Machine && proved != engine.Machine && !p.Typed {
		return "", errors.New("weak certificate: a machine proof is checked only for the reals")
	}
	return certified, nil
}

// certificates counts the outcomes of certify.
type certificates map[string]int

func (c certificates) report(t *testing.T) {
	delete(c, "")
	total := 0
	for _, outcome := range slices.Sorted(maps.Keys(c)) {
		t.Logf("certificates: %6d %s", c[outcome], outcome)
		total += c[outcome]
	}
	if total >= 100 && c[certified] < total*8/10 {
		t.Errorf("only %d of %d proofs have a certificate", c[certified], total)
	}
}

// A sound engine proves none of these instances. scripts/mutate.sh runs this with each of its faults
// switched on, to see that the checker believes none of the false proofs.
func TestNoFalseProofIsCertified(t *testing.T) {
	falseProofs := 0
	for i := range instances() / 2 {
		seed := *firstSeed + uint64(i)
		r := drawTrial(seeded(seed))
		if !r.met {
			continue
		}
		result := r.overlookingWitnesses()
		if result.Verdict != engine.Unsat {
			continue
		}
		falseProofs++
		if _, err := engine.Check(t.Context(), r.Problem, bytes.NewReader(result.Certificate)); err == nil {
			t.Errorf("seed %d: a false proof has a valid certificate\n%v", seed, r)
		}
	}
	t.Logf("%d false proofs", falseProofs)
}

// overlookingWitnesses asks for a certificate and turns every counterexample down. A panic proves nothing.
func (r *trial) overlookingWitnesses() (result engine.Result) {
	defer func() { _ = recover() }()
	options, p := r.options, r.Problem
	options.Certify, options.Threads = true, 1
	p.Accept = func(_, _ []float64) bool { return false }
	ctx, cancel := context.WithTimeout(context.Background(), *patience)
	defer cancel()
	result, _ = engine.Verify(ctx, p, options) // the instance is well formed
	return result
}
