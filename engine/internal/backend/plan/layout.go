package plan

import (
	"cmp"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// layout is the place of a matrix among a layer's weights. A crop lies within its whole matrix.
type layout struct {
	start   int
	columns []int32 // its own, in the order in which they are stored
	places  []int32 // in that order, of each column of the whole matrix
}

// layOut finds the layouts of the weights of some blocks, from a place on. It also returns the place where they end.
//
// The columns are stored in the order of the rows that they read. A product then runs through both in order. In
// the model's order it would hop between pixels, whose rows compete for the same sets of the cache.
func (c *compiler[T]) layOut(blocks []graph.Block, start int) (map[*graph.Weights]layout, int) {
	widest := slices.Clone(blocks) // first, so that a kernel is laid out by a pixel that has all of it
	slices.Reverse(widest)
	slices.SortStableFunc(widest, func(a, b graph.Block) int { return cmp.Compare(b.W.Cols, a.W.Cols) })
	layouts := map[*graph.Weights]layout{}
	for _, b := range widest {
		if _, seen := layouts[b.W]; seen {
			continue
		}
		whole := b.W.Whole()
		l, seen := layouts[whole]
		if !seen {
			reads := slices.Repeat([]int32{-1}, whole.Cols)
			for j, v := range b.Cols {
				reads[b.W.Column(j)] = c.row[v]
			}
			l = layout{start: start, columns: ordered(reads), places: make([]int32, whole.Cols)}
			for place, j := range l.columns {
				l.places[j] = int32(place)
			}
			layouts[whole], start = l, start+whole.Len()
		}
		if b.W != whole {
			places := make([]int32, b.W.Cols)
			for j := range places {
				places[j] = l.places[b.W.Column(j)]
			}
			layouts[b.W] = layout{l.start, ordered(places), l.places}
		}
	}
	return layouts, start
}

// ordered lists the positions of some keys, from that of the least up.
func ordered(keys []int32) []int32 {
	pairs, positions := make([]int64, len(keys)), make([]int32, len(keys))
	for i, key := range keys {
		pairs[i] = int64(key)<<32 | int64(i)
	}
	slices.Sort(pairs)
	for i, pair := range pairs {
		positions[i] = int32(pair)
	}
	return positions
}

// store converts some matrices to their places among the weights, on all cores if they are large.
func (c *compiler[T]) store(weights []T, layouts map[*graph.Weights]layout) {
	const forOneCore = 1 << 16
	for w, l := range layouts {
		if w != w.Whole() {
			continue
		}
		c.task.InParts(w.Rows, 1+forOneCore/max(w.Cols, 1), func(first, end int) {
			for i := first; i < end; i++ {
				from, to := w.Row(i), weights[l.start+i*w.Cols:][:len(l.columns)]
				for j, col := range l.columns {
					to[j] = weight[T](from[col])
				}
			}
		})
	}
}
