package crown

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
)

// A certificate must give the exact multipliers of a bound. So while one is recorded, optimize rounds
// them to what is stored before each pass, and keeps those of each lane's best pass.

// recorder is what a batch keeps for a certificate.
type recorder[T cpu.Float] struct {
	*record.Layout
	alpha, beta  []T
	mix          [Lanes][]float64
	best         [Lanes]float64
	latest       [Lanes]T // 1 where the latest pass is the best
	refined      [Lanes][]record.Side
	bytes, codes []byte
	betas        []record.Beta
}

// coarseness is what to add to a multiplier, and take off again, to round it as a certificate must.
func (b *Batch[T]) coarseness() T {
	if b.recorder == nil {
		return 0
	}
	return T(0.5 / plan.Unit[T]())
}

// trial is a backward pass of optimize.
func (b *Batch[T]) trial(first bool) {
	n := b.recorder
	if n == nil {
		b.backward()
		return
	}
	whole := b.coarseness()
	for k := 1; k < len(b.view)-1; k++ {
		cpu.Coarsen(tunable(b.plan, b.view, k), b.alpha, b.beta, whole, whole/128+1)
	}
	b.backward()
	for lane, upper := range b.upper {
		n.latest[lane] = 0
		if first || upper < n.best[lane] {
			n.latest[lane], n.best[lane] = 1, upper
		}
	}
}

// keepBest saves the multipliers that are the best so far, before a step changes them.
func (b *Batch[T]) keepBest() {
	n := b.recorder
	if n == nil {
		return
	}
	b.copyLanes(n.alpha, n.beta, b.alpha, b.beta, &n.latest)
	b.anchors.each(func(l *anchorLayer[T]) { cpu.CopyLanes(l.listed, l.bestCode, l.code, &n.latest) })
	for lane, mark := range n.latest {
		if mark > 0 {
			n.mix[lane] = append(n.mix[lane][:0], b.mix[lane]...)
		}
	}
}

func (b *Batch[T]) copyLanes(toAlpha, toDelta, alpha, delta []T, marks *[Lanes]T) {
	if *marks == ([Lanes]T{}) {
		return
	}
	for k := 1; k < len(b.view)-1; k++ {
		rows := tunable(b.plan, b.view, k)
		cpu.CopyLanes(rows, toAlpha, alpha, marks)
		cpu.CopyLanes(rows, toDelta, delta, marks)
	}
}

// restoreBest brings back the multipliers that gave upper, in the lanes where that is below a limit. It does
// nothing unless a certificate is being recorded. It must follow optimize.
func (b *Batch[T]) restoreBest(below float64) {
	n := b.recorder
	if n == nil {
		return
	}
	var marks [Lanes]T
	for lane, goal := range b.goals {
		if goal != nil && n.latest[lane] == 0 && b.upper[lane] < below {
			marks[lane] = 1
			copy(b.mix[lane], n.mix[lane])
		}
	}
	b.copyLanes(b.alpha, b.beta, n.alpha, n.beta, &marks)
	b.anchors.each(func(l *anchorLayer[T]) { cpu.CopyLanes(l.listed, l.code, l.bestCode, &marks) })
}

// recordedPass describes a lane's latest backward pass, whose relaxations are for the ranges of a snapshot. If plain
// is set, that was a call of deepPoly. Its bound must be finite.
func (b *Batch[T]) recordedPass(lane int, f *record.Snapshot, plain bool) record.Pass {
	p := record.Pass{Snapshot: f, Shallow: b.shallow, Mix: make([]float64, len(b.mix[lane]))}
	for i, weight := range b.mix[lane] {
		p.Mix[i] = float64(T(weight))
	}
	if plain {
		return p
	}
	n := b.recorder
	n.bytes = append(n.bytes[:0], make([]byte, len(f.Rows))...)
	alpha := n.bytes
	deltas := n.betas[:0]
	for k := 1; k < len(b.view)-1; k++ {
		rows := tunable(b.plan, b.view, k)
		if len(rows) == 0 {
			continue
		}
		relu := b.plan.Layers[k].Kind == plan.ReLU
		place, _ := slices.BinarySearch(f.Rows, b.rows.Global(rows[0]))
		for _, local := range rows {
			row, at := b.rows.Global(local), int(local)*Lanes+lane
			for place < len(f.Rows) && f.Rows[place] < row {
				place++
			}
			unused := relu && n.latest[lane] > 0 && b.coef[at] >= 0
			if place < len(f.Rows) && f.Rows[place] == row && !unused {
				alpha[place] = byte(int32(b.alpha[at]*255 + 0.5))
			}
			if d := b.beta[at]; d != 0 {
				deltas = append(deltas, record.Beta{Row: row, Value: float64(d)})
			}
		}
	}
	n.bytes, n.betas = n.Multipliers(alpha, alpha, b.codesIn(f, lane), deltas), deltas
	p.Multipliers = slices.Clone(n.bytes[len(alpha):])
	return p
}

// codesIn lists a lane's anchored cuts by their places in a snapshot. The list is valid until the next call.
func (b *Batch[T]) codesIn(f *record.Snapshot, lane int) []byte {
	if !b.anchored() {
		return nil
	}
	b.recorder.codes = append(b.recorder.codes[:0], make([]byte, 2*len(f.Rows))...)
	codes := b.recorder.codes
	place := 0
	b.anchors.each(func(l *anchorLayer[T]) {
		for _, link := range l.links {
			for f.Rows[place] < b.rows.Global(link.Row) {
				place++
			}
			PutCode(codes[2*place:], l.code[int(link.A)*Lanes+lane])
		}
	})
	return codes
}

// saveCodes lists the anchored cuts of some lanes for a certificate, in two bytes at twice the slot of each row.
func (b *Batch[T]) saveCodes(slot []int32, lanes []int, into *[Lanes][]uint8) {
	b.anchors.each(func(l *anchorLayer[T]) {
		for _, link := range l.links {
			code, at := cpu.Row(l.code, link.A), 2*slot[b.rows.Global(link.Row)]
			for _, lane := range lanes {
				PutCode(into[lane][at:], code[lane])
			}
		}
	})
}

// PutCode writes the code of an anchored cut as a certificate has it, in two bytes. It leaves the tilt out where η is 0.
func PutCode[T cpu.Float](to []byte, code T) {
	if both := int32(code); both > math.MaxUint8 {
		to[0], to[1] = byte(both>>8), byte(both)
	}
}

// snapshotLayer adds to a snapshot the ranges in a layer. They stand at every stride-th place of lo and hi. The rows
// that have forms are listed in tied.
func snapshotLayer[T cpu.Float](f *record.Snapshot, kind plan.Kind, s *plan.Slice, lo, hi []T, stride int, tied []int32) {
	ends := func(row int32) (float64, float64) { return float64(lo[int(row)*stride]), float64(hi[int(row)*stride]) }
	for _, e := range s.Products {
		loA, hiA := ends(e.A)
		loB, hiB := ends(e.B)
		f.Add(e.Row, false, loA, hiA, loB, hiB)
	}
	if kind != plan.ReLU && kind != plan.Curve {
		return
	}
	for _, row := range s.Unstable {
		// A batch's view lists the neurons that are unstable in any of its lanes.
		if l, u := ends(row); stride == 1 || kind == plan.Curve || l < 0 && u > 0 {
			_, isTied := slices.BinarySearch(tied, row)
			f.Add(row, isTied, l, u)
		}
	}
}

// Recording returns what a sweep is to call for each layer: tighten, once the layer before is in the
// sweep's snapshot. It is just tighten unless a certificate is being recorded.
func (b *Bounds[T]) Recording(p *plan.Plan[T], tighten func(k int)) func(k int) {
	if b.Proof == nil {
		return tighten
	}
	b.Snapshot = b.Proof.NewSnapshot()
	return func(k int) {
		snapshotLayer(b.Snapshot, p.Layers[k-1].Kind, &b.View[k-1], b.Lo, b.Hi, 1, b.withForms(k-1))
		tighten(k)
	}
}

// recordSweep writes the sweep of a lane's box after sweepBoxes, and fills in its snapshot.
func (b *Batch[T]) recordSweep(w *record.Writer, f *record.Snapshot, lane int, varying []int32) {
	f.Reset(b.recorder.Layout)
	for k := 1; k < len(b.forward.view); k++ {
		snapshotLayer(f, b.plan.Layers[k].Kind, &b.forward.view[k], b.lo[lane:], b.hi[lane:], Lanes, nil)
	}
	w.Sweep(GeneratorRows(varying), f, b.recorder.refined[lane])
}

// GeneratorRows returns the varying rows if a forward pass carries a generator for each, and otherwise none.
func GeneratorRows(varying []int32) []int32 {
	if len(varying) > MaxGenerators {
		return nil
	}
	return varying
}

// addRefined records that a plain pass has narrowed a side in a lane's box.
func (n *recorder[T]) addRefined(lane int, a Atom) {
	if n != nil {
		n.refined[lane] = append(n.refined[lane], record.Side{Row: a.Row, Sign: a.Sign})
	}
}

func (n *recorder[T]) forgetRefined() {
	for lane := 0; n != nil && lane < Lanes; lane++ {
		n.refined[lane] = n.refined[lane][:0]
	}
}

// RecordOutOfRange enters a case in the certificate, if one is being recorded and the ranges alone refute it.
func (b *Bounds[T]) RecordOutOfRange(c *spec.Case) {
	if b.Proof != nil && b.Refutes(c.Goal) && !b.Proof.Closed(c.ID) {
		b.Proof.Close(record.Group{Cases: []int{c.ID}})
	}
}
