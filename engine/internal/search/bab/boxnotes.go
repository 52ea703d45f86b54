package bab

import (
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
)

// While a certificate is recorded, each box has a note. Otherwise it is nil, and nothing here does anything.

// boxNote is what became of a box: it was bounded and goes on as next, or was halved into next and upper.
type boxNote struct {
	sweep  []byte
	groups []record.Group // one case each
	open   []*spec.Case   // afterwards

	row         int32
	point       float64
	next, upper *boxNote
}

// notedRegion is the record of one region.
type notedRegion struct {
	root  *boxNote
	cases []*spec.Case
}

func (s *Inputs[T]) rootNote(cases []*spec.Case) *boxNote {
	if s.Bounds.Proof == nil {
		return nil
	}
	s.noted = append(s.noted, notedRegion{&boxNote{}, cases})
	return s.noted[len(s.noted)-1].root
}

// noteHalves records that a box has become the two halves given.
func noteHalves(lower, upper *box, row int32, point float64) {
	if n := lower.note; n != nil {
		*n = boxNote{row: row, point: point, next: &boxNote{}, upper: &boxNote{}}
		lower.note, upper.note = n.next, n.upper
	}
}

// boxScribe is one worker's record of the boxes that it is bounding.
type boxScribe struct {
	ground *record.RangeProof // of the only box, if there is a Tighten
	frames [lanes]*record.Snapshot
	buffer []byte
}

// caseNote is the steps that clip a case's box, or close it.
type caseNote struct {
	note   *boxNote
	frame  *record.Snapshot
	group  int // in the note, plus 1; 0 while there are no steps
	lo, hi []float64
}

// noteSweeps records the ranges of each box.
func (w *boxWork[T]) noteSweeps() {
	for lane, x := range w.boxes {
		switch {
		case x.note == nil:
		case w.Tighten != nil:
			w.scribe.ground.Cite(w.scribe.frames[0])
			*x.note = boxNote{sweep: w.scribe.ground.Sweep()}
		default:
			if w.scribe.frames[lane] == nil {
				w.scribe.frames[lane] = &record.Snapshot{}
			}
			writer := record.Writer{Layout: w.Bounds.Proof.Layout, Bytes: w.scribe.buffer[:0]}
			w.b.NoteBox(&writer, w.scribe.frames[lane], lane, x.varying)
			w.scribe.buffer = writer.Bytes
			*x.note = boxNote{sweep: slices.Clone(writer.Bytes)}
		}
	}
}

func (w *boxWork[T]) caseNote(lane int) caseNote {
	x := w.boxes[lane]
	if x.note == nil {
		return caseNote{}
	}
	return caseNote{note: x.note, frame: w.scribe.frames[lane], lo: w.copyOf(x.lo), hi: w.copyOf(x.hi)}
}

// gained reports whether the latest clip is worth recording: it has closed the case, or narrowed its box.
func (c *openCase) gained() bool {
	n := &c.noted
	if n.note == nil || c.bound >= 0 && slices.Equal(n.lo, c.lo) && slices.Equal(n.hi, c.hi) {
		return false
	}
	copy(n.lo, c.lo)
	copy(n.hi, c.hi)
	return true
}

func (w *boxWork[T]) noteBound(c *openCase, passes ...record.Pass) {
	n := &c.noted
	if n.group == 0 {
		n.note.groups = append(n.note.groups, record.Group{Cases: []int{c.ID}})
		n.group = len(n.note.groups)
	}
	group := &n.note.groups[n.group-1]
	writer := record.Writer{Layout: w.Bounds.Proof.Layout, Bytes: group.Steps}
	writer.Bound(passes...)
	group.Steps = writer.Bytes
}

var unitWeight = []float64{1}

// notePlanes records a clip by the weighted planes of a case's atoms, from some first one.
func (w *boxWork[T]) notePlanes(c *openCase, first int, weights []float64) {
	if !c.gained() {
		return
	}
	passes := make([]record.Pass, 0, 8)
	for i, weight := range weights {
		if weight > 0 {
			passes = append(passes, record.Pass{Snapshot: c.noted.frame, First: first + i, Mix: weights[i : i+1]})
		}
	}
	if len(passes) > 0 {
		w.noteBound(c, passes...)
	}
}

// noteOptimised records a clip by a lane's optimised pass.
func (w *boxWork[T]) noteOptimised(c *openCase, lane int) {
	if c.gained() {
		w.noteBound(c, w.b.Pass(lane, c.noted.frame, false))
	}
}

// noteOutcome ends the record of a box that has been bounded.
func (w *boxWork[T]) noteOutcome(x *box) {
	n := x.note
	if n == nil {
		return
	}
	size := noteBytes + len(n.sweep)
	for _, g := range n.groups {
		size += len(g.Steps)
	}
	if n.open, n.next = x.cases, &(boxNote{}); !w.Bounds.Proof.Spend(size) {
		*n, x.note = boxNote{}, nil
		return
	}
	x.note = n.next
}

// Record enters the cases that every box has refuted in the certificate, if one is being recorded.
func (s *Inputs[T]) Record() {
	if len(s.noted) == 0 {
		return
	}
	ground, open := s.Bounds.Proof, s.OpenCases()
	for _, region := range s.noted {
		var wanted []int
		for _, c := range region.cases {
			if !open[c.ID] && !ground.Closed(c.ID) {
				wanted = append(wanted, c.ID)
			}
		}
		slices.Sort(wanted)
		w := boxWriter{Writer: record.Writer{Layout: ground.Layout}, inherits: s.Tighten != nil, complete: true}
		if w.write(region.root, wanted); w.complete && len(wanted) > 0 {
			ground.Close(record.Group{Cases: wanted, Steps: w.Bytes})
		}
	}
	s.noted = nil
}

// boxWriter writes what the notes say of some cases.
type boxWriter struct {
	record.Writer
	inherits bool // whether halves use their parent's ranges
	complete bool
}

func (w *boxWriter) write(n *boxNote, wanted []int) {
	for ; len(wanted) > 0 && n.sweep != nil; n = n.next {
		groups := slices.DeleteFunc(n.groups, func(g record.Group) bool { return !slices.Contains(wanted, g.Cases[0]) })
		left := make([]int, 0, len(n.open))
		for _, c := range n.open {
			if slices.Contains(wanted, c.ID) {
				left = append(left, c.ID)
			}
		}
		if w.inherits || len(groups) > 0 || len(left) < len(wanted) {
			w.Steps(n.sweep)
		}
		if len(groups) > 0 {
			w.Clip(groups)
		}
		wanted = left
	}
	switch {
	case len(wanted) == 0:
	case n.upper == nil:
		w.complete = false
	default:
		w.Split(n.row, n.point, func() { w.write(n.next, wanted) }, func() { w.write(n.upper, wanted) })
	}
}
