package crown

import (
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
)

// These fill in the proofs of boxes. Unless a certificate is being recorded there are none, and they do nothing.

// NewProof starts the proof of a region, if the bounds have one.
func (s *BoxBounder[T]) NewProof(cases []*spec.Case) *bound.RegionProof {
	if s.Bounds.Proof == nil {
		return nil
	}
	return &bound.RegionProof{Ranges: s.Bounds.Proof, Cases: cases, Inherited: s.Tighten != nil}
}

// recordSweeps records the ranges of the neurons in each box.
func (w *boxWorker[T]) recordSweeps() {
	for lane, x := range w.boxes {
		switch {
		case x.Proof == nil:
		case w.Tighten != nil:
			w.ranges.Cite(w.snapshots[0])
			*x.Proof = bound.BoxProof{Sweep: w.ranges.Sweep()}
		default:
			if w.snapshots[lane] == nil {
				w.snapshots[lane] = &record.Snapshot{}
			}
			writer := record.Writer{Layout: w.Bounds.Proof.Layout, Bytes: w.buffer[:0]}
			w.b.recordSweep(&writer, w.snapshots[lane], lane, x.Region.Varying)
			w.buffer = writer.Bytes
			*x.Proof = bound.BoxProof{Sweep: slices.Clone(writer.Bytes)}
		}
	}
}

// caseProof is the part of a box's proof that clips the box for one case, or refutes the case.
type caseProof struct {
	box      *bound.BoxProof
	snapshot *record.Snapshot
	group    int       // in the box's Groups, plus 1; 0 while there are no steps
	lo, hi   []float64 // what the steps so far have clipped the box to
}

func (w *boxWorker[T]) newCaseProof(lane int) caseProof {
	x := w.boxes[lane]
	if x.Proof == nil {
		return caseProof{}
	}
	return caseProof{box: x.Proof, snapshot: w.snapshots[lane], lo: w.copyOf(x.Lo), hi: w.copyOf(x.Hi)}
}

// gained reports whether the latest clip is worth recording: it has refuted the case, or narrowed its box.
func (c *openCase) gained() bool {
	p := &c.proof
	if p.box == nil || c.upper >= 0 && slices.Equal(p.lo, c.lo) && slices.Equal(p.hi, c.hi) {
		return false
	}
	copy(p.lo, c.lo)
	copy(p.hi, c.hi)
	return true
}

func (w *boxWorker[T]) recordClip(c *openCase, passes ...record.Pass) {
	p := &c.proof
	if p.group == 0 {
		p.box.Groups = append(p.box.Groups, record.Group{Cases: []int{c.ID}})
		p.group = len(p.box.Groups)
	}
	for i := range passes {
		passes[i].Atoms = c.binding
	}
	group := &p.box.Groups[p.group-1]
	writer := record.Writer{Layout: w.Bounds.Proof.Layout, Bytes: group.Steps}
	writer.Bound(passes...)
	group.Steps = writer.Bytes
}

var unitWeight = []float64{1}

// recordPlanes records a clip by the weighted planes of a case's atoms, from the one numbered first.
func (w *boxWorker[T]) recordPlanes(c *openCase, first int, weights []float64) {
	if !c.gained() {
		return
	}
	passes := make([]record.Pass, 0, 8)
	for i, weight := range weights {
		if weight > 0 {
			passes = append(passes, record.Pass{Snapshot: c.proof.snapshot, First: first + i, Mix: weights[i : i+1]})
		}
	}
	if len(passes) > 0 {
		w.recordClip(c, passes...)
	}
}

// recordOptimised records a clip by a lane's optimised pass.
func (w *boxWorker[T]) recordOptimised(c *openCase, lane int) {
	if c.gained() {
		w.recordClip(c, w.b.recordedPass(lane, c.proof.snapshot, false))
	}
}
