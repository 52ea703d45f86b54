package check

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// By Farkas' lemma, linear inequalities that have no solution add up to one that plainly has none. The step in this file
// adds up such premises with no rounding at all, so it also decides ties. It checks the multipliers of any linear program.

// The kinds of premise. Each is an expression that is at least 0.
const (
	OfAtom       = iota // an atom of the open case
	OfInequality        // one that an earlier step has proved
	OfEnd               // the distance of a value from an end of its range
	OfSlope             // the distance of a ReLU from a line of any slope that touches it
	OfLine              // the distance of another function from a line of its hull
	premises
)

// inequality says that a linear combination of values is at most a number.
type inequality struct {
	terms graph.Run
	upper float64
}

// assert proves inequalities, each by its block, for the later steps to use.
func (w *worker) assert(r *reader) {
	n := r.count(math.MaxInt32)
	w.hold(r, 2*blockBytes*n+8*len(w.proved))
	list, blocks := make([]*inequality, n), make([]*reader, n)
	for i := range list {
		list[i], blocks[i] = &inequality{terms: w.readTerms(r, w.Len())}, r.block()
	}
	w.each(blocks, func(w *worker, i int) {
		if list[i].upper = w.block(blocks[i], aim{terms: &list[i].terms}); w.isWhole(list[i].terms) {
			list[i].upper = math.Floor(list[i].upper)
		}
	})
	if w.proved = slices.Concat(w.proved, list); slices.ContainsFunc(list, func(q *inequality) bool { return q.upper == -inf }) {
		w.open = nil
	}
}

// readTerms reads a linear combination of things that are numbered below n.
func (w *worker) readTerms(r *reader, n int) (terms graph.Run) {
	var v graph.Value
	for range r.count(math.MaxInt32) {
		w.hold(r, 32)
		v = r.near(v, n)
		terms.Cols, terms.Weights = append(terms.Cols, v), append(terms.Weights, r.real())
	}
	return terms
}

// isWhole reports whether a linear combination adds only whole multiples of the results of step functions.
func (w *worker) isWhole(terms graph.Run) bool {
	for i, v := range terms.Cols {
		l, ok := w.layer(v).(*graph.Apply)
		if !ok || !l.F.Stepwise() || terms.Weights[i] != math.Floor(terms.Weights[i]) {
			return false
		}
	}
	return true
}

// layer is the one that computes a value, or nil for an input.
func (w *worker) layer(v graph.Value) graph.Layer {
	if int(v) < w.Inputs {
		return nil
	}
	return w.Layers[w.layerOf[v]-1]
}

// farkas bounds its aim plus multiples of premises. With nothing to aim at, that sum is at least 0 itself, and above 0
// if it has a strict premise. So a bound that contradicts this closes every case.
func (w *worker) farkas(r *reader, a aim) (upper float64) {
	strict := false
	upper = w.exactly(r, func(s *exactSum) []int {
		s.addTerms(one, graph.Run{Cols: []graph.Value{a.value}, Weights: []float64{a.sign}})
		if a.terms != nil {
			s.addTerms(one, *a.terms)
		}
		for range r.count(math.MaxInt32) {
			weight := r.dyadic()
			strict = s.addPremise(weight) && weight.Sign() > 0 || strict
		}
		return r.ascending(w.Len())
	})
	if w.last = upper; a.sign == 0 && a.terms == nil && (upper < 0 || upper == 0 && strict) {
		w.open = nil
	}
	return upper
}

// addPremise reads a premise, and adds a multiple of it. It reports whether the premise is above 0.
func (s *exactSum) addPremise(weight *big.Float) (strict bool) {
	switch kind := s.index(premises); kind {
	case OfAtom:
		if len(s.open) != 1 {
			s.fail("an atom is used while %d cases are open", len(s.open))
		}
		atoms := s.goals[s.open[0]]
		a := atoms[s.index(len(atoms))]
		if s.trusts(a) {
			s.add(s.Outputs[a.output], weight, 1)
			s.add(constant, weight, a.offset)
		}
		return a.strict && s.trusts(a)
	case OfInequality:
		q := s.proved[s.index(len(s.proved))]
		s.addTerms(s.times(weight, -1), q.terms)
		s.add(constant, weight, q.upper)
	case OfEnd:
		v, sign := graph.Value(s.index(s.Len())), s.sign()
		least := s.facts[v].lower(sign)
		s.add(v, weight, sign)
		s.add(constant, weight, -least.at)
		return least.open
	default:
		v := graph.Value(s.index(s.Len()))
		l, z := applied(s.reader, s.Graph, v)
		above := s.times(weight, s.sign())
		s.add(v, above, -1)
		if kind == OfSlope && l.F.Kind == relax.ReLU {
			s.replaceReLU(z, above, s.times(above, s.real()))
		} else {
			s.replaceByLine(l.F, z, above)
		}
	}
	return false
}

// replaceReLU adds what is at least c·relu(z): λ·z, and the largest value of their difference.
func (s *exactSum) replaceReLU(z graph.Value, c, lambda *big.Float) {
	f, negative := &s.facts[z], s.times(lambda, -1)
	positive := s.exact(newNumber().Sub(c, lambda))
	cost := s.peak(negative, f.lo, min(f.hi, 0))
	if other := s.peak(positive, max(f.lo, 0), f.hi); cost == nil || other != nil && other.Cmp(cost) > 0 {
		cost = other
	}
	s.add(z, lambda, 1)
	s.add(constant, cost, 1)
}

// replaceByLine adds what is at least c·f(z): c times one of the three lines on that side of f. They are drawn for a range
// that the proof gives, and that is widened to hold z. The slope is also charged for what inner leaves out.
func (s *exactSum) replaceByLine(fn relax.Func, z graph.Value, c *big.Float) {
	f, on := &s.facts[z], s.span()
	inner := f.inner(fn)
	if on = (span{min(on.lo, inner.lo), max(on.hi, inner.hi)}); !claim.Defined(fn, on.lo, on.hi) {
		s.fail("a line is drawn where its function is not defined")
	}
	hull := fn.Hull(on.lo, on.hi)
	line := [2][3]relax.Line{hull.Below, hull.Above}[max(c.Sign(), 0)][s.index(3)]
	s.add(z, c, line.Slope)
	s.add(constant, c, line.Offset)
	if inner != (span{f.lo, f.hi}) && line.Slope != 0 {
		s.add(constant, s.times(c, float64(c.Sign())*math.Abs(line.Slope)), up(0x1p-52*f.size))
	}
}
