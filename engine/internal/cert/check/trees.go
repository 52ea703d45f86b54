package check

import (
	"math"
	"slices"
	"sort"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
)

// Intervals and lines know nothing of what the steps of one decision tree have in common. So a proof may give trees of
// its own. Each encloses a linear combination of values, by intervals in each of its leaves. Some values are then written
// as sums of trees, and such a sum is bounded by dual decomposition: a message is a function of one axis, which is added
// to a tree and taken off the axis. That leaves the sum as it is, so any messages are valid.

// forest is the trees of a block. Only what is known of them changes, and that is copied first.
type forest struct {
	axes     []axis
	branches []branch
	roots    []int
	sums     []treeSum

	dropped []bool       // marks the leaves in which no open case is met
	most    [][2]float64 // the upper bounds on each sum's trees together, and on their negation
}

// axis is a value with some cuts, in ascending order. The cut i lies between its cells i and i+1.
type axis struct {
	value graph.Value
	cuts  []division
}

// cells is those of an axis from first to last.
type cells struct{ first, last int }

// branch is a leaf, with a range, or else asks for the side of a cut. The branch for the lower side is the next one.
type branch struct {
	axis, cut, above int // above is 0 for a leaf
	values           span
}

// treeSum says that a value is a linear combination of trees, plus one of other values, plus a rest.
type treeSum struct {
	value         graph.Value
	trees, others graph.Run
	rest          [2]float64 // its upper bound, and that of its negation
}

const branchBytes = 96

var signs = [2]float64{1, -1}

func sumUp(a, b float64) float64 { return -claim.SumDown(-a, -b) }

// plant reads some trees and their sums, and works out the ranges of their leaves and rests.
func (w *worker) plant(r *reader) {
	f := &forest{}
	for range r.count(w.Len()) {
		f.axes = append(f.axes, w.readAxis(r))
	}
	var combinations []graph.Run
	for i := range r.count(math.MaxInt32) {
		combinations, f.roots = append(combinations, w.readTerms(r, w.Len())), append(f.roots, len(f.branches))
		w.readTree(r, f, combinations[i])
		w.hold(r, blockBytes)
	}
	w.holding += int64(branchBytes * len(f.branches))
	for n := r.count(math.MaxInt32); n > 0 && len(w.open) > 0; n-- {
		sum := treeSum{value: graph.Value(r.index(w.Len())), trees: w.readTerms(r, len(f.roots)), others: w.readTerms(r, w.Len())}
		for side, sign := range signs {
			sum.rest[side] = w.exactly(r, func(s *exactSum) []int { return sum.addRest(s, sign, combinations) })
		}
		w.hold(r, 4*blockBytes)
		f.sums, f.most = append(f.sums, sum), append(f.most, [2]float64{inf, inf})
	}
	f.dropped, w.forest = make([]bool, len(f.branches)), f
}

func (w *worker) readAxis(r *reader) axis {
	w.hold(r, blockBytes)
	a := axis{value: graph.Value(r.index(w.Len()))}
	for i := range r.count(math.MaxInt32) {
		w.hold(r, blockBytes)
		cut := readDivision(r, a.value)
		if i > 0 && !a.cuts[i-1].passedBy(end{cut.point, !cut.belowLacks}) {
			r.fail("the cuts of value %d are out of order", a.value)
		}
		a.cuts = append(a.cuts, cut)
	}
	return a
}

// passedBy reports whether all the numbers from some end up are on the upper side.
func (d division) passedBy(e end) bool {
	return e.at > d.point || e.at == d.point && (e.open || d.belowLacks)
}

// readTree reads a branch and all below it, and gives each leaf the range that a linear combination has there.
func (w *worker) readTree(r *reader, f *forest, terms graph.Run) {
	w.refresh(r, terms.Cols, map[graph.Value]bool{}, 0)
	w.reserve(r, branchBytes)
	at, runs := len(f.branches), []graph.Run{terms}
	f.branches = append(f.branches, branch{axis: r.index(len(f.axes)+1) - 1})
	if f.branches[at].axis < 0 {
		f.branches[at].values = span{w.least(runs, 1, 0).at, -w.least(runs, -1, 0).at}
		return
	}
	cuts := f.axes[f.branches[at].axis].cuts
	f.branches[at].cut = r.index(len(cuts))
	for side := range 2 {
		f.branches[at].above = len(f.branches)
		w.nested(r, func() {
			w.take(cuts[f.branches[at].cut], side)
			w.readTree(r, f, terms)
		})
	}
}

// refresh is a pass of intervals for just some values, and what they depend on.
func (w *worker) refresh(r *reader, values []graph.Value, seen map[graph.Value]bool, depth int) {
	if depth > MaxDepth {
		r.fail("a tree reads through more than %d layers", MaxDepth)
	}
	for _, v := range values {
		k := int(w.layerOf[v]) - 1
		if k < 0 || w.facts[v].lo == w.facts[v].hi || seen[v] {
			continue
		}
		seen[v] = true
		switch i := v - w.Start(k); l := w.Layers[k].(type) {
		case *graph.Affine:
			for _, run := range w.rows()[k][i] {
				w.refresh(r, run.Cols, seen, depth+1)
			}
		case *graph.Apply:
			w.refresh(r, l.In[i:i+1], seen, depth+1)
		case *graph.Product:
			w.refresh(r, []graph.Value{l.A[i], l.B[i]}, seen, depth+1)
		}
		w.evaluate(v)
	}
}

// addRest adds sign times the rest of a sum. It returns the values that the sum names.
func (t treeSum) addRest(s *exactSum, sign float64, combinations []graph.Run) (named []int) {
	take := func(weight float64, terms graph.Run) {
		s.addTerms(s.times(one, -sign*weight), terms)
		for _, v := range terms.Cols {
			named = append(named, int(v))
		}
		s.hold(s.reader, 16*len(terms.Cols))
	}
	s.add(t.value, one, sign)
	take(1, t.others)
	for i, tree := range t.trees.Cols {
		take(t.trees.Weights[i], combinations[tree])
	}
	slices.Sort(named)
	return named
}

// cellsInReach is those that the range of each axis reaches.
func (w *worker) cellsInReach() []cells {
	box := make([]cells, len(w.forest.axes))
	for i, a := range w.forest.axes {
		f := &w.facts[a.value]
		box[i].first = sort.Search(len(a.cuts), func(k int) bool { return !a.cuts[k].passedBy(end{f.lo, f.openLo}) })
		box[i].last = sort.Search(len(a.cuts), func(k int) bool { return !a.cuts[k].passedBy(end{at: f.hi}) || f.openHi && f.hi == a.cuts[k].point })
	}
	return box
}

// walk visits the leaves that reach into a box and are not dropped. During a visit, the box is narrowed to the leaf.
func (f *forest) walk(at int, box []cells, visit func(leaf int)) {
	b := &f.branches[at]
	if b.above == 0 {
		if !f.dropped[at] {
			visit(at)
		}
		return
	}
	whole := box[b.axis]
	if box[b.axis].last = min(whole.last, b.cut); whole.first <= b.cut {
		f.walk(at+1, box, visit)
	}
	if box[b.axis] = (cells{max(whole.first, b.cut+1), whole.last}); whole.last > b.cut {
		f.walk(b.above, box, visit)
	}
	box[b.axis] = whole
}

// peak is the upper end of weight times the range.
func (s span) peak(weight float64) float64 { return -(&fact{lo: s.lo, hi: s.hi}).lower(-weight).at }

// boundTrees may bound one sum by messages. Then it bounds each by the extreme leaves of its trees, and narrows the values.
func (w *worker) boundTrees(r *reader) {
	if w.forest == nil {
		r.fail("there are no trees to bound")
	}
	f, box := *w.forest, w.cellsInReach()
	w.hold(r, len(f.dropped)+16*len(f.most))
	f.dropped, f.most, w.forest = slices.Clone(f.dropped), slices.Clone(f.most), &f
	if i := r.index(len(f.sums)+1) - 1; i >= 0 {
		side := r.index(2)
		w.require(r, i, side, r.number(inf))
		w.decompose(r, i, side, box)
	}
	hulls := slices.Repeat([]span{{inf, -inf}}, len(f.roots))
	for i, root := range f.roots {
		f.walk(root, box, func(leaf int) {
			hulls[i] = span{min(hulls[i].lo, f.branches[leaf].values.lo), max(hulls[i].hi, f.branches[leaf].values.hi)}
		})
		if hulls[i].lo > hulls[i].hi {
			w.open = nil
		}
	}
	for i, sum := range f.sums {
		for side, sign := range signs {
			total := 0.0
			for k, tree := range sum.trees.Cols {
				total = sumUp(total, hulls[tree].peak(sign*sum.trees.Weights[k]))
			}
			f.most[i][side] = min(f.most[i][side], total)
		}
	}
	w.narrowSums(r, f.most)
}

// narrowSums narrows the value of each sum in turn, given bounds on their trees, and closes the cases that this refutes.
func (w *worker) narrowSums(r *reader, most [][2]float64) {
	for i, sum := range w.forest.sums {
		for _, v := range sum.others.Cols {
			if int(v) >= w.Inputs {
				w.evaluate(v)
			}
		}
		for side, sign := range signs {
			w.raise(sum.value, -sign, w.least([]graph.Run{sum.others}, -sign, 0).plus(end{at: -sumUp(most[i][side], sum.rest[side])}))
		}
		if most[i][0] < -most[i][1] {
			w.open = nil
		}
	}
	w.closeByRanges(r)
}

// require learns that one side of a sum's trees is at least some number, if being at most that would close every case.
func (w *worker) require(r *reader, sum, side int, need float64) {
	w.nested(r, func() {
		most := slices.Clone(w.forest.most)
		most[sum][side] = min(most[sum][side], need)
		if w.narrowSums(r, most); len(w.open) == 0 {
			w.forest.most[sum][1-side] = min(most[sum][1-side], -need)
		}
	})
}

// message is a function of the cells of an axis. It has the level i where i of its cuts are passed.
type message struct {
	axis   int
	cuts   []int
	levels []float64
}

func (m message) peak(c cells) float64 {
	return slices.Max(m.levels[sort.SearchInts(m.cuts, c.first) : sort.SearchInts(m.cuts, max(c.first, c.last))+1])
}

// decompose bounds one side of a sum's trees by their best leaves with some messages, plus the best cells of the axes
// without them. It drops each leaf that would take the sum below what it is known to be.
func (w *worker) decompose(r *reader, sum, side int, box []cells) {
	f, total := w.forest, 0.0
	changes := make([][]float64, len(f.axes)) // from cell to cell, of the negated messages on each axis
	var leaves []int
	var shortfalls []float64 // of those leaves, from the best of their tree
	for k, tree := range f.sums[sum].trees.Cols {
		messages, best, first := w.readMessages(r, changes), -inf, len(leaves)
		f.walk(f.roots[tree], box, func(leaf int) {
			score := f.branches[leaf].values.peak(signs[side] * f.sums[sum].trees.Weights[k])
			for _, m := range messages {
				score = sumUp(score, m.peak(box[m.axis]))
			}
			leaves, shortfalls, best = append(leaves, leaf), append(shortfalls, score), max(best, score)
		})
		for i := first; i < len(leaves); i++ {
			shortfalls[i] = sumUp(shortfalls[i], -best)
		}
		if total = sumUp(total, best); len(leaves) > len(f.branches) {
			r.fail("a sum has a tree twice")
		}
	}
	for i, list := range changes {
		for cell := 1; cell < len(list); cell++ {
			list[cell] = sumUp(list[cell], list[cell-1])
		}
		if list != nil {
			total = sumUp(total, slices.Max(list[box[i].first:max(box[i].first, box[i].last)+1]))
		}
	}
	f.most[sum][side] = min(f.most[sum][side], total)
	for i, leaf := range leaves {
		f.dropped[leaf] = f.dropped[leaf] || sumUp(total, shortfalls[i]) < -f.most[sum][1-side]
	}
}

// readMessages reads those of one tree, and takes them off their axes.
func (w *worker) readMessages(r *reader, changes [][]float64) (messages []message) {
	for _, i := range r.ascending(len(changes)) {
		m := message{axis: i, cuts: r.ascending(len(w.forest.axes[i].cuts))}
		if changes[i] == nil {
			changes[i] = make([]float64, len(w.forest.axes[i].cuts)+1)
		}
		previous := 0.0
		for _, cut := range append([]int{-1}, m.cuts...) {
			level := r.real()
			changes[i][cut+1] = sumUp(changes[i][cut+1], sumUp(previous, -level))
			m.levels, previous = append(m.levels, level), level
		}
		messages = append(messages, m)
	}
	return messages
}
