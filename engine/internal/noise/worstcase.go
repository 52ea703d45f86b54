package noise

import (
	"slices"

	"deepmip/engine/internal/model/graph"
)

// worstCaseSums encloses the runs of a layer whatever the noise. Of a block it knows only the sign.
func (p *Pass) worstCaseSums(layer int, a *graph.Affine) {
	start, r := p.Graph.Start(layer), p.rounding(layer)
	ends := make([][2]end, a.Len())
	add := func(row int32, w float64, x Interval) {
		if w < 0 {
			x.Lo, x.Hi = x.Hi, x.Lo
		}
		ends[row][0].add(w, x.Lo)
		ends[row][1].add(w, x.Hi)
	}
	for i, bias := range a.Bias {
		add(int32(i), 1, Interval{bias, bias})
	}
	for _, e := range a.Entries {
		add(e.Row, e.W, p.Range(e.Col))
	}
	signs := map[*graph.Weights][]Interval{}
	for _, b := range a.Blocks {
		positive := !slices.ContainsFunc(b.Cols, func(v graph.Value) bool { return p.Range(v).Lo < 0 })
		if positive && signs[b.W] == nil {
			signs[b.W] = signsOf(b.W)
		}
		for i, row := range b.Rows {
			if positive {
				add(row, 1, signs[b.W][i])
			} else {
				add(row, 1, everything)
			}
		}
	}
	format := r.Format
	if r.Result != nil {
		format = graph.Exact
	}
	for i := range ends {
		lo, hi := &ends[i][0], &ends[i][1]
		if r.Extra > 1 { // a runtime's sum may have other terms than ours
			lo.forgetGrain()
			hi.forgetGrain()
		}
		worstCase := Interval{lo.bound(-1, p.roundings[layer], format), hi.bound(1, p.roundings[layer], format)}
		if r.Means != nil || r.Parts != nil {
			worstCase = everything
		}
		p.worstCase[start+graph.Value(i)] = withErrors(worstCase, lo, hi, a, i)
	}
}

// signsOf holds what each row of a matrix makes of operands that are not negative.
func signsOf(w *graph.Weights) []Interval {
	signs := make([]Interval, w.Rows)
	for i := range signs {
		row := w.Row(i)
		if slices.ContainsFunc(row, func(x float64) bool { return x < 0 }) {
			signs[i].Lo = -inf
		}
		if slices.ContainsFunc(row, func(x float64) bool { return x > 0 }) {
			signs[i].Hi = inf
		}
	}
	return signs
}
