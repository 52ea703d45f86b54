// Package record records why each case is refuted, and writes that as a certificate for package check.
//
// The checker repeats the solver's passes with the same relaxations, and with far less rounding. So its ranges
// lie within the solver's at every step, and its bounds are no larger. Whatever narrows a range or closes
// a case must therefore leave a record here. A case without one means that there is no certificate.
package record

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/cert/check"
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

// Close records steps that refute some cases, for those that have no proof yet. If there are no steps, the
// ranges alone do.
func (g *RangeProof) Close(group Group) {
	g.book.mu.Lock()
	defer g.book.mu.Unlock()
	group.Cases = slices.DeleteFunc(slices.Clone(group.Cases), func(id int) bool { return g.book.closed[id] })
	if len(group.Cases) == 0 {
		return
	}
	for _, id := range group.Cases {
		g.book.closed[id] = true
	}
	g.book.entries = append(g.book.entries, entry{group, g})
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
