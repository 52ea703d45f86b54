package record

import (
	"encoding/binary"
	"math/big"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/model/graph"
)

// The steps in this file speak of the graph's values, so a search needs no plan to write them.

// OnValues starts the record of a search that works on a subject's graph as it is. Its first step is a sweep of plain
// intervals. A fragile proof may be wrong in its last digits, so it is checked before it is handed out.
func (b *Book) OnValues(s Subject, fragile bool) *RangeProof {
	return (&Layout{book: b, of: s, fragile: fragile}).NewRangeProof(nil)
}

// Refute writes steps that refute some cases, and enters them for those that have no proof yet. The IDs must ascend.
func (g *RangeProof) Refute(ids []int, steps func(*Writer)) {
	if ids = slices.DeleteFunc(ids, g.Closed); len(ids) > 0 {
		w := &Writer{Layout: g.Layout}
		steps(w)
		g.Close(Group{Cases: ids, Steps: w.Bytes})
	}
}

// Result is the value that a row computes.
func (l *Layout) Result(row int32) graph.Value { return l.result[row] }

// Argument is the value whose range a row holds. For an activation, that is its argument.
func (l *Layout) Argument(row int32) graph.Value { return l.subject[row] }

// Division parts the range of a value at a point, which belongs to only one of the two sides.
type Division struct {
	Value      graph.Value
	Point      float64
	BelowLacks bool // whether the lower side lacks the point, rather than the upper
}

// Divide writes the proofs for the two sides of a division. It ends its block.
func (w *Writer) Divide(d Division, below, above func()) {
	w.natural(check.Divide)
	w.natural(int(d.Value))
	w.number(d.Point)
	w.flag(d.BelowLacks)
	w.Block(below)
	w.nested(above)
}

// Intervals writes a pass of interval arithmetic, which is exact where float64 allows.
func (w *Writer) Intervals() { w.natural(check.Intervals) }

// Narrow writes a lemma: some steps that bound sign times a value.
func (w *Writer) Narrow(v graph.Value, sign float64, steps func()) {
	w.natural(check.Lemma)
	w.natural(int(v))
	w.sign(sign)
	w.Block(steps)
}

// Inequality is a linear combination of values, with the steps that bound it from above.
type Inequality struct {
	Terms graph.Run
	Steps func()
}

// Assert writes some inequalities. Each gets the next number among those of the enclosing blocks.
func (w *Writer) Assert(list ...Inequality) {
	w.natural(check.Assert)
	w.natural(len(list))
	for _, q := range list {
		w.terms(q.Terms)
		w.Block(q.Steps)
	}
}

func (w *Writer) terms(terms graph.Run) {
	w.natural(len(terms.Cols))
	var last graph.Value
	for i, v := range terms.Cols {
		last = w.near(last, v)
		w.number(terms.Weights[i])
	}
}

// Premise is an expression that is at least 0.
type Premise struct {
	Kind int
	// Index numbers an atom of the open case, an inequality, or one of the three lines on a side of a function.
	Index int
	// The other kinds are about a value. The Sign is 1 for the lower end of its range, and for a line above it.
	Value graph.Value
	Sign  float64
	// Slope is that of a ReLU's line. The lines of another function are drawn from Lo to Hi.
	Slope, Lo, Hi float64
}

// Multiple is a premise with a weight of at least 0.
type Multiple struct {
	Premise
	Weight *big.Float
}

// Farkas writes a sum of premises. The values to keep, which are in ascending order, are not substituted.
func (w *Writer) Farkas(sum []Multiple, keep []int) {
	w.natural(check.Farkas)
	w.natural(len(sum))
	for _, m := range sum {
		w.dyadic(m.Weight)
		if w.natural(m.Kind); m.Kind == check.OfAtom || m.Kind == check.OfInequality {
			w.natural(m.Index)
			continue
		}
		w.natural(int(m.Value))
		switch w.sign(m.Sign); m.Kind {
		case check.OfSlope:
			w.number(m.Slope)
		case check.OfLine:
			w.number(m.Lo)
			w.number(m.Hi)
			w.natural(m.Index)
		}
	}
	w.ascending(keep)
}

func (w *Writer) dyadic(x *big.Float) {
	exponent := x.MantExp(nil) - int(x.MinPrec())
	digits, _ := new(big.Float).SetMantExp(x, -exponent).Int(nil)
	w.Bytes = binary.AppendVarint(w.Bytes, int64(exponent))
	w.closed(digits.Bytes())
}
