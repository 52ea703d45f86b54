package device

import (
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/cert/record"
)

// boxRange is what comes back for each unstable ReLU of the root while a certificate is being recorded.
type boxRange struct {
	Lo, Hi  float32
	Refined [2]int32 // whether a backward pass has narrowed the upper end, and the lower
}

// passWords is the size of the record of one of a goal's passes: see clipGoals.
func (b *boxBatch) passWords(g goal) int { return int(1 + g.Atoms.Count + b.Unstable) }

// record writes the proof of a box: its sweep, and for each case the passes that have clipped or refuted it.
func (w *boxWorker) record(x *bound.Box, sent box, cases []caseInBox) {
	b, layout := w.b, w.host.Bounds.Proof.Layout
	snapshot := &record.Snapshot{}
	snapshot.Reset(layout)
	var refined []record.Side
	for i, r := range itemsAt[boxRange](b.results, sent.Ranges, b.Unstable) {
		if r.Lo < 0 && r.Hi > 0 {
			snapshot.Add(b.unstable[i], false, float64(r.Lo), float64(r.Hi))
		}
		for end, sign := range [...]float64{1, -1} {
			if r.Refined[end] != 0 {
				refined = append(refined, record.Side{Row: b.unstable[i], Sign: sign})
			}
		}
	}
	sweep := record.Writer{Layout: layout}
	sweep.Sweep(x.Region.Varying, snapshot, refined)
	*x.Proof = bound.BoxProof{Sweep: sweep.Bytes}

	for _, c := range cases {
		steps, own := record.Writer{Layout: layout}, b.goals[c.lane]
		for turn := range b.schedule.Steps + 1 {
			for j := range separateAtoms(c.goal) {
				b.recordPass(&steps, snapshot, b.goals[int(own.OfAtoms)+j], turn, j)
			}
			b.recordPass(&steps, snapshot, own, turn, 0)
		}
		if len(steps.Bytes) > 0 {
			x.Proof.Groups = append(x.Proof.Groups, record.Group{Cases: []int{c.given.ID}, Steps: steps.Bytes})
		}
	}
}

// recordPass writes one of a goal's passes, if that has had an effect. The goal begins with that atom of its case.
func (b *boxBatch) recordPass(w *record.Writer, snapshot *record.Snapshot, g goal, turn, first int) {
	words := b.results[int(g.Passes)+turn*b.passWords(g):]
	if words[0] == 0 {
		return
	}
	pass := record.Pass{Snapshot: snapshot, First: first}
	for _, weight := range itemsAt[float32](words, 1, g.Atoms.Count) {
		pass.Mix = append(pass.Mix, float64(weight))
	}
	if words = words[1+g.Atoms.Count:]; turn > 0 { // the first pass has DeepPoly's slopes
		alpha := make([]byte, len(snapshot.Rows))
		for place, row := range snapshot.Rows {
			alpha[place] = byte(words[b.number[row]])
		}
		pass.Multipliers = w.Multipliers(nil, alpha, nil, nil)
	}
	w.Bound(pass)
}
