package lower

import (
	"slices"

	"deepmip/engine/internal/model/relax"
)

// lastAxes is the order that moves some axes to the end.
func lastAxes(axes []int, rank int) []int {
	return append(slices.DeleteFunc(count(rank), func(a int) bool { return slices.Contains(axes, a) }), axes...)
}

// rows is x as a matrix, each of whose rows runs over the given axes.
func (b *builder) rows(x *tensor, axes []int) *tensor {
	x = b.permute(x, lastAxes(axes, x.rank())...)
	split := x.rank() - len(axes)
	return x.reshaped(product(x.shape[:split]), product(x.shape[split:]))
}

// overRows applies a map from matrices to matrices of the same size to the rows of x over some axes.
func (b *builder) overRows(x *tensor, axes []int, f func(rows *tensor) *tensor) *tensor {
	shape, back := make([]int, x.rank()), make([]int, x.rank())
	for i, a := range lastAxes(axes, x.rank()) {
		shape[i], back[a] = x.shape[a], i
	}
	return b.permute(f(b.rows(x, axes)).reshaped(shape...), back...)
}

// A reduction maps a matrix to a column.
type reduction func(b *builder, rows *tensor) *tensor

// sumRows is w times the sum of each row.
func (b *builder) sumRows(rows *tensor, w number) *tensor {
	width := rows.shape[1]
	return b.mix(rows, []int{rows.shape[0], 1}, width, func(add func(int, int, number)) {
		for i := range rows.len() {
			add(i/width, i, w)
		}
	})
}

func (b *builder) total(rows *tensor) *tensor { return b.sumRows(rows, exact(1)) }

func (b *builder) average(rows *tensor) *tensor {
	if rows.shape[1] == 0 {
		refuse("the mean of no elements")
	}
	return b.sumRows(rows, ratio(1, rows.shape[1]))
}

func (b *builder) sumSquares(rows *tensor) *tensor { return b.total(b.power(rows, 2)) }
func (b *builder) normL1(rows *tensor) *tensor     { return b.total(b.abs(rows)) }
func (b *builder) normL2(rows *tensor) *tensor     { return b.apply(relax.Sqrt, b.sumSquares(rows)) }
func (b *builder) logSum(rows *tensor) *tensor     { return b.apply(relax.Log, b.total(rows)) }

// tournament combines the members of each group two at a time, in a balanced tree. The groups lie
// end to end in x, and each round is one call of play.
func (b *builder) tournament(x *tensor, sizes []int, play func(*builder, *tensor, *tensor) *tensor) *tensor {
	if slices.Contains(sizes, 0) {
		refuse("a reduction over no elements")
	}
	for x.len() > len(sizes) {
		matches := 0
		for _, size := range sizes {
			matches += size / 2
		}
		left, right := make([]int32, 0, matches), make([]int32, 0, matches)
		next := make([]int32, 0, x.len()-matches) // positions among the winners followed by x
		var at int32
		for g, size := range sizes {
			for range size / 2 {
				next, left, right = append(next, int32(len(left))), append(left, at), append(right, at+1)
				at += 2
			}
			if size%2 == 1 {
				next = append(next, int32(matches)+at)
				at++
			}
			sizes[g] = (size + 1) / 2
		}
		x = b.join(play(b, x.pick(left, matches), x.pick(right, matches)), x).pick(next, len(next))
	}
	return x
}

// pairwise is the reduction by a tournament.
func pairwise(play func(*builder, *tensor, *tensor) *tensor) reduction {
	return func(b *builder, rows *tensor) *tensor {
		return b.tournament(rows, repeat(rows.shape[1], rows.shape[0]), play).reshaped(rows.shape[0], 1)
	}
}

// reducedShape is the shape of x once some axes are reduced.
func (n *node) reducedShape(x *tensor, axes []int) (shape []int) {
	for a, length := range x.shape {
		if !slices.Contains(axes, a) {
			shape = append(shape, length)
		} else if n.int("keepdims", 1) != 0 {
			shape = append(shape, 1)
		}
	}
	return shape
}

func reduce(f reduction) lowering {
	return func(n *node) *tensor {
		x := n.in(0)
		axes := n.axes(1, x.rank())
		if n.flag("noop_with_empty_axes") && len(n.list("axes", 1)) == 0 {
			axes = nil
		}
		return f(n.builder, n.rows(x, axes)).reshaped(n.reducedShape(x, axes)...)
	}
}

func globalPool(f reduction) lowering {
	return func(n *node) *tensor {
		x := n.ranked(0, 3)
		axes := count(x.rank())[2:]
		return f(n.builder, n.rows(x, axes)).reshaped(n.reducedShape(x, axes)...)
	}
}

func cumSum(n *node) *tensor {
	x := n.in(0)
	along := axis(n.fixed(1).reshaped().ints()[0], x.rank())
	exclusive, reverse := n.flag("exclusive"), n.flag("reverse")
	return n.overRows(x, []int{along}, func(rows *tensor) *tensor {
		width := rows.shape[1]
		return n.mix(rows, rows.shape, width/2+1, func(add func(int, int, number)) {
			for i := range rows.len() {
				for j := i / width * width; j < (i/width+1)*width; j++ {
					if j == i && !exclusive || j != i && (j > i) == reverse {
						add(i, j, exact(1))
					}
				}
			}
		})
	})
}
