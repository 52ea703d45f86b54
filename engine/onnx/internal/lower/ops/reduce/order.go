package reduce

import (
	"slices"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// This file holds the operators that compare the elements along an axis with each other.

// comparator puts the better of two places first.
type comparator struct{ first, second int }

// sortingNetwork lists the rounds of Batcher's merge exchange on n places, less the comparators on
// which the first k places do not depend.
func sortingNetwork(b *core.Builder, n, k int) (rounds [][]comparator) {
	for run := 1; run < n; run *= 2 {
		for gap := run; gap >= 1; gap /= 2 {
			b.Reserve(n)
			var round []comparator
			for start := gap % run; start+gap < n; start += 2 * gap {
				for i := start; i < min(start+gap, n-gap); i++ {
					if i/(2*run) == (i+gap)/(2*run) {
						round = append(round, comparator{i, i + gap})
					}
				}
			}
			rounds = append(rounds, round)
		}
	}
	matters := make([]bool, n)
	for i := range k {
		matters[i] = true
	}
	for r := range slices.Backward(rounds) {
		rounds[r] = slices.DeleteFunc(rounds[r], func(c comparator) bool { return !matters[c.first] && !matters[c.second] })
		for _, c := range rounds[r] {
			matters[c.first], matters[c.second] = true, true
		}
	}
	return rounds
}

// best is the k largest or smallest elements of each row, in order. A comparator costs one ReLU.
func best(b *core.Builder, rows *core.Tensor, k int, largest bool) *core.Tensor {
	width := rows.Shape[1]
	for _, round := range sortingNetwork(b, width, k) {
		var firsts, seconds []int
		next := shapes.Iota(width) // places among the row, the winners and the losers
		for i, c := range round {
			firsts, seconds = append(firsts, c.first), append(seconds, c.second)
			next[c.first], next[c.second] = width+i, width+len(round)+i
		}
		x, y := b.Take(rows, 1, firsts), b.Take(rows, 1, seconds)
		winners, losers := maxAndMin(b, x, y)
		if !largest {
			winners, losers = losers, winners
		}
		rows = b.Take(b.Concat(1, rows, winners, losers), 1, next)
	}
	return b.Slice(rows, 1, 0, k)
}

func maxAndMin(b *core.Builder, x, y *core.Tensor) (larger, smaller *core.Tensor) {
	if x.IsConstant() {
		return b.Max(x, y), b.Min(x, y)
	}
	excess := b.ReLU(b.Sub(x, y))
	return b.Add(y, excess), b.Sub(x, excess)
}

// ranksOf counts, for each element of a row, those that come before it. A tie goes to the lower index.
func ranksOf(b *core.Builder, rows *core.Tensor, beats func(*core.Builder, *core.Tensor, *core.Tensor) *core.Tensor) *core.Tensor {
	width := rows.Shape[1]
	pairs := b.Reserve(width, max(width-1, 0)) / 2
	earlier, later := make([]int, 0, pairs), make([]int, 0, pairs)
	for i := range width {
		for j := i + 1; j < width; j++ {
			earlier, later = append(earlier, i), append(later, j)
		}
	}
	inversions := beats(b, b.Take(rows, 1, later), b.Take(rows, 1, earlier)).As(decode.Int64)
	moves := b.LinearMap(inversions, rows.Shape, width, func(add func(int, int, num.Ball)) {
		for i := range inversions.Len() {
			add(i/pairs*width+earlier[i%pairs], i, num.Exact(1))
			add(i/pairs*width+later[i%pairs], i, num.Exact(-1))
		}
	})
	return b.Add(moves, core.Vector(decode.Int64, shapes.Iota(width)...))
}

// TopK gives the k largest or smallest elements along an axis, and their indices.
func TopK(n *core.Node) []*core.Tensor {
	x := n.Input(0)
	along := shapes.Axis(n.IntAttr("axis", -1), x.Rank())
	k := n.IntAttr("k", -1)
	if n.IsInput("k", 1) {
		k = n.ConstInt(1)
	}
	width := x.Shape[along]
	if k < 0 || k > width {
		fail.Invalid("it asks for %d of %d elements", k, width)
	}
	if n.IntAttr("sorted", 1) == 0 && k > 1 {
		fail.UnsupportedWith("export it with sorted=True", "sorted=0, which leaves the order open,")
	}
	largest := n.IntAttr("largest", 1) != 0
	rows := n.Rows(x, []int{along})
	back := func(t *core.Tensor) *core.Tensor {
		return n.MoveAxis(t.Reshaped(append(shapes.Without(x.Shape, along), k)...), x.Rank()-1, along)
	}
	values := back(best(n.Builder, rows, k, largest))
	if !n.IsUsed(1) {
		return []*core.Tensor{values}
	}
	beats := (*core.Builder).Less
	if largest {
		beats = (*core.Builder).Greater
	}
	placed := n.OneHot(ranksOf(n.Builder, rows, beats), k, false).As(decode.Int64).Reshaped(rows.Shape[0], width, k)
	return []*core.Tensor{values, back(n.MatMul(core.Vector(decode.Int64, shapes.Iota(width)...).Reshaped(1, width), placed))}
}

// Hardmax is 1 at the first largest element, and 0 elsewhere.
func Hardmax(n *core.Node) *core.Tensor {
	x := n.Input(0)
	return n.OverRows(x, SoftmaxAxes(n, x), func(rows *core.Tensor) *core.Tensor {
		return n.Less(ranksOf(n.Builder, rows, (*core.Builder).Greater), core.Literal(1)).As(x.Type)
	})
}

// Unique takes constants only, as its shapes depend on the values.
func Unique(n *core.Node) []*core.Tensor {
	x, along := n.ConstInput(0), 0
	if n.HasAttr("axis") {
		along = shapes.Axis(n.IntAttr("axis", 0), x.Rank())
	} else {
		x = x.Reshaped(x.Len())
	}
	length := x.Shape[along]
	items := n.MoveAxis(x, along, 0).Reshaped(length, shapes.Size(shapes.Without(x.Shape, along)))
	values, size := items.Floats(), items.Shape[1]
	if items.HasErrors() {
		fail.Unsupported("comparing constants that were rounded")
	}
	compare := func(i, j int) int { return slices.Compare(values[i*size:][:size], values[j*size:][:size]) }
	order := shapes.Iota(n.Reserve(length))
	slices.SortStableFunc(order, compare)
	var groups [][]int
	for i, item := range order {
		if i == 0 || compare(order[i-1], item) != 0 {
			groups = append(groups, nil)
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], item)
	}
	if n.IntAttr("sorted", 1) == 0 {
		slices.SortFunc(groups, func(a, b []int) int { return a[0] - b[0] })
	}
	var firsts, counts []int
	inverse := make([]int, length)
	for g, group := range groups {
		firsts, counts = append(firsts, group[0]), append(counts, len(group))
		for _, item := range group {
			inverse[item] = g
		}
	}
	return []*core.Tensor{
		n.Take(x, along, firsts),
		core.Vector(decode.Int64, firsts...), core.Vector(decode.Int64, inverse...), core.Vector(decode.Int64, counts...),
	}
}

// ArgExtreme is ArgMax or ArgMin. Every two elements are compared, so ties are decided exactly, and
// the one that beats all others gives its index.
func ArgExtreme(beats func(*core.Builder, *core.Tensor, *core.Tensor) *core.Tensor) core.Lowering {
	return func(n *core.Node) *core.Tensor {
		x := n.Input(0)
		along := shapes.Axis(n.IntAttr("axis", 0), x.Rank())
		length, last := x.Shape[along], n.BoolAttr("select_last_index")
		if length == 0 {
			fail.Invalid("axis %d is empty", along)
		}
		rows := n.Rows(x, []int{along})
		height := rows.Shape[0]
		pairs := n.Reserve(length, length-1) / 2
		favoured, other := make([]int, 0, pairs), make([]int, 0, pairs) // the favoured one wins a tie
		for i := range length {
			for j := i + 1; j < length; j++ {
				favoured, other = append(favoured, i), append(other, j)
			}
		}
		if last {
			favoured, other = other, favoured
		}
		inversions := beats(n.Builder, n.Take(rows, 1, other), n.Take(rows, 1, favoured)).As(decode.Float64)
		unopposed := n.Zeros(decode.Float64, []int{length}) // how many pairs each element loses if the favoured one always wins
		for _, j := range other {
			unopposed.Floats()[j]++
		}
		losses := n.Add(unopposed, n.LinearMap(inversions, rows.Shape, length, func(add func(int, int, num.Ball)) {
			for i := range height * pairs {
				add(i/pairs*length+favoured[i%pairs], i, num.Exact(1))
				add(i/pairs*length+other[i%pairs], i, num.Exact(-1))
			}
		}))
		winners := n.Apply(relax.Step, n.Sub(core.Literal(0.5), losses))
		index := n.SumRows(n.Mul(winners, core.Vector(decode.Undefined, shapes.Iota(length)...)))
		return index.Reshaped(ResultShape(n, x, []int{along})...).As(decode.Int64)
	}
}
