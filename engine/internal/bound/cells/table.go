package cells

import (
	"slices"

	"deepmip/engine/internal/work"
)

// table is a decision tree, laid out for the bounds. Every combination of cells is in exactly one of its leaves.
type table struct {
	tree    tree
	values  []interval // of each leaf, in the order of a walk
	columns []column   // one for each axis that it asks about
	pieces  int        // of all the columns
}

// column says where the leaves of a table lie on one axis. The table's own cuts divide that axis into pieces.
type column struct {
	axis   int32
	starts []int32 // the first cell of each piece, and then the number of cells
	spans  []span  // the ranges of pieces that occur
	spanOf []int32 // each leaf's, as an index into spans
	offset int     // the number of pieces in the columns before
}

// flatten lays a tree out as a table.
func (f *forest) flatten(t tree) *table {
	flat := &table{tree: t}
	for _, axis := range f.scope(t) {
		flat.columns = append(flat.columns, column{axis: axis, starts: []int32{0, f.box[axis].last + 1}})
	}
	f.walk(t, func(b *branch) {
		if b.leaves == 1 {
			flat.values = append(flat.values, b.values)
		}
	})
	for i := range flat.columns {
		c := &flat.columns[i]
		c.spanOf = make([]int32, 0, len(flat.values))
		numbers := map[span]int32{}
		f.walk(t, func(b *branch) {
			cells := f.box[c.axis]
			if b.leaves > 1 {
				return
			}
			if _, known := numbers[cells]; !known {
				numbers[cells] = int32(len(c.spans))
				c.spans, c.starts = append(c.spans, cells), append(c.starts, cells.first)
			}
			c.spanOf = append(c.spanOf, numbers[cells])
		})
		slices.Sort(c.starts)
		c.starts = slices.Compact(c.starts)
		for k, cells := range c.spans {
			c.spans[k] = c.piecesOf(cells)
		}
		c.offset = flat.pieces
		flat.pieces += len(c.starts) - 1
	}
	f.tally.Add(visitWork * work.Amount(len(flat.values)*(2+len(flat.columns))))
	return flat
}

// leafAt is the leaf of a table that holds a cell of each axis.
func (n *Network) leafAt(t *table, cells []int32) (leaf int32) {
	for b := &n.branches[t.tree]; b.leaves > 1; {
		below := &n.branches[b.below]
		if cells[b.axis] <= b.cut {
			b = below
		} else {
			leaf, b = leaf+below.leaves, &n.branches[b.above]
		}
	}
	return leaf
}

// piecesOf is the pieces that some cells are in.
func (c *column) piecesOf(cells span) span {
	first, _ := slices.BinarySearch(c.starts, cells.first+1)
	end, _ := slices.BinarySearch(c.starts, cells.last+1)
	return span{int32(first - 1), int32(end - 1)}
}

// cellsOf is the cells of some pieces.
func (c *column) cellsOf(pieces span) span {
	return span{c.starts[pieces.first], c.starts[pieces.last+1] - 1}
}

// reachable keeps those of some leaves that reach into some cells.
func (c *column) reachable(leaves []int32, cells span) []int32 {
	pieces, kept := c.piecesOf(cells), leaves[:0]
	for _, leaf := range leaves {
		if !c.spans[c.spanOf[leaf]].clipped(pieces).empty() {
			kept = append(kept, leaf)
		}
	}
	return kept
}
