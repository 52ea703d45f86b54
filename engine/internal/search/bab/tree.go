package bab

import "math"

// node is a subproblem, of the type P, with its bound.
type node[P any] struct {
	bound float64
	// size is how much of a batch expanding it takes: 2 to bound its children, or 1 to bound the node itself
	// again. A node of size 0 cannot be expanded, and leaves its tree with its bound.
	size    int
	bytes   int
	problem P
}

// nodeBytes is about the memory of an open node, without what its problem refers to.
const nodeBytes = 256

// tree holds the open nodes of one problem.
type tree[P any] struct {
	best   nodeHeap[P]
	stack  []node[P] // taken first, and used in place of best when memory is short
	busy   int       // nodes that are being worked on
	bytes  int64
	budget int     // nodes that may still be bounded
	ended  float64 // the largest bound of a node that has left the tree
	// exhaustive is set where only closing everything counts. Otherwise only the largest bound does, and a node
	// below ended is of no interest.
	exhaustive bool
	rival      *tree[P] // loses its budget when this tree is closed
}

func newTree[P any]() *tree[P] { return &tree[P]{budget: math.MaxInt, ended: math.Inf(-1)} }

func (t *tree[P]) open() int { return len(t.best) + len(t.stack) }

// upper bounds the whole problem, while no node is being worked on.
func (t *tree[P]) upper() float64 {
	upper := t.ended
	if len(t.best) > 0 {
		upper = max(upper, t.best[0].bound)
	}
	for i := range t.stack {
		upper = max(upper, t.stack[i].bound)
	}
	return upper
}

// ready reports whether the tree has a node that is worth expanding.
func (t *tree[P]) ready() bool {
	return t.budget > 0 && (len(t.stack) > 0 || len(t.best) > 0 && (t.exhaustive || t.best[0].bound > t.ended))
}

func (t *tree[P]) pop() node[P] {
	if last := len(t.stack) - 1; last >= 0 {
		n := t.stack[last]
		t.stack[last], t.stack = node[P]{}, t.stack[:last]
		return n
	}
	return t.best.pop()
}
