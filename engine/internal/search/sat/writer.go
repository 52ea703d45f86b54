package sat

import (
	"cmp"
	"math"
	"slices"

	"deepmip/engine/internal/cert/clausal"
)

// A weighted sum of literals becomes clauses through a decision diagram, whose nodes each serve a
// range of thresholds (Abío, Nieuwenhuis, Oliveras and Rodríguez-Carbonell, "BDDs for
// Pseudo-Boolean Constraints, Revisited", SAT 2011).

const (
	// quota is what every sum must reach, once its weights are scaled and rounded up.
	quota = 1 << 16
	// mostVariables limits the diagrams. What is left of a sum beyond that counts as reached.
	mostVariables = 1 << 17
	// always is a literal that holds.
	always clausal.Literal = math.MaxInt32
)

// writer builds a formula.
type writer struct{ clausal.Formula }

func (w *writer) variable() clausal.Literal {
	w.Variables++
	return clausal.Literal(w.Variables)
}

func (w *writer) clause(literals ...clausal.Literal) {
	if !slices.Contains(literals, always) {
		never := func(l clausal.Literal) bool { return l == -always }
		w.Clauses = append(w.Clauses, slices.DeleteFunc(literals, never))
	}
}

// conjunction is a literal that holds just when all of some do.
func (w *writer) conjunction(literals []clausal.Literal) clausal.Literal {
	if len(literals) == 1 {
		return literals[0]
	}
	all := w.variable()
	converse := []clausal.Literal{all}
	for _, l := range literals {
		w.clause(-all, l)
		converse = append(converse, -l)
	}
	w.clause(converse...)
	return all
}

// item adds its weight to a sum if its literal holds.
type item struct {
	literal clausal.Literal
	weight  int64
}

// atLeast adds clauses that can be met if the items reach the quota.
func (w *writer) atLeast(items []item) {
	slices.SortStableFunc(items, func(a, b item) int { return cmp.Compare(b.weight, a.weight) })
	var enough []clausal.Literal // each of these reaches it alone
	for len(items) > 0 && items[0].weight >= quota {
		enough = append(enough, items[0].literal)
		items = items[1:]
	}
	d := diagram{writer: w, items: items, remaining: make([]int64, len(items)+1), levels: make([][]node, len(items))}
	for i := len(items) - 1; i >= 0; i-- {
		d.remaining[i] = d.remaining[i+1] + items[i].weight
	}
	w.clause(append(enough, d.reaches(0, quota).literal)...)
}

type diagram struct {
	*writer
	items     []item
	remaining []int64  // the weight of the items from each on
	levels    [][]node // in order of threshold
}

// node has a literal that may hold if the items from some level on reach a threshold. It is the
// same for all thresholds from lo to hi.
type node struct {
	literal clausal.Literal
	lo, hi  int64
}

func (d *diagram) reaches(level int, threshold int64) node {
	const far = math.MaxInt64 / 2
	switch {
	case threshold <= 0:
		return node{always, -far, 0}
	case threshold > d.remaining[level]:
		return node{-always, d.remaining[level] + 1, far}
	}
	at, _ := slices.BinarySearchFunc(d.levels[level], threshold, func(n node, t int64) int { return cmp.Compare(n.hi, t) })
	if at < len(d.levels[level]) {
		if n := d.levels[level][at]; n.lo <= threshold && threshold <= n.hi {
			return n
		}
	}
	if d.Variables >= mostVariables {
		return node{always, threshold, threshold}
	}
	first := d.items[level]
	with := d.reaches(level+1, threshold-first.weight)
	without := d.reaches(level+1, threshold)
	n := node{with.literal, max(with.lo+first.weight, without.lo), min(with.hi+first.weight, without.hi)}
	if with.literal != without.literal {
		n.literal = d.variable()
		d.clause(-n.literal, with.literal)
		d.clause(-n.literal, first.literal, without.literal)
	}
	d.levels[level] = slices.Insert(d.levels[level], at, n)
	return n
}
