package lower

import (
	"maps"
	"math"
	"slices"

	"deepmip/engine/onnx/internal/decode"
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

	weights map[int]number // of a leaf, by target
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

// link is a term of a sparse linear map on the columns of a matrix.
type link struct {
	to, from int
	w        number
}

// score is what one tree gives one target.
type score struct {
	target  int
	partial bool // some of the tree's leaves give the target nothing
}

// unfolded is a forest as two sparse linear maps, each with its offsets.
type unfolded struct {
	tests map[test]int

	toPaths     []link
	pathOffsets []number

	toScores     []link
	scoreOffsets []number
	scores       []score
	fractions    bool // some leaf is no integer
}

// unfold visits every path of every tree.
func (b *builder) unfold(f forest) *unfolded {
	u := &unfolded{tests: map[test]int{}}
	for _, root := range f.roots {
		var path []fork
		var changes []struct{ to, from *treeNode } // of the leaf, by path
		leaves, given := 0, map[int]int{}
		firstPath := len(u.pathOffsets)
		var descend func(node *treeNode) (fallback *treeNode)
		descend = func(node *treeNode) *treeNode {
			b.spend(4*entryCost, 1+len(path)+len(node.weights))
			if len(path) > f.nodes {
				fail("a tree has a cycle")
			}
			if node.yes == nil {
				leaves++
				for target, w := range node.weights {
					given[target]++
					u.fractions = u.fractions || !scalar(w).holdsIntegers()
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
		b.spend(2*entryCost, len(given), len(changes)+1)
		for _, target := range slices.Sorted(maps.Keys(given)) {
			for i, change := range changes {
				if w := change.to.weights[target].add(change.from.weights[target].neg()); w != exact(0) {
					u.toScores = append(u.toScores, link{len(u.scores), firstPath + i, w})
				}
			}
			u.scoreOffsets = append(u.scoreOffsets, fallback.weights[target])
			u.scores = append(u.scores, score{target: target, partial: given[target] < leaves})
		}
	}
	return u
}

// addPath adds the sum that is 1 if every side of a path is taken, and at most 0 otherwise.
func (u *unfolded) addPath(b *builder, path []fork) {
	offset := 1
	for _, s := range path {
		sign := exact(-1)
		if s.holds {
			sign = exact(1)
			offset--
		}
		b.spend(2*entryCost, len(s.branch.thresholds))
		for _, threshold := range s.branch.thresholds {
			t := test{s.branch.mode, s.branch.feature, threshold}
			if math.IsInf(threshold, 0) {
				if t.passedByAll() {
					offset += int(sign.v)
				}
				continue
			}
			if _, ok := u.tests[t]; !ok {
				u.tests[t] = len(u.tests)
			}
			u.toPaths = append(u.toPaths, link{len(u.pathOffsets), u.tests[t], sign})
		}
	}
	u.pathOffsets = append(u.pathOffsets, exact(float64(offset)))
}

// outcomes has a column for each test, which is 1 for the samples that pass it.
func (b *builder) outcomes(x *tensor, tests map[test]int) *tensor {
	compare := [...]func(x, y *tensor) *tensor{
		featureAtMost: b.atMost, featureBelow: b.less, featureAtLeast: b.atLeast, featureAbove: b.greater,
		featureEqual: b.equal, featureDiffers: b.differs, featureAmong: b.equal,
	}
	list := make([]test, len(tests))
	for t, i := range tests {
		if t.feature < 0 || t.feature >= x.shape[1] {
			fail("a tree tests a feature that is not among the %d of its input", x.shape[1])
		}
		list[i] = t
	}
	parts := []*tensor{b.filled(0, decode.Bool, x.shape[0], 0)}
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
		limits := b.tabulate(x.kind, []int{len(thresholds)}, func(i int) number { return exact(thresholds[i]) })
		parts = append(parts, f(b.take(x, 1, features), limits))
	}
	return b.take(b.concat(1, parts...), 1, columns)
}

// mixColumns applies a sparse affine map to each row of x.
func (b *builder) mixColumns(x *tensor, links []link, offsets []number) *tensor {
	height, width := x.shape[0], len(offsets)
	sums := b.mix(x, []int{height, width}, len(links)/max(width, 1)+1, func(add func(int, int, number)) {
		for row := range height {
			for _, l := range links {
				add(row*width+l.to, row*x.shape[1]+l.from, l.w)
			}
		}
	})
	return b.add(sums, b.tabulate(x.kind, []int{width}, func(i int) number { return offsets[i] }))
}

// treeScores is the score of each target for each sample. It also tells which targets always get one.
func (b *builder) treeScores(x *tensor, f forest, aggregate string) (scores *tensor, scored []bool) {
	u := b.unfold(f)
	byTree := b.exactly(func() *tensor {
		taken := b.relu(b.mixColumns(b.outcomes(x, u.tests).as(decode.Int64), u.toPaths, u.pathOffsets))
		return b.mixColumns(taken.as(x.kind), u.toScores, u.scoreOffsets)
	})

	scored = make([]bool, b.reserve(f.targets))
	columns := make([][]int, f.targets)
	var sums []link
	for i, s := range u.scores {
		if s.target < 0 || s.target >= f.targets {
			fail("a leaf has target %d, but there are %d", s.target, f.targets)
		}
		if s.partial && (aggregate == "MIN" || aggregate == "MAX") {
			refuse("aggregate_function=%s over a tree whose leaves differ in their targets", aggregate)
		}
		scored[s.target] = scored[s.target] || !s.partial
		columns[s.target] = append(columns[s.target], i)
		sums = append(sums, link{s.target, i, exact(1)})
	}
	switch aggregate {
	case "SUM":
		scores = b.mixColumns(byTree, sums, make([]number, f.targets))
		scores.whole = !u.fractions
		return scores, scored
	case "AVERAGE":
		return b.div(b.mixColumns(byTree, sums, make([]number, f.targets)), literal(float64(len(f.roots)))), scored
	}
	extreme := pairwise((*builder).max)
	if aggregate == "MIN" {
		extreme = pairwise((*builder).min)
	}
	parts := make([]*tensor, f.targets)
	for target, list := range columns {
		parts[target] = b.filled(0, x.kind, x.shape[0], 1)
		if len(list) > 0 {
			parts[target] = extreme(b, b.take(byTree, 1, list))
		}
	}
	return b.concat(1, parts...), scored
}
