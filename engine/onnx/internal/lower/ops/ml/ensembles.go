package ml

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// This file reads the three tree ensembles of ai.onnx.ml into a forest.

// numbers is an attribute that is a list of floats or, perhaps under another name, a tensor.
func numbers(n *core.Node, name string) *core.Tensor {
	for _, name := range [...]string{name, name + "_as_tensor"} {
		if stored, ok := n.Source.Attributes[name].(*decode.Tensor); ok {
			return n.Stored(stored).Reshaped(shapes.Size(stored.Shape))
		}
	}
	return n.FloatsAttr(name)
}

func intColumn(n *core.Node, name string, length int) []int {
	return shapes.RequireLen(name, n.IntsAttr(name, nil), length)
}

// listedForest reads the attributes of a TreeEnsembleClassifier or TreeEnsembleRegressor. The names of
// those for the leaves begin with prefix. A tree's root is its first node.
func listedForest(n *core.Node, prefix string, targets int) forest {
	type id struct{ tree, node int }
	modes := core.Attr[[]string](n, "nodes_modes", nil)
	f := forest{nodes: n.Reserve(len(modes)), targets: targets}
	trees, ids := intColumn(n, "nodes_treeids", f.nodes), intColumn(n, "nodes_nodeids", f.nodes)
	nodes, planted := map[id]*treeNode{}, map[int]bool{}
	for i, tree := range trees {
		if nodes[id{tree, ids[i]}] != nil {
			fail.Invalid("tree %d has node %d twice", tree, ids[i])
		}
		nodes[id{tree, ids[i]}] = &treeNode{}
		if !planted[tree] {
			f.roots = append(f.roots, nodes[id{tree, ids[i]}])
			planted[tree] = true
		}
	}
	find := func(tree, node int) *treeNode {
		if nodes[id{tree, node}] == nil {
			fail.Invalid("tree %d has no node %d", tree, node)
		}
		return nodes[id{tree, node}]
	}

	names := []string{"BRANCH_LEQ", "BRANCH_LT", "BRANCH_GTE", "BRANCH_GT", "BRANCH_EQ", "BRANCH_NEQ"}
	features := intColumn(n, "nodes_featureids", f.nodes)
	thresholds := shapes.RequireLen("nodes_values", numbers(n, "nodes_values").Floats(), f.nodes)
	yeses, noes := intColumn(n, "nodes_truenodeids", f.nodes), intColumn(n, "nodes_falsenodeids", f.nodes)
	for i, mode := range modes {
		if mode == "LEAF" {
			continue
		}
		if !slices.Contains(names, mode) {
			fail.Unsupported("nodes_modes=%s", mode)
		}
		*find(trees[i], ids[i]) = treeNode{
			mode: comparison(slices.Index(names, mode)), feature: features[i], thresholds: thresholds[i : i+1],
			yes: find(trees[i], yeses[i]), no: find(trees[i], noes[i]),
		}
	}

	weights := numbers(n, prefix+"_weights")
	leafTrees, leafIDs := intColumn(n, prefix+"_treeids", weights.Len()), intColumn(n, prefix+"_nodeids", weights.Len())
	for i, target := range intColumn(n, prefix+"_ids", weights.Len()) {
		leaf := find(leafTrees[i], leafIDs[i])
		if leaf.weights == nil {
			leaf.weights = map[int]num.Ball{}
		}
		leaf.weights[target] = leaf.weights[target].Add(weights.At(i))
	}
	return f
}

// withBase adds the attribute base_values, if there is one, to some scores.
func withBase(n *core.Node, scores *core.Tensor) *core.Tensor {
	base := numbers(n, "base_values")
	if base.Len() == 0 {
		return scores
	}
	if base.Len() != scores.Shape[1] {
		fail.Unsupported("%d base_values for %d scores", base.Len(), scores.Shape[1])
	}
	return n.Add(scores, base)
}

// refuseLoneBase refuses base_values for a target that may get no score, where onnxruntime drops them.
func refuseLoneBase(n *core.Node, scored []bool) {
	if slices.Contains(scored, false) && !numbers(n, "base_values").Is(0) {
		fail.Unsupported("base_values for a target that some leaf of every tree leaves out, %s", fail.Disputed)
	}
}

// TreeEnsembleRegressor combines the leaves that each sample reaches in some trees.
func TreeEnsembleRegressor(n *core.Node) *core.Tensor {
	scores, scored := treeScores(n.Builder, samples(n), listedForest(n, "target", n.CountAttr("n_targets")), n.StringAttr("aggregate_function", "SUM"))
	refuseLoneBase(n, scored)
	return n.Cast(transformed(n, withBase(n, scores), postTransform(n)), decode.Float32)
}

// TreeEnsembleClassifier gives the label with the highest score from some trees, and the scores.
func TreeEnsembleClassifier(n *core.Node) []*core.Tensor {
	classes := len(n.IntsAttr("classlabels_int64s", nil)) + len(core.Attr[[]string](n, "classlabels_strings", nil))
	if classes < 2 {
		fail.Unsupported("a classifier with fewer than two classes")
	}
	if classes == 2 && !slices.ContainsFunc(n.IntsAttr("class_ids", nil), func(class int) bool { return class != 0 }) {
		return binaryTrees(n)
	}
	if classes == 2 {
		fail.Unsupported("two classes with scores of their own, %s", fail.Disputed)
	}
	scores, scored := treeScores(n.Builder, samples(n), listedForest(n, "class", classes), "SUM")
	scores = withBase(n, scores)
	winner := func() *core.Tensor {
		// onnxruntime passes over a class that no leaf has scored, which matters only if 0 could win.
		allPositive := numbers(n, "class_weights").All(func(w float64) bool { return w > 0 })
		if slices.Contains(scored, false) && numbers(n, "base_values").Len() == 0 && !allPositive {
			fail.Unsupported("the label, where a class may get no score and others a negative one, %s", fail.Disputed)
		}
		return firstLargest(n, scores)
	}
	return labelled(n, "classlabels_int64s", classes, winner, func() *core.Tensor { return transformed(n, scores, postTransform(n)) })
}

// binaryTrees is a classifier with one score, for the second of two classes. As in onnxruntime, that
// is a probability if no leaf is negative, and otherwise a margin. Version 1.26 takes it for a margin
// always, unlike 1.23, 1.32 and scikit-learn.
func binaryTrees(n *core.Node) []*core.Tensor {
	score, scored := treeScores(n.Builder, samples(n), listedForest(n, "class", 1), "SUM")
	refuseLoneBase(n, scored)
	score = withBase(n, score)
	isProbability := numbers(n, "class_weights").All(func(w float64) bool { return w >= 0 })
	threshold := core.Literal(0)
	if isProbability && n.Depart("in version 1.26 as if its probability were a margin") {
		isProbability = false
	}
	if isProbability {
		threshold = core.Literal(0.5)
		n.MarkUnstated()
	}
	scores := func() *core.Tensor {
		switch transform := postTransform(n); {
		case transform == "NONE" && isProbability:
			return n.Concat(1, n.Sub(core.Literal(1), score), score)
		case transform == "NONE":
			return n.Concat(1, n.Neg(score), score)
		case transform != "LOGISTIC" || isProbability:
			fail.Unsupported("post_transform=%s on this single score, %s", transform, fail.Disputed)
		}
		return n.Apply(relax.Sigmoid, n.Concat(1, n.Neg(score), score))
	}
	return labelled(n, "classlabels_int64s", 2, func() *core.Tensor { return n.Greater(score, threshold) }, scores)
}

// indexedForest reads the attributes of a TreeEnsemble, which lists branches and leaves apart.
func indexedForest(n *core.Node) forest {
	weights := numbers(n, "leaf_weights")
	leaves := make([]treeNode, weights.Len())
	for i, target := range intColumn(n, "leaf_targetids", len(leaves)) {
		leaves[i].weights = map[int]num.Ball{target: weights.At(i)}
	}
	modes := numbers(n, "nodes_modes").Ints()
	branches := make([]treeNode, len(modes))
	find := func(index, isLeaf int) *treeNode {
		list := branches
		if isLeaf != 0 {
			list = leaves
		}
		if index < 0 || index >= len(list) {
			fail.Invalid("a tree has no node or leaf %d", index)
		}
		return &list[index]
	}
	features := intColumn(n, "nodes_featureids", len(modes))
	thresholds := shapes.RequireLen("nodes_splits", withNaNs(n, "nodes_splits"), len(modes))
	yeses, yesLeaves := intColumn(n, "nodes_truenodeids", len(modes)), intColumn(n, "nodes_trueleafs", len(modes))
	noes, noLeaves := intColumn(n, "nodes_falsenodeids", len(modes)), intColumn(n, "nodes_falseleafs", len(modes))
	sets := memberships(n)
	for i, mode := range modes {
		branches[i] = treeNode{
			mode: comparison(mode), feature: features[i], thresholds: thresholds[i : i+1],
			yes: find(yeses[i], yesLeaves[i]), no: find(noes[i], noLeaves[i]),
		}
		switch {
		case mode < 0 || comparison(mode) > featureAmong:
			fail.Unsupported("nodes_modes=%d", mode)
		case comparison(mode) != featureAmong && math.IsNaN(thresholds[i]):
			fail.Invalid("nodes_splits holds NaN at position %d", i)
		case comparison(mode) == featureAmong && len(sets) == 0:
			fail.Invalid("membership_values has too few sets")
		case comparison(mode) == featureAmong:
			branches[i].thresholds, sets = sets[0], sets[1:]
		}
	}
	f := forest{nodes: len(modes), targets: n.CountAttr("n_targets")}
	for _, root := range n.IntsAttr("tree_roots", nil) {
		f.roots = append(f.roots, find(root, 0))
	}
	return f
}

// withNaNs is the elements of a tensor attribute in which NaN has a meaning.
func withNaNs(n *core.Node, name string) []float64 {
	stored := core.Attr[*decode.Tensor](n, name, nil)
	if stored == nil || !stored.Type.IsFloat() {
		return nil
	}
	values := make([]float64, n.Reserve(stored.Shape...))
	stored.Read(values, 0)
	return values
}

// memberships lists the sets in membership_values, each of which ends with a NaN.
func memberships(n *core.Node) (sets [][]float64) {
	values := withNaNs(n, "membership_values")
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

// TreeEnsemble takes the place of both others in newer models.
func TreeEnsemble(n *core.Node) *core.Tensor {
	aggregate := [...]string{"AVERAGE", "SUM", "MIN", "MAX"}[n.IntAttr("aggregate_function", 1)]
	if n.BoolAttr("post_transform") {
		fail.UnsupportedWith("apply Softmax or Sigmoid as a node of its own", "a post_transform, %s", fail.Disputed)
	}
	scores, _ := treeScores(n.Builder, samples(n), indexedForest(n), aggregate)
	return scores
}
