package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

const allMasked = "a softmax all of whose logits are -Inf"

// A runtime takes the largest logit off the others, which rounds a difference of up to 104 before its
// exponential underflows (745 in float64). That error is relative in a softmax, and adds to those of
// the exponentials and of their sum.
func softmaxRoundings(x *tensor, width int) float64 {
	if formatOf(x.kind) == graph.Double {
		return 2 * float64(768+width)
	}
	return 2 * float64(128+width)
}

// softmaxOver lowers Softmax or LogSoftmax.
func softmaxOver(f func(b *builder, rows *tensor) *tensor) lowering {
	return func(n *node) *tensor {
		x := n.in(0)
		axes := n.softmaxAxes(x)
		if x.len() == 0 {
			return x
		}
		return n.overRows(x, axes, func(rows *tensor) *tensor { return f(n.builder, rows) })
	}
}

// rank records that each group of out is ordered as that of in is. The groups lie end to end.
func (b *builder) rank(in, out []graph.Value, sizes []int) {
	for _, size := range sizes {
		if len(in) > 0 {
			b.graph.Rankings = append(b.graph.Rankings, graph.Ranking{In: in[:size], Out: out[:size]})
			in, out = in[size:], out[size:]
		}
	}
}

func (b *builder) logSumExp(rows *tensor) *tensor {
	err := graph.Error{Relative: 4, Absolute: softmaxRoundings(rows, rows.shape[1])}
	return b.nearly(err, func() *tensor { return pairwise((*builder).logAddExp)(b, rows) })
}

// logSoftmax leaves the subtraction to round, as a runtime may form the largest logit plus the logarithm first.
func (b *builder) logSoftmax(rows *tensor) *tensor {
	out := b.sub(rows, b.logSumExp(rows))
	b.rank(rows.values, out.values, repeat(rows.shape[1], rows.shape[0]))
	return out
}

// softmax gives 0 to what is masked, and shares 1 among the rest of each row.
func (b *builder) softmax(rows *tensor) *tensor {
	if rows.isConstant() {
		return b.foldSoftmax(rows)
	}
	if slices.ContainsFunc(rows.values, b.isVeiled) {
		return b.veiledSoftmax(rows)
	}
	const maxWidth = 64
	width := rows.shape[1]
	short := width <= maxWidth && rows.shape[0] == 1
	kept, sizes := b.unmasked(rows)
	logits := rows.pick(kept, len(kept))
	out := b.nearly(graph.Error{Relative: softmaxRoundings(rows, width)}, func() *tensor {
		var shares *tensor
		if short {
			shares = b.sharesByPairs(logits, sizes, width)
		} else if shares = b.sharesByLogarithm(logits, sizes); len(kept) == rows.len() {
			return shares.reshaped(rows.shape...)
		}
		return b.mix(shares, rows.shape, 1, func(add func(int, int, number)) {
			for i, at := range kept {
				add(int(at), i, exact(1))
			}
		})
	})
	b.rank(logits.values, gathered(out.values, kept), sizes)
	return out
}

// foldSoftmax is the softmax of constants. It takes the largest logit off the others, so that -Inf gives 0.
func (b *builder) foldSoftmax(rows *tensor) *tensor {
	largest := pairwise((*builder).max)(b, rows)
	if slices.Contains(largest.floats(), math.Inf(-1)) {
		refuse(allMasked)
	}
	return b.nearly(graph.Error{Relative: softmaxRoundings(rows, rows.shape[1])}, func() *tensor {
		powers := b.apply(relax.Exp, b.sub(rows, largest))
		return b.div(powers, b.total(powers))
	})
}

// sharesByPairs is 1/(1 + Σ exp(x_j - x_i)) within each group. Its range follows from those of the
// differences, however wide they are, which suits the one row of a classifier. Its size is quadratic.
func (b *builder) sharesByPairs(logits *tensor, sizes []int, widest int) *tensor {
	own := make([]int32, 0, b.reserve(logits.len(), widest))
	others := make([]int32, 0, cap(own))
	var start int32
	for _, size := range sizes {
		end := start + int32(size)
		for i := start; i < end; i++ {
			for j := start; j < end; j++ {
				if j != i {
					own = append(own, i)
					others = append(others, j)
				}
			}
		}
		start = end
	}
	terms := b.apply(relax.Exp, b.sub(logits.pick(others, len(others)), logits.pick(own, len(own))))
	return b.apply(relax.Share, b.mix(terms, logits.shape, widest, func(add func(int, int, number)) {
		for term, i := range own {
			add(int(i), term, exact(1))
		}
	}))
}

// sharesByLogarithm is exp(x_i - log Σ exp(x_j)) within each group. Its lines above are a chord of exp
// over a tangent of that logarithm, which are the tighter on the narrow ranges of attention.
func (b *builder) sharesByLogarithm(logits *tensor, sizes []int) *tensor {
	groups := make([]int32, 0, logits.len())
	for group, size := range sizes {
		groups = append(groups, slices.Repeat([]int32{int32(group)}, size)...)
	}
	totals := b.tournament(logits, slices.Clone(sizes), (*builder).logAddExp)
	return b.apply(relax.Decay, b.sub(logits, totals.pick(groups, len(groups))))
}

// unmasked lists the positions of the logits that count, and how many there are in each row.
func (b *builder) unmasked(rows *tensor) (kept []int32, sizes []int) {
	for start, width := 0, rows.shape[1]; start < rows.len(); start += width {
		row := rows.values[start : start+width]
		highest := math.Inf(-1)
		for _, v := range row {
			highest = max(highest, b.masks[v])
		}
		if math.IsInf(highest, -1) {
			refuse(allMasked)
		}
		before := len(kept)
		for i, v := range row {
			if b.masks[v]-highest > maskLevel {
				kept = append(kept, int32(start+i))
			}
		}
		if sizes = append(sizes, len(kept)-before); len(kept)-before < width {
			b.requireMasked(row, highest, formatOf(rows.kind))
		}
	}
	return kept, sizes
}
