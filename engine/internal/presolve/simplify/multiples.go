package simplify

import (
	"cmp"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

const (
	// likeness is how far, in proportion, a weight may be from a multiple of another: some roundings of a float32.
	likeness = 0x1p-20
	sampled  = 16 // weights in a row's fingerprint
	rivals   = 16 // rows with a like fingerprint that it is compared with
)

// stray bounds an error by ofTerms times the summed magnitudes of some row's terms, plus a constant.
type stray struct{ ofTerms, constant float64 }

func (a stray) plus(w float64, b stray) stray {
	if w == 0 || b == (stray{}) {
		return a
	}
	w = math.Abs(w)
	const underflow = 1e-200
	return stray{(a.ofTerms + w*b.ofTerms) * (1 + 4*unit), (a.constant+w*b.constant)*(1+4*unit) + underflow}
}

// multiple says that a result of a layer is a factor times another, its leader, to within a residue.
// A leader is 1 times itself.
type multiple struct {
	leader  int32
	factor  float64
	residue stray // in the leader's terms
}

// rowSet is an affine layer, by its results.
type rowSet struct {
	*graph.Affine
	runs [][]graph.Run
}

// size bounds the magnitude of a result.
func (a rowSet) size(row int32) stray {
	return stray{}.plus(1, stray{1 + a.WeightErr, math.Abs(a.Bias[row]) + a.BiasErrOf(int(row))})
}

// mayHaveMultiples is a quick test for a convolution, whose blocks are all alike.
func mayHaveMultiples(a *graph.Affine) bool {
	if len(a.Blocks) < 2 || len(a.Entries) > 0 {
		return true
	}
	b := slices.MaxFunc(a.Blocks, func(a, b graph.Block) int { return a.W.Cols - b.W.Cols })
	first := graph.Dense(b.W.Data(), b.Cols, make([]float64, len(b.Rows)))
	_, followers := rowSet{first, first.Runs()}.multiples()
	return followers > 0
}

// multiples finds the leader of each result, and counts those that are not their own.
func (a rowSet) multiples() (all []multiple, followers int) {
	all = make([]multiple, a.Len())
	prints := make([]fingerprint, 0, a.Len())
	for i := range all {
		all[i] = multiple{leader: int32(i), factor: 1}
		if p := a.fingerprint(int32(i)); !math.IsNaN(p.key) {
			prints = append(prints, p)
		}
	}
	slices.SortFunc(prints, func(p, q fingerprint) int { return cmp.Or(cmp.Compare(p.key, q.key), cmp.Compare(p.row, q.row)) })
	leaders := prints[:0] // never more than the loop has read
	for _, p := range prints {
		for _, q := range slices.Backward(leaders[max(0, len(leaders)-rivals):]) {
			if p.key-q.key > p.tolerance {
				break
			}
			if m, ok := a.compare(q.row, p.row); ok {
				all[p.row] = m
				followers++
				break
			}
		}
		if all[p.row].leader == p.row {
			leaders = append(leaders, p)
		}
	}
	return all, followers
}

// fingerprint has a key that is the same for all multiples of a row. It is NaN for a constant.
type fingerprint struct {
	row            int32
	key, tolerance float64
}

// fingerprint compares two projections of a row's bias and first weights.
func (a rowSet) fingerprint(row int32) fingerprint {
	p, q, size := 0.6*a.Bias[row], 0.3*a.Bias[row], math.Abs(a.Bias[row])
	n := 0
	for _, r := range a.runs[row] {
		for i := 0; i < len(r.Cols) && n < sampled; i++ {
			if w := r.Weights[i]; w != 0 {
				hash := uint64(r.Cols[i]+1) * 0x9e3779b97f4a7c15
				hash = (hash ^ hash>>29) * 0xbf58476d1ce4e5b9
				p += w * float64(int32(hash>>32)) * 0x1p-31
				q += w * float64(int32(hash>>8)) * 0x1p-31
				size += math.Abs(w)
				n++
			}
		}
	}
	if n == 0 {
		return fingerprint{key: math.NaN()}
	}
	length := math.Abs(p) + math.Abs(q)
	return fingerprint{row, math.Abs(p) / length, 4 * likeness * size / length}
}

// compare writes a row as a multiple of another, if their terms are listed alike.
func (a rowSet) compare(leader, row int32) (m multiple, ok bool) {
	ours, theirs := a.runs[row], a.runs[leader]
	if !slices.EqualFunc(ours, theirs, func(p, q graph.Run) bool { return slices.Equal(p.Cols, q.Cols) }) {
		return m, false
	}
	var k, largest float64
	for i, r := range theirs {
		for j, w := range r.Weights {
			if math.Abs(w) > largest {
				k, largest = ours[i].Weights[j]/w, math.Abs(w)
			}
		}
	}
	if !moderate(k) {
		return m, false
	}
	mismatch := 0.0 // of a weight, over the leader's
	for i, r := range theirs {
		for j, w := range r.Weights {
			off := math.Abs(math.FMA(k, w, -ours[i].Weights[j]))
			if !(off <= likeness*math.Abs(k*w)) || w != 0 && !moderate(w) {
				return m, false
			}
			if off > 0 {
				mismatch = max(mismatch, off/math.Abs(w))
			}
		}
	}
	bias := a.Bias[leader]
	off := math.Abs(math.FMA(k, bias, -a.Bias[row]))
	if !(off <= likeness*math.Abs(k)*(math.Abs(bias)+largest)) || bias != 0 && !moderate(bias) {
		return m, false
	}
	// The errors of the two rows are independent, so both count.
	residue := stray{}.plus(1+a.WeightErr, stray{mismatch, off})
	residue = residue.plus(1, stray{0, a.BiasErrOf(int(row))})
	residue = residue.plus(k, stray{2 * a.WeightErr, a.BiasErrOf(int(leader))})
	return multiple{leader, k, residue}, true
}

// moderate reports whether products of a few such numbers neither overflow nor underflow.
func moderate(x float64) bool { return math.Abs(x) > 1e-45 && math.Abs(x) < 1e45 }
