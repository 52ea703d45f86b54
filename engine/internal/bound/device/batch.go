package device

import (
	"math"
	"slices"
	"unsafe"

	"deepmip/engine/internal/backend/opencl"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
)

// sizes, node, atom, neuronRange and outcome are Batch, Node, Atom, Range and Result in memory.cl.
type (
	sizes struct{ Count, Lanes, Candidates, Atoms, StartWords, Slots, SlotWords int32 }
	node  struct {
		Atoms, Splits, Trials, Untried, Betas list
		Alphas, Cuts                          int32
	}
	atom struct {
		Row                  int32
		Sign, Offset, Weight float32
	}
	neuronRange struct {
		Neuron int32
		Lo, Hi float32
		Lines  int32
	}
	outcome struct {
		Sum, Rounding, Upper, First, Latest float32
		Chosen                              int32
		_                                   [2]float32
	}
)

// batch is the host's memory for the two transfers.
type batch struct {
	*network
	sizes
	nodes     []node
	sent      image
	results   []uint32
	slots     []int32 // of each row of the plan, if there are warm starts
	slotCount int
	// constrained marks unstable neurons while the splits of a node are added.
	constrained []bool
}

// begin starts a batch in which each of some nodes has that many lanes.
func (b *batch) begin(n *network, nodes []*bound.Node, lanesEach, candidates int) {
	count := lanesEach * len(nodes)
	b.network, b.sizes = n, sizes{Count: int32(count), Lanes: int32(roundUp(count, laneStep)), Candidates: int32(candidates)}
	for _, node := range nodes {
		b.Atoms = max(b.Atoms, int32(len(node.Goal)))
	}
	b.constrained = make([]bool, n.Unstable)
	b.nodes, b.sent = b.nodes[:0], append(b.sent[:0], make(image, sizeOf[sizes]()+count*sizeOf[node]())...)
}

// addRoot gives a goal the next lane.
func (b *batch) addRoot(goal spec.Goal) {
	even := slices.Repeat([]float64{1 / float64(len(goal))}, len(goal))
	b.nodes = append(b.nodes, node{Atoms: b.addAtoms(goal, even), Alphas: -1, Cuts: -1})
}

// addChildren gives the children of a node the next two lanes. The device chooses among that many of its candidates.
func (b *batch) addChildren(parent *bound.Node, trials int) {
	child := node{Atoms: b.addAtoms(parent.Goal, parent.Start.Mix)}
	b.addStart(&child, &parent.Start)
	child.Splits = b.addSplits(parent.Constraints)
	candidates := parent.Candidates[:min(trials, len(parent.Candidates))]
	if trials > 1 {
		child.Untried = addEach(&b.sent, candidates, func(at bound.Split) neuronRange { return b.rangeIn(parent.Constraints, at.Row) })
	}
	for side := range 2 {
		child.Trials = addEach(&b.sent, candidates, func(at bound.Split) neuronRange {
			return b.rangeIn(new(at.Child(side, parent.Constraints)), at.Row)
		})
		b.nodes = append(b.nodes, child)
	}
}

// addEach adds a list with an item for each of some splits. Making an item may add to the image too.
func addEach(to *image, splits []bound.Split, item func(bound.Split) neuronRange) list {
	items := make([]neuronRange, len(splits))
	for i, at := range splits {
		items[i] = item(at)
	}
	return add(to, items)
}

func (b *batch) addAtoms(goal spec.Goal, mix []float64) list {
	atoms := make([]atom, len(goal))
	for i, a := range goal {
		atoms[i] = atom{b.row[a.Row], float32(a.Sign), normalAbove(plan.Up[float32](a.Constant())), float32(mix[i])}
	}
	return add(&b.sent, atoms)
}

// addSplits adds the range of each neuron in view that some constraints narrow. A neuron's newest constraint lies within
// its older ones, and to ignore those is sound in any case.
func (b *batch) addSplits(constraints *bound.Constraint) list {
	var ranges []neuronRange
	for c := constraints; c != nil; c = c.Before {
		if i := b.number[c.Row]; i >= 0 && !b.constrained[i] {
			b.constrained[i], ranges = true, append(ranges, b.rangeIn(c, c.Row))
		}
	}
	for _, r := range ranges {
		b.constrained[r.Neuron] = false
	}
	return add(&b.sent, ranges)
}

// ends is the range of a row at the root, narrowed by its newest constraint. If that leaves nothing, any range will do.
func (b *batch) ends(constraints *bound.Constraint, row int32) (lo, hi float32) {
	lo, hi = b.bounds.Lo[row], b.bounds.Hi[row]
	for c := constraints; c != nil; c = c.Before {
		if c.Row == row {
			lo, hi = max(lo, plan.Down[float32](c.Lo)), min(hi, plan.Up[float32](c.Hi))
			break
		}
	}
	return min(lo, hi), hi
}

// rangeIn is ends for the kernels. It adds the lines of a curve over that range.
func (b *batch) rangeIn(constraints *bound.Constraint, row int32) neuronRange {
	lo, hi := b.ends(constraints, row)
	r := neuronRange{Neuron: b.number[row], Lo: -normalAbove(-lo), Hi: normalAbove(hi)}
	if l := &b.plan.Layers[b.plan.LayerOf(row)]; l.Kind == plan.Curve {
		r.Lines = addLines(&b.sent, crown.LinesOf[float32](l.F.Hull(float64(lo), float64(hi))), lo, hi)
	}
	return r
}

// seal completes what is sent, and makes room for the results, and for more words after them.
func (b *batch) seal(moreWords int) {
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
	candidates, mix []uint32
	start           []uint32 // see start.go
}

func (b *batch) result(lane int) result {
	words := b.results[lane*b.resultWords():][:b.resultWords()]
	rest := words[sizeOf[outcome]():]
	return result{
		(*outcome)(unsafe.Pointer(&words[0])),
		rest[:b.Candidates], rest[b.Candidates:][:b.nodes[lane].Atoms.Count], rest[b.Candidates+b.Atoms:],
	}
}

// maximiser is the value of one of the plan's input rows, in one of the first opencl.Group lanes.
func (b *batch) maximiser(row int32, lane int) float32 {
	return math.Float32frombits(b.results[int(b.Count)*b.resultWords()+int(b.row[row])*opencl.Group+lane])
}
