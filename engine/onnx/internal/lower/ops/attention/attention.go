// Package attention lowers attention and its relatives. Queries, keys and values have the axes batch, head, position
// and feature.
package attention

import (
	"math"
	"slices"
	"strings"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/ops/elementwise"
	"deepmip/engine/onnx/internal/lower/ops/layout"
	"deepmip/engine/onnx/internal/lower/ops/linear"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// SplitHeads splits the last of three axes among some heads.
func SplitHeads(b *core.Builder, t *core.Tensor, heads int) *core.Tensor {
	if t.Rank() != 3 {
		fail.Invalid("shape %v needs the axes batch, position and feature", t.Shape)
	}
	return b.Permute(t.Reshaped(t.Shape[0], t.Shape[1], heads, shapes.PartLength(t.Shape[2], heads)), 0, 2, 1, 3)
}

// JoinHeads undoes SplitHeads.
func JoinHeads(b *core.Builder, t *core.Tensor) *core.Tensor {
	return b.Permute(t, 0, 2, 1, 3).Reshaped(t.Shape[0], t.Shape[2], t.Shape[1]*t.Shape[3])
}

// shareHeads repeats each head of keys or values for its group of query heads.
func shareHeads(b *core.Builder, t *core.Tensor, heads int) *core.Tensor {
	group, indices := shapes.PartLength(heads, t.Shape[1]), shapes.Iota(heads)
	for i := range indices {
		indices[i] /= group
	}
	return b.Take(t, 1, indices)
}

// usualScale is 1/√features.
func usualScale(b *core.Builder, q *core.Tensor) *core.Tensor {
	return b.Div(core.Literal(1), b.Apply(relax.Sqrt, core.Literal(float64(q.Shape[3]))))
}

// Scores is the product of each query with each key, times a scale, which is the usual one if nil.
func Scores(b *core.Builder, q, k, scale *core.Tensor) *core.Tensor {
	if scale == nil {
		scale = usualScale(b, q)
	}
	return b.Mul(b.MatMulTransposed(q, shareHeads(b, k, q.Shape[1])), scale)
}

// Attend is the softmax of some logits over the keys, of which it sees those that are visible. It is
// undefined for a query that sees none.
func Attend(n *core.Node, logits, visible *core.Tensor) *core.Tensor {
	keys := logits.Shape[3]
	if keys == 0 {
		fail.Invalid("it has no keys")
	}
	rows := logits.Reshaped(logits.Len()/keys, keys)
	if visible.Is(1) {
		return n.Softmax(rows).Reshaped(logits.Shape...)
	}
	visible = n.Expand(visible, logits.Shape).Reshaped(rows.Shape...)
	if visible.IsConstant() && !core.Pairwise((*core.Builder).Max)(n.Builder, visible).Is(1) {
		fail.Unsupported("a query that sees no key, %s", fail.Disputed)
	}
	return n.Softmax(n.Select(visible, rows, core.Literal(math.Inf(-1)).As(rows.Type))).Reshaped(logits.Shape...)
}

// Visibility tells which keys each query sees by their positions. offsets is the place of the first query
// among the keys, for each item of the batch. A limit below 0 is none.
func Visibility(b *core.Builder, offsets []int, queries, keys, before, after int) *core.Tensor {
	return b.Tabulate(decode.Bool, []int{len(offsets), 1, queries, keys}, func(i int) num.Ball {
		ahead := i%keys - (i/keys%queries + offsets[i/keys/queries])
		return num.Bool((before < 0 || -ahead <= before) && (after < 0 || ahead <= after))
	})
}

// applyMask adds a mask of numbers to the logits. What a mask of truth values or -Inf hides, it takes from visible.
func applyMask(n *core.Node, logits, visible, mask *core.Tensor) (*core.Tensor, *core.Tensor) {
	if mask.Rank() == 0 || mask.Shape[mask.Rank()-1] > logits.Shape[3] {
		fail.Invalid("a mask of shape %v does not fit logits of shape %v", mask.Shape, logits.Shape)
	}
	last, keys := mask.Rank()-1, logits.Shape[3]
	covered := n.Less(core.Vector(decode.Int64, shapes.Iota(keys)...), core.Literal(float64(mask.Shape[last])))
	visible = n.Min(visible, covered)
	mask = n.Concat(last, mask, n.Filled(0, mask.Type, shapes.With(mask.Shape, last, keys-mask.Shape[last])...))
	switch {
	case mask.Type == decode.Bool:
		return logits, n.Min(visible, mask)
	case mask.IsConstant():
		kept := n.Greater(mask, core.Literal(math.Inf(-1)))
		visible, mask = n.Min(visible, kept), n.Select(kept, mask, core.Literal(0))
	}
	return n.Add(logits, n.Expand(mask, logits.Shape)), visible
}

// Attention is the standard operator. Its results are the output, the keys and values so far, and one stage of the scores.
func Attention(n *core.Node) []*core.Tensor {
	const maskOperand, pastKeys, pastValues, lengthsOperand = 3, 4, 5, 6
	n.StashInFloat32() // onnxruntime finds the scale in float32, even for float64
	q, k, v := n.Input(0), n.Input(1), n.Input(2)
	if q.Rank() == 3 {
		q = SplitHeads(n.Builder, q, n.CountAttr("q_num_heads"))
		k, v = SplitHeads(n.Builder, k, n.CountAttr("kv_num_heads")), SplitHeads(n.Builder, v, n.CountAttr("kv_num_heads"))
	}
	if q.Rank() != 4 || k.Rank() != 4 || v.Rank() != 4 {
		fail.Invalid("shapes %v, %v and %v need three or four axes each", q.Shape, k.Shape, v.Shape)
	}
	queries, offsets := q.Shape[2], []int{0}
	if n.Optional(pastKeys) != nil {
		offsets[0] = n.InputOfShape(pastKeys, -1, -1, -1, -1).Shape[2]
		k, v = n.Concat(2, n.Input(pastKeys), k), n.Concat(2, n.InputOfShape(pastValues, -1, -1, -1, -1), v)
	}
	keys, visible := k.Shape[2], core.Literal(1).As(decode.Bool)
	if n.OptionalConst(lengthsOperand) != nil {
		lengths := n.InputOfShape(lengthsOperand, q.Shape[0])
		offsets = n.Sub(lengths, core.Literal(float64(queries))).Ints()
		visible = n.Less(core.Vector(decode.Int64, shapes.Iota(keys)...), core.AlignedAt(lengths, 0, 4))
	}
	after := n.IntAttr("right_window_size", -1)
	if n.BoolAttr("is_causal") {
		after = 0
		if offsets[0]+queries != keys && (queries == 1 || offsets[0] != 0) || n.Optional(lengthsOperand) != nil {
			fail.UnsupportedWith("give the mask itself", "is_causal with padded keys, or with %d queries for %d keys, %s", queries, keys, fail.Disputed)
		}
	}
	visible = n.Min(visible, Visibility(n.Builder, offsets, queries, keys, n.IntAttr("left_window_size", -1), after))

	var scale *core.Tensor
	if n.HasAttr("scale") {
		scale = n.FloatAttr("scale", 0)
	}
	var stages [4]*core.Tensor // as qk_matmul_output_mode numbers them
	stages[0] = Scores(n.Builder, q, k, scale)
	stages[1] = stages[0]
	if limit := n.FloatAttr("softcap", 0); limit.At(0).Mid > 0 {
		stages[1] = n.Mul(n.Apply(relax.Tanh, n.Div(stages[0], limit)), limit)
	}
	stages[2] = stages[1]
	if mask := n.Optional(maskOperand); mask != nil {
		stages[2], visible = applyMask(n, stages[1], visible, mask)
	}
	if stages[1] != stages[0] && (stages[2] != stages[1] || !visible.Is(1)) { // version 1.26 caps the mask too
		fail.UnsupportedWith("export with an opset below 23", "softcap together with a mask, %s", fail.Disputed)
	}
	stages[3] = Attend(n, stages[2], visible)
	y := n.MatMul(stages[3], shareHeads(n.Builder, v, q.Shape[1]))
	if n.Input(0).Rank() == 3 {
		y = JoinHeads(n.Builder, y)
	}
	mode := n.IntAttr("qk_matmul_output_mode", 0)
	if n.IsUsed(3) && mode == 2 && !visible.Is(1) {
		fail.Unsupported("a result that holds masked logits, which are infinite,")
	}
	if n.IsUsed(3) && mode == 0 && stages[1] != stages[0] {
		fail.Unsupported("qk_matmul_output_mode=0 with softcap, %s", fail.Disputed)
	}
	return []*core.Tensor{y, k, v, stages[mode]}
}

// RotaryEmbedding rotates pairs of features by angles that depend on the position.
func RotaryEmbedding(n *core.Node) *core.Tensor {
	x, cos, sin := n.Input(0), n.Input(1), n.Input(2)
	if x.Rank() != 4 {
		x = SplitHeads(n.Builder, x, n.CountAttr("num_heads"))
	}
	if positions := n.Optional(3); positions != nil {
		cos, sin = layout.TakeRows(n, cos, positions), layout.TakeRows(n, sin, positions)
	}
	features, turned := x.Shape[3], n.IntAttr("rotary_embedding_dim", 0)
	if turned == 0 {
		turned = features
	}
	half := shapes.PartLength(turned, 2)
	if half < 0 || turned > features || cos.Rank() != 3 || cos.Shape[2] != half || !slices.Equal(cos.Shape, sin.Shape) {
		fail.Invalid("caches of shapes %v and %v do not fit %d of %d features", cos.Shape, sin.Shape, turned, features)
	}
	cos, sin = cos.Reshaped(shapes.Inserted(cos.Shape, 1, 1)...), sin.Reshaped(shapes.Inserted(sin.Shape, 1, 1)...)
	firsts, seconds, joint := shapes.Iota(half), shapes.Sequence(half, 1, half), 3
	if n.BoolAttr("interleaved") {
		firsts, seconds, joint = shapes.Sequence(0, 2, half), shapes.Sequence(1, 2, half), 4
	}
	a, b := n.Take(x, 3, firsts), n.Take(x, 3, seconds)
	pairs := n.Stack(joint, n.Sub(n.Mul(cos, a), n.Mul(sin, b)), n.Add(n.Mul(sin, a), n.Mul(cos, b)))
	y := n.Concat(3, pairs.Reshaped(shapes.With(x.Shape, 3, turned)...), n.Slice(x, 3, turned, features-turned))
	if n.Input(0).Rank() == 3 {
		return JoinHeads(n.Builder, y)
	}
	return y
}

// TensorScatter writes an update into a cache, from an index for each item of the batch.
func TensorScatter(n *core.Node) *core.Tensor {
	cache, update := n.InputOfRank(0, 2), n.Input(1)
	along := shapes.Axis(n.IntAttr("axis", -2), cache.Rank())
	size, starts := cache.Shape[along], shapes.Repeat(0, cache.Shape[0])
	if n.OptionalConst(2) != nil {
		starts = n.InputOfShape(2, cache.Shape[0]).Ints()
	}
	if along == 0 || update.Rank() != cache.Rank() || update.Shape[along] > size {
		fail.Invalid("an update of shape %v does not fit shape %v on axis %d", update.Shape, cache.Shape, along)
	}
	if update.Len() == 0 {
		return cache
	}
	inner, length := shapes.Size(update.Shape[along+1:]), update.Shape[along]
	indices := n.Tabulate(decode.Int64, update.Shape, func(i int) num.Ball {
		at := starts[i/shapes.Size(update.Shape[1:])] + i/inner%length
		if n.StringAttr("mode", "linear") == "circular" {
			at %= size
		}
		return num.Exact(float64(at))
	})
	return layout.ScatterElements(n.WithAttrs(core.Attributes{"axis": int64(along)}).WithInputs(cache, indices, update))
}

// CausalConv is a convolution of each channel with its own past, and the past that the next call needs.
func CausalConv(n *core.Node) []*core.Tensor {
	x := n.InputOfShape(0, -1, -1, -1)
	n.ConstInput(1)
	w, dilation := n.InputOfShape(1, x.Shape[1], 1, -1), n.IntAttr("dilation", 1)
	shape := shapes.With(x.Shape, 2, (w.Shape[2]-1)*dilation)
	past := n.Filled(0, x.Type, shape...)
	if n.Optional(3) != nil {
		past = n.InputOfShape(3, shape...)
	}
	if x.Shape[2] == 0 {
		return []*core.Tensor{x, past}
	}
	padded := n.Concat(2, past, x)
	settings := core.Attributes{"group": int64(x.Shape[1]), "dilations": []int64{int64(dilation)}}
	y := linear.Conv(n.WithAttrs(settings).WithInputs(padded, w, n.Optional(2)))
	if n.StringAttr("activation", "none") != "none" {
		y = elementwise.Swish(n.WithAttrs(nil).WithInputs(y))
	}
	return []*core.Tensor{y, n.Slice(padded, 2, x.Shape[2], shape[2])}
}

// Linear lowers LinearAttention. It keeps a matrix for each head, to which every position adds its key times its
// value.
func Linear(n *core.Node) []*core.Tensor {
	const past, decay, rate = 3, 4, 5
	heads, rule := n.CountAttr("kv_num_heads"), n.StringAttr("update_rule", "gated_delta")
	q, k, v := SplitHeads(n.Builder, n.Input(0), n.CountAttr("q_num_heads")), SplitHeads(n.Builder, n.Input(1), heads), SplitHeads(n.Builder, n.Input(2), heads)
	batch, length := q.Shape[0], q.Shape[2]
	if length == 0 || k.Shape[2] != length || v.Shape[2] != length {
		fail.Invalid("its sequences are empty, or differ in length")
	}
	state := n.Filled(0, v.Type, batch, heads, k.Shape[3], v.Shape[3])
	if n.Optional(past) != nil {
		state = n.InputOfShape(past, state.Shape...).As(v.Type)
	}
	var kept, rates *core.Tensor
	if strings.HasPrefix(rule, "gated") {
		kept = n.Apply(relax.Exp, SplitHeads(n.Builder, n.InputOfShape(decay, batch, length, -1), heads))
	}
	if strings.HasSuffix(rule, "delta") {
		rates = SplitHeads(n.Builder, n.InputOfShape(rate, batch, length, -1), n.Input(rate).Shape[2])
	}
	outputs := make([]*core.Tensor, length)
	for t := range outputs {
		key, value := n.Slice(k, 2, t, 1), n.Slice(v, 2, t, 1)
		if kept != nil {
			state = n.Mul(state, n.MoveAxis(n.Slice(kept, 2, t, 1), 2, 3))
		}
		if rates != nil {
			value = n.Mul(n.Slice(rates, 2, t, 1), n.Sub(value, n.MatMul(key, state)))
		}
		state = n.Add(state, n.Mul(n.MoveAxis(key, 2, 3), value))
		outputs[t] = n.MatMul(n.Slice(q, 2, t, 1), shareHeads(n.Builder, state, q.Shape[1]))
	}
	scale := n.FloatAttr("scale", 0)
	if scale.Is(0) {
		scale = usualScale(n.Builder, q)
	}
	return []*core.Tensor{JoinHeads(n.Builder, n.Mul(n.Concat(2, outputs...), scale)), state}
}

// GroupedMatMul multiplies each row by the matrices that its indices choose.
func GroupedMatMul(n *core.Node) *core.Tensor {
	x := n.InputOfShape(0, -1, -1)
	w, indices := n.InputOfShape(1, -1, -1, -1), n.InputOfShape(2, x.Shape[0], -1)
	n.GuardRange(indices, 0, w.Shape[0]-1)
	rows := x.Reshaped(x.Shape[0], 1, 1, x.Shape[1])
	y := n.Item(n.MatMulFactors(core.Factor{Tensor: rows}, core.Factor{Tensor: layout.TakeRows(n, w, indices), Transposed: n.BoolAttr("transB")}), 2, 0)
	if n.Optional(3) == nil {
		return y
	}
	return n.Add(y, layout.TakeRows(n, n.InputOfShape(3, w.Shape[0], y.Shape[2]), indices))
}
