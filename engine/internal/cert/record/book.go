// Package record records why each case is refuted, and writes that as a certificate for package check.
//
// The checker repeats the solver's passes with the same relaxations, and with far less rounding. So its ranges
// lie within the solver's at every step, and its bounds are no larger. Whatever narrows a range or closes
// a case must therefore leave a record here. A case without one means that there is no certificate.
package record

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
)

// Book collects the proofs of one run's cases. It is safe for concurrent use, but a RangeProof is not.
type Book struct {
	mu      sync.Mutex
	entries []entry
	closed  map[int]bool // by the ID of a case
	lacking string       // why a case may have no proof
	failure string       // why there can be no certificate

	abandoned atomic.Bool
	kept      atomic.Int64 // bytes
}

// entry refutes a group of cases, given some proved ranges.
type entry struct {
	Group
	ranges *RangeProof
}

// NewBook returns an empty book.
func NewBook() *Book { return &Book{closed: map[int]bool{}} }

// Lack gives the reason to report if a case turns out to have no proof.
func (b *Book) Lack(reason string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lacking = reason
}

// Abandon gives up on a certificate.
func (b *Book) Abandon(reason string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failure = cmp.Or(b.failure, reason)
	b.abandoned.Store(true)
}

// Lack is that of the layout's book.
func (l *Layout) Lack(reason string) { l.book.Lack(reason) }

// Closed reports whether a case has a proof already.
func (l *Layout) Closed(id int) bool {
	l.book.mu.Lock()
	defer l.book.mu.Unlock()
	return l.book.closed[id]
}

// Close records steps that refute some cases, none of which has a proof yet. If there are no steps, the
// ranges alone do.
func (g *RangeProof) Close(group Group) {
	g.book.mu.Lock()
	defer g.book.mu.Unlock()
	for _, id := range group.Cases {
		g.book.closed[id] = true
	}
	g.book.entries = append(g.book.entries, entry{group, g})
}

// Proof is the body of a certificate.
type Proof struct {
	Bytes []byte
	// Fragile says that the solver may have been more exact than the checker is, so that only checking
	// tells whether the proof holds.
	Fragile bool
}

// Finish writes the proof of a query's cases. The error says in plain words why there is none.
func (b *Book) Finish(query *prepare.Query) (Proof, error) {
	for id := range query.Given {
		if !b.closed[id] {
			return Proof{}, errors.New(cmp.Or(b.failure, b.lacking, "a case was refuted by an inference that has no rule"))
		}
	}
	var p Proof
	slices.SortFunc(b.entries, func(x, y entry) int { return cmp.Compare(x.Cases[0], y.Cases[0]) })
	for _, part := range groupBy(b.entries, func(e entry) check.Mode { return e.ranges.of.Mode }) {
		if err := p.part(part); err != nil {
			return Proof{}, err
		}
	}
	if len(p.Bytes) > MaxProof {
		b.Abandon("the proof grew beyond the format's limit of 1 GiB")
	}
	if b.failure != "" {
		return Proof{}, errors.New(b.failure)
	}
	return p, nil
}

// groupBy keeps the order in which the keys first appear.
func groupBy[K comparable](entries []entry, key func(entry) K) (groups [][]entry) {
	places := map[K]int{}
	for _, e := range entries {
		at, seen := places[key(e)]
		if !seen {
			at, places[key(e)], groups = len(groups), len(groups), append(groups, nil)
		}
		groups[at] = append(groups[at], e)
	}
	return groups
}

func casesOf(entries []entry) (ids []int) {
	for _, e := range entries {
		ids = append(ids, e.Cases...)
	}
	slices.Sort(ids)
	return ids
}

// part writes the entries of one mode: their atoms, and then for each range proof its sweep and its groups.
func (p *Proof) part(entries []entry) error {
	layout := entries[0].ranges.Layout
	w := &Writer{Layout: layout, Bytes: p.Bytes}
	w.natural(int(layout.of.Mode))
	ids := casesOf(entries)
	w.ascending(ids)
	if err := p.atoms(w, ids); err != nil {
		return err
	}
	for _, e := range entries {
		if e.ranges.flaw != "" {
			return errors.New(e.ranges.flaw)
		}
		p.Fragile = p.Fragile || e.ranges.isFragile()
	}
	w.Block(func() { w.entries(entries) })
	p.Bytes = w.Bytes
	return nil
}

// entries writes a step that refutes the cases of some entries.
func (w *Writer) entries(entries []entry) {
	byRanges := groupBy(entries, func(e entry) *RangeProof { return e.ranges })
	w.natural(check.Refute)
	w.natural(len(byRanges))
	for _, on := range byRanges {
		w.ascending(casesOf(on))
		w.Block(func() { w.rangeProof(on) })
	}
}

func (w *Writer) rangeProof(entries []entry) {
	w.Steps(entries[0].ranges.Sweep())
	var groups []Group
	for _, e := range entries {
		if len(e.Steps) > 0 {
			groups = append(groups, e.Group)
		}
	}
	w.groups(check.Refute, groups)
}

// atoms says of each atom of some cases how it follows from a constraint.
func (p *Proof) atoms(w *Writer, ids []int) error {
	query := w.of.Query
	last := query.Layers[len(query.Layers)-1].(*graph.Affine)
	rows := make([][]graph.Entry, last.Len())
	for _, e := range last.Entries {
		rows[e.Row] = append(rows[e.Row], e)
	}
	cases := spec.Cases(query.Regions) // in the order of their IDs
	for _, id := range ids {
		given := query.Given[id]
		if len(given.Sources) != len(cases[id].Goal) || len(given.Constraints) == 0 {
			return fmt.Errorf("case %d asks a function to leave its range, which has no rule", id)
		}
		w.natural(len(given.Sources))
		for i, a := range cases[id].Goal {
			c, terms := given.Constraints[given.Sources[i]], rows[a.Row]
			w.natural(given.Sources[i])
			w.origin(query, c, terms, a.Offset)
			p.Fragile = p.Fragile || len(terms) != len(c.Terms) // some have cancelled
		}
	}
	return nil
}

// origin compares a constraint with the terms and the offset of its atom.
func (w *Writer) origin(query *prepare.Query, c prepare.Constraint, terms []graph.Entry, offset float64) {
	moved := -1 // the term that the constraint's first has become
	if len(terms) == len(c.Terms) && len(terms) > 0 {
		first := query.Value(c.Terms[0].Var)
		if !slices.ContainsFunc(terms, func(t graph.Entry) bool { return t.Col == first }) {
			moved = slices.IndexFunc(terms, func(t graph.Entry) bool { return t.W == -c.Terms[0].Coef })
		}
	}
	switch {
	case moved < 0:
		w.natural(check.AsGiven)
	case len(terms) == 1:
		w.natural(check.MovedBound)
		w.natural(int(terms[0].Col))
		w.number(offset)
	default:
		w.natural(check.MovedOrdering)
		w.natural(int(terms[moved].Col))
	}
}
