package plan

import (
	"deepmip/engine/internal/backend/cpu"
)

// View is a part of a plan: a Slice for each layer, up to some top layer.
type View []Slice

// Slice is a part of a layer. Every row that it reads is in the same view. Its lists, and the Outs
// of each block, are in the order of their rows.
type Slice struct {
	Rows     []int32
	Unstable []int32 // the rows whose bounds a pass reads; a ReLU that is not among them is the identity
	Blocks   []Block
	Entries  []cpu.Link // Row += Weights[B]·A
	Products []cpu.Link // Row = A·B
}

// Block is a dense part of an affine map.
type Block struct {
	Outs, Ins []cpu.Tap
	// The Outs lie between first and last. Neither falls from one block of a slice to the next.
	first, last int32
}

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
	n := 4*len(s.Entries) + 8*len(s.Rows) + 16*(len(s.Unstable)+len(s.Products))
	for _, b := range s.Blocks {
		n += len(b.Outs) * len(b.Ins)
	}
	return n
}

// Narrower makes smaller views. They live in its memory, and are valid until it is Reset.
type Narrower struct {
	marks  []bool
	paged  []bool  // whether a page has a marked row
	pages  []int32 // those that have
	runs   []run
	part   Slice // scratch
	slices []Slice
	rows   []int32
	taps   []cpu.Tap
	blocks []Block
	links  []cpu.Link
}

// NewNarrower returns a Narrower for a plan with that many rows.
func NewNarrower(rows int) *Narrower {
	pages := rows/pageRows + 1
	return &Narrower{marks: make([]bool, pages*pageRows), paged: make([]bool, pages)}
}

// Reset reuses the memory of the views made so far.
func (n *Narrower) Reset() {
	n.slices, n.rows, n.taps, n.blocks, n.links = n.slices[:0], n.rows[:0], n.taps[:0], n.blocks[:0], n.links[:0]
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
	out := Slice{Rows: rows, Unstable: n.Select(s.Unstable, keep)}
	if len(rows) == 0 {
		return out
	}
	out.Blocks = take(&n.blocks, len(s.Blocks))[:0]
	for _, b := range s.Blocks {
		if outs := n.keepTaps(b.Outs, keep); len(outs) > 0 {
			out.Blocks = append(out.Blocks, Block{outs, b.Ins, b.first, b.last})
		}
	}
	ofRow := func(e cpu.Link) bool { return keep[e.Row] }
	out.Entries, out.Products = n.keepLinks(s.Entries, ofRow), n.keepLinks(s.Products, ofRow)
	return out
}

// KeepSources returns s without its weights on unmarked rows, which must be 0.
func (n *Narrower) KeepSources(s Slice, keep []bool) Slice {
	blocks := take(&n.blocks, len(s.Blocks))[:0]
	for _, b := range s.Blocks {
		if ins := n.keepTaps(b.Ins, keep); len(ins) > 0 {
			blocks = append(blocks, Block{b.Outs, ins, b.first, b.last})
		}
	}
	s.Blocks, s.Entries = blocks, n.keepLinks(s.Entries, func(e cpu.Link) bool { return keep[e.A] })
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

func (n *Narrower) keepTaps(taps []cpu.Tap, keep []bool) []cpu.Tap {
	kept, count := take(&n.taps, len(taps)), 0
	for _, t := range taps {
		kept[count] = t
		count += b2i(keep[t.Row])
	}
	return trim(&n.taps, kept, count)
}

func (n *Narrower) keepLinks(links []cpu.Link, keep func(cpu.Link) bool) []cpu.Link {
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
