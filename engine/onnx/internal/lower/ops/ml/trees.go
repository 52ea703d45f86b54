package ml

import (
	"maps"
	"math"
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
)

// A decision tree becomes steps and ReLUs. Each distinct comparison is one step, shared by all
// trees. Each branch has one ReLU, which is 1 if a sample reaches its true side: the sum of the
// conditions on the way there, less all but one. The tree's value starts from the leaf that only
// false sides lead to, and changes with each true side that is taken. So where a box leaves a single
// comparison of a tree open, the bounds of that tree are exact.

// comparison is how a branch tests a feature, numbered as in TreeEnsemble.
type comparison int

const (
	featureAtMost comparison = iota
	featureBelow
	featureAtLeast
	featureAbove
	featureEqual
	featureDiffers
	featureAmong
)

// treeNode is a branch or a leaf. A node may have several parents.
type treeNode struct {
	mode       comparison
	feature    int
	thresholds []float64 // one, except for featureAmong
	yes, no    *treeNode // nil for a leaf

	weights map[int]num.Ball // of a leaf, by target
}

// forest is the trees of an ensemble.
type forest struct {
	roots   []*treeNode
	nodes   int
	targets int
}

// test is one comparison of a feature with a threshold.
type test struct {
	mode      comparison
	feature   int
	threshold float64
}

// passedByAll is the outcome of a test with an infinite threshold, which is the same for every number.
// A tree has such tests where it was trained to tell a missing value from the others.
func (t test) passedByAll() bool {
	switch t.mode {
	case featureAtMost, featureBelow:
		return t.threshold > 0
	case featureAtLeast, featureAbove:
		return t.threshold < 0
	}
	return t.mode == featureDiffers
}

// fork is a branch with the outcome that a path takes there.
type fork struct {
	branch *treeNode
	holds  bool
}

// score is what one tree gives one target.
type score struct {
	target  int
	partial bool // some of the tree's leaves give the target nothing
}

// unfolded is a forest as two sparse linear maps, each with its offsets.
type unfolded struct {
	tests map[test]int

	toPaths     []core.Term
	pathOffsets []num.Ball

	toScores     []core.Term
	scoreOffsets []num.Ball
	scores       []score
	fractions    bool // some leaf is no integer
}

// unfold visits every path of every tree.
func unfold(b *core.Builder, f forest) *unfolded {
	u := &unfolded{tests: map[test]int{}}
	for _, root := range f.roots {
		var path []fork
		var changes []struct{ to, from *treeNode } // of the leaf, by path
		leaves, given := 0, map[int]int{}
		firstPath := len(u.pathOffsets)
		var descend func(node *treeNode) (fallback *treeNode)
		descend = func(node *treeNode) *treeNode {
			b.Spend(4*core.EntryCost, 2+len(node.weights))
			if len(path) > f.nodes {
				fail.Invalid("a tree has a cycle")
			}
			if node.yes == nil {
				leaves++
				for target, w := range node.weights {
					given[target]++
					u.fractions = u.fractions || !core.Scalar(w).HoldsIntegers()
				}
				return node
			}
			path = append(path, fork{node, true})
			u.addPath(b, path)
			at := len(changes)
			changes = append(changes, struct{ to, from *treeNode }{})
			to := descend(node.yes)
			path[len(path)-1].holds = false
			from := descend(node.no)
			path = path[:len(path)-1]
			changes[at].to, changes[at].from = to, from
			return from
		}
		fallback := descend(root)
		b.Spend(2*core.EntryCost, len(given), len(changes)+1)
		for _, target := range slices.Sorted(maps.Keys(given)) {
			for i, change := range changes {
				if w := change.to.weights[target].Add(change.from.weights[target].Neg()); w != num.Exact(0) {
					u.toScores = append(u.toScores, core.Term{To: len(u.scores), From: firstPath + i, Weight: w})
				}
			}
			u.scoreOffsets = append(u.scoreOffsets, fallback.weights[target])
			u.scores = append(u.scores, score{target: target, partial: given[target] < leaves})
		}
	}
	return u
}

// addPath adds the sum that is 1 if every side of a path is taken, and at most 0 otherwise.
func (u *unfolded) addPath(b *core.Builder, path []fork) {
	offset := 1
	for _, s := range path {
		sign := num.Exact(-1)
		if s.holds {
			sign = num.Exact(1)
			offset--
		}
		b.Spend(2*core.EntryCost, len(s.branch.thresholds))
		for _, threshold := range s.branch.thresholds {
			t := test{s.branch.mode, s.branch.feature, threshold}
			if math.IsInf(threshold, 0) {
				if t.passedByAll() {
					offset += int(sign.Mid)
				}
				continue
			}
			if _, ok := u.tests[t]; !ok {
				u.tests[t] = len(u.tests)
			}
			u.toPaths = append(u.toPaths, core.Term{To: len(u.pathOffsets), From: u.tests[t], Weight: sign})
		}
	}
	u.pathOffsets = append(u.pathOffsets, num.Exact(float64(offset)))
}

// outcomes has a column for each test, which is 1 for the samples that pass it.
func outcomes(b *core.Builder, x *core.Tensor, tests map[test]int) *core.Tensor {
	compare := [...]func(x, y *core.Tensor) *core.Tensor{
		featureAtMost: b.AtMost, featureBelow: b.Less, featureAtLeast: b.AtLeast, featureAbove: b.Greater,
		featureEqual: b.Equal, featureDiffers: b.Differs, featureAmong: b.Equal,
	}
	list := make([]test, len(tests))
	for t, i := range tests {
		if t.feature < 0 || t.feature >= x.Shape[1] {
			fail.Invalid("a tree tests a feature that is not among the %d of its input", x.Shape[1])
		}
		list[i] = t
	}
	parts := []*core.Tensor{b.Filled(0, decode.Bool, x.Shape[0], 0)}
	columns, next := make([]int, len(list)), 0
	for mode, f := range compare {
		var features []int
		var thresholds []float64
		for i, t := range list {
			if t.mode == comparison(mode) {
				features, thresholds = append(features, t.feature), append(thresholds, t.threshold)
				columns[i] = next
				next++
			}
		}
		limits := b.Tabulate(x.Type, []int{len(thresholds)}, func(i int) num.Ball { return num.Exact(thresholds[i]) })
		parts = append(parts, f(b.Take(x, 1, features), limits))
	}
	return b.Take(b.Concat(1, parts...), 1, columns)
}

// treeScores is the score of each target for each sample. It also tells which targets always get one.
func treeScores(b *core.Builder, x *core.Tensor, f forest, aggregate string) (scores *core.Tensor, scored []bool) {
	u := unfold(b, f)
	byTree := b.Exactly(func() *core.Tensor {
		taken := b.ReLU(b.MapColumns(outcomes(b, x, u.tests).As(decode.Int64), u.toPaths, u.pathOffsets))
		return b.MapColumns(taken.As(x.Type), u.toScores, u.scoreOffsets)
	})

	scored = make([]bool, b.Reserve(f.targets))
	columns := make([][]int, f.targets)
	var sums []core.Term
	for i, s := range u.scores {
		if s.target < 0 || s.target >= f.targets {
			fail.Invalid("a leaf has target %d, but there are %d", s.target, f.targets)
		}
		if s.partial && (aggregate == "MIN" || aggregate == "MAX") {
			fail.Unsupported("aggregate_function=%s over a tree whose leaves differ in their targets", aggregate)
		}
		scored[s.target] = scored[s.target] || !s.partial
		columns[s.target] = append(columns[s.target], i)
		sums = append(sums, core.Term{To: s.target, From: i, Weight: num.Exact(1)})
	}
	switch aggregate {
	case "SUM":
		scores = b.MapColumns(byTree, sums, make([]num.Ball, f.targets))
		scores.Whole = !u.fractions
		return scores, scored
	case "AVERAGE":
		return b.Div(b.MapColumns(byTree, sums, make([]num.Ball, f.targets)), core.Literal(float64(len(f.roots)))), scored
	}
	extreme := core.Pairwise((*core.Builder).Max)
	if aggregate == "MIN" {
		extreme = core.Pairwise((*core.Builder).Min)
	}
	parts := make([]*core.Tensor, f.targets)
	for target, list := range columns {
		parts[target] = b.Filled(0, x.Type, x.Shape[0], 1)
		if len(list) > 0 {
			parts[target] = extreme(b, b.Take(byTree, 1, list))
		}
	}
	return b.Concat(1, parts...), scored
}
