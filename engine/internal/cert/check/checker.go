// Package check checks the proof in a certificate; docs/certificate-format.md specifies it.
//
// It keeps a range for every value of the graph that the certificate states. The ranges hold at each input that meets
// a case which is still open. A proof is a list of steps that narrow ranges and close cases, and its
// numbers are only advice: every bound is computed here, with its rounding allowed for. That the graph and the cases
// are those of the model and the query is shown apart, by package match.
//
// Outside its domain a function counts as any real number, so the ranges mean something there too. No
// constraint on an output is used until a sweep has shown the claim's conditions, which rule that out.
//
// Read statement.go for what is proved, steps.go and reduce.go for the rules, and backward.go, forward.go,
// lines.go and ties.go for their arithmetic.
package check

import (
	"cmp"
	"context"
	"fmt"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/match"
)

// Limits that keep a hostile proof within bounds.
const (
	MaxDepth   = 10000   // of nested blocks
	MaxFrames  = 255     // of a sweep
	maxVarying = 64      // inputs of a form
	maxParts   = 16      // each builds a graph, and one for each mode is enough
	maxHeld    = 1 << 30 // bytes, besides the graph and the proof
)

// Rejection says why a certificate proves nothing, and at which byte of its body that shows.
type Rejection struct {
	Offset int // -1 if what it states is not the claim
	Reason string
}

func (r *Rejection) Error() string {
	if r.Offset < 0 {
		return r.Reason
	}
	return fmt.Sprintf("at byte %d of the proof, %s", r.Offset, r.Reason)
}

// Check returns nil if the body of a certificate, with its weights, refutes every case of a claim. It says whether that holds
// for machine arithmetic too. Otherwise the error is a *Rejection, or that of the context.
func Check(ctx context.Context, c *claim.Claim, body, weights []byte, threads int) (forMachines bool, err error) {
	defer catch(&err)
	r := &reader{data: body, end: len(body)}
	stated, sameInputs := readStatement(r.block(), weights, c.Graph.Inputs)
	if !sameInputs {
		return false, &Rejection{-1, "it was made for another model, with another number of inputs"}
	}
	cover, err := match.Cover(ctx, c, stated)
	if err != nil {
		return false, cmp.Or[error](ctx.Err(), &Rejection{-1, err.Error()})
	}
	return Blocks(ctx, c, cover, body, threads)
}

// Blocks is the second half of Check. It refutes the cases of a covering, which must be that of the body's statement.
func Blocks(ctx context.Context, c *claim.Claim, cover match.Covering, body []byte, threads int) (forMachines bool, err error) {
	defer catch(&err)
	r := &reader{data: body, end: len(body)}
	r.block() // the statement
	forMachines = !c.HasVariants() && !cover.OnlyReal
	for _, p := range cover.Parts {
		if block := r.block(); len(p.Covered) > 0 {
			forMachines = checkPart(ctx, block, c, p, threads) && forMachines
		}
	}
	if r.more() {
		r.fail("there are more blocks than parts")
	}
	return forMachines, nil
}

// checkPart runs the block of a part, and reports whether what it proves holds for every execution.
func checkPart(ctx context.Context, block *reader, c *claim.Claim, p *match.Matched, threads int) (forMachines bool) {
	w := startPart(ctx, block, p)
	w.idle.Store(int64(threads - 1))
	w.block(block, aim{closing: true})
	return !w.onlyReal.Load() && coversMachines(ctx, block, c, p)
}

// atom is one of the graph's outputs, by its place among them, plus an offset. It is at least 0 where its case is met.
type atom struct {
	output int
	offset float64
	strict bool // whether it is even above 0
	// ofInputs says that it reads no output, so that it means something even where a network is undefined.
	ofInputs bool
}

// startPart returns a worker that knows nothing yet.
func startPart(ctx context.Context, r *reader, p *match.Matched) *worker {
	goals := make([][]atom, len(p.Claim.Cases))
	for i, id := range p.Cases {
		for _, a := range p.Atoms[i] {
			goals[id] = append(goals[id], atom{a.Output, a.Offset, a.Strict, a.OfInputs})
		}
	}
	n := newNetwork(r, p.Graph, goals)
	n.ctx, n.claim, n.conditions = ctx, p.Claim, p.Conditions
	w := n.newWorker(n.noFacts())
	if w.open = p.Cases; p.Conditions != nil {
		w.doubt = "the network is defined, and that its premises hold"
	}
	return w
}
