package record

import (
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/model/graph"
)

// Reduction records the proofs that are found on a reduced network. The checker builds that network for itself, with the
// same numbers for its values, so the certificate only says which neurons it keeps.
type Reduction struct {
	// Book takes those proofs, and Subject is what they are about.
	Book    *Book
	Subject Subject

	from *RangeProof
	kept [][]int32
}

// Reduce starts the record of a network that has been reduced by the ranges that g proves. For each list of rows, that
// network must have a layer of their arguments and then one of their results. Its last layer must hold the outputs.
func (g *RangeProof) Reduce(reduced *graph.Graph, kept [][]int32) *Reduction {
	r := &Reduction{Book: NewBook(), Subject: g.of, from: g, kept: kept}
	r.Subject.Graph = reduced
	r.Book.kept.Store(g.book.kept.Load())
	return r
}

// Close enters the proofs in the book of the whole network, as one step.
func (r *Reduction) Close() {
	whole, entries := r.from, r.Book.entries
	if r.Book.lacking != "" {
		whole.Lack(r.Book.lacking)
	}
	if r.Book.failure != "" {
		whole.book.Abandon(r.Book.failure)
	}
	if len(entries) == 0 {
		return
	}
	slices.SortFunc(entries, func(x, y entry) int { return x.Cases[0] - y.Cases[0] })
	w := Writer{Layout: whole.Layout}
	w.natural(check.Reduce)
	w.natural(len(r.kept))
	var last graph.Value
	for _, rows := range r.kept {
		w.natural(len(rows))
		for _, row := range rows {
			last = w.near(last, whole.result[row])
		}
	}
	w.Block(func() { w.entries(entries) })
	if i := slices.IndexFunc(entries, func(e entry) bool { return e.ranges.flaw != "" }); i >= 0 {
		whole.Invalidate(entries[i].ranges.flaw)
	}
	whole.inexact = whole.inexact || slices.ContainsFunc(entries, func(e entry) bool { return e.ranges.isFragile() })
	whole.Spend(len(w.Bytes))
	whole.Close(Group{Cases: casesOf(entries), Steps: w.Bytes})
}
