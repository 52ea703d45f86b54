package backsub

import (
	"slices"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/proof"
)

// A certificate must give the very multipliers of a bound. So while one is recorded, Optimize rounds
// them to what is stored before each pass, and keeps those of each lane's best pass.

// notes is what a batch keeps for a certificate.
type notes[T kernel.Float] struct {
	*proof.Layout
	alpha, delta []T
	mix          [Lanes][]float64
	best         [Lanes]float64
	latest       [Lanes]T // 1 where the latest pass is the best
	refined      [Lanes][]proof.Side
	bytes        []byte
	deltas       []proof.Delta
}

func newNotes[T kernel.Float](l *proof.Layout, rows int) *notes[T] {
	if l == nil {
		return nil
	}
	m := kernel.NewMatrices[T](2, rows)
	return &notes[T]{Layout: l, alpha: m[0], delta: m[1]}
}

// trial is a backward pass of Optimize.
func (b *Batch[T]) trial(first bool) {
	n := b.notes
	if n == nil {
		b.Backward()
		return
	}
	whole := 0.5 / plan.Unit[T]()
	for k := 1; k < len(b.View)-1; k++ {
		kernel.Coarsen(Tunable(b.Plan, b.View, k), b.Alpha, b.Delta, T(whole), T(whole/128+1))
	}
	b.Backward()
	for lane, upper := range b.Upper {
		n.latest[lane] = 0
		if first || upper < n.best[lane] {
			n.latest[lane], n.best[lane] = 1, upper
		}
	}
}

// keepBest saves the multipliers that are the best so far, before a step changes them.
func (b *Batch[T]) keepBest() {
	n := b.notes
	if n == nil {
		return
	}
	b.copyLanes(n.alpha, n.delta, b.Alpha, b.Delta, &n.latest)
	for lane, mark := range n.latest {
		if mark > 0 {
			n.mix[lane] = append(n.mix[lane][:0], b.Mix[lane]...)
		}
	}
}

func (b *Batch[T]) copyLanes(toAlpha, toDelta, alpha, delta []T, marks *[Lanes]T) {
	if *marks == ([Lanes]T{}) {
		return
	}
	for k := 1; k < len(b.View)-1; k++ {
		rows := Tunable(b.Plan, b.View, k)
		kernel.CopyLanes(rows, toAlpha, alpha, marks)
		kernel.CopyLanes(rows, toDelta, delta, marks)
	}
}

// Recall brings back the multipliers that gave Upper, in the lanes where that is below a limit. It does
// nothing unless a certificate is being recorded. It must follow Optimize.
func (b *Batch[T]) Recall(below float64) {
	n := b.notes
	if n == nil {
		return
	}
	var marks [Lanes]T
	for lane, goal := range b.goals {
		if goal != nil && n.latest[lane] == 0 && b.Upper[lane] < below {
			marks[lane] = 1
			copy(b.Mix[lane], n.mix[lane])
		}
	}
	b.copyLanes(b.Alpha, b.Delta, n.alpha, n.delta, &marks)
}

// Pass describes a lane's latest backward pass, whose lines were drawn for a frame. If plain is set,
// that was a call of Plain. Its bound must be finite.
func (b *Batch[T]) Pass(lane int, f *proof.Frame, plain bool) proof.Pass {
	p := proof.Pass{Frame: f, Mix: make([]float64, len(b.Mix[lane]))}
	for i, weight := range b.Mix[lane] {
		p.Mix[i] = float64(T(weight))
	}
	if plain {
		return p
	}
	n := b.notes
	n.bytes = append(n.bytes[:0], make([]byte, len(f.Rows))...)
	alpha := n.bytes
	deltas := n.deltas[:0]
	for k := 1; k < len(b.View)-1; k++ {
		rows := Tunable(b.Plan, b.View, k)
		if len(rows) == 0 {
			continue
		}
		relu := b.Plan.Layers[k].Kind == plan.ReLU
		place, _ := slices.BinarySearch(f.Rows, rows[0])
		for _, row := range rows {
			at := int(row)*Lanes + lane
			for place < len(f.Rows) && f.Rows[place] < row {
				place++
			}
			unused := relu && n.latest[lane] > 0 && b.coef[at] >= 0
			if place < len(f.Rows) && f.Rows[place] == row && !unused {
				alpha[place] = byte(int32(b.Alpha[at]*255 + 0.5))
			}
			if d := b.Delta[at]; d != 0 {
				deltas = append(deltas, proof.Delta{Row: row, Value: float64(d)})
			}
		}
	}
	n.bytes, n.deltas = n.Multipliers(alpha, alpha, deltas), deltas
	p.Multipliers = slices.Clone(n.bytes[len(alpha):])
	return p
}

// noteLayer adds to a frame the ranges in a layer. They stand at every stride-th place of lo and hi.
func noteLayer[T kernel.Float](f *proof.Frame, kind plan.Kind, s *plan.Slice, lo, hi []T, stride int) {
	ends := func(row int32) (float64, float64) { return float64(lo[int(row)*stride]), float64(hi[int(row)*stride]) }
	for _, e := range s.Products {
		loA, hiA := ends(e.A)
		loB, hiB := ends(e.B)
		f.Add(e.Row, loA, hiA, loB, hiB)
	}
	if kind != plan.ReLU && kind != plan.Curve {
		return
	}
	for _, row := range s.Cells {
		// A batch's cells are those of all its lanes.
		if l, u := ends(row); stride == 1 || kind == plan.Curve || l < 0 && u > 0 {
			f.Add(row, l, u)
		}
	}
}

// Noting returns what a sweep is to call for each layer: tighten, once the layer before is in the
// sweep's frame. It is just tighten unless a certificate is being recorded.
func (b *Bounds[T]) Noting(p *plan.Plan[T], tighten func(k int)) func(k int) {
	if b.Ground == nil {
		return tighten
	}
	b.Frame = b.Ground.NewFrame()
	return func(k int) {
		noteLayer(b.Frame, p.Layers[k-1].Kind, &b.View[k-1], b.Lo, b.Hi, 1)
		tighten(k)
	}
}

// NoteBox writes the sweep of a lane's box after SweepBoxes, and fills in its frame.
func (b *Batch[T]) NoteBox(w *proof.Writer, f *proof.Frame, lane int, varying []int32) {
	f.Reset(b.notes.Layout)
	for k := 1; k < len(b.forward.view); k++ {
		noteLayer(f, b.Plan.Layers[k].Kind, &b.forward.view[k], b.Lo[lane:], b.Hi[lane:], Lanes)
	}
	w.Sweep(Followed(varying), f, b.notes.refined[lane])
}

// Followed returns the varying rows if a forward pass carries linear forms in them, and otherwise none.
func Followed(varying []int32) []int32 {
	if len(varying) > MaxGenerators {
		return nil
	}
	return varying
}

// noteRefined records that a plain pass has narrowed a side in a lane's box.
func (n *notes[T]) noteRefined(lane int, a Atom) {
	if n != nil {
		n.refined[lane] = append(n.refined[lane], proof.Side{Row: a.Row, Sign: a.Sign})
	}
}

func (n *notes[T]) forgetRefined() {
	for lane := 0; n != nil && lane < Lanes; lane++ {
		n.refined[lane] = n.refined[lane][:0]
	}
}

// NoteOutOfRange enters a case in the certificate, if one is being recorded and the ranges alone refute it.
func (b *Bounds[T]) NoteOutOfRange(c *goal.Case) {
	fails := func(a Atom) bool { return b.Upper(a)+a.Offset < 0 }
	if b.Ground != nil && slices.ContainsFunc(c.Goal, fails) && !b.Ground.Closed(c.ID) {
		b.Ground.Close(proof.Group{Cases: []int{c.ID}})
	}
}
