package record

import (
	"maps"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
)

// Snapshot lists the ranges that one sweep found for the activations and products. The solver chooses its
// relaxations for them. They need no proof, since the checker works out the error of each relaxation on its own
// ranges. The format of a certificate calls a snapshot a frame.
type Snapshot struct {
	Rows []int32 // in ascending order

	index   int
	entries Writer
	last    graph.Value
}

// Reset empties a snapshot that is to be the only one of its sweep.
func (f *Snapshot) Reset(l *Layout) {
	*f = Snapshot{Rows: f.Rows[:0], entries: Writer{Layout: l, Bytes: f.entries.Bytes[:0]}}
}

// Add appends a row with the ends of its argument's range, or of the ranges of its two factors. A tied
// row may have anchored cuts.
func (f *Snapshot) Add(row int32, tied bool, ends ...float64) {
	f.Rows = append(f.Rows, row)
	f.last = f.entries.near(f.last, f.entries.result[row])
	f.entries.flag(tied)
	for _, end := range ends {
		f.entries.number(end)
	}
}

// Side is one end of a row's range: a bound on Sign times its argument.
type Side struct {
	Row  int32
	Sign float64
}

// RangeProof is the proof of the ranges in one box, however often they are swept.
//
// A pass with given relaxations can only get better on narrower ranges. So the best lemma for each side can stand
// in for all the earlier ones, even in the passes that rested on those, and only it is kept.
type RangeProof struct {
	*Layout
	// Reaches, if set, has a range for each affine row. Every branch of the proofs ends within those.
	Reaches claim.Ranges

	varying   []int32
	snapshots []*Snapshot
	lemmas    map[int32]lemma    // by twice the row, plus 1 for the lower side
	cited     map[*Snapshot]bool // by the proofs of cases
	flaw      string             // names an inference without a rule that has narrowed a range
	inexact   bool               // whether it is fragile, or a proof on its reduced network is, though the layout is not
}

func (g *RangeProof) isFragile() bool { return g.fragile || g.inexact }

type lemma struct {
	snapshot *Snapshot
	steps    []byte // nil for one plain pass
}

// NewRangeProof starts the record of a box, whose sweeps follow some input rows with linear forms.
func (l *Layout) NewRangeProof(varying []int32) *RangeProof {
	// The constants of a part are inputs to the solver alone, so the checker cannot follow them.
	inputs := slices.DeleteFunc(slices.Clone(varying), func(row int32) bool { return l.result[row] < 0 })
	return &RangeProof{
		Layout: l, varying: inputs, lemmas: map[int32]lemma{}, cited: map[*Snapshot]bool{}, inexact: len(inputs) < len(varying),
	}
}

// Fork returns a proof that has all that g has so far, and that later sweeps of g leave as it is.
func (g *RangeProof) Fork() *RangeProof {
	fork := *g
	fork.snapshots, fork.lemmas, fork.cited = slices.Clone(g.snapshots), maps.Clone(g.lemmas), maps.Clone(g.cited)
	return &fork
}

// NewSnapshot starts the snapshot of the next sweep.
func (g *RangeProof) NewSnapshot() *Snapshot {
	if len(g.snapshots) == check.MaxFrames {
		g.Invalidate("there were more rounds than the format allows")
	}
	f := &Snapshot{index: len(g.snapshots), entries: Writer{Layout: g.Layout}}
	g.snapshots = append(g.snapshots, f)
	return f
}

// Narrow replaces the lemma for a side by steps in the latest snapshot. No steps stand for a plain pass.
func (g *RangeProof) Narrow(s Side, steps []byte) {
	key := 2 * s.Row
	if s.Sign < 0 {
		key++
	}
	g.lemmas[key] = lemma{g.snapshots[len(g.snapshots)-1], steps}
}

// Invalidate says that the ranges now rest on something that has no rule.
func (g *RangeProof) Invalidate(reason string) { g.flaw = reason }

// Cite keeps the snapshots that the proof of a case uses.
func (g *RangeProof) Cite(snapshots ...*Snapshot) {
	for _, f := range snapshots {
		g.cited[f] = true
	}
}

// Sweep returns the step that proves the ranges. A snapshot that nothing uses is left empty.
func (g *RangeProof) Sweep() []byte {
	used := maps.Clone(g.cited)
	for _, l := range g.lemmas {
		used[l.snapshot] = true
	}
	w := Writer{Layout: g.Layout}
	w.startSweep(g.varying)
	w.natural(len(g.snapshots))
	for _, f := range g.snapshots {
		if !used[f] && len(g.varying) == 0 {
			f = &Snapshot{}
		}
		w.snapshot(f)
	}
	w.natural(len(g.lemmas))
	var last graph.Value
	for _, key := range slices.Sorted(maps.Keys(g.lemmas)) {
		last = w.near(last, g.subject[key/2])
		w.natural(int(key % 2))
		if l := g.lemmas[key]; l.steps == nil && l.snapshot.index < len(g.snapshots)-1 {
			w.Block(func() { w.Bound(Pass{Snapshot: l.snapshot}) })
		} else {
			w.closed(l.steps)
		}
	}
	return w.Bytes
}

// Sweep writes a sweep with one snapshot, in which plain passes narrow some sides.
func (w *Writer) Sweep(varying []int32, f *Snapshot, narrowed []Side) {
	w.startSweep(varying)
	w.natural(1)
	w.snapshot(f)
	w.natural(len(narrowed))
	var last graph.Value
	for _, s := range narrowed {
		last = w.near(last, w.subject[s.Row])
		w.sign(s.Sign)
		w.closed(nil)
	}
}

func (w *Writer) startSweep(varying []int32) {
	inputs := make([]int, 0, 8)
	for _, row := range varying {
		inputs = append(inputs, int(w.result[row]))
	}
	slices.Sort(inputs)
	w.natural(check.Sweep)
	w.ascending(inputs)
}

func (w *Writer) snapshot(f *Snapshot) {
	w.natural(len(f.Rows))
	w.Steps(f.entries.Bytes)
}
