package bab

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/cert/record"
)

// While a certificate is recorded, each piece of a Tree has a note, and the notes form a tree too.
// Otherwise they are nil, and nothing here does anything.

// note is the proof for a piece: perhaps some squeezes, and then either a pass or a split.
type note struct {
	squeezes []byte
	frames   []*record.Snapshot // that they use
	bound    float64            // of the pass; +Inf if there is none
	pass     record.Pass
	lines    lines // stand in for the pass's multipliers, if the piece has saved them anyway
	row      int32
	point    float64
	halves   *[2]note
}

// noteBytes is about the size of a note.
const noteBytes = 256

func (s *Neurons[T]) recording() bool { return s.Bounds.Proof != nil }

// rootNote starts the record of a tree.
func (s *Neurons[T]) rootNote(t *Tree) *note {
	if s.recording() {
		t.root = &note{bound: math.Inf(1)}
	}
	return t.root
}

// noteRoots records the passes of trees that are not to be split.
func (s *Neurons[T]) noteRoots(b *crown.Batch[T], trees []*Tree, plain bool) {
	for lane, t := range trees {
		if t.root != nil && b.Upper[lane] < math.Inf(1) {
			t.root.bound, t.root.pass = b.Upper[lane], b.Pass(lane, s.Bounds.Snapshot, plain)
		}
	}
}

// noteHalves gives a note to each half of a piece, which are in two lanes from first.
func (s *Neurons[T]) noteHalves(b *crown.Batch[T], first int, halves []job[branch], at split) {
	n := halves[0].piece.note
	if n == nil {
		return
	}
	n.row, n.point = at.row, at.point
	n.halves = &[2]note{{bound: math.Inf(1)}, {bound: math.Inf(1)}}
	for side := range halves {
		halves[side].piece.note = &n.halves[side]
		if b.Plan.Layers[at.layer].Kind == plan.Curve { // the split may date from before the latest ranges
			b.Confine(first+side, int(at.layer), at.row, s.Bounds.Lo[at.row], s.Bounds.Hi[at.row])
			s.confine(b, first+side, 1, halves[side].piece.cuts)
		}
	}
}

// saveCodes completes the lines of some open lanes, so that they can stand in for a pass.
func (s *Neurons[T]) saveCodes(b *crown.Batch[T], pieces []job[branch], open []int) {
	if !s.recording() || pieces[0].piece.owner.Case != nil {
		return
	}
	var codes [lanes][]uint8
	for _, lane := range open {
		codes[lane] = make([]uint8, 2*s.slots)
		pieces[lane].piece.lines.codes = codes[lane]
	}
	b.SaveCodes(s.slot, open, &codes)
}

// notePasses records the lanes just optimised. For a case only a pass that closes is of use.
func (s *Neurons[T]) notePasses(b *crown.Batch[T], pieces []job[branch]) {
	for lane, p := range pieces {
		n, upper := p.piece.note, b.Upper[lane]
		switch {
		case n == nil, math.IsInf(upper, 1), p.piece.owner.Case != nil && upper >= 0:
		case p.lanes > 0:
			n.bound, n.pass, n.lines = upper, record.Pass{Snapshot: s.Bounds.Snapshot}, p.piece.lines
			n.lines.anchored = nil
		default:
			s.notePass(b, lane, p.piece)
		}
	}
}

func (s *Neurons[T]) notePass(b *crown.Batch[T], lane int, piece branch) {
	if n := piece.note; n != nil && b.Upper[lane] < n.bound {
		pass := b.Pass(lane, s.Bounds.Snapshot, false)
		if piece.owner.Case == nil || s.Bounds.Proof.Spend(noteBytes+len(pass.Multipliers)) {
			n.bound, n.pass, n.lines = b.Upper[lane], pass, lines{}
		}
	}
}

// forgetPasses drops the pass of each piece whose halves both have one as good.
func forgetPasses(parents []job[branch]) {
	for _, p := range parents {
		if n := p.piece.note; n != nil && max(n.halves[0].bound, n.halves[1].bound) <= n.bound {
			n.bound, n.pass, n.lines = math.Inf(1), record.Pass{}, lines{}
		}
	}
}

// noteSqueeze records the passes that have narrowed some rows, each in a pair of lanes. The lines follow
// only after all of them.
func (s *Neurons[T]) noteSqueeze(b *crown.Batch[T], n *note, rows []int32) {
	if n == nil {
		return
	}
	b.Recall(math.Inf(1))
	w := record.Writer{Layout: s.Bounds.Proof.Layout, Bytes: n.squeezes}
	advice := record.Writer{Layout: w.Layout}
	for i, row := range rows {
		at := int(row) * lanes
		lo, hi := max(b.Lo[at], plan.Down[T](-b.Upper[2*i+1])), min(b.Hi[at], plan.Up[T](b.Upper[2*i]))
		if hi < b.Hi[at] {
			w.Lemma(row, 1, b.Pass(2*i, s.Bounds.Snapshot, false))
		}
		if lo > b.Lo[at] {
			w.Lemma(row, -1, b.Pass(2*i+1, s.Bounds.Snapshot, false))
		}
		advice.Advise(row, float64(lo), float64(hi))
		if lo > hi {
			n.bound = math.Inf(-1)
		}
	}
	w.Steps(advice.Bytes)
	w.Spend(len(w.Bytes) - len(n.squeezes))
	n.squeezes, n.frames = w.Bytes, append(n.frames, s.Bounds.Snapshot)
}

// scribe writes the notes of a tree.
type scribe struct {
	record.Writer
	ofCase   bool    // whether the passes use the atoms of a case
	first    int     // the number of the goal's first atom in that case
	target   float64 // the bound to reach
	frames   []*record.Snapshot
	complete bool
	buffer   []byte
	deltas   []record.Beta
}

// write stops at the first piece on each path whose own pass is good enough.
func (s *scribe) write(n *note) {
	s.Steps(n.squeezes)
	s.cite(n.frames...)
	switch {
	case math.IsInf(n.bound, -1):
	case n.bound <= s.target:
		s.cite(n.pass.Snapshot)
		s.Bound(s.passOf(n))
	case n.halves != nil:
		s.Split(n.row, n.point, func() { s.write(&n.halves[0]) }, func() { s.write(&n.halves[1]) })
	default:
		s.complete = false
	}
}

func (s *scribe) cite(frames ...*record.Snapshot) {
	for _, f := range frames {
		if !slices.Contains(s.frames, f) {
			s.frames = append(s.frames, f)
		}
	}
}

func (s *scribe) passOf(n *note) record.Pass {
	p := n.pass
	if p.First = s.first; !s.ofCase {
		p.Mix = nil
	}
	if n.lines.alpha != nil {
		s.deltas = s.deltas[:0]
		for _, d := range n.lines.deltas {
			s.deltas = append(s.deltas, record.Beta{Row: d.row, Value: float64(d.value)})
		}
		s.buffer = s.Multipliers(s.buffer[:0], n.lines.alpha, n.lines.codes, s.deltas)
		p.Multipliers = s.buffer
	}
	return p
}

// Lemma returns the steps that prove a tree's bound on its one atom, less the offset. They are nil if
// that takes a single plain pass.
func (t *Tree) Lemma(g *record.RangeProof) (steps []byte, complete bool) {
	if t.root == nil {
		return nil, false
	}
	s := scribe{Writer: record.Writer{Layout: g.Layout}, target: t.Upper(), complete: true}
	if n := t.root; n.bound <= s.target && n.pass.Multipliers == nil && n.lines.alpha == nil {
		return nil, true
	}
	s.write(t.root)
	return s.Bytes, s.complete
}

// Refutes records a closed tree as the proof of a case. Its goal is that case's atoms from some first one.
func (t *Tree) Refutes(g *record.RangeProof, id, first int) {
	if t.root == nil || g.Closed(id) {
		return
	}
	s := scribe{Writer: record.Writer{Layout: g.Layout}, ofCase: true, first: first, target: -math.SmallestNonzeroFloat64, complete: true}
	if s.write(t.root); s.complete {
		g.Cite(s.frames...)
		g.Close(record.Group{Cases: []int{id}, Steps: s.Bytes})
	}
	t.root = nil
}

// NoteClosed records the proofs of the cases whose trees are closed.
func (s *Neurons[T]) NoteClosed(trees []*Tree) {
	for _, t := range trees {
		if t.root != nil && t.Upper() < 0 {
			t.Refutes(s.Bounds.Proof, t.Case.ID, 0)
		}
	}
}
