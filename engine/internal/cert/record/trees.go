package record

import (
	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/model/graph"
)

// Axis is a value that trees ask about, with its cuts in ascending order.
type Axis struct {
	Value graph.Value
	Cuts  []Division
}

// Tree encloses a linear combination of values.
type Tree struct {
	Terms graph.Run
	// Branches calls Question or Leaf for each of its branches, with each lower side before the upper.
	Branches func()
}

// TreeSum writes a value as a linear combination of trees, which are numbered as they are listed, plus one of other values.
type TreeSum struct {
	Value         graph.Value
	Trees, Others graph.Run
}

// Plant writes the trees that later steps bound.
func (w *Writer) Plant(axes []Axis, trees []Tree, sums []TreeSum) {
	w.natural(check.Plant)
	w.natural(len(axes))
	for _, a := range axes {
		w.natural(int(a.Value))
		w.natural(len(a.Cuts))
		for _, cut := range a.Cuts {
			w.number(cut.Point)
			w.flag(cut.BelowLacks)
		}
	}
	w.natural(len(trees))
	for _, t := range trees {
		w.terms(t.Terms)
		t.Branches()
	}
	w.natural(len(sums))
	for _, s := range sums {
		w.natural(int(s.Value))
		w.terms(s.Trees)
		w.terms(s.Others)
	}
}

// Question writes a branch of a tree that asks for the side of a cut.
func (w *Writer) Question(axis, cut int) {
	w.natural(1 + axis)
	w.natural(cut)
}

// Leaf writes a leaf of a tree.
func (w *Writer) Leaf() { w.natural(0) }

// BoundTrees writes a step that bounds every sum by the extreme leaves of its trees.
func (w *Writer) BoundTrees() {
	w.natural(check.BoundTrees)
	w.natural(0)
}

// Decompose starts a step that first bounds sign times the trees of one sum by messages. No case is met unless that is
// above need. A call of Messages must follow for each of those trees.
func (w *Writer) Decompose(sum int, sign, need float64) {
	w.natural(check.BoundTrees)
	w.natural(1 + sum)
	w.sign(sign)
	w.number(need)
}

// Messages writes those of one tree, on some axes in ascending order. Each is a function of the cells of its axis, with
// a level for each number of its cuts that may be passed.
func (w *Writer) Messages(axes []int, message func(i int) (cuts []int, levels []float64)) {
	w.ascending(axes)
	for i := range axes {
		cuts, levels := message(i)
		w.ascending(cuts)
		for _, level := range levels {
			w.number(level)
		}
	}
}

// Refute writes the steps that refute each of some groups.
func (w *Writer) Refute(groups []Group) { w.groups(check.Refute, groups) }
