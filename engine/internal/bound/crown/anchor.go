package crown

import (
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
)

// A chord is the best line above a ReLU in terms of its argument, but not in terms of the inputs: at
// a corner of the box the ideal encoding of Anderson et al. and Tjandraatmadja et al. has no error at
// all. Its facets have a slope for each weight, which is costly. Anchored cuts are a family of cutting planes that
// wins back much of the same, and needs only matrix products. They apply to a ReLU whose argument has a linear
// form in the inputs, with the slopes ω: see forms.go.
//
// A lane has an anchor, centre + side·radius, with each side in [-1, 1]. Every x in the box has
//
//	|ω·(x - anchor)| ≤ Σ |ωᵢ|·(radiusᵢ - sideᵢ·(xᵢ - centreᵢ))
//
// The right side, the distance, is linear in x. So the argument of a ReLU with a form is within that
// distance of the range [a, b] that it has at the anchor. With a multiplier η ≥ 0 the ReLU adds to the
// bound the largest s·relu(z) - λ·z - η·distance(z, [a, b]), and input i feels a pull of Σ η·|ωᵢ|. The best
// side for an input with the coefficient v is v/pull, held to [-1, 1], so a pass finds its own anchor.

// anchors is a batch's scratch for anchored cuts.
type anchors[T cpu.Float] struct {
	layers             []anchorLayer[T]
	inputs             []int32 // that the forms in view read; empty if there are none
	centre, radius     []T     // of each input
	pull, side, anchor []T     // of each input and lane
	marks              []bool
	cold               bool // whether the guesses are yet to be made
}

// anchorLayer is the forms of a layer that are in view. Its matrices have a row for each form.
type anchorLayer[T cpu.Float] struct {
	*Forms[T]
	links  []cpu.Link
	listed []int32 // the links' A
	blocks []plan.Block
	outs   []cpu.Tap
	work   int

	share, guess                           []T // the parameters: η as a share of its useful range, and the expected value of at
	at, eta, lambda, reach, distance, gain []T
	mean, square                           []T
	code, bestCode                         []T // η and the tilt as a certificate has them, in the last pass and in the best
}

func (a *anchors[T]) drop() {
	a.inputs = a.inputs[:0]
	for k := range a.layers {
		a.layers[k].links = a.layers[k].links[:0]
	}
}

// loadForms lists the forms whose ReLUs are unstable in the view.
func (b *Batch[T]) loadForms(bounds *Bounds[T]) {
	a := &b.anchors
	a.drop()
	if !bounds.Anchored() {
		return
	}
	if a.layers == nil {
		m := cpu.NewMatrices[T](3, len(bounds.centre))
		a.pull, a.side, a.anchor = m[0], m[1], m[2]
		a.layers, a.marks = make([]anchorLayer[T], len(b.plan.Layers)), make([]bool, len(bounds.centre))
	}
	a.centre, a.radius = bounds.centre, bounds.radius
	for k, forms := range bounds.Forms[:len(b.view)-1] {
		if forms == nil {
			continue
		}
		a.layers[k].load(forms, b.rows)
		for _, block := range a.layers[k].blocks {
			b.charge(len(block.Ins))
			for _, in := range block.Ins {
				if !a.marks[in.Row] {
					a.marks[in.Row], a.inputs = true, append(a.inputs, in.Row)
				}
			}
		}
	}
	b.coverInputs(bounds)
}

// coverInputs adds to the view the inputs that only a form reads. An old form may read through a ReLU
// that has died since.
func (b *Batch[T]) coverInputs(bounds *Bounds[T]) {
	a, rows := &b.anchors, b.view[0].Rows
	for _, row := range rows {
		a.marks[row] = false
	}
	all := slices.Clip(rows)
	for _, row := range a.inputs {
		if a.marks[row] {
			a.marks[row], all = false, append(all, row)
		}
	}
	if len(all) > len(rows) {
		slices.Sort(all)
		b.view[0].Rows, b.view[0].Unstable = all, all
		b.loadLayer(bounds, 0, all)
	}
}

func (l *anchorLayer[T]) load(forms *Forms[T], rows *plan.Numbering) {
	if len(l.share) < forms.Len()*Lanes {
		m := cpu.NewMatrices[T](12, forms.Len())
		l.share, l.guess, l.at, l.eta, l.lambda = m[0], m[1], m[2], m[3], m[4]
		l.reach, l.distance, l.gain, l.mean, l.square = m[5], m[6], m[7], m[8], m[9]
		l.code, l.bestCode = m[10], m[11]
	}
	l.Forms, l.listed, l.blocks, l.work = forms, l.listed[:0], l.blocks[:0], 0
	l.outs = slices.Grow(l.outs[:0], forms.Len())
	for _, group := range forms.groups {
		first := len(l.outs)
		for _, out := range group.Outs {
			if row := forms.rows[out.Row]; rows.HasRange(row) {
				l.outs, l.listed = append(l.outs, out), append(l.listed, out.Row)
				l.links = append(l.links, cpu.Link{Row: rows.Local(row), A: out.Row})
			}
		}
		if outs := l.outs[first:]; len(outs) > 0 {
			l.blocks = append(l.blocks, plan.Block{Outs: outs, Ins: group.Ins})
			l.work += (3*len(outs)+4)*len(group.Ins)/2 + anchorWork*len(outs)
		}
	}
}

const (
	anchorWork, anchorInputWork = 48, 16 // for each form and each input, in a pass or a step
	guessFollows                = 0.8    // of the way to the last anchor, in a step
	leastScore                  = 0.1    // of its chord's score, that a ReLU with a cut keeps
)

// each visits the layers that have forms in view.
func (a *anchors[T]) each(visit func(l *anchorLayer[T])) {
	for k := range a.layers {
		if len(a.layers[k].links) > 0 {
			visit(&a.layers[k])
		}
	}
}

// of returns layer k if it has forms in view, or nil.
func (a *anchors[T]) of(k int) *anchorLayer[T] {
	if len(a.inputs) == 0 || len(a.layers[k].links) == 0 {
		return nil
	}
	return &a.layers[k]
}

// fromInputs sets dst, for each form, to the sum of some weights times each input's src.
func (l *anchorLayer[T]) fromInputs(dst, src, weights []T) {
	cpu.Set(l.listed, dst, 0)
	for _, block := range l.blocks {
		cpu.MulInRuns(dst, src, weights, block.Outs, block.Ins)
	}
}

// start gives each cut its whole share, at which nearly all of them end.
func (a *anchors[T]) start() {
	a.cold = true
	a.each(func(l *anchorLayer[T]) {
		cpu.Set(l.listed, l.share, 1)
		cpu.Set(l.listed, l.guess, 0)
	})
}

// resetMoments forgets the steps taken.
func (a *anchors[T]) resetMoments() {
	a.each(func(l *anchorLayer[T]) {
		cpu.Set(l.listed, l.mean, 0)
		cpu.Set(l.listed, l.square, 0)
		cpu.Set(l.listed, l.gain, 0)
	})
}

// tilt turns the chords of layer k into anchored cuts. What they add to the bound is known only once the pass has
// reached the inputs, and anchor adds it then.
func (b *Batch[T]) tilt(k int) {
	l, a := b.anchors.of(k), b.sums
	if l == nil {
		return
	}
	inChunks(a, l.links, func(links []cpu.Link) {
		cpu.AnchorTilt(links, b.v, l.guess, b.lo, b.hi, l.restLo, l.restHi, b.coef, l.reach, b.coarseness(), l.share, l.code,
			l.eta, l.lambda, &a.sum, &a.err, sumUnit[T]())
	})
}

// anchor finds each lane's anchor from the coefficients of the inputs, and adds the constants of the cuts.
func (b *Batch[T]) anchor() {
	n, a, unit := &b.anchors, b.sums, sumUnit[T]()
	if len(n.inputs) == 0 {
		return
	}
	b.charge(layerWork + anchorInputWork*len(n.inputs))
	terms := 4
	cpu.Set(n.inputs, n.pull, 0)
	n.each(func(l *anchorLayer[T]) {
		terms += len(l.links) + len(l.blocks)
		for _, block := range l.blocks {
			cpu.MulInRuns(n.pull, l.eta, l.sizes, block.Ins, block.Outs)
		}
	})
	raise := plan.Up[T](1 / max(0, 1-2*float64(terms)*plan.Unit[T]()))
	inChunks(a, n.inputs, func(rows []int32) {
		cpu.AnchorInputs(rows, b.v, n.pull, raise, n.centre, n.radius, n.side, n.anchor, &a.sum, &a.err, unit)
	})
	n.each(func(l *anchorLayer[T]) {
		b.charge(layerWork + l.work)
		l.fromInputs(l.at, n.anchor, l.weights)
		inChunks(a, l.links, func(links []cpu.Link) {
			cpu.AnchorCharge(links, l.at, b.lo, b.hi, l.restLo, l.restHi, b.coef, l.lambda, l.eta, &a.sum, &a.err, unit)
		})
	})
}

// balance moves the maximiser of the last pass into the box where the cuts hold it back, and finds its distance from
// each anchor.
func (b *Batch[T]) balance() {
	n := &b.anchors
	if len(n.inputs) == 0 {
		return
	}
	b.charge(layerWork + anchorInputWork*len(n.inputs))
	cpu.AnchorCorner(n.inputs, b.v, n.side, n.centre, n.radius, n.anchor)
	n.each(func(l *anchorLayer[T]) {
		b.charge(layerWork + l.work)
		l.fromInputs(l.distance, n.anchor, l.sizes)
	})
}

// stepAnchored improves the cuts of layer k, whose arguments are in v.
func (b *Batch[T]) stepAnchored(k int, follow, weight, rate, first, second T) {
	if l := b.anchors.of(k); l != nil {
		cpu.AnchorStep(l.links, l.guess, l.distance, b.lo, b.hi, l.restLo, l.restHi, l.reach, b.v, l.at, follow,
			l.share, l.gain, weight, b.coef, rate, first, second, l.mean, l.square)
	}
}

// followAnchored moves the results of layer k from the chords to the cuts.
func (b *Batch[T]) followAnchored(k int) {
	if l := b.anchors.of(k); l != nil {
		cpu.Gather(l.links, b.v, l.distance)
	}
}

// scoreAnchored rates each ReLU by the error that its cut leaves at the relaxed optimum.
func (b *Batch[T]) scoreAnchored(score []T) {
	_, times, least := ScoreWeights(true)
	b.anchors.each(func(l *anchorLayer[T]) { cpu.AnchorScore(l.links, score, b.coef, l.gain, T(times), T(least)) })
}

// anchored reports whether any cut is in view.
func (b *Batch[T]) anchored() bool { return len(b.anchors.inputs) > 0 }

// saveAnchored stores some lanes' cuts coarsely, in two bytes at twice the slot of each row.
func (b *Batch[T]) saveAnchored(slot []int32, lanes []int, into *[Lanes][]uint8) {
	b.anchors.each(func(l *anchorLayer[T]) {
		b.charge(8 * len(l.links) * len(lanes))
		for _, link := range l.links {
			share, guess := cpu.Row(l.share, link.A), cpu.Row(l.guess, link.A)
			at, scale := 2*slot[b.rows.Global(link.Row)], 127/l.span[link.A]
			for _, lane := range lanes {
				into[lane][at] = uint8(int32(share[lane]*255 + 0.5))
				into[lane][at+1] = uint8(int32(guess[lane]*scale + 128.5))
			}
		}
	})
}

// restoreAnchored gives each pair of lanes what saveAnchored stored. An empty list starts afresh.
func (b *Batch[T]) restoreAnchored(slot []int32, pairs [][]uint8) {
	b.anchors.start()
	b.anchors.cold = false
	b.anchors.each(func(l *anchorLayer[T]) {
		for _, link := range l.links {
			share, guess := cpu.Row(l.share, link.A), cpu.Row(l.guess, link.A)
			at, scale := 2*slot[b.rows.Global(link.Row)], l.span[link.A]/127
			for i, stored := range pairs {
				if len(stored) > 0 {
					s, g := min(T(stored[at])*(1.0/254.999), 1), (T(stored[at+1])-128)*scale
					share[2*i], share[2*i+1], guess[2*i], guess[2*i+1] = s, s, g, g
				}
			}
		}
	})
}
