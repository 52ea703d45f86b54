package tighten

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// noRule is why the bounds of a Bounder from elsewhere give no certificate.
const noRule = "the MIPs of MiniMIP and DeepMIP have no rule; the default method has"

// uppers returns the bounds of some trees, and keeps the trees if a certificate may need them.
func (t *Tightener[T]) uppers(trees []*bab.Tree) []float64 {
	if t.Bounds.Proof != nil {
		t.trees = append(t.trees, trees...)
	}
	return bab.Uppers(trees)
}

// takeTrees returns the tree behind the bound of each goal. It is nil where that came from elsewhere.
func (t *Tightener[T]) takeTrees(goals []crown.Goal, uppers []float64) []*bab.Tree {
	type identity struct {
		first *crown.Atom
		atoms int
	}
	treeOf := make(map[identity]*bab.Tree, len(t.trees))
	for _, tree := range t.trees {
		treeOf[identity{&tree.Goal[0], len(tree.Goal)}] = tree
	}
	t.trees = nil
	trees := make([]*bab.Tree, len(goals))
	for i, g := range goals {
		if tree := treeOf[identity{&g[0], len(g)}]; tree != nil && tree.Upper() <= uppers[i] {
			trees[i] = tree
		}
	}
	return trees
}

// recordLemmas records the bounds that are about to narrow layer k. A ReLU that is found dead needs no lower one.
func (t *Tightener[T]) recordLemmas(ctx context.Context, k int, goals []crown.Goal, uppers []float64) {
	proof := t.Bounds.Proof
	if proof == nil {
		return
	}
	trees := t.takeTrees(goals, uppers)
	var useful []int
	for i, g := range goals {
		a := g[0]
		dead := t.Space.Plan.Layers[k].Kind == plan.ReLU && a.Sign < 0 && i > 0 && goals[i-1][0].Row == a.Row && uppers[i-1] < 0
		if uppers[i]-a.Offset < t.Bounds.Upper(a) && !dead {
			useful = append(useful, i)
		}
	}
	if slices.ContainsFunc(useful, func(i int) bool { return trees[i] == nil }) {
		proof.Invalidate(noRule)
		return
	}
	steps, complete := make([][]byte, len(useful)), make([]bool, len(useful))
	work.Of(ctx).Each(t.Space.Workers(ctx), len(useful), func(_, n int) { steps[n], complete[n] = trees[useful[n]].Lemma(proof) })
	for n, i := range useful {
		proof.Narrow(record.Side{Row: goals[i][0].Row, Sign: goals[i][0].Sign}, steps[n])
		if !complete[n] {
			proof.Invalidate("a range was narrowed by an inference that has no rule")
		}
	}
}

// RecordRefuted records the cases that the goals just bounded refute. Each goal is all or one of its case's atoms.
func (t *Tightener[T]) RecordRefuted(goals []crown.Goal, uppers []float64, caseOf func(i int) *spec.Case) {
	proof := t.Bounds.Proof
	if proof == nil {
		return
	}
	for i, tree := range t.takeTrees(goals, uppers) {
		c := caseOf(i)
		t.Bounds.RecordOutOfRange(c)
		switch {
		case !(uppers[i] < 0):
		case tree == nil:
			proof.Lack(noRule)
		default:
			tree.Refutes(proof, c.ID, slices.Index(c.Goal, tree.Goal[0]))
		}
	}
}
