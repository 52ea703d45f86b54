package lower

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// This file holds the operators that sort.

// comparator puts the better of two places first.
type comparator struct{ first, second int }

// sortingNetwork lists the rounds of Batcher's merge exchange on n places, less the comparators on
// which the first k places do not depend.
func (b *builder) sortingNetwork(n, k int) (rounds [][]comparator) {
	for run := 1; run < n; run *= 2 {
		for gap := run; gap >= 1; gap /= 2 {
			b.reserve(n)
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
func (b *builder) best(rows *tensor, k int, largest bool) *tensor {
	width := rows.shape[1]
	for _, round := range b.sortingNetwork(width, k) {
		var firsts, seconds []int
		next := count(width) // places among the row, the winners and the losers
		for i, c := range round {
			firsts, seconds = append(firsts, c.first), append(seconds, c.second)
			next[c.first], next[c.second] = width+i, width+len(round)+i
		}
		x, y := b.take(rows, 1, firsts), b.take(rows, 1, seconds)
		winners, losers := b.maxAndMin(x, y)
		if !largest {
			winners, losers = losers, winners
		}
		rows = b.take(b.concat(1, rows, winners, losers), 1, next)
	}
	return b.section(rows, 1, 0, k)
}

func (b *builder) maxAndMin(x, y *tensor) (larger, smaller *tensor) {
	if x.isConstant() {
		return b.max(x, y), b.min(x, y)
	}
	excess := b.relu(b.sub(x, y))
	return b.add(y, excess), b.sub(x, excess)
}

// ranks counts, for each element of a row, those that come before it. A tie goes to the lower index.
func (b *builder) ranks(rows *tensor, beats func(*builder, *tensor, *tensor) *tensor) *tensor {
	width := rows.shape[1]
	pairs := b.reserve(width, max(width-1, 0)) / 2
	earlier, later := make([]int, 0, pairs), make([]int, 0, pairs)
	for i := range width {
		for j := i + 1; j < width; j++ {
			earlier, later = append(earlier, i), append(later, j)
		}
	}
	upsets := beats(b, b.take(rows, 1, later), b.take(rows, 1, earlier)).as(decode.Int64)
	moves := b.mix(upsets, rows.shape, width, func(add func(int, int, number)) {
		for i := range upsets.len() {
			add(i/pairs*width+earlier[i%pairs], i, exact(1))
			add(i/pairs*width+later[i%pairs], i, exact(-1))
		}
	})
	return b.add(moves, vector(decode.Int64, count(width)...))
}

func topK(n *node) []*tensor {
	x := n.in(0)
	along := axis(n.int("axis", -1), x.rank())
	k := n.int("k", -1)
	if n.givenAsOperand("k", 1) {
		k = n.scalarInt(1)
	}
	width := x.shape[along]
	if k < 0 || k > width {
		fail("it asks for %d of %d elements", k, width)
	}
	if n.int("sorted", 1) == 0 && k > 1 {
		refuseWith("export it with sorted=True", "sorted=0, which leaves the order open,")
	}
	largest := n.int("largest", 1) != 0
	rows := n.rows(x, []int{along})
	back := func(t *tensor) *tensor {
		return n.moveAxis(t.reshaped(append(without(x.shape, along), k)...), x.rank()-1, along)
	}
	values := back(n.best(rows, k, largest))
	if !n.wants(1) {
		return []*tensor{values}
	}
	beats := (*builder).less
	if largest {
		beats = (*builder).greater
	}
	placed := n.oneHot(n.ranks(rows, beats), k, false).as(decode.Int64).reshaped(rows.shape[0], width, k)
	return []*tensor{values, back(n.times(vector(decode.Int64, count(width)...).reshaped(1, width), placed))}
}

// softmaxAxes is the axes over which Softmax and its relatives run.
func (n *node) softmaxAxes(x *tensor) []int {
	if n.opset < 13 {
		return count(x.rank())[axis(n.int("axis", 1), x.rank()):]
	}
	return []int{axis(n.int("axis", -1), x.rank())}
}

func hardmax(n *node) *tensor {
	x := n.in(0)
	return n.overRows(x, n.softmaxAxes(x), func(rows *tensor) *tensor {
		return n.less(n.ranks(rows, (*builder).greater), literal(1)).as(x.kind)
	})
}

// firstLargest is the index of the largest element in each row.
func (n *node) firstLargest(rows *tensor) *tensor {
	return argExtreme((*builder).greater)(n.configured(attributes{"axis": int64(1), "keepdims": int64(0)}).on(rows))
}

// unique takes constants only, as its shapes depend on the values.
func unique(n *node) []*tensor {
	x, along := n.fixed(0), 0
	if n.has("axis") {
		along = axis(n.int("axis", 0), x.rank())
	} else {
		x = x.reshaped(x.len())
	}
	length := x.shape[along]
	items := n.moveAxis(x, along, 0).reshaped(length, product(without(x.shape, along)))
	values, size := items.floats(), items.shape[1]
	if items.errs != nil {
		refuse("comparing constants that were rounded")
	}
	compare := func(i, j int) int { return slices.Compare(values[i*size:][:size], values[j*size:][:size]) }
	order := count(n.reserve(length))
	slices.SortStableFunc(order, compare)
	var groups [][]int
	for i, item := range order {
		if i == 0 || compare(order[i-1], item) != 0 {
			groups = append(groups, nil)
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], item)
	}
	if n.int("sorted", 1) == 0 {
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
	return []*tensor{n.take(x, along, firsts), vector(decode.Int64, firsts...), vector(decode.Int64, inverse...), vector(decode.Int64, counts...)}
}
