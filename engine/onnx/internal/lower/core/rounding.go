package core

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/num"
)

// This file records how a runtime rounds each layer, for proofs that cover a model as it is run. docs/soundness.md
// states the model of a runtime.

// Rounding says how a runtime computes an operator.
type Rounding struct {
	Class  Class
	Result graph.Error // for OwnFormula
}

// Class is a way in which a runtime may compute an operator.
type Class uint8

// The classes.
const (
	Unstated    Class = iota // nothing is known, so only the real meaning can be proved
	Selecting                // it moves, selects or compares, whatever layers we write it with
	SameFormula              // it computes the sums, products and functions that the lowering emits
	IEEE                     // as SameFormula, and IEEE 754 fixes the result, so constants can be computed to the bit
	OwnFormula               // its result is within a stated error
)

// roundingMode is how the layers that are being emitted are rounded.
type roundingMode struct {
	node   *decode.Node // that they belong to
	exact  bool         // the runtime does not round what is being lowered
	folded bool         // every operand is a constant, and IEEE 754 does not fix the result
	single bool         // see NoteSingleRounding
	extra  int          // see graph.Rounding
	stash  graph.Format // a format that the operator may compute in, whatever its type
}

// FormatOf is the format in which a runtime holds numbers of some type.
func FormatOf(kind decode.Type) graph.Format {
	switch kind {
	case decode.Float64:
		return graph.Double
	case decode.Float32:
		return graph.Single
	case decode.Float16:
		return graph.Half
	case decode.BFloat16:
		return graph.Brain
	}
	return graph.Exact
}

// format is the one to which a runtime rounds numbers of some type, at this point of a lowering.
func (b *Builder) format(kind decode.Type) graph.Format {
	format := FormatOf(kind)
	switch {
	case b.mode.exact || format == graph.Exact:
		return graph.Exact
	case b.mode.stash.Unit() > format.Unit():
		return b.mode.stash
	}
	return format
}

// record notes the rounding of the layer just added, whose results have some type.
func (b *Builder) record(kind decode.Type) {
	if format := b.format(kind); format != graph.Exact {
		b.Graph.SetRounding(len(b.Graph.Layers)-1, graph.Rounding{Format: format, Extra: b.mode.extra})
	}
}

// AmendRounding changes the record of the layer that computes t, if that layer rounds.
func (b *Builder) AmendRounding(t *Tensor, change func(*graph.Rounding)) {
	if len(t.Values) == 0 {
		return
	}
	layer := b.Graph.LayerOf(t.Values[0])
	if layer >= 0 && b.Graph.Rounding(layer).Format != graph.Exact {
		change(&b.Graph.Roundings[layer])
	}
}

// Exactly lowers something that a runtime computes without rounding.
func (b *Builder) Exactly(lower func() *Tensor) *Tensor {
	defer func(before roundingMode) { b.mode = before }(b.mode)
	b.mode.exact = true
	return lower()
}

// Inexactly lowers something whose every step counts as rounded, within an operator that is otherwise exact.
func (b *Builder) Inexactly(lower func() *Tensor) *Tensor {
	defer func(before roundingMode) { b.mode = before }(b.mode)
	b.mode.exact = false
	return lower()
}

// within lowers something that a runtime computes within an error. The last layer must be its result.
func (b *Builder) within(err graph.Error, lower func() *Tensor) *Tensor {
	first := len(b.Graph.Layers)
	t := b.Exactly(lower)
	if t.IsConstant() {
		return b.Tabulate(t.Type, t.Shape, func(i int) num.Ball { return t.At(i).Widen(err, FormatOf(t.Type)) })
	}
	b.stateError(first, t.Type, err)
	return t
}

// stateError gives the last layer an error, unless there is none from first on.
func (b *Builder) stateError(first int, kind decode.Type, err graph.Error) {
	last := len(b.Graph.Layers) - 1
	if last >= first && kind.IsFloat() {
		b.Graph.SetRounding(last, graph.Rounding{Format: FormatOf(kind), Result: &err})
	}
}

// applyRounded applies a recipe, and records how a runtime rounds the result.
func (n *Node) applyRounded(op Recipe) []*Tensor {
	p := op.Rounding
	defer func(before roundingMode) { n.mode = before }(n.mode)
	n.mode = roundingMode{node: n.Source, exact: p.Class == Selecting || p.Class == OwnFormula, extra: op.Extra}
	n.mode.folded = p.Class != IEEE && !slices.ContainsFunc(n.Inputs, func(t *Tensor) bool { return t != nil && !t.IsConstant() })
	if op.Narrow {
		n.requireNarrow()
	}
	first := len(n.Graph.Layers)
	results := op.Apply(n)
	if p.Class == OwnFormula {
		n.stateError(first, results[0].Type, p.Result)
	}
	if p.Class == Unstated && n.rounds(first) {
		n.MarkUnstated()
	}
	for i, t := range results {
		if t != nil {
			t.summands = nil // the next node gets the rounded sum
		}
		switch {
		case t != nil && t.IsComputed() && t.IsInteger() && op.Wraps != nil && op.Wraps(n):
			n.RequireNoWrap(t)
		case t == nil || !t.IsConstant() || t.packed != nil:
		case t.IsInteger():
			refuseWrapping(t)
		case t.Type.IsFloat() && p.Class != Selecting:
			results[i] = n.asComputed(t, p)
		}
	}
	return results
}

// rounds reports whether any layer from first on is rounded.
func (b *Builder) rounds(first int) bool { return len(b.Graph.Roundings) > first }

// MarkUnstated notes that we do not know how a runtime rounds this node, so that the model has no machine proof.
func (n *Node) MarkUnstated() {
	if n.Graph.Unstated == "" {
		n.Graph.Unstated = n.Source.Describe()
	}
}

// NoteSingleRounding says that a runtime computes the node in one step, which it rounds correctly. The error that
// a folded result gets is then sure to cover it.
func (n *Node) NoteSingleRounding() { n.mode.single = true }

// StashInFloat32 says that a runtime may compute the rest of the node in float32, even if its type is wider.
func (n *Node) StashInFloat32() { n.mode.stash = graph.Single }

// KernelRoundings is how many more roundings a kernel on integers may make than the nodes that it replaces.
const KernelRoundings = 8

// WidenRound gives an absolute error to the argument of the last Round among some layers.
func (b *Builder) WidenRound(first, last int, slack float64) {
	for _, layer := range slices.Backward(b.Graph.Layers[first:last]) {
		round, ok := layer.(*graph.Apply)
		if !ok || round.F.Kind != relax.Round {
			continue
		}
		if at := b.Graph.LayerOf(round.In[0]); at >= 0 {
			r := b.Graph.Rounding(at)
			if r.Result != nil {
				slack = max(slack, r.Result.Absolute)
			}
			if r.Format == graph.Exact {
				r.Format = graph.Single
			}
			r.Result = &graph.Error{Relative: KernelRoundings, Absolute: slack}
			b.Graph.SetRounding(at, r)
		}
		return
	}
}

// NoteMeanSquare notes that a runtime may find the variances of some elements by taking the square of
// the mean off the mean square, or by updating both as it goes.
func (b *Builder) NoteMeanSquare(variances, means *Tensor, elements int) {
	b.AmendRounding(variances, func(r *graph.Rounding) {
		if r.Means == nil {
			r.Means = means.Values
			r.Extra += 8*elements/variances.Len() + 32
		}
	})
}
