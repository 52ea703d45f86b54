package plan

import (
	"slices"
	"sort"

	"deepmip/engine/internal/kernel"
)

// View is a part of a plan: a Slice for each layer, up to some top layer.
type View []Slice

// Slice is a part of a layer. Every row that it reads is in the same view. Its lists, and the Outs
// of each block, are in the order of their rows.
type Slice struct {
	Rows     []int32
	Cells    []int32 // the rows whose bounds a pass reads; a ReLU that is no cell is the identity
	Blocks   []Block
	Entries  []kernel.Link // Row += Weights[B]·A
	Products []kernel.Link // Row = A·B
}

// Block is a dense part of an affine map.
type Block struct{ Outs, Ins []kernel.Tap }

// Work estimates the cost of one pass, in multiplications for each lane.
func (v View) Work() int {
	n := 0
	for i := range v {
		n += v[i].Work()
	}
	return n
}

// Taps is the length of the view's lists.
func (v View) Taps() int {
	n := 0
	for i := range v {
		s := &v[i]
		n += len(s.Rows) + len(s.Entries) + len(s.Products)
		for _, b := range s.Blocks {
			n += len(b.Outs) + len(b.Ins)
		}
	}
	return n
}

// Work is the slice's part of View.Work.
func (s *Slice) Work() int {
	n := 4*len(s.Entries) + 8*len(s.Rows) + 16*(len(s.Cells)+len(s.Products))
	for _, b := range s.Blocks {
		n += len(b.Outs) * len(b.Ins)
	}
	return n
}

// Narrower makes smaller views. They live in its memory, and are valid until it is Reset.
type Narrower struct {
	marks  []bool
	seen   []int32 // the rows marked
	slices []Slice
	rows   []int32
	taps   []kernel.Tap
	blocks []Block
	links  []kernel.Link
}

// NewNarrower returns a Narrower for a plan with that many rows.
func NewNarrower(rows int) *Narrower { return &Narrower{marks: make([]bool, rows)} }

// Reset reuses the memory of the views made so far.
func (n *Narrower) Reset() {
	n.slices, n.rows, n.taps, n.blocks, n.links = n.slices[:0], n.rows[:0], n.taps[:0], n.blocks[:0], n.links[:0]
}

// Cone returns the part of v that some rows of its top layer depend on. In a convolutional network
// that is their receptive field.
func (n *Narrower) Cone(v View, rows []int32) View {
	cone := take(&n.slices, len(v))
	n.seen = n.seen[:0]
	for _, row := range rows {
		n.mark(row)
	}
	for k := len(v) - 1; k >= 0; k-- {
		s := n.span(v[k])
		if rows := n.Select(s.Rows, n.marks); len(rows) < len(v[k].Rows) {
			s = n.keep(s, rows, n.marks)
		}
		for _, b := range s.Blocks {
			for _, t := range b.Ins {
				n.mark(t.Row)
			}
		}
		for _, e := range s.Entries {
			n.mark(e.A)
		}
		for _, e := range s.Products {
			n.mark(e.A)
			n.mark(e.B)
		}
		cone[k] = s
	}
	for _, row := range n.seen {
		n.marks[row] = false
	}
	return cone
}

func (n *Narrower) mark(row int32) {
	if !n.marks[row] {
		n.marks[row], n.seen = true, append(n.seen, row)
	}
}

// span cuts s down to the rows from its first marked one to its last, which spares a scan of the
// rest of a large layer. A block that it keeps may reach beyond those rows.
func (n *Narrower) span(s Slice) Slice {
	if len(s.Rows) == 0 {
		return s
	}
	start := s.Rows[0]
	marks := n.marks[start : s.Rows[len(s.Rows)-1]+1]
	first, last := slices.Index(marks, true), len(marks)-1
	if first < 0 {
		return Slice{}
	}
	for !marks[last] {
		last--
	}
	from, to := start+int32(first), start+int32(last)
	ofRow, ofLink := func(row int32) int32 { return row }, func(e kernel.Link) int32 { return e.Row }
	blocks := take(&n.blocks, len(s.Blocks))[:0]
	for _, b := range s.Blocks {
		if b.Outs[0].Row <= to && b.Outs[len(b.Outs)-1].Row >= from {
			blocks = append(blocks, b)
		}
	}
	return Slice{
		Rows: between(s.Rows, ofRow, from, to), Cells: between(s.Cells, ofRow, from, to), Blocks: trim(&n.blocks, blocks[:len(s.Blocks)], len(blocks)),
		Entries: between(s.Entries, ofLink, from, to), Products: between(s.Products, ofLink, from, to),
	}
}

func between[E any](sorted []E, row func(E) int32, from, to int32) []E {
	sorted = sorted[sort.Search(len(sorted), func(i int) bool { return row(sorted[i]) >= from }):]
	return sorted[:sort.Search(len(sorted), func(i int) bool { return row(sorted[i]) > to })]
}

// KeepRows returns the part of s that computes the marked rows.
func (n *Narrower) KeepRows(s Slice, keep []bool) Slice {
	rows := n.Select(s.Rows, keep)
	if len(rows) == len(s.Rows) {
		return s
	}
	return n.keep(s, rows, keep)
}

func (n *Narrower) keep(s Slice, rows []int32, keep []bool) Slice {
	out := Slice{Rows: rows, Cells: n.Select(s.Cells, keep)}
	if len(rows) == 0 {
		return out
	}
	out.Blocks = take(&n.blocks, len(s.Blocks))[:0]
	for _, b := range s.Blocks {
		if outs := n.keepTaps(b.Outs, keep); len(outs) > 0 {
			out.Blocks = append(out.Blocks, Block{outs, b.Ins})
		}
	}
	ofRow := func(e kernel.Link) bool { return keep[e.Row] }
	out.Entries, out.Products = n.keepLinks(s.Entries, ofRow), n.keepLinks(s.Products, ofRow)
	return out
}

// KeepSources returns s without its weights on unmarked rows, which must be 0.
func (n *Narrower) KeepSources(s Slice, keep []bool) Slice {
	blocks := take(&n.blocks, len(s.Blocks))[:0]
	for _, b := range s.Blocks {
		if ins := n.keepTaps(b.Ins, keep); len(ins) > 0 {
			blocks = append(blocks, Block{b.Outs, ins})
		}
	}
	s.Blocks, s.Entries = blocks, n.keepLinks(s.Entries, func(e kernel.Link) bool { return keep[e.A] })
	return s
}

// Select returns the marked rows.
func (n *Narrower) Select(rows []int32, keep []bool) []int32 {
	kept, count := take(&n.rows, len(rows)), 0
	for _, row := range rows {
		kept[count] = row
		count += b2i(keep[row])
	}
	return trim(&n.rows, kept, count)
}

func (n *Narrower) keepTaps(taps []kernel.Tap, keep []bool) []kernel.Tap {
	kept, count := take(&n.taps, len(taps)), 0
	for _, t := range taps {
		kept[count] = t
		count += b2i(keep[t.Row])
	}
	return trim(&n.taps, kept, count)
}

func (n *Narrower) keepLinks(links []kernel.Link, keep func(kernel.Link) bool) []kernel.Link {
	kept, count := take(&n.links, len(links)), 0
	for _, e := range links {
		kept[count] = e
		count += b2i(keep(e))
	}
	return trim(&n.links, kept, count)
}

func b2i(b bool) int {
	if b {
		return 1
	}
	return 0
}

// take returns n elements from the end of an arena, which moves to a larger array when full.
func take[E any](arena *[]E, n int) []E {
	if len(*arena)+n > cap(*arena) {
		*arena = make([]E, 0, max(n, 2*cap(*arena)))
	}
	*arena = (*arena)[:len(*arena)+n]
	return (*arena)[len(*arena)-n : len(*arena) : len(*arena)]
}

// trim gives back all but the first n elements of what was last taken.
func trim[E any](arena *[]E, taken []E, n int) []E {
	*arena = (*arena)[:len(*arena)-len(taken)+n]
	return taken[:n:n]
}
