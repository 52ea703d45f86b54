package device

import (
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/cert/record"
)

// record enters a node's best pass in its proof. The weights of the atoms are those of the last pass, so the node must be
// closed, which ends its steps, or have only one. A plain pass has DeepPoly's lines, and so needs no multipliers.
func (w *worker) record(n *bound.Result, r result, plain bool) {
	pass := record.Pass{Snapshot: w.b.bounds.Snapshot, Shallow: w.b.bounds.IsShallow(), Mix: r.weights()}
	if !plain {
		pass.Multipliers = w.b.multipliers(r)
	}
	if n.Case == nil || w.b.bounds.Proof.Spend(bound.ProofBytes+len(pass.Multipliers)) {
		n.Proof.SetPass(float64(r.Upper), pass)
	}
}

// multipliers writes a lane's slopes, cuts and multipliers as a certificate has them.
func (b *batch) multipliers(r result) []byte {
	rows, start := b.bounds.Snapshot.Rows, b.warmStart(r)
	alpha, betas := make([]byte, len(rows)), make([]record.Beta, len(start.Beta))
	for place, row := range rows {
		if b.number[row] >= 0 {
			alpha[place] = start.Alpha[b.slots[row]]
		}
	}
	var codes []byte
	if len(b.forms) > 0 {
		codes = make([]byte, 2*len(rows))
	}
	for _, f := range b.forms {
		if place, listed := slices.BinarySearch(rows, f.Row); listed {
			crown.PutCode(codes[2*place:], float32(b.code(r, f.Row)))
		}
	}
	for i, beta := range start.Beta {
		betas[i] = record.Beta{Row: beta.Row, Value: float64(beta.Value)}
	}
	return b.bounds.Proof.Multipliers(nil, alpha, codes, betas)
}
