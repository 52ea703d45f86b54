package crown

import (
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/cert/record"
)

// These fill in the proofs of nodes. Unless a certificate is being recorded there are none, and they do nothing.

func (n *NodeBounder[T]) newProof() *bound.Proof {
	if n.Bounds.Proof == nil {
		return nil
	}
	return bound.NewProof()
}

// recordSplit gives proofs of their own to two children, which are in the lanes from first on and still have their
// parent's. shared has what shareWithReLU returned for each.
func (w *nodeWorker[T]) recordSplit(first int, children []bound.Result, at bound.Split, shared [2]*bound.Constraint) {
	if children[0].Proof == nil {
		return
	}
	proofs := children[0].Proof.Split(at)
	for side := range children {
		children[side].Proof = &proofs[side]
		proofs[side].AtKink(shared[side])
		if c := at.Child(side, nil); w.hasSteps() { // intervals may have moved its other end too
			advice := record.Writer{Layout: w.Bounds.Proof.Layout}
			advice.Advise(c.Row, c.Lo, c.Hi)
			proofs[side].AddLemmas(advice.Bytes, w.Bounds.Snapshot, false)
		}
		// The split may date from before the latest sweep, and the checker relaxes a curve over the latest range.
		if w.b.plan.Layers[at.Layer].Kind == plan.Curve {
			w.b.setRange(first+side, int(at.Layer), at.Row, w.Bounds.Lo[at.Row], w.Bounds.Hi[at.Row])
			w.b.constrain(first+side, 1, children[side].Constraints)
		}
	}
}

// recordIntervals records that intervals have narrowed the ranges of a lane, and bounded its goal.
func (w *nodeWorker[T]) recordIntervals(lane int, proof *bound.Proof, upper float64) {
	if proof == nil {
		return
	}
	b, advice := w.b, record.Writer{Layout: w.Bounds.Proof.Layout}
	advise := func(local int32) {
		row, lo, hi := b.rows.Global(local), b.lo[int(local)*Lanes+lane], b.hi[int(local)*Lanes+lane]
		l := &b.plan.Layers[b.plan.LayerOf(row)]
		if (lo > w.Bounds.Lo[row] || hi < w.Bounds.Hi[row]) && (l.Kind != plan.Curve || isPoint(l.F.Range(float64(lo), float64(hi)))) {
			advice.Advise(row, float64(lo), float64(hi))
		}
	}
	for k, s := range b.view[:len(b.view)-1] {
		if kind := b.plan.Layers[k].Kind; kind == plan.ReLU || kind == plan.Curve {
			for _, local := range s.Unstable {
				advise(local)
			}
		}
		for _, e := range s.Products {
			advise(e.A)
			advise(e.B)
		}
	}
	proof.AddIntervals(upper, advice.Bytes)
}

func isPoint(lo, hi float64) bool { return lo == hi }

// recordPasses records the lanes that have just been optimised. For a case, only a pass that closes the node is of use.
func (w *nodeWorker[T]) recordPasses(nodes []bound.Result) {
	for lane := range nodes {
		switch n, upper := &nodes[lane].Node, w.b.upper[lane]; {
		case n.Proof == nil, !(upper < n.Proof.Upper()), n.Case != nil && upper >= 0:
		case len(n.Candidates) > 0 && !w.b.plan.SplitFactors: // a factor has a slot in a warm start, but none in a snapshot
			n.Proof.SetWarmPass(upper, w.Bounds.Snapshot, n.Start)
		default:
			w.recordPass(lane, n)
		}
	}
}

// recordPass records the latest pass of a lane, if it is better than the one that the node has.
func (w *nodeWorker[T]) recordPass(lane int, n *bound.Node) {
	if upper := w.b.upper[lane]; n.Proof != nil && upper < n.Proof.Upper() {
		pass := w.b.recordedPass(lane, w.Bounds.Snapshot, false)
		if n.Case == nil || w.Bounds.Proof.Spend(bound.ProofBytes+len(pass.Multipliers)) {
			n.Proof.SetPass(upper, pass)
		}
	}
}

// recordTightening records the passes that have narrowed some rows, each in a pair of lanes. All of them used the
// old ranges, so the checker is told of the new ones only after the last.
func (w *nodeWorker[T]) recordTightening(proof *bound.Proof, rows []int32) {
	if proof == nil {
		return
	}
	b, snapshot, empty := w.b, w.Bounds.Snapshot, false
	b.restoreBest(inf)
	lemmas := record.Writer{Layout: w.Bounds.Proof.Layout}
	advice := record.Writer{Layout: lemmas.Layout}
	for i, row := range rows {
		lo, hi := b.tightened(i, row)
		if hi < b.hi[b.at(row, 0)] {
			lemmas.Lemma(row, 1, b.recordedPass(2*i, snapshot, false))
		}
		if lo > b.lo[b.at(row, 0)] {
			lemmas.Lemma(row, -1, b.recordedPass(2*i+1, snapshot, false))
		}
		advice.Advise(row, float64(lo), float64(hi))
		empty = empty || lo > hi
	}
	lemmas.Steps(advice.Bytes)
	lemmas.Spend(len(lemmas.Bytes))
	proof.AddLemmas(lemmas.Bytes, snapshot, empty)
}
