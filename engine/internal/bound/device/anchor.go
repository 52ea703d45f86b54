package device

import (
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// Anchored cuts are explained in crown/anchor.go. They take three products with the slopes of the forms. The operands and
// results of those are further rows of the matrix of values, so the kernel of the layers computes them too.

// anchors is Anchors in memory.cl.
type anchors struct {
	Forms                                int32 // their number, padded to whole chunks
	Pull, Anchor, Eta, At, Distance      int32 // the first rows of those matrices
	FormOf, UnstableOf                   int32 // where those lists begin
	RestLo, RestHi, Span, Centre, Radius int32
	Raise                                float32
}

// formsInView calls visit for each layer that has forms, with the number of each among those of the unstable ReLUs in
// view, or -1. It returns those forms.
func (n *network) formsInView(visit func(forms *crown.Forms[float32], numbers []int32)) (all []crown.Form[float32]) {
	for k, forms := range n.bounds.Forms {
		if forms == nil || k >= len(n.view)-1 {
			continue
		}
		numbers := slices.Repeat([]int32{-1}, forms.Len())
		for i := range numbers {
			if f := forms.Form(int32(i)); n.number[f.Row] >= 0 {
				numbers[i], all = int32(len(all)), append(all, f)
			}
		}
		visit(forms, numbers)
	}
	return all
}

// placeAnchors finds the forms, and the rows of their matrices.
func (n *network) placeAnchors() {
	n.forms = n.formsInView(func(*crown.Forms[float32], []int32) {})
	a := &n.Anchors
	a.Forms, n.Values = int32(roundUp(len(n.forms), chunkRows)), n.Rows
	if a.Forms > 0 {
		a.Pull, a.Anchor, a.Eta = n.Rows, n.Rows+n.Inputs, n.Rows+2*n.Inputs
		a.At, a.Distance, n.Values = a.Eta+a.Forms, a.Eta+2*a.Forms, a.Eta+3*a.Forms
	}
}

// addAnchors adds the products of the cuts to those that have no bias, and then the lists of the cuts.
func (n *network) addAnchors(products gather) {
	if len(n.forms) == 0 {
		return
	}
	a, terms, norms := &n.Anchors, 4+len(n.forms), make([]float64, len(n.forms))
	n.formsInView(func(forms *crown.Forms[float32], numbers []int32) {
		blocks, weights, sizes := forms.Slopes()
		weightsAt, sizesAt := n.addWeights(weights), n.addWeights(sizes)
		for _, b := range blocks {
			outs := slices.DeleteFunc(renumbered(b.Outs, numbers, 0), func(t cpu.Tap) bool { return t.Row < 0 })
			if len(outs) == 0 {
				continue
			}
			anchor := add(&n.words, renumbered(b.Ins, n.row, a.Anchor))
			products.addBlock(renumbered(b.Ins, n.row, a.Pull), add(&n.words, renumbered(outs, nil, a.Eta)), sizesAt)
			products.addBlock(renumbered(outs, nil, a.At), anchor, weightsAt)
			products.addBlock(renumbered(outs, nil, a.Distance), anchor, sizesAt)
			terms, n.work = terms+1, n.work+3*len(outs)*len(b.Ins)/2
			for _, out := range outs {
				for _, in := range b.Ins {
					norms[out.Row] += float64(sizes[out.W+in.W])
				}
			}
		}
	})
	a.Raise = plan.Up[float32](1 / max(0, 1-2*float64(terms)*plan.Unit[float32]()))
	n.addForms(norms)
	n.addFirstBox()
}

// leastRadius makes the allowance for the rounding of an input's terms exceed what flushing them could lose.
const leastRadius = 0x1p-90

// addForms adds the lists that have a number for each form, given the sum of the magnitudes of its slopes. The rests
// widen to cover flushed slopes, and anchors that were flushed or that leastRadius has moved.
func (n *network) addForms(norms []float64) {
	a := &n.Anchors
	formOf, unstableOf := slices.Repeat([]int32{-1}, int(n.Unstable)), slices.Repeat([]int32{-1}, int(a.Forms))
	restLo, restHi, span := make([]float32, a.Forms), make([]float32, a.Forms), make([]float32, a.Forms)
	for i, f := range n.forms {
		formOf[n.number[f.Row]], unstableOf[i] = int32(i), n.number[f.Row]
		widening := 2*leastRadius*norms[i] + n.flushedWeights()
		restLo[i], restHi[i] = -normalAbove(plan.Up[float32](widening-f.RestLo)), normalAbove(plan.Up[float32](widening+f.RestHi))
		span[i] = float32(f.Span)
	}
	w := &n.words
	a.FormOf, a.UnstableOf = add(w, formOf).At, add(w, unstableOf).At
	a.RestLo, a.RestHi, a.Span = add(w, restLo).At, add(w, restHi).At, add(w, span).At
}

func (n *network) addFirstBox() {
	centres, radii := n.bounds.FirstBox()
	centre, radius := make([]float32, n.Inputs), make([]float32, n.Inputs)
	for _, row := range n.view[0].Rows {
		centre[n.row[row]], radius[n.row[row]] = centres[row], plan.Up[float32](float64(radii[row])+leastRadius)
	}
	n.Anchors.Centre, n.Anchors.Radius = add(&n.words, centre).At, add(&n.words, radius).At
}
