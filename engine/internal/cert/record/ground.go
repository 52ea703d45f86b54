package record

import (
	"maps"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/model/graph"
)

// Frame lists the ranges that one sweep found for the activations and products. The solver draws its
// lines for them. They need no proof, since the checker prices those lines on its own ranges.
type Frame struct {
	Rows []int32 // in ascending order

	index int
	cells Writer
	last  graph.Value
}

// Reset empties a frame that is to be the only one of its sweep.
func (f *Frame) Reset(l *Layout) {
	*f = Frame{Rows: f.Rows[:0], cells: Writer{Layout: l, Bytes: f.cells.Bytes[:0]}}
}

// Add appends a row with the ends of its argument's range, or of the ranges of its two factors. A tied
// row may have anchored cuts.
func (f *Frame) Add(row int32, tied bool, ends ...float64) {
	f.Rows = append(f.Rows, row)
	f.last = f.cells.near(f.last, f.cells.result[row])
	f.cells.flag(tied)
	for _, end := range ends {
		f.cells.number(end)
	}
}

// Side is one end of a row's range: a bound on Sign times its argument.
type Side struct {
	Row  int32
	Sign float64
}

// Ground is the proof of the ranges in one box, however often they are swept.
//
// A pass with given lines can only get better on narrower ranges. So the best lemma for each side does
// for all that came before it, even for the passes that rested on those, and only it is kept.
type Ground struct {
	*Layout
	varying []int32
	frames  []*Frame
	lemmas  map[int32]lemma // by twice the row, plus 1 for the lower side
	cited   map[*Frame]bool // by the proofs of cases
	flaw    string          // names an inference without a rule that has narrowed a range
}

type lemma struct {
	frame *Frame
	steps []byte // nil for one plain pass
}

// NewGround starts the record of a box, whose sweeps follow some input rows with linear forms.
func (l *Layout) NewGround(varying []int32) *Ground {
	return &Ground{Layout: l, varying: varying, lemmas: map[int32]lemma{}, cited: map[*Frame]bool{}}
}

// Fork returns a ground that has all that g has so far, and that later sweeps of g leave as it is.
func (g *Ground) Fork() *Ground {
	fork := *g
	fork.frames, fork.lemmas, fork.cited = slices.Clone(g.frames), maps.Clone(g.lemmas), maps.Clone(g.cited)
	return &fork
}

// NewFrame starts the frame of the next sweep.
func (g *Ground) NewFrame() *Frame {
	if len(g.frames) == check.MaxFrames {
		g.Spoil("there were more rounds than the format allows")
	}
	f := &Frame{index: len(g.frames), cells: Writer{Layout: g.Layout}}
	g.frames = append(g.frames, f)
	return f
}

// Narrow replaces the lemma for a side by steps in the latest frame. No steps stand for a plain pass.
func (g *Ground) Narrow(s Side, steps []byte) {
	key := 2 * s.Row
	if s.Sign < 0 {
		key++
	}
	g.lemmas[key] = lemma{g.frames[len(g.frames)-1], steps}
}

// Spoil says that the ranges now rest on something that has no rule.
func (g *Ground) Spoil(reason string) { g.flaw = reason }

// Cite keeps the frames that the proof of a case uses.
func (g *Ground) Cite(frames ...*Frame) {
	for _, f := range frames {
		g.cited[f] = true
	}
}

// Sweep returns the step that proves the ranges. A frame that nothing uses is left empty.
func (g *Ground) Sweep() []byte {
	used := maps.Clone(g.cited)
	for _, l := range g.lemmas {
		used[l.frame] = true
	}
	w := Writer{Layout: g.Layout}
	w.startSweep(g.varying)
	w.natural(len(g.frames))
	for _, f := range g.frames {
		if !used[f] && len(g.varying) == 0 {
			f = &Frame{}
		}
		w.frame(f)
	}
	w.natural(len(g.lemmas))
	var last graph.Value
	for _, key := range slices.Sorted(maps.Keys(g.lemmas)) {
		last = w.near(last, g.subject[key/2])
		w.natural(int(key % 2))
		if l := g.lemmas[key]; l.steps == nil && l.frame.index < len(g.frames)-1 {
			w.Block(func() { w.Bound(Pass{Frame: l.frame}) })
		} else {
			w.closed(l.steps)
		}
	}
	return w.Bytes
}

// Sweep writes a sweep with one frame, in which plain passes narrow some sides.
func (w *Writer) Sweep(varying []int32, f *Frame, narrowed []Side) {
	w.startSweep(varying)
	w.natural(1)
	w.frame(f)
	w.natural(len(narrowed))
	var last graph.Value
	for _, s := range narrowed {
		last = w.near(last, w.subject[s.Row])
		w.sign(s.Sign)
		w.closed(nil)
	}
}

func (w *Writer) startSweep(varying []int32) {
	inputs := make([]int, 0, 8)
	for _, row := range varying {
		inputs = append(inputs, int(w.result[row]))
	}
	slices.Sort(inputs)
	w.natural(check.Sweep)
	w.ascending(inputs)
}

func (w *Writer) frame(f *Frame) {
	w.natural(len(f.Rows))
	w.Steps(f.cells.Bytes)
}
