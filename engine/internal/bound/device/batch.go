package device

import (
	"encoding/binary"
	"math"
	"slices"
	"unsafe"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
)

// sizes, node, atom and outcome are Batch, Node, Atom and Result in memory.cl.
type (
	sizes struct{ Count, Lanes, Candidates, Atoms, StartWords int32 }
	node  struct {
		Atoms, Splits, Trials list
		Start                 int32
	}
	atom struct {
		Row                  int32
		Sign, Offset, Weight float32
	}
	outcome struct {
		Sum, Rounding, Upper, First, Latest float32
		Chosen                              int32
		_                                   [3]float32
	}
)

// batch is the host's memory for the two transfers.
type batch struct {
	*network
	sizes
	nodes   []node
	sent    image
	results []uint32
}

// begin starts a batch in which each of some nodes has that many lanes.
func (b *batch) begin(n *network, nodes []*bound.Node, lanesEach, candidates int) {
	count := lanesEach * len(nodes)
	b.network, b.sizes = n, sizes{Count: int32(count), Lanes: int32(roundUp(count, laneStep)), Candidates: int32(candidates)}
	for _, node := range nodes {
		b.Atoms = max(b.Atoms, int32(len(node.Goal)))
	}
	b.nodes, b.sent = b.nodes[:0], append(b.sent[:0], make(image, sizeOf[sizes]()+count*sizeOf[node]())...)
}

// addRoot gives a goal the next lane.
func (b *batch) addRoot(goal spec.Goal) {
	even := slices.Repeat([]float64{1 / float64(len(goal))}, len(goal))
	b.nodes = append(b.nodes, node{Atoms: b.addAtoms(goal, even), Start: -1})
}

// addChildren gives the children of a node the next two lanes. The device chooses among that many of its candidates.
func (b *batch) addChildren(parent *bound.Node, trials int, slots []int32) {
	child := node{Atoms: b.addAtoms(parent.Goal, parent.Start.Mix), Start: b.addStart(&parent.Start, slots)}
	child.Splits.At = int32(len(b.sent))
	for c := parent.Constraints; c != nil; c = c.Before {
		b.addSplit(&child.Splits, *c)
	}
	for side := range 2 {
		child.Trials = list{At: int32(len(b.sent))}
		for _, at := range parent.Candidates[:min(trials, len(parent.Candidates))] {
			b.addSplit(&child.Trials, at.Child(side, nil))
		}
		b.nodes = append(b.nodes, child)
	}
}

func (b *batch) addAtoms(goal spec.Goal, mix []float64) list {
	atoms := make([]atom, len(goal))
	for i, a := range goal {
		atoms[i] = atom{b.row[a.Row], float32(a.Sign), normalAbove(plan.Up[float32](a.Constant())), float32(mix[i])}
	}
	return add(&b.sent, atoms)
}

// addSplit appends to the last list the sign that a constraint gives its neuron. To ignore the rest of it is sound.
func (b *batch) addSplit(to *list, c bound.Constraint) {
	split := int32(-1)
	switch i := b.number[c.Row]; {
	case i < 0:
	case c.Hi <= 0:
		split = 2 * i
	case c.Lo >= 0:
		split = 2*i + 1
	}
	b.sent, to.Count = append(b.sent, uint32(split)), to.Count+1
}

// slopeBits is the part of a warm start's word that holds the slope.
const slopeBits = 0xff

// freshCut is the word of a cut that has its whole share, and the guess 0.
const freshCut = 255 | 128<<8

// addStart adds a warm start, given the slot of each row in it.
func (b *batch) addStart(start *bound.WarmStart, slots []int32) int32 {
	at := int32(len(b.sent))
	for _, row := range b.unstable {
		b.sent = append(b.sent, uint32(start.Alpha[slots[row]]))
	}
	for _, beta := range start.Beta {
		if i := b.number[beta.Row]; i >= 0 {
			b.sent[at+i] |= math.Float32bits(beta.Value) &^ slopeBits
		}
	}
	for _, f := range b.forms {
		cut := uint32(freshCut)
		if start.Cuts != nil {
			cut = uint32(binary.LittleEndian.Uint16(start.Cuts[2*slots[f.Row]:]))
		}
		b.sent = append(b.sent, cut)
	}
	return at
}

// seal completes what is sent, and makes room for the results, and for more words after them.
func (b *batch) seal(withStarts bool, moreWords int) {
	if withStarts {
		b.StartWords = b.Unstable + b.Anchors.Forms
	}
	copy(b.sent, wordsOf([]sizes{b.sizes}))
	copy(b.sent[sizeOf[sizes]():], wordsOf(b.nodes))
	size := int(b.Count)*b.resultWords() + moreWords
	b.results = slices.Grow(b.results[:0], size)[:size]
}

func (b *batch) resultWords() int {
	return sizeOf[outcome]() + int(b.Candidates+b.Atoms+b.StartWords)
}

// result is what has come back for a lane.
type result struct {
	*outcome
	candidates, mix, start []uint32
}

func (b *batch) result(lane int) result {
	words := b.results[lane*b.resultWords():][:b.resultWords()]
	rest := words[sizeOf[outcome]():]
	return result{
		(*outcome)(unsafe.Pointer(&words[0])),
		rest[:b.Candidates], rest[b.Candidates:][:b.nodes[lane].Atoms.Count], rest[b.Candidates+b.Atoms:],
	}
}

// warmStart is a lane's relaxation, with that many slots for the slopes.
func (b *batch) warmStart(r result, slots []int32, size int) bound.WarmStart {
	start := bound.WarmStart{Alpha: make([]uint8, size), Mix: make([]float64, len(r.mix))}
	for i, word := range r.mix {
		start.Mix[i] = float64(math.Float32frombits(word))
	}
	for i, row := range b.unstable {
		word := r.start[i]
		start.Alpha[slots[row]] = uint8(word)
		if beta := math.Float32frombits(word &^ slopeBits); beta < 0 || beta > 0 {
			start.Beta = append(start.Beta, bound.Beta{Row: row, Value: beta})
		}
	}
	if len(b.forms) > 0 {
		start.Cuts = make([]uint8, 2*size)
	}
	for i, f := range b.forms {
		binary.LittleEndian.PutUint16(start.Cuts[2*slots[f.Row]:], uint16(r.start[int(b.Unstable)+i]))
	}
	return start
}

// maximiser is the value of one of the plan's input rows, in one of the first opencl.Group lanes.
func (b *batch) maximiser(row int32, lane int) float32 {
	return math.Float32frombits(b.results[int(b.Count)*b.resultWords()+int(b.row[row])*opencl.Group+lane])
}
