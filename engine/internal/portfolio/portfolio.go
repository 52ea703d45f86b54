// Package portfolio decides a prepared query.
//
// It does so in two layers. arithmetic.go chooses what is to be proved: it makes a graph whose errors stand
// for that arithmetic. pipeline.go then refutes the cases on that graph, with the steps of one table. Each
// step has a file of its own, and package solver is the step that does most of the work.
package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/presolve/simplify"
)

// Outcome is where Decide ended. Any counterexample is with the judge.
type Outcome struct {
	Open     []spec.Region  // what is not refuted
	Proved   run.Arithmetic // Real, Statistical or Machine, if nothing is open
	Reason   string         // why something is open, if that is known
	Progress run.Progress
	Book     *record.Book // the proofs of the cases, if the settings ask for them

	defined bool // whether the proof has shown that the networks are defined all over the regions
}

var inf = math.Inf(1)

// decision is one call of Decide.
type decision struct {
	run.Run
	given *prepare.Query
	judge *witness.Judge // nil when there is nothing to attack
	book  *record.Book   // nil unless Certifying
	large bool           // whether the graph is so large that it is first run without a plan
}

// Decide refutes what it can of a query, and hands the judge every point that seems to meet a case.
// The context must be that of work.Start.
func Decide(ctx context.Context, query *prepare.Query, j *witness.Judge, s run.Settings) Outcome {
	d := &decision{Run: run.New(ctx, s), given: query, judge: j}
	if s.Certifying {
		d.book = record.NewBook()
	}
	var outcome Outcome
	if slices.ContainsFunc(query.Regions, isUnbounded) {
		outcome = d.decideUnbounded(ctx)
	} else {
		outcome = d.decide(ctx)
	}
	outcome = d.ifDefined(ctx, outcome)
	outcome.Progress, outcome.Book = d.Progress(), d.book
	return outcome
}

// decide decides a query whose boxes are finite.
func (d *decision) decide(ctx context.Context) Outcome {
	if len(d.given.Regions) == 0 {
		return Outcome{Proved: run.Machine}
	}
	if reason := d.attackIfLarge(ctx); reason != "" || ctx.Err() != nil || d.judge.Witness() != nil {
		return Outcome{Open: d.given.Regions, Reason: reason}
	}
	outcome := d.proveBesideAttack(ctx)
	if g := d.given.Graph; len(outcome.Open) > 0 && !d.plannable(g) {
		d.attackToTheEnd(ctx, restated(d.given, outcome.Open))
		outcome.Reason = "the bounds leave it open, and " + tooLarge(g, "a search", d.planBytes(g), d.Memory)
	}
	return outcome
}

// on returns the same decision for other regions.
func (d *decision) on(regions []spec.Region) *decision {
	other := *d
	other.given = d.given.On(regions)
	return &other
}

// unrecorded returns the same decision without its certificate.
func (d *decision) unrecorded() *decision {
	other := *d
	other.Certifying, other.RulesOnly, other.book = false, false, nil
	return &other
}

// lack notes why a case that is refuted from here on may have no proof in the certificate.
func (d *decision) lack(reason string) {
	if d.Certifying {
		d.book.Lack(reason)
	}
}

// varying counts the inputs that are more than a point in a box.
func varying(box spec.Box) (n int) {
	for i, lo := range box.Lower {
		if !simplify.Fixed(lo, box.Upper[i]) {
			n++
		}
	}
	return n
}
