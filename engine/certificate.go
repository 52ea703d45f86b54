package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"sync"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/presolve/prepare"
)

// CertificatePrefix is how every certificate begins.
const CertificatePrefix = record.Magic

// Rejection is the error that says why a certificate does not prove a problem.
type Rejection struct {
	// Reason names the first step that fails, or what is wrong with the file.
	Reason string
}

func (r *Rejection) Error() string { return "the certificate is rejected: " + r.Reason }

// Check checks that a certificate proves p unsat, on every core and without any search. It returns what
// the proof holds for: Real or Machine. It is Real after a Statistical verdict, and for a network that a runtime
// may rewrite, since a certificate covers neither a statistical allowance nor a rewrite. If the certificate is
// not valid for p, whatever its bytes, the error is a *Rejection. Any other error is the reader's or the
// context's, or says that p is malformed.
func Check(ctx context.Context, p Problem, certificate io.Reader) (Arithmetic, error) {
	if err := p.wellFormed(); err != nil {
		return "", err
	}
	file, err := record.Read(certificate)
	if malformed, ok := errors.AsType[record.Malformed](err); ok {
		return "", &Rejection{string(malformed)}
	}
	if err != nil {
		return "", err
	}
	return p.checkFile(ctx, file)
}

func (p Problem) wellFormed() error {
	_, err := prepare.New(p.internal())
	return err
}

func (p Problem) checkFile(ctx context.Context, file record.File) (Arithmetic, error) {
	if reason := p.beyondRules(); reason != "" {
		return "", &Rejection{reason}
	}
	stated := p.stated()
	binding, otherModel := record.Bind(stated), &Rejection{"it was made for another model"}
	if binding.Query != file.Query && p.Original != nil {
		if plain, err := p.Original(ctx); err == nil && plain.wellFormed() == nil { // it may be too large, or lack a box
			plain.Original = nil
			return plain.checkFile(ctx, file)
		}
	}
	switch {
	case ctx.Err() != nil:
		return "", ctx.Err()
	case binding.Query == file.Query:
	case binding.Model == file.Model:
		return "", &Rejection{"it was made for another query"}
	default:
		return "", otherModel
	}
	// Another release may load the same file with weights that differ in their last bits, so the proof gets its chance.
	proved, err := checkProof(ctx, claim.Of(stated), file.Proof, runtime.GOMAXPROCS(0))
	if _, rejected := errors.AsType[*Rejection](err); rejected && binding.Model != file.Model {
		return "", otherModel
	}
	return proved, err
}

func checkProof(ctx context.Context, c *claim.Claim, body []byte, threads int) (Arithmetic, error) {
	forMachines, err := check.Check(ctx, c, body, threads)
	if rejection, ok := errors.AsType[*check.Rejection](err); ok {
		return "", &Rejection{rejection.Error()}
	}
	switch {
	case err != nil:
		return "", err
	case forMachines:
		return Machine, nil
	}
	return Real, nil
}

// certify adds to the result of a run that has refuted every case its certificate, or why it has none.
func (r *Result) certify(ctx context.Context, p Problem, query *prepare.Query, book *record.Book, threads int) {
	if r.Uncertified = p.beyondRules(); r.Uncertified != "" {
		return
	}
	stated := p.stated()
	var file record.File
	var binding sync.WaitGroup
	binding.Go(func() { file.Binding = record.Bind(stated) })
	body, err := book.Finish(query)
	// The checker finds the peaks in sets in its own way, and shows the conditions by itself.
	if err == nil && (body.Fragile || !query.Sets.Empty() || stated.Conditional()) {
		if _, err = checkProof(ctx, claim.Of(stated), body.Bytes, threads); err != nil {
			err = fmt.Errorf("the proof needs more exactness than the checker has (%w)", err)
		}
	}
	binding.Wait()
	if err != nil {
		r.Uncertified = err.Error()
		return
	}
	file.Proof = body.Bytes
	r.Certificate = file.Pack()
}

// certifyInReals searches again if a statistical proof has left no certificate. That would have covered only
// the reals in any case, and without the allowance for rounding every inference may have a rule.
func (r *Result) certifyInReals(ctx context.Context, p Problem, opts Options) {
	if r.Certificate != nil || r.Arithmetic != Statistical || p.beyondRules() != "" {
		return
	}
	opts.Arithmetic = Real
	again, err := verifyWhole(ctx, p, opts)
	r.Work += again.Work
	switch {
	case err == nil && again.Verdict == Unsat:
		r.Certificate, r.Uncertified = again.Certificate, again.Uncertified
	case again.Verdict == Timeout:
		r.Uncertified = "the time ran out while the proof was being repeated in real arithmetic"
	}
}

// beyondRules says what a problem has that no certificate can speak of, if anything.
func (p Problem) beyondRules() string {
	if len(p.Feeds) > 0 {
		return "there is no rule yet for networks that feed each other"
	}
	if p.differentiates() {
		return "there is no rule yet for derivatives"
	}
	if slices.ContainsFunc(p.Derived, func(d Derivation) bool { return d.Op == Step || d.Op == Reciprocal }) {
		return "there is no rule yet for a step or a division in the query"
	}
	return ""
}

// stated translates a well-formed problem for the checker. A strict constraint counts as one that is not.
func (p Problem) stated() *claim.Problem {
	q := &claim.Problem{Same: p.Same, Typed: p.Typed}
	var first [3]int // the number of each kind's first variable
	for _, n := range p.Networks {
		m := (*graph.Model)(n)
		q.Models = append(q.Models, m)
		first[prepare.Output] += m.Graph().Inputs
		first[prepare.Derived] += m.Graph().Inputs + len(m.Graph().Outputs)
	}
	linear := func(l Linear) claim.Linear {
		terms := make([]claim.Term, len(l.Terms))
		for i, t := range l.Terms {
			terms[i] = claim.Term{Coef: t.Coef, Var: first[t.Var.kind] + int(t.Var.index)}
		}
		return claim.Linear{Terms: terms, Const: l.Const, Err: l.Err}
	}
	for _, b := range p.Balls {
		q.Balls = append(q.Balls, claim.Ball(b))
	}
	for _, c := range p.Choices {
		choice := claim.Choice{Inputs: c.Inputs}
		for _, option := range c.Options {
			choice.Options = append(choice.Options, claim.Box(option))
		}
		q.Choices = append(q.Choices, choice)
	}
	for _, d := range p.Derived {
		derivation := claim.Derivation{Product: d.Op == Product, Max: d.Op == Max}
		for _, l := range d.Args {
			derivation.Args = append(derivation.Args, linear(l))
		}
		q.Derived = append(q.Derived, derivation)
	}
	for _, r := range p.Regions {
		region := claim.Region{Lower: r.Lower, Upper: r.Upper, Cases: make([][]claim.Linear, len(r.Cases))}
		for i, constraints := range r.Cases {
			for _, c := range constraints {
				region.Cases[i] = append(region.Cases[i], linear(c.Linear))
			}
		}
		q.Regions = append(q.Regions, region)
	}
	return q
}
