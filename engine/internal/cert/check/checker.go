// Package check checks the proof in a certificate; docs/certificates.md specifies it.
//
// It keeps a range for every value of the graph as loaded. The ranges hold at each input that meets
// a case which is still open. A proof is a list of steps that narrow ranges and close cases, and its
// numbers are only advice: every bound is computed here, with its rounding allowed for.
//
// Outside its domain a function counts as any real number, so the ranges mean something there too. No
// constraint on an output is used until a sweep has shown the claim's conditions, which rule that out.
//
// Read goals.go for what is proved, steps.go and reduce.go for the rules, and backward.go, forward.go,
// lines.go and ties.go for their arithmetic.
package check

import (
	"context"
	"fmt"
	"slices"

	"deepmip/engine/internal/cert/claim"
)

// Mode says on which graph a part of a proof works.
type Mode uint8

// The modes. Each graph encloses those before it.
const (
	Real    Mode = iota // the networks as real functions
	Machine             // and every execution of them
	Typed               // and every reading of the query's numbers in the networks' input type
	modes
)

// Limits that keep a hostile proof within bounds.
const (
	MaxDepth   = 10000   // of nested blocks
	MaxFrames  = 255     // of a sweep
	maxVarying = 64      // inputs of a form
	maxParts   = 16      // each builds a graph, and one for each mode is enough
	maxHeld    = 1 << 30 // bytes, besides the graph and the proof
)

// Rejection says at which byte a proof first fails, and why.
type Rejection struct {
	Offset int
	Reason string
}

func (r *Rejection) Error() string {
	return fmt.Sprintf("at byte %d of the proof, %s", r.Offset, r.Reason)
}

// Check returns nil if a proof refutes every case of a claim, and says whether that holds
// for machine arithmetic too. Otherwise the error is a *Rejection, or that of the context.
func Check(ctx context.Context, c *claim.Claim, proof []byte, threads int) (forMachines bool, err error) {
	defer catch(&err)
	s := statement{c}
	refuted := make([]bool, len(s.Cases))
	forMachines = !c.HasVariants()
	r := &reader{data: proof, end: len(proof)}
	for parts := 0; r.more(); parts++ {
		if parts == maxParts {
			r.fail("there are more than %d parts", maxParts)
		}
		mode := Mode(r.index(int(modes)))
		ids := r.ascending(len(s.Cases))
		w := s.startPart(ctx, r, mode, ids)
		w.idle.Store(int64(threads - 1))
		w.block(r.block(), aim{closing: true})
		forMachines = forMachines && s.coversMachines(r, mode, w.network, ids)
		for _, id := range ids {
			refuted[id] = true
		}
	}
	if id := slices.Index(refuted, false); id >= 0 {
		r.fail("no part has refuted case %d", id)
	}
	return forMachines, nil
}

// startPart reads the atoms of a part, and returns a worker that knows nothing yet.
func (s statement) startPart(ctx context.Context, r *reader, mode Mode, ids []int) *worker {
	conditions := s.Conditions(ids, mode == Typed)
	g, goals := s.goals(r, mode, ids, conditions.Values())
	n := newNetwork(r, g, goals)
	n.ctx, n.claim, n.conditions = ctx, s.Claim, conditions
	w := n.newWorker(n.noFacts())
	if w.open = ids; conditions != nil {
		w.doubt = "the network is defined, and that its premises hold"
	}
	return w
}
