package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"time"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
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
	switch {
	case err != nil:
		return "", err
	case file.Binding != nil && p.differentiates():
		return "", &Rejection{"it was made for another query, as format 1 has no derivatives"}
	case file.Binding != nil:
		return p.checkFormat1(ctx, file)
	}
	return checked(check.Check(ctx, claim.Of(p.stated()), file.Body, file.Weights, runtime.GOMAXPROCS(0)))
}

func (p Problem) wellFormed() error {
	_, err := prepare.New(p.internal())
	return err
}

// checkFormat1 finds the statement of the query that a certificate of format 1 numbers its cases by, and checks the proof.
func (p Problem) checkFormat1(ctx context.Context, file record.File) (Arithmetic, error) {
	stated := p.stated()
	binding, otherModel := record.Bind(stated), &Rejection{"it was made for another model"}
	if binding.Query != file.Query && p.Original != nil {
		if plain, err := p.Original(ctx); err == nil && plain.wellFormed() == nil { // it may be too large, or lack a box
			plain.Original = nil
			return plain.checkFormat1(ctx, file)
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
	for i := range stated.Derived { // format 1 takes an inexact square for a product
		stated.Derived[i].Square = false
	}
	// Another release may load the same file with weights that differ in their last bits, so the proof gets its chance.
	proved, err := checked(check.Format1(ctx, claim.Of(stated), file.Body, runtime.GOMAXPROCS(0)))
	if _, rejected := errors.AsType[*Rejection](err); rejected && binding.Model != file.Model {
		return "", otherModel
	}
	return proved, err
}

// checked translates the checker's answer.
func checked(forMachines bool, err error) (Arithmetic, error) {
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

// certify adds its certificate to the result of a run that has refuted every case, or else says why it has none.
//
// The run may have used an inference that has no rule. Then the problem is proved again without those. That is also tried if
// the verdict is for machines, and the checker would confirm it only for the reals.
func (r *Result) certify(ctx context.Context, p Problem, opts Options, written *reading, threads int) {
	if deadline, limited := ctx.Deadline(); limited { // the verdict is to be back before the caller gives up
		early, cancel := context.WithDeadline(ctx, deadline.Add(-min(time.Until(deadline)/8, time.Second)))
		defer cancel()
		ctx = early
	}
	proof, err := written.outcome.Book.Finish(written.query)
	onlyReal := false
	if err == nil {
		onlyReal, err = p.tryOut(ctx, proof, threads)
	}
	switch {
	case err == nil:
		r.Certificate = proof.Pack()
	case ctx.Err() != nil:
		r.Uncertified = "the time ran out while the proof was being checked"
		return
	default:
		r.Uncertified = err.Error()
	}
	if p.rulesOnly || err == nil && (!onlyReal || r.Arithmetic != Machine || p.differentiates()) {
		return
	}
	if p.rulesOnly = true; r.Arithmetic == Statistical { // which a certificate does not cover anyway
		opts.Arithmetic = Real
	}
	opts.Method, opts.Solver = Auto, Builtin // whose bounds have rules, and are at least as strong as the others'
	again, err := verifyWhole(ctx, p, opts)
	r.Work += again.Work
	switch {
	case err == nil && again.Verdict == Unsat && (again.Certificate != nil || r.Certificate == nil):
		r.Certificate, r.Uncertified = again.Certificate, again.Uncertified
	case again.Verdict == Timeout && r.Certificate == nil:
		r.Uncertified += ", and the time ran out while the proof was being repeated in another way"
	}
}

// tryOut checks as much of a new certificate as may fail. It reports whether the checker takes a part that was made for machines
// only for the reals.
func (p Problem) tryOut(ctx context.Context, proof record.Proof, threads int) (onlyReal bool, err error) {
	stated := p.stated()
	inSets := len(p.Balls)+len(p.Choices) > 0 // in which the checker finds the peaks in its own way
	if !proof.Rewritten && len(p.Derived) == 0 && proof.Lacking == "" && len(proof.Fragile) == 0 && !inSets && !stated.Conditional() {
		return false, nil
	}
	c := claim.Of(stated)
	cover, err := match.Cover(ctx, c, proof.Statement)
	if err != nil && proof.Lacking != "" {
		return false, errors.New(proof.Lacking)
	}
	if err == nil {
		doubtful := cover
		if !inSets {
			doubtful = proof.Doubtful(cover)
		}
		_, err = check.Blocks(ctx, c, doubtful, proof.Body, threads)
	}
	if err != nil {
		return false, fmt.Errorf("the checker cannot follow the proof (%w)", err)
	}
	return cover.OnlyReal, nil
}

// functions has the derivations of one argument.
var functions = map[Op]*relax.Func{Step: {Kind: relax.Step}, Reciprocal: {Kind: relax.Reciprocal}}

// stated translates a well-formed problem for the checker.
func (p Problem) stated() *claim.Problem {
	q := &claim.Problem{Same: p.Same, Typed: p.Typed, Fed: map[int]int{}}
	var first [3]int // the number of each kind's first variable
	for _, n := range p.Networks {
		m := (*graph.Model)(n)
		q.Models = append(q.Models, m)
		first[prepare.Output] += m.Graph().Inputs
		first[prepare.Derived] += m.Graph().Inputs + len(m.Graph().Outputs)
	}
	linear := func(l Linear, strict bool) claim.Linear {
		terms := make([]claim.Term, len(l.Terms))
		for i, t := range l.Terms {
			terms[i] = claim.Term{Coef: t.Coef, Var: first[t.Var.kind] + int(t.Var.index)}
		}
		return claim.Linear{Terms: terms, Const: l.Const, Err: l.Err, Strict: strict}
	}
	for _, f := range p.Feeds {
		q.Fed[f.Input] = f.Output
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
		derivation := claim.Derivation{Product: d.Op == Product, Max: d.Op == Max, Square: d.Square, Derivative: d.Op == Derivative, Function: functions[d.Op]}
		for _, l := range d.Args {
			derivation.Args = append(derivation.Args, linear(l, false))
		}
		q.Derived = append(q.Derived, derivation)
	}
	for _, r := range p.Regions {
		region := claim.Region{Lower: r.Lower, Upper: r.Upper, Cases: make([][]claim.Linear, len(r.Cases))}
		for i, constraints := range r.Cases {
			for _, c := range constraints {
				region.Cases[i] = append(region.Cases[i], linear(c.Linear, c.Strict))
			}
		}
		q.Regions = append(q.Regions, region)
	}
	return q
}
