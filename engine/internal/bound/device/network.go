package device

import (
	"math"
	"slices"
	"unsafe"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// network is a view with its intermediate bounds, laid out for the kernels. Its rows are those of the view in their
// order, with each layer padded to whole chunks by rows that are always 0. The neurons that have a relaxation or
// a multiplier are called unstable here, and have a second numbering.
type network struct {
	plan   *plan.Plan[float32]
	bounds *crown.Bounds[float32]
	view   plan.View
	// from and withCuts say what a NodeBounder has made bounds of.
	from     *crown.Bounds[float32]
	withCuts bool
	header
	words image // begins with the header
	// weights are the plan's, and then those of the cuts. They are not copied, so a queue can tell which it has already.
	weights     []image
	weightWords int

	layers   []layer
	row      []int32               // for each row of the plan; -1 unless it is in view
	unstable []int32               // the plan's row of each unstable neuron
	number   []int32               // among those, of each row of the plan; -1 for the others
	forms    []crown.Form[float32] // of the unstable ReLUs that have anchored cuts
	shares   int32                 // the first row that a product passes a coefficient to
	coarse   bool                  // whether the multipliers are rounded as a certificate has them
	allSlack float64               // of all the rows together
	work     int                   // of a pass
}

// header is Net in memory.cl.
type header struct {
	Layers, Rows, Values, Inputs, Unstable            int32
	LayerEnds, Bias, Slack, Lo, Hi, UnstableOf, RowOf int32
	Neurons                                           int32
	Backward, Forward                                 product
	Anchors                                           anchors
	Unit, ProductUnit, Raise, Underflow               float32
}

// layer is a run of rows, and one of unstable neurons.
type layer struct{ first, rows, firstUnstable, unstable int }

// image is the contents of a buffer.
type image []uint32

// list is a part of an image: its first word, and its number of items.
type list struct{ At, Count int32 }

// wordsOf returns the memory of some items, which must consist of 32-bit numbers.
func wordsOf[E any](items []E) []uint32 {
	return unsafe.Slice((*uint32)(unsafe.Pointer(unsafe.SliceData(items))), len(items)*sizeOf[E]())
}

// sizeOf is the number of words in such an item.
func sizeOf[E any]() int { return int(unsafe.Sizeof(*new(E))) / 4 }

// add appends some items to an image.
func add[E any](to *image, items []E) list {
	at := len(*to)
	*to = append(*to, wordsOf(items)...)
	return list{int32(at), int32(len(items))}
}

// newNetwork lays out a part of the bounds' view.
func newNetwork(p *plan.Plan[float32], bounds *crown.Bounds[float32], view plan.View) *network {
	n := outline(p, bounds, view)
	n.words = slices.Grow(n.words, 4*view.Taps()+8*int(n.Values)) // about enough, where growing in steps would take most of the time
	n.addProducts(p)
	n.addRows(p)
	n.addNeurons()
	n.setAllowance()
	copy(n.words, wordsOf([]header{n.header}))
	return n
}

// outline only numbers the rows of a network, which tells how much memory it takes.
func outline(p *plan.Plan[float32], bounds *crown.Bounds[float32], view plan.View) *network {
	n := &network{plan: p, bounds: bounds, view: view, words: make(image, sizeOf[header]()), work: view.Work()}
	n.coarse = bounds.Proof != nil
	n.numberRows(p)
	n.placeAnchors()
	n.placeShares()
	return n
}

// addWeights returns the place of the first of some weights, which must never change.
func (n *network) addWeights(weights []float32) int32 {
	at := n.weightWords
	n.weights, n.weightWords = append(n.weights, wordsOf(weights)), at+len(weights)
	return int32(at)
}

func (n *network) numberRows(p *plan.Plan[float32]) {
	n.row, n.number = slices.Repeat([]int32{-1}, p.Rows()), slices.Repeat([]int32{-1}, p.Rows())
	var ends []int32
	for k, s := range n.view {
		l := layer{first: int(n.Rows), rows: roundUp(len(s.Rows), chunkRows), firstUnstable: len(n.unstable)}
		for i, row := range s.Rows {
			n.row[row] = int32(l.first + i)
		}
		if k < len(n.view)-1 && !n.stopsAt(k) {
			rows := crown.Tunable(p, n.view, k)
			l.unstable, n.unstable = len(rows), append(n.unstable, rows...)
		}
		n.Rows += int32(l.rows)
		n.layers, ends = append(n.layers, l), append(ends, n.Rows)
	}
	for i, row := range n.unstable {
		n.number[row] = int32(i)
	}
	n.Layers, n.Inputs, n.Unstable = int32(len(n.layers)), ends[0], int32(len(n.unstable))
	n.LayerEnds = add(&n.words, ends).At
}

// stopsAt reports whether a pass takes the ranges of layer k, as a shallow one does with ReLUs.
func (n *network) stopsAt(k int) bool {
	return n.bounds.IsShallow() && n.plan.Layers[k].Kind == plan.ReLU && k < len(n.view)-1
}

func roundUp(n, step int) int { return (n + step - 1) / step * step }

// addRows adds the lists that have a number for each row.
func (n *network) addRows(p *plan.Plan[float32]) {
	bias, slack, lo, hi := make([]float32, n.Rows), make([]float32, n.Rows), make([]float32, n.Rows), make([]float32, n.Rows)
	unstableOf, rowOf := slices.Repeat([]int32{-1}, int(n.Rows)), make([]int32, n.Unstable)
	for k, s := range n.view {
		stops := n.stopsAt(k)
		for _, row := range s.Rows {
			at := n.row[row]
			bias[at], slack[at] = p.Bias[row], plan.Up[float32](float64(n.bounds.Slack[row])+n.flushedWeights())
			if stops {
				bias[at], slack[at] = asBias(max(n.bounds.Lo[row], 0), max(n.bounds.Hi[row], 0))
			}
			n.allSlack += float64(slack[at])
			lo[at], hi[at] = -normalAbove(-n.bounds.Lo[row]), normalAbove(n.bounds.Hi[row])
		}
	}
	for i, row := range n.unstable {
		unstableOf[n.row[row]], rowOf[i] = int32(i), n.row[row]
	}
	w := &n.words
	n.Bias, n.Slack, n.Lo, n.Hi = add(w, bias).At, add(w, slack).At, add(w, lo).At, add(w, hi).At
	n.UnstableOf, n.RowOf = add(w, unstableOf).At, add(w, rowOf).At
}

// scratchRows is the number of rows in all the scratch matrices of memory.cl.
func (n *network) scratchRows() int {
	const ofRelaxation, ofCut, ofChunk = 11, 8, 3
	return int(n.Values) + ofRelaxation*int(n.Unstable) + ofCut*int(n.Anchors.Forms) + int(n.Inputs) + ofChunk*n.chunks() + int(n.Layers)
}

func (n *network) chunks() int { return int(n.Rows+n.Anchors.Forms) / chunkRows }

// addressable reports whether the kernels' 32-bit numbers reach every row, and every word with a batch of that many.
func (n *network) addressable(batchWords int) bool {
	return max(n.weightWords+len(n.words)+batchWords, n.scratchRows()) <= math.MaxInt32
}
