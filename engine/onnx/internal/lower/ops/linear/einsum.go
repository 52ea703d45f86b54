package linear

import (
	"maps"
	"slices"
	"strings"

	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// label names an axis: a letter, or for the axes under an ellipsis -1 for the last, -2 before it, and so on.
type label int

// term is a tensor with a label for each axis.
type term struct {
	*core.Tensor
	labels []label
}

// Einsum contracts its inputs from left to right, each pair as one stack of matrix products.
func Einsum(n *core.Node) *core.Tensor {
	n.RequireAttr("equation")
	equation := strings.ReplaceAll(n.StringAttr("equation", ""), " ", "")
	left, right, explicit := strings.Cut(equation, "->")
	subscripts := strings.Split(left, ",")
	if len(subscripts) != len(n.AllInputs()) {
		fail.Invalid("the equation %q has %d terms, for %d operands", equation, len(subscripts), len(n.Inputs))
	}
	var terms []term
	pending := map[label]int{} // how often a label occurs among the terms that are not yet contracted
	hidden := 0                // the most axes under an ellipsis
	for i, text := range subscripts {
		x := n.Input(i)
		spare := x.Rank() - len(strings.Replace(text, "...", "", 1))
		labels := parseLabels(text, spare)
		if len(labels) != x.Rank() {
			fail.Invalid("%q does not fit shape %v", text, x.Shape)
		}
		hidden = max(hidden, spare)
		for _, l := range labels {
			pending[l]++
		}
		terms = append(terms, term{x, labels})
	}
	wanted := parseLabels(right, hidden)
	if !explicit {
		wanted = slices.DeleteFunc(slices.Sorted(maps.Keys(pending)), func(l label) bool { return l > 0 && pending[l] > 1 })
	}
	for i, l := range wanted {
		if pending[l] == 0 || slices.Contains(wanted[:i], l) {
			fail.Invalid("the result of %q has a letter twice, or one that no operand has", equation)
		}
	}
	needed := func(l label) bool { return pending[l] > 0 || slices.Contains(wanted, l) }

	var result term
	for i, t := range terms {
		for _, l := range t.labels {
			pending[l]--
		}
		t = sumOut(n.Builder, diagonal(n.Builder, t), func(l label) bool { return needed(l) || slices.Contains(result.labels, l) })
		if i > 0 {
			t = contract(n.Builder, result, t, needed)
		}
		result = t
	}
	return arrange(n.Builder, result, wanted)
}

// parseLabels reads a term of an equation, whose ellipsis stands for some axes.
func parseLabels(text string, hidden int) (labels []label) {
	before, after, hasEllipsis := strings.Cut(text, "...")
	for _, letter := range before + after {
		if (letter < 'a' || letter > 'z') && (letter < 'A' || letter > 'Z') {
			fail.Invalid("%q is not a term of an equation", text)
		}
		labels = append(labels, label(letter))
	}
	for i := 0; hasEllipsis && i < hidden; i++ {
		labels = slices.Insert(labels, len(before), label(-1-i))
	}
	return labels
}

// lengths lists the lengths of the axes with some labels.
func (t term) lengths(labels []label) []int {
	list := make([]int, len(labels))
	for i, l := range labels {
		list[i] = t.Shape[slices.Index(t.labels, l)]
	}
	return list
}

// arrange puts the axes of a term in the order of some labels.
func arrange(b *core.Builder, t term, labels []label) *core.Tensor {
	order := make([]int, len(labels))
	for i, l := range labels {
		order[i] = slices.Index(t.labels, l)
	}
	return b.Permute(t.Tensor, order...)
}

// diagonal makes one axis of those that share a label.
func diagonal(b *core.Builder, t term) term {
	var labels []label
	var shape, steps []int
	for a, stride := range shapes.Strides(t.Shape) {
		first := slices.Index(labels, t.labels[a])
		switch {
		case first < 0:
			labels = append(labels, t.labels[a])
			shape = append(shape, t.Shape[a])
			steps = append(steps, stride)
		case shape[first] != t.Shape[a]:
			fail.Invalid("shape %v has no diagonal", t.Shape)
		default:
			steps[first] += stride
		}
	}
	if len(labels) == t.Rank() {
		return t
	}
	b.Reserve(shape...)
	return term{t.Pick(shapes.Walk(shape, steps), shape...), labels}
}

// sumOut adds up the axes whose labels are not to be kept.
func sumOut(b *core.Builder, t term, keep func(label) bool) term {
	var kept []label
	var axes []int
	for a, l := range t.labels {
		if keep(l) {
			kept = append(kept, l)
		} else {
			axes = append(axes, a)
		}
	}
	if axes == nil {
		return t
	}
	return term{b.SumRows(b.Rows(t.Tensor, axes)).Reshaped(t.lengths(kept)...), kept}
}

// contract multiplies two terms, and adds up the axes that they share unless those are still needed.
func contract(b *core.Builder, x, y term, needed func(label) bool) term {
	var stacked, summed, rows, cols []label
	for _, l := range x.labels {
		switch {
		case !slices.Contains(y.labels, l):
			rows = append(rows, l)
		case needed(l):
			stacked = append(stacked, l)
		default:
			summed = append(summed, l)
		}
	}
	for _, l := range y.labels {
		if !slices.Contains(x.labels, l) {
			cols = append(cols, l)
		}
	}
	depth := shapes.Broadcast(x.lengths(summed), y.lengths(summed))
	matrices := func(t term, own []label) *core.Tensor {
		arranged := arrange(b, t, slices.Concat(stacked, own, summed))
		arranged = b.Expand(arranged, slices.Concat(t.lengths(stacked), t.lengths(own), depth))
		return arranged.Reshaped(append(t.lengths(stacked), shapes.Size(t.lengths(own)), shapes.Size(depth))...)
	}
	out := b.MatMulTransposed(matrices(x, rows), matrices(y, cols))
	shape := slices.Concat(out.Shape[:len(stacked)], x.lengths(rows), y.lengths(cols))
	return term{out.Reshaped(shape...), slices.Concat(stacked, rows, cols)}
}
