package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// This file reads the three tree ensembles of ai.onnx.ml into a forest.

// numbers is an attribute that is a list of floats or, perhaps under another name, a tensor.
func (n *node) numbers(name string) *tensor {
	for _, name := range [...]string{name, name + "_as_tensor"} {
		if stored, ok := n.source.Attributes[name].(*decode.Tensor); ok {
			return n.stored(stored).reshaped(product(stored.Shape))
		}
	}
	return n.reals(name)
}

// column is a list attribute with an entry for each of some nodes or leaves.
func column[T any](name string, list []T, length int) []T {
	if len(list) != length {
		fail("%s has %d entries, but needs %d", name, len(list), length)
	}
	return list
}

func (n *node) intColumn(name string, length int) []int {
	return column(name, n.ints(name, nil), length)
}

// listedForest reads the attributes of a TreeEnsembleClassifier or TreeEnsembleRegressor. The names of
// those for the leaves begin with prefix. A tree's root is its first node.
func (n *node) listedForest(prefix string, targets int) forest {
	type id struct{ tree, node int }
	modes := attribute[[]string](n, "nodes_modes", nil)
	f := forest{nodes: n.reserve(len(modes)), targets: targets}
	trees, ids := n.intColumn("nodes_treeids", f.nodes), n.intColumn("nodes_nodeids", f.nodes)
	nodes, planted := map[id]*treeNode{}, map[int]bool{}
	for i, tree := range trees {
		if nodes[id{tree, ids[i]}] != nil {
			fail("tree %d has node %d twice", tree, ids[i])
		}
		nodes[id{tree, ids[i]}] = &treeNode{}
		if !planted[tree] {
			f.roots = append(f.roots, nodes[id{tree, ids[i]}])
			planted[tree] = true
		}
	}
	find := func(tree, node int) *treeNode {
		if nodes[id{tree, node}] == nil {
			fail("tree %d has no node %d", tree, node)
		}
		return nodes[id{tree, node}]
	}

	names := []string{"BRANCH_LEQ", "BRANCH_LT", "BRANCH_GTE", "BRANCH_GT", "BRANCH_EQ", "BRANCH_NEQ"}
	features := n.intColumn("nodes_featureids", f.nodes)
	thresholds := column("nodes_values", n.numbers("nodes_values").floats(), f.nodes)
	yeses, noes := n.intColumn("nodes_truenodeids", f.nodes), n.intColumn("nodes_falsenodeids", f.nodes)
	for i, mode := range modes {
		if mode == "LEAF" {
			continue
		}
		if !slices.Contains(names, mode) {
			refuse("nodes_modes=%s", mode)
		}
		*find(trees[i], ids[i]) = treeNode{
			mode: comparison(slices.Index(names, mode)), feature: features[i], thresholds: thresholds[i : i+1],
			yes: find(trees[i], yeses[i]), no: find(trees[i], noes[i]),
		}
	}

	weights := n.numbers(prefix + "_weights")
	leafTrees, leafIDs := n.intColumn(prefix+"_treeids", weights.len()), n.intColumn(prefix+"_nodeids", weights.len())
	for i, target := range n.intColumn(prefix+"_ids", weights.len()) {
		leaf := find(leafTrees[i], leafIDs[i])
		if leaf.weights == nil {
			leaf.weights = map[int]number{}
		}
		leaf.weights[target] = leaf.weights[target].add(weights.at(i))
	}
	return f
}

// withBase adds the attribute base_values, if there is one, to some scores.
func (n *node) withBase(scores *tensor) *tensor {
	base := n.numbers("base_values")
	if base.len() == 0 {
		return scores
	}
	if base.len() != scores.shape[1] {
		refuse("%d base_values for %d scores", base.len(), scores.shape[1])
	}
	return n.add(scores, base)
}

// refuseLoneBase refuses base_values for a target that may get no score, where onnxruntime drops them.
func (n *node) refuseLoneBase(scored []bool) {
	if slices.Contains(scored, false) && !n.numbers("base_values").is(0) {
		refuse("base_values for a target that some leaf of every tree leaves out, %s", disputed)
	}
}

func treeEnsembleRegressor(n *node) *tensor {
	scores, scored := n.treeScores(n.samples(), n.listedForest("target", n.positive("n_targets")), n.text("aggregate_function", "SUM"))
	n.refuseLoneBase(scored)
	return n.cast(n.transformed(n.withBase(scores), n.postTransform()), decode.Float32)
}

func treeEnsembleClassifier(n *node) []*tensor {
	classes := len(n.ints("classlabels_int64s", nil)) + len(attribute[[]string](n, "classlabels_strings", nil))
	if classes < 2 {
		refuse("a classifier with fewer than two classes")
	}
	if classes == 2 && !slices.ContainsFunc(n.ints("class_ids", nil), func(class int) bool { return class != 0 }) {
		return n.binaryTrees()
	}
	if classes == 2 {
		refuse("two classes with scores of their own, %s", disputed)
	}
	scores, scored := n.treeScores(n.samples(), n.listedForest("class", classes), "SUM")
	scores = n.withBase(scores)
	winner := func() *tensor {
		// onnxruntime passes over a class that no leaf has scored, which matters only if 0 could win.
		allPositive := n.numbers("class_weights").all(func(w float64) bool { return w > 0 })
		if slices.Contains(scored, false) && n.numbers("base_values").len() == 0 && !allPositive {
			refuse("the label, where a class may get no score and others a negative one, %s", disputed)
		}
		return n.firstLargest(scores)
	}
	return n.labelled("classlabels_int64s", classes, winner, func() *tensor { return n.transformed(scores, n.postTransform()) })
}

// binaryTrees is a classifier with one score, for the second of two classes. As in onnxruntime, that
// is a probability if no leaf is negative, and otherwise a margin. Version 1.26 takes it for a margin
// always, unlike 1.23, 1.32 and scikit-learn.
func (n *node) binaryTrees() []*tensor {
	score, scored := n.treeScores(n.samples(), n.listedForest("class", 1), "SUM")
	n.refuseLoneBase(scored)
	score = n.withBase(score)
	isProbability := n.numbers("class_weights").all(func(w float64) bool { return w >= 0 })
	threshold := literal(0)
	if isProbability && n.depart("in version 1.26 as if its probability were a margin") {
		isProbability = false
	}
	if isProbability {
		threshold = literal(0.5)
		n.leaveUnstated()
	}
	scores := func() *tensor {
		switch transform := n.postTransform(); {
		case transform == "NONE" && isProbability:
			return n.concat(1, n.sub(literal(1), score), score)
		case transform == "NONE":
			return n.concat(1, n.neg(score), score)
		case transform != "LOGISTIC" || isProbability:
			refuse("post_transform=%s on this single score, %s", transform, disputed)
		}
		return n.apply(relax.Sigmoid, n.concat(1, n.neg(score), score))
	}
	return n.labelled("classlabels_int64s", 2, func() *tensor { return n.greater(score, threshold) }, scores)
}

// indexedForest reads the attributes of a TreeEnsemble, which lists branches and leaves apart.
func (n *node) indexedForest() forest {
	weights := n.numbers("leaf_weights")
	leaves := make([]treeNode, weights.len())
	for i, target := range n.intColumn("leaf_targetids", len(leaves)) {
		leaves[i].weights = map[int]number{target: weights.at(i)}
	}
	modes := n.numbers("nodes_modes").ints()
	branches := make([]treeNode, len(modes))
	find := func(index, isLeaf int) *treeNode {
		list := branches
		if isLeaf != 0 {
			list = leaves
		}
		if index < 0 || index >= len(list) {
			fail("a tree has no node or leaf %d", index)
		}
		return &list[index]
	}
	features := n.intColumn("nodes_featureids", len(modes))
	thresholds := column("nodes_splits", n.withNaNs("nodes_splits"), len(modes))
	yeses, yesLeaves := n.intColumn("nodes_truenodeids", len(modes)), n.intColumn("nodes_trueleafs", len(modes))
	noes, noLeaves := n.intColumn("nodes_falsenodeids", len(modes)), n.intColumn("nodes_falseleafs", len(modes))
	sets := n.memberships()
	for i, mode := range modes {
		branches[i] = treeNode{
			mode: comparison(mode), feature: features[i], thresholds: thresholds[i : i+1],
			yes: find(yeses[i], yesLeaves[i]), no: find(noes[i], noLeaves[i]),
		}
		switch {
		case mode < 0 || comparison(mode) > featureAmong:
			refuse("nodes_modes=%d", mode)
		case comparison(mode) != featureAmong && math.IsNaN(thresholds[i]):
			fail("nodes_splits holds NaN at position %d", i)
		case comparison(mode) == featureAmong && len(sets) == 0:
			fail("membership_values has too few sets")
		case comparison(mode) == featureAmong:
			branches[i].thresholds, sets = sets[0], sets[1:]
		}
	}
	f := forest{nodes: len(modes), targets: n.positive("n_targets")}
	for _, root := range n.ints("tree_roots", nil) {
		f.roots = append(f.roots, find(root, 0))
	}
	return f
}

// withNaNs is the elements of a tensor attribute in which NaN has a meaning.
func (n *node) withNaNs(name string) []float64 {
	stored := attribute[*decode.Tensor](n, name, nil)
	if stored == nil || !stored.Type.IsFloat() {
		return nil
	}
	values := make([]float64, n.reserve(stored.Shape...))
	stored.Read(values, 0)
	return values
}

// memberships lists the sets in membership_values, each of which ends with a NaN.
func (n *node) memberships() (sets [][]float64) {
	values := n.withNaNs("membership_values")
	for len(values) > 0 {
		end := slices.IndexFunc(values, math.IsNaN)
		if end < 0 {
			end = len(values)
		}
		sets = append(sets, slices.Compact(slices.Sorted(slices.Values(values[:end]))))
		values = values[min(end+1, len(values)):]
	}
	return sets
}

func treeEnsemble(n *node) *tensor {
	aggregate := [...]string{"AVERAGE", "SUM", "MIN", "MAX"}[n.int("aggregate_function", 1)]
	if n.flag("post_transform") {
		refuseWith("apply Softmax or Sigmoid as a node of its own", "a post_transform, %s", disputed)
	}
	scores, _ := n.treeScores(n.samples(), n.indexedForest(), aggregate)
	return scores
}
