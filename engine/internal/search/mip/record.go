package mip

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/model/graph"
)

// A certificate repeats each linear program's bound as a sum of premises, with the program's multipliers. The cuts of
// one neuron are premises as they are. The difference of a pair, a pair's cuts and a rounded count are asserted first.

// Neuron names the result and the argument of a neuron, in the graph that a certificate speaks of.
type Neuron struct{ Result, Argument graph.Value }

// origin says why a row holds.
type origin struct {
	cut
	// ranges are those of the arguments of a pair's first and second neuron, as far as the cut rests on them.
	ranges [2]Range
	// count, unless nil, is the row of an atom whose constant has been rounded to a multiple of unit.
	count *lp.Row
	unit  float64
}

// weighted is a row with its multiplier.
type weighted struct {
	*origin
	weight float64
}

// proof says what became of a node. It was refuted by a sum of rows or by its ranges alone, or else it was split.
type proof struct {
	narrowed []narrowing
	sum      []weighted
	split    record.Division
	children *[2]proof
}

// narrowing is an end of a neuron's range that the other neuron of a pair has moved.
type narrowing struct {
	pair, neuron int
	sign         float64
}

// rowBytes is about the memory of a row in a proof, with its steps.
const rowBytes = 64

// sumOf lists the rows that a program's latest bound rests on, if a certificate is being recorded.
func (s *Search) sumOf(p *lp.Program) (sum []weighted) {
	if s.Proof != nil {
		p.Multipliers(func(r *lp.Row, y float64) { sum = append(sum, weighted{r.Origin.(*origin), y}) })
		s.Proof.Spend(rowBytes * len(sum))
	}
	return sum
}

// divide returns the proofs of the halves of a node, which are nil if p is.
func (p *proof) divide(n *Network, neuron int, lower, upper Range) (below, above *proof) {
	if p == nil {
		return nil, nil
	}
	p.split, p.children = record.Division{Value: n.Names[neuron].Argument, Point: upper.Lo, BelowLacks: true}, &[2]proof{}
	if math.Mod(lower.Hi, 0.5) == 0 { // then the sliver, if there is one, lies above the point
		p.split.Point, p.split.BelowLacks = lower.Hi, false
	}
	return &p.children[0], &p.children[1]
}

// note adds the ends that have moved between two ranges of a neuron.
func (p *proof) note(pair, neuron int, before, after Range) {
	if p != nil && after.Hi < before.Hi {
		p.narrowed = append(p.narrowed, narrowing{pair, neuron, 1})
	}
	if p != nil && after.Lo > before.Lo {
		p.narrowed = append(p.narrowed, narrowing{pair, neuron, -1})
	}
}

// Record enters a search whose outcome is Refuted in the certificate, if one is being recorded.
func (s *Search) Record(caseID int) {
	if s.Proof != nil {
		s.Proof.Refute([]int{caseID}, s.record)
	}
}

func (s *Search) record(out *record.Writer) {
	w := &proofWriter{Search: s, Writer: out, numbers: map[origin]int{}}
	for _, n := range s.Names {
		w.columns = append(w.columns, int(n.Result))
	}
	slices.Sort(w.columns)
	for _, p := range s.pairs {
		w.assertDifference(p)
	}
	w.assert(w.everywhere(nil, s.root))
	w.write(s.root)
}

// proofWriter turns the proofs of a search into the steps of a certificate.
type proofWriter struct {
	*Search
	*record.Writer
	columns     []int          // the results of the neurons, in order
	asserted    int            // the number of inequalities in force
	numbers     map[origin]int // of those among them that are rows
	differences []int          // the number of the upper bound on each pair's difference, which the lower one follows
}

func (w *proofWriter) assertDifference(p pair) {
	w.assert(slices.Concat(p.sums[0], p.sums[1]))
	var sides []record.Inequality
	for i, sign := range [...]float64{1, -1} {
		terms := graph.Run{Cols: []graph.Value{w.Names[p.second].Argument, w.Names[p.first].Argument}, Weights: []float64{sign, -sign * p.factor}}
		sides = append(sides, record.Inequality{Terms: terms, Steps: func() { w.add(p.sums[i]) }})
	}
	w.Assert(sides...)
	w.differences, w.asserted = append(w.differences, w.asserted), w.asserted+len(sides)
}

// everywhere appends the rows of a tree that hold at its root.
func (w *proofWriter) everywhere(rows []weighted, p *proof) []weighted {
	if p.children != nil {
		return w.everywhere(w.everywhere(rows, &p.children[0]), &p.children[1])
	}
	for _, r := range p.sum {
		if r.count != nil || r.ofPair && r.ranges == w.pairs[r.pair].of(w.ranges) {
			rows = append(rows, r)
		}
	}
	return rows
}

func (w *proofWriter) write(p *proof) {
	for _, n := range p.narrowed {
		q, weight := w.pairs[n.pair], n.sign
		if n.neuron == q.first {
			weight /= -q.factor
		}
		w.Narrow(w.Names[n.neuron].Argument, n.sign, func() { w.useDifference(n.pair, weight) })
	}
	switch {
	case p.children != nil:
		w.Divide(p.split, func() { w.write(&p.children[0]) }, func() { w.write(&p.children[1]) })
	case p.sum != nil:
		added := w.assert(p.sum)
		w.add(p.sum)
		for _, o := range added { // they end with the block
			delete(w.numbers, o)
		}
		w.asserted -= len(added)
	}
}

// assert asserts those of some rows that are not premises yet, and returns them.
func (w *proofWriter) assert(rows []weighted) (added []origin) {
	var list []record.Inequality
	for _, r := range rows {
		if !r.ofPair && r.count == nil {
			continue
		}
		if _, known := w.numbers[*r.origin]; known {
			continue
		}
		if r.ofPair {
			list = append(list, w.pairCut(r.origin))
		} else {
			list = append(list, w.roundedCount(r.origin))
		}
		w.numbers[*r.origin], added = w.asserted, append(added, *r.origin)
		w.asserted++
	}
	if list != nil {
		w.Assert(list...)
	}
	return added
}

// add writes a sum of rows.
func (w *proofWriter) add(rows []weighted) {
	sum := make([]record.Multiple, len(rows))
	for i, r := range rows {
		premise, weight := r.premise, r.weight
		switch {
		case r.count != nil:
			premise, weight = record.Premise{Kind: check.OfInequality, Index: w.numbers[*r.origin]}, weight*r.unit
		case r.ofPair:
			premise = record.Premise{Kind: check.OfInequality, Index: w.numbers[*r.origin]}
		case premise.Kind == check.OfEnd:
			premise.Value = w.Names[r.terms[0].neuron].Argument
		case premise.Kind != check.OfAtom:
			premise.Value = w.Names[r.terms[0].neuron].Result
		}
		sum[i] = record.Multiple{Premise: premise, Weight: big.NewFloat(weight)}
	}
	w.Farkas(sum, w.columns)
}

// roundedCount bounds the negated count of an atom, which the checker then rounds down.
func (w *proofWriter) roundedCount(o *origin) (q record.Inequality) {
	for i, u := range w.neurons {
		if slope := o.count.Slopes[u.column]; slope != 0 {
			q.Terms.Cols, q.Terms.Weights = append(q.Terms.Cols, w.Names[i].Result), append(q.Terms.Weights, -slope/o.unit)
		}
	}
	q.Steps = func() { w.Farkas([]record.Multiple{{Premise: o.premise, Weight: big.NewFloat(1 / o.unit)}}, w.columns) }
	return q
}

// pairCut proves a cut in each of the four phases of its two ReLUs. There it is linear in their arguments.
func (w *proofWriter) pairCut(o *origin) (q record.Inequality) {
	p, terms := w.pairs[o.pair], o.terms
	if terms[0].neuron != p.first {
		terms[0], terms[1] = terms[1], terms[0]
	}
	for _, t := range terms {
		q.Terms.Cols = append(q.Terms.Cols, w.Names[t.neuron].Result, w.Names[t.neuron].Argument)
		q.Terms.Weights = append(q.Terms.Weights, -t.ofResult, -t.ofArgument)
	}
	var inPhases func(i int, slopes [2]float64, ranges [2]Range)
	inPhases = func(i int, slopes [2]float64, ranges [2]Range) {
		if i == len(terms) {
			w.useDifference(o.pair, p.multiplier(slopes, ranges))
			return
		}
		phase := func(slope float64, half Range) func() {
			slopes, ranges := slopes, ranges
			slopes[i], ranges[i] = slope, ranges[i].meet(half)
			return func() { inPhases(i+1, slopes, ranges) }
		}
		t := terms[i]
		w.Divide(record.Division{Value: w.Names[t.neuron].Argument},
			phase(-t.ofArgument, Range{math.Inf(-1), 0}), phase(-t.ofArgument-t.ofResult, Range{0, math.Inf(1)}))
	}
	q.Steps = func() { inPhases(0, [2]float64{}, o.ranges) }
	return q
}

// multiplier is the multiple of a pair's difference to take out of a linear function of its two arguments, for the
// least bound. That is none, or one which leaves only one argument.
func (p pair) multiplier(slopes [2]float64, ranges [2]Range) (best float64) {
	least := math.Inf(1)
	for _, m := range [...]float64{0, slopes[1], -slopes[0] / p.factor} {
		if upper := ranges[0].times(slopes[0]+m*p.factor).Hi + ranges[1].times(slopes[1]-m).Hi + p.difference.times(m).Hi; upper < least {
			best, least = m, upper
		}
	}
	return best
}

// useDifference bounds an aim by a multiple of a pair's difference, and by the ranges of the two arguments.
func (w *proofWriter) useDifference(pair int, multiple float64) {
	premise := record.Premise{Kind: check.OfInequality, Index: w.differences[pair]}
	if multiple < 0 {
		premise.Index++
	}
	keep := []int{int(w.Names[w.pairs[pair].first].Argument), int(w.Names[w.pairs[pair].second].Argument)}
	slices.Sort(keep)
	w.Farkas([]record.Multiple{{Premise: premise, Weight: big.NewFloat(math.Abs(multiple))}}, slices.Compact(keep))
}

// of picks the ranges of a pair's two neurons.
func (p pair) of(ranges []Range) [2]Range { return [2]Range{ranges[p.first], ranges[p.second]} }
