package bound

import (
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
)

// RegionProof is the handle on the proof of a search on inputs in one region.
type RegionProof struct {
	Ranges *record.RangeProof // of a box that holds the region
	Cases  []*spec.Case
	// Inherited says that each box's ranges rest on those of its parent, so that no sweep can be left out.
	Inherited bool
	// Root is the Proof of the region's first Box.
	Root BoxProof
}

// BoxProof says what became of a Box: it was bounded, or else halved.
type BoxProof struct {
	// A bounder sets these. Sweep is the step that proves the neurons' ranges, and Groups has the steps that
	// refute a case or shrink its box, for one case each.
	Sweep  []byte
	Groups []record.Group

	open []*spec.Case // the cases that bounding left
	next *BoxProof    // of the box after bounding, or of its lower half

	upper *BoxProof // of the upper half
	row   int32
	point float64
	skip  float64 // as in a Split
}

// Bounded ends the proof of a box that has been bounded, and returns a blank one for what is left of the box.
// That is nil if the certificate has grown too large.
func (p *BoxProof) Bounded(layout *record.Layout, open []*spec.Case) *BoxProof {
	size := ProofBytes + len(p.Sweep)
	for _, g := range p.Groups {
		size += len(g.Steps)
	}
	if !layout.Spend(size) {
		*p = BoxProof{}
		return nil
	}
	p.open, p.next = open, &BoxProof{}
	return p.next
}

// Halved returns blank proofs for the two halves of a box. They are nil if p is.
func (p *BoxProof) Halved(row int32, point, skip float64) (lower, upper *BoxProof) {
	if p == nil {
		return nil, nil
	}
	*p = BoxProof{row: row, point: point, skip: skip, next: &BoxProof{}, upper: &BoxProof{}}
	return p.next, p.upper
}

// Record enters the refutations of the region's cases in the certificate, except those whose IDs are marked open.
func (p *RegionProof) Record(open map[int]bool) {
	var refuted []int
	for _, c := range p.Cases {
		if !open[c.ID] && !p.Ranges.Closed(c.ID) {
			refuted = append(refuted, c.ID)
		}
	}
	slices.Sort(refuted)
	w := boxWriter{Writer: record.Writer{Layout: p.Ranges.Layout}, inherited: p.Inherited, complete: true}
	if w.write(&p.Root, refuted); w.complete && len(refuted) > 0 {
		p.Ranges.Close(record.Group{Cases: refuted, Steps: w.Bytes})
	}
}

// boxWriter turns a tree of box proofs into the steps of a certificate.
type boxWriter struct {
	record.Writer
	inherited bool
	complete  bool // whether every path has refuted every case
}

// write leaves out whatever does not concern the cases with the wanted IDs.
func (w *boxWriter) write(p *BoxProof, wanted []int) {
	for ; len(wanted) > 0 && p.Sweep != nil; p = p.next {
		groups := slices.DeleteFunc(p.Groups, func(g record.Group) bool { return !slices.Contains(wanted, g.Cases[0]) })
		left := make([]int, 0, len(p.open))
		for _, c := range p.open {
			if slices.Contains(wanted, c.ID) {
				left = append(left, c.ID)
			}
		}
		if w.inherited || len(groups) > 0 || len(left) < len(wanted) {
			w.Steps(p.Sweep)
		}
		if len(groups) > 0 {
			w.Clip(groups)
		}
		wanted = left
	}
	switch {
	case len(wanted) == 0:
	case p.upper == nil:
		w.complete = false
	default:
		w.Split(p.row, p.point, p.skip, func() { w.write(p.next, wanted) }, func() { w.write(p.upper, wanted) })
	}
}
