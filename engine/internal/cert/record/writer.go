package record

import (
	"encoding/binary"
	"math"
	"math/bits"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/model/graph"
)

// Writer writes the steps of a proof. It speaks of a plan's rows, and writes the graph's values.
type Writer struct {
	*Layout
	Bytes []byte
	depth int
}

// Pass is one back-substitution.
type Pass struct {
	Snapshot *Snapshot
	// Mix holds the weights of the open case's atoms, from the one numbered First.
	Mix   []float64
	First int
	// Atoms, unless nil, lists the only atoms that First and Mix count.
	Atoms []int
	// Multipliers are as Layout.Multipliers returns them, or nil for DeepPoly's slopes.
	Multipliers []byte
	// Shallow says that the pass stops at every ReLU, and takes its range. It has no multipliers.
	Shallow bool
}

// atom is the number in its case of the atom that has the ith weight.
func (p Pass) atom(i int) int {
	if p.Atoms != nil {
		return p.Atoms[p.First+i]
	}
	return p.First + i
}

// Beta is the multiplier that holds a row's argument to its range.
type Beta struct {
	Row   int32
	Value float64
}

func (w *Writer) natural(n int) { w.Bytes = binary.AppendUvarint(w.Bytes, uint64(n)) }

// number takes few bytes if x has few binary digits.
func (w *Writer) number(x float64) {
	w.Bytes = binary.AppendUvarint(w.Bytes, bits.Reverse64(math.Float64bits(x)))
}

func (w *Writer) flag(set bool) {
	if set {
		w.natural(1)
	} else {
		w.natural(0)
	}
}

func (w *Writer) sign(sign float64) { w.flag(sign < 0) }

// near writes a value as its distance from the last, and returns it.
func (w *Writer) near(last, v graph.Value) graph.Value {
	w.Bytes = binary.AppendVarint(w.Bytes, int64(v-last))
	return v
}

func (w *Writer) ascending(list []int) {
	w.natural(len(list))
	next := 0
	for _, n := range list {
		w.natural(n - next)
		next = n + 1
	}
}

// Steps appends steps that were written before.
func (w *Writer) Steps(steps []byte) {
	if len(steps) > cap(w.Bytes)-len(w.Bytes) { // append would grow a long proof by a quarter, and so copy it far more often
		w.Bytes = slices.Grow(w.Bytes, len(steps)+len(w.Bytes))
	}
	w.Bytes = append(w.Bytes, steps...)
}

func (w *Writer) closed(block []byte) {
	w.natural(len(block))
	w.Steps(block)
}

// Block writes some steps with their length before them. A long block keeps a padded length, so that
// nesting does not move it again and again.
func (w *Writer) Block(steps func()) {
	const padded, long = 5, 1 << 14
	start := len(w.Bytes)
	w.Bytes = append(w.Bytes, make([]byte, padded)...)
	w.nested(steps)
	n := len(w.Bytes) - start - padded
	if n < long {
		used := binary.PutUvarint(w.Bytes[start:], uint64(n))
		w.Bytes = slices.Delete(w.Bytes, start+used, start+padded)
		return
	}
	for i := range padded {
		w.Bytes[start+i] = byte(n>>(7*i)) | 0x80
	}
	w.Bytes[start+padded-1] &^= 0x80
}

// outerDepth leaves room for the blocks that a finished proof puts around those of a search.
const outerDepth = 100

func (w *Writer) nested(steps func()) {
	if w.depth++; w.depth > check.MaxDepth-outerDepth {
		w.book.Abandon("the search went deeper than the format allows")
	} else {
		steps()
	}
	w.depth--
}

// Bound writes a step that adds up the planes of one or more passes.
func (w *Writer) Bound(passes ...Pass) {
	w.natural(check.Bound)
	w.natural(len(passes) - 1)
	for _, p := range passes {
		w.natural(p.Snapshot.index)
		used := 0
		for _, weight := range p.Mix {
			if weight > 0 {
				used++
			}
		}
		w.natural(used)
		for i, weight := range p.Mix {
			if weight > 0 {
				w.natural(p.atom(i))
				w.number(weight)
			}
		}
		switch {
		case p.Shallow:
			w.natural(check.Shallow)
		case len(p.Multipliers) > 0:
			w.Steps(p.Multipliers)
		default:
			w.natural(check.Plain)
		}
	}
}

// Split writes the proofs for the two sides of a point in a row's range. If skip is not 0, then the side that it points
// to lacks the point. It ends its block.
func (w *Writer) Split(row int32, point, skip float64, below, above func()) {
	switch d := (Division{Value: w.subject[row], Point: point, BelowLacks: skip < 0}); {
	case w.factors[row]:
		w.Divide(d, func() { w.Advise(row, math.Inf(-1), point); below() }, func() { w.Advise(row, point, math.Inf(1)); above() })
		return
	case skip != 0:
		w.Divide(d, below, above)
		return
	}
	w.natural(check.Split)
	w.natural(int(w.result[row]))
	w.number(point)
	w.Block(below)
	w.nested(above)
}

// Lemma writes a bound on sign times a row's argument.
func (w *Writer) Lemma(row int32, sign float64, p Pass) {
	w.natural(check.Lemma)
	w.natural(int(w.subject[row]))
	w.sign(sign)
	w.Block(func() { w.Bound(p) })
}

// Advise narrows the range that an activation's relaxation is chosen for, or that of a factor's products.
func (w *Writer) Advise(row int32, lo, hi float64) {
	if w.factors[row] {
		w.natural(check.AdviseFactor)
		w.natural(int(w.subject[row]))
	} else {
		w.natural(check.Advise)
		w.natural(int(w.result[row]))
	}
	w.number(lo)
	w.number(hi)
}

// Group is some cases, by their IDs in ascending order, and the steps that assume one of them.
type Group struct {
	Cases []int
	Steps []byte
}

// Clip writes steps that refute each group, or else narrow the inputs that may meet it.
func (w *Writer) Clip(groups []Group) { w.groups(check.Clip, groups) }

func (w *Writer) groups(step int, groups []Group) {
	w.natural(step)
	w.natural(len(groups))
	for _, g := range groups {
		w.ascending(g.Cases)
		w.closed(g.Steps)
	}
}

// Multipliers appends those of a pass to a buffer: alpha is in 255ths, by place in the snapshot, and codes has
// two bytes for each place, or none.
func (l *Layout) Multipliers(buffer, alpha, codes []byte, betas []Beta) []byte {
	w := Writer{Layout: l, Bytes: buffer}
	held := 0
	for _, b := range betas {
		held += flag(l.factors[b.Row])
	}
	if held > 0 {
		w.natural(check.Held)
	} else {
		w.natural(check.Tuned)
	}
	w.runs(alpha)
	w.runs(codes)
	if w.betas(betas, len(betas)-held, false, l.result); held > 0 {
		w.betas(betas, held, true, l.subject)
	}
	return w.Bytes
}

// betas writes the n multipliers that are of factors, or those that are not, each for the value that its row has in a list.
func (w *Writer) betas(betas []Beta, n int, ofFactors bool, values []graph.Value) {
	w.natural(n)
	var last graph.Value
	for _, b := range betas {
		if w.factors[b.Row] == ofFactors {
			last = w.near(last, values[b.Row])
			w.number(b.Value)
		}
	}
}

func (w *Writer) runs(list []byte) {
	var few [16][2]int
	runs := appendRuns(few[:0], list)
	w.natural(len(list))
	w.natural(len(runs))
	end := 0
	for _, run := range runs {
		w.natural(run[0] - end)
		w.closed(list[run[0]:run[1]])
		end = run[1]
	}
}

// appendRuns finds the stretches of a list that lie between long runs of zeros.
func appendRuns(runs [][2]int, alpha []byte) [][2]int {
	const word = 16
	for at := 0; at < len(alpha); at += word {
		end := min(at+word, len(alpha))
		switch last := len(runs) - 1; {
		case end-at == word && [word]byte(alpha[at:end]) == [word]byte{}:
		case last >= 0 && runs[last][1] == at:
			runs[last][1] = end
		default:
			runs = append(runs, [2]int{at, end})
		}
	}
	return runs
}
