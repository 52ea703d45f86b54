package tighten

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// Multi-neuron constraints, after PRIMA (Müller et al.). Two ReLUs whose arguments move together cannot
// err in opposite directions. For d = z₁ - c·z₂, ReLU is subadditive, so
//
//	relu(z₁) - relu(c·z₂) ≤ relu(d)    and    relu(c·z₂) - relu(z₁) ≤ relu(-d)
//
// and the right sides are under their chords over the range of d. These are the two facets of the
// pair's convex hull that a bound on d gives, so no hull need be computed.

// pair stands for z₁ - c·z₂, of the arguments in two rows. The precision in use holds c exactly.
type pair struct {
	first, second int32
	c             float64
}

const (
	window      = 8 * lanes // of neighbouring unstable ReLUs, among which partners are sought
	partners    = 3         // for each ReLU
	leastCosine = 0.5       // between the arguments of partners
	mostOffset  = 0.9       // of a cut, as a share of its first ReLU's chord's
)

// addPairCuts gives layer k cuts between its unstable ReLUs.
func (t *Tightener[T]) addPairCuts(ctx context.Context, k int) {
	if !t.Coupled || t.Space.Plan.Layers[k].Kind != plan.ReLU || ctx.Err() != nil {
		return
	}
	windows := slices.Collect(slices.Chunk(t.unstable(k), window))
	found := make([][]pair, len(windows))
	t.Space.Each(ctx, len(windows), func(b *crown.Batch[T], i int) { found[i] = t.pairs(b, k, windows[i]) })
	pairs := slices.Concat(found...)
	groups := slices.Collect(slices.Chunk(pairs, lanes/2))
	cuts := make([][]crown.Cut, len(groups))
	t.Space.Each(ctx, len(groups), func(b *crown.Batch[T], i int) { cuts[i] = t.cuts(ctx, b, k, groups[i]) })
	t.Bounds.SetCuts(k, slices.DeleteFunc(slices.Concat(cuts...), t.shallow))
}

// cuts bounds the differences of up to lanes/2 pairs of layer k, and returns what follows.
func (t *Tightener[T]) cuts(ctx context.Context, b *crown.Batch[T], k int, pairs []pair) (cuts []crown.Cut) {
	var goals []crown.Goal
	for _, p := range pairs {
		for _, sign := range [...]float64{1, -1} {
			goals = append(goals, crown.Goal{{Row: p.first, Sign: sign}, {Row: p.second, Sign: -sign * p.c}})
		}
	}
	means := b.BoundMeans(ctx, t.Bounds, k, goals, t.root())
	for i, p := range pairs {
		cuts = append(cuts, p.cuts(-2*means[2*i+1], 2*means[2*i])...)
	}
	return cuts
}

// pairs gives each of some rows the partners whose arguments are most alike.
func (t *Tightener[T]) pairs(b *crown.Batch[T], k int, rows []int32) (pairs []pair) {
	dot, taken := b.InnerProducts(t.Bounds, k, rows), map[[2]int]bool{}
	others := make([]int, 0, len(rows))
	for i := range rows {
		cosine := func(j int) float64 { return math.Abs(dot(i, j)) / math.Sqrt(dot(i, i)*dot(j, j)) }
		others = others[:0]
		for j := range rows {
			if j != i && cosine(j) > leastCosine {
				others = append(others, j)
			}
		}
		slices.SortFunc(others, func(x, y int) int { return cmp.Compare(cosine(y), cosine(x)) })
		for _, j := range others[:min(partners, len(others))] {
			c := float64(T(math.Copysign(math.Sqrt(dot(i, i)/dot(j, j)), dot(i, j))))
			if key := [2]int{min(i, j), max(i, j)}; !taken[key] && math.Abs(math.Log2(math.Abs(c))) < 20 {
				taken[key], pairs = true, append(pairs, pair{rows[i], rows[j], c})
			}
		}
	}
	return pairs
}

// cuts returns the pair's two cuts, for d between lo and hi. Each is scaled so that its first result
// has the coefficient 1.
func (p pair) cuts(lo, hi float64) []crown.Cut {
	size, flip := math.Abs(p.c), min(p.c, 0) // relu(c·z) = size·relu(z) + flip·z
	slope, offset := chord(lo, hi)
	above := crown.Cut{Bound: offset, Terms: []crown.Term{
		{Row: p.first, OfResult: 1, OfArgument: -slope},
		{Row: p.second, OfResult: -size, OfArgument: slope*p.c - flip},
	}}
	slope, offset = chord(-hi, -lo)
	below := crown.Cut{Bound: offset / size, Terms: []crown.Term{
		{Row: p.second, OfResult: 1, OfArgument: (flip - slope*p.c) / size},
		{Row: p.first, OfResult: -1 / size, OfArgument: slope / size},
	}}
	return []crown.Cut{above, below}
}

// chord is a line above ReLU between lo and hi.
func chord(lo, hi float64) (slope, offset float64) {
	slope = max(hi, 0) / (max(hi, 0) - min(lo, 0))
	offset = max(max(lo, 0)-slope*lo, max(hi, 0)-slope*hi)
	return slope, offset + 0x1p-50*(math.Abs(lo)+math.Abs(hi))
}

// shallow reports whether a cut gains little on the chord of its first ReLU where both arguments are 0.
func (t *Tightener[T]) shallow(cut crown.Cut) bool {
	row := cut.Terms[0].Row
	_, offset := chord(float64(t.Bounds.Lo[row]), float64(t.Bounds.Hi[row]))
	return !(cut.Bound < mostOffset*offset)
}
