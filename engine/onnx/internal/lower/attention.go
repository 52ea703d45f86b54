package lower

import (
	"math"
	"slices"
	"strings"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// This file holds attention and its relatives. Queries, keys and values have the axes batch, head,
// position and feature.

// intoHeads splits the last of three axes among some heads.
func (b *builder) intoHeads(t *tensor, heads int) *tensor {
	if t.rank() != 3 {
		fail("shape %v needs the axes batch, position and feature", t.shape)
	}
	return b.permute(t.reshaped(t.shape[0], t.shape[1], heads, partLength(t.shape[2], heads)), 0, 2, 1, 3)
}

func (b *builder) fromHeads(t *tensor) *tensor {
	return b.permute(t, 0, 2, 1, 3).reshaped(t.shape[0], t.shape[2], t.shape[1]*t.shape[3])
}

// shareHeads repeats each head of keys or values for its group of query heads.
func (b *builder) shareHeads(t *tensor, heads int) *tensor {
	group, indices := partLength(heads, t.shape[1]), count(heads)
	for i := range indices {
		indices[i] /= group
	}
	return b.take(t, 1, indices)
}

// usualScale is 1/√features.
func (b *builder) usualScale(q *tensor) *tensor {
	return b.div(literal(1), b.apply(relax.Sqrt, literal(float64(q.shape[3]))))
}

// similarities is the product of each query with each key, times a scale, which is the usual one if nil.
func (b *builder) similarities(q, k, scale *tensor) *tensor {
	if scale == nil {
		scale = b.usualScale(q)
	}
	return b.mul(b.timesTransposed(q, b.shareHeads(k, q.shape[1])), scale)
}

// attend is the softmax of some logits over the keys, of which it sees those that are visible. It is
// undefined for a query that sees none.
func (n *node) attend(logits, visible *tensor) *tensor {
	keys := logits.shape[3]
	if keys == 0 {
		fail("it has no keys")
	}
	rows := logits.reshaped(logits.len()/keys, keys)
	if visible.is(1) {
		return n.softmax(rows).reshaped(logits.shape...)
	}
	visible = n.expand(visible, logits.shape).reshaped(rows.shape...)
	if visible.isConstant() && !pairwise((*builder).max)(n.builder, visible).is(1) {
		refuse("a query that sees no key, %s", disputed)
	}
	return n.softmax(n.either(visible, rows, literal(math.Inf(-1)).as(rows.kind))).reshaped(logits.shape...)
}

// sight tells which keys each query sees by their positions. offsets is the place of the first query
// among the keys, for each item of the batch. A limit below 0 is none.
func (b *builder) sight(offsets []int, queries, keys, before, after int) *tensor {
	return b.tabulate(decode.Bool, []int{len(offsets), 1, queries, keys}, func(i int) number {
		ahead := i%keys - (i/keys%queries + offsets[i/keys/queries])
		return truth((before < 0 || -ahead <= before) && (after < 0 || ahead <= after))
	})
}

// applyMask adds a mask of numbers to the logits. What a mask of truth values or -Inf hides, it takes from visible.
func (n *node) applyMask(logits, visible, mask *tensor) (*tensor, *tensor) {
	if mask.rank() == 0 || mask.shape[mask.rank()-1] > logits.shape[3] {
		fail("a mask of shape %v does not fit logits of shape %v", mask.shape, logits.shape)
	}
	last, keys := mask.rank()-1, logits.shape[3]
	covered := n.less(vector(decode.Int64, count(keys)...), literal(float64(mask.shape[last])))
	visible = n.min(visible, covered)
	mask = n.concat(last, mask, n.filled(0, mask.kind, with(mask.shape, last, keys-mask.shape[last])...))
	switch {
	case mask.kind == decode.Bool:
		return logits, n.min(visible, mask)
	case mask.isConstant():
		kept := n.greater(mask, literal(math.Inf(-1)))
		visible, mask = n.min(visible, kept), n.either(kept, mask, literal(0))
	}
	return n.add(logits, n.expand(mask, logits.shape)), visible
}

func attention(n *node) []*tensor {
	const maskOperand, pastKeys, pastValues, lengthsOperand = 3, 4, 5, 6
	n.manner.stash = graph.Single // onnxruntime finds the scale in float32, even for float64
	q, k, v := n.in(0), n.in(1), n.in(2)
	if q.rank() == 3 {
		q = n.intoHeads(q, n.positive("q_num_heads"))
		k, v = n.intoHeads(k, n.positive("kv_num_heads")), n.intoHeads(v, n.positive("kv_num_heads"))
	}
	if q.rank() != 4 || k.rank() != 4 || v.rank() != 4 {
		fail("shapes %v, %v and %v need three or four axes each", q.shape, k.shape, v.shape)
	}
	queries, offsets := q.shape[2], []int{0}
	if n.optional(pastKeys) != nil {
		offsets[0] = n.shaped(pastKeys, -1, -1, -1, -1).shape[2]
		k, v = n.concat(2, n.in(pastKeys), k), n.concat(2, n.shaped(pastValues, -1, -1, -1, -1), v)
	}
	keys, visible := k.shape[2], literal(1).as(decode.Bool)
	if n.fixedOrNil(lengthsOperand) != nil {
		lengths := n.shaped(lengthsOperand, q.shape[0])
		offsets = n.sub(lengths, literal(float64(queries))).ints()
		visible = n.less(vector(decode.Int64, count(keys)...), alignedAt(lengths, 0, 4))
	}
	after := n.int("right_window_size", -1)
	if n.flag("is_causal") {
		after = 0
		if offsets[0]+queries != keys && (queries == 1 || offsets[0] != 0) || n.optional(lengthsOperand) != nil {
			refuseWith("give the mask itself", "is_causal with padded keys, or with %d queries for %d keys, %s", queries, keys, disputed)
		}
	}
	visible = n.min(visible, n.sight(offsets, queries, keys, n.int("left_window_size", -1), after))

	var scale *tensor
	if n.has("scale") {
		scale = n.real("scale", 0)
	}
	var stages [4]*tensor // as qk_matmul_output_mode numbers them
	stages[0] = n.similarities(q, k, scale)
	stages[1] = stages[0]
	if limit := n.real("softcap", 0); limit.at(0).v > 0 {
		stages[1] = n.mul(n.apply(relax.Tanh, n.div(stages[0], limit)), limit)
	}
	stages[2] = stages[1]
	if mask := n.optional(maskOperand); mask != nil {
		stages[2], visible = n.applyMask(stages[1], visible, mask)
	}
	if stages[1] != stages[0] && (stages[2] != stages[1] || !visible.is(1)) { // version 1.26 caps the mask too
		refuseWith("export with an opset below 23", "softcap together with a mask, %s", disputed)
	}
	stages[3] = n.attend(stages[2], visible)
	y := n.times(stages[3], n.shareHeads(v, q.shape[1]))
	if n.in(0).rank() == 3 {
		y = n.fromHeads(y)
	}
	mode := n.int("qk_matmul_output_mode", 0)
	if n.wants(3) && mode == 2 && !visible.is(1) {
		refuse("a result that holds masked logits, which are infinite,")
	}
	if n.wants(3) && mode == 0 && stages[1] != stages[0] {
		refuse("qk_matmul_output_mode=0 with softcap, %s", disputed)
	}
	return []*tensor{y, k, v, stages[mode]}
}

// takeRows is Gather on the first axis, for indices that may be computed.
func (n *node) takeRows(x, indices *tensor) *tensor {
	return gather(n.configured(nil).on(x, indices))
}

func rotaryEmbedding(n *node) *tensor {
	x, cos, sin := n.in(0), n.in(1), n.in(2)
	if x.rank() != 4 {
		x = n.intoHeads(x, n.positive("num_heads"))
	}
	if positions := n.optional(3); positions != nil {
		cos, sin = n.takeRows(cos, positions), n.takeRows(sin, positions)
	}
	features, turned := x.shape[3], n.int("rotary_embedding_dim", 0)
	if turned == 0 {
		turned = features
	}
	half := partLength(turned, 2)
	if half < 0 || turned > features || cos.rank() != 3 || cos.shape[2] != half || !slices.Equal(cos.shape, sin.shape) {
		fail("caches of shapes %v and %v do not fit %d of %d features", cos.shape, sin.shape, turned, features)
	}
	cos, sin = cos.reshaped(inserted(cos.shape, 1, 1)...), sin.reshaped(inserted(sin.shape, 1, 1)...)
	firsts, seconds, joint := count(half), sequence(half, 1, half), 3
	if n.flag("interleaved") {
		firsts, seconds, joint = sequence(0, 2, half), sequence(1, 2, half), 4
	}
	a, b := n.take(x, 3, firsts), n.take(x, 3, seconds)
	pairs := n.stack(joint, n.sub(n.mul(cos, a), n.mul(sin, b)), n.add(n.mul(sin, a), n.mul(cos, b)))
	y := n.concat(3, pairs.reshaped(with(x.shape, 3, turned)...), n.section(x, 3, turned, features-turned))
	if n.in(0).rank() == 3 {
		return n.fromHeads(y)
	}
	return y
}

// tensorScatter writes an update into a cache, from an index for each item of the batch.
func tensorScatter(n *node) *tensor {
	cache, update := n.ranked(0, 2), n.in(1)
	along := axis(n.int("axis", -2), cache.rank())
	size, starts := cache.shape[along], repeat(0, cache.shape[0])
	if n.fixedOrNil(2) != nil {
		starts = n.shaped(2, cache.shape[0]).ints()
	}
	if along == 0 || update.rank() != cache.rank() || update.shape[along] > size {
		fail("an update of shape %v does not fit shape %v on axis %d", update.shape, cache.shape, along)
	}
	if update.len() == 0 {
		return cache
	}
	inner, length := product(update.shape[along+1:]), update.shape[along]
	indices := n.tabulate(decode.Int64, update.shape, func(i int) number {
		at := starts[i/product(update.shape[1:])] + i/inner%length
		if n.text("mode", "linear") == "circular" {
			at %= size
		}
		return exact(float64(at))
	})
	return scatterElements(n.configured(attributes{"axis": int64(along)}).on(cache, indices, update))
}

func swiGLU(n *node) *tensor { return n.mul(swish(n), n.in(1)) }
func geGLU(n *node) *tensor  { return n.mul(gelu(n), n.in(1)) }

// causalConv is a convolution of each channel with its own past, and the past that the next call needs.
func causalConv(n *node) []*tensor {
	x := n.shaped(0, -1, -1, -1)
	n.fixed(1)
	w, dilation := n.shaped(1, x.shape[1], 1, -1), n.int("dilation", 1)
	shape := with(x.shape, 2, (w.shape[2]-1)*dilation)
	past := n.filled(0, x.kind, shape...)
	if n.optional(3) != nil {
		past = n.shaped(3, shape...)
	}
	if x.shape[2] == 0 {
		return []*tensor{x, past}
	}
	padded := n.concat(2, past, x)
	settings := attributes{"group": int64(x.shape[1]), "dilations": []int64{int64(dilation)}}
	y := conv(n.configured(settings).on(padded, w, n.optional(2)))
	if n.text("activation", "none") != "none" {
		y = swish(n.configured(nil).on(y))
	}
	return []*tensor{y, n.section(padded, 2, x.shape[2], shape[2])}
}

// linearAttention keeps a matrix for each head, to which every position adds its key times its value.
func linearAttention(n *node) []*tensor {
	const past, decay, rate = 3, 4, 5
	heads, rule := n.positive("kv_num_heads"), n.text("update_rule", "gated_delta")
	q, k, v := n.intoHeads(n.in(0), n.positive("q_num_heads")), n.intoHeads(n.in(1), heads), n.intoHeads(n.in(2), heads)
	batch, length := q.shape[0], q.shape[2]
	if length == 0 || k.shape[2] != length || v.shape[2] != length {
		fail("its sequences are empty, or differ in length")
	}
	state := n.filled(0, v.kind, batch, heads, k.shape[3], v.shape[3])
	if n.optional(past) != nil {
		state = n.shaped(past, state.shape...).as(v.kind)
	}
	var kept, rates *tensor
	if strings.HasPrefix(rule, "gated") {
		kept = n.apply(relax.Exp, n.intoHeads(n.shaped(decay, batch, length, -1), heads))
	}
	if strings.HasSuffix(rule, "delta") {
		rates = n.intoHeads(n.shaped(rate, batch, length, -1), n.in(rate).shape[2])
	}
	outputs := make([]*tensor, length)
	for t := range outputs {
		key, value := n.section(k, 2, t, 1), n.section(v, 2, t, 1)
		if kept != nil {
			state = n.mul(state, n.moveAxis(n.section(kept, 2, t, 1), 2, 3))
		}
		if rates != nil {
			value = n.mul(n.section(rates, 2, t, 1), n.sub(value, n.times(key, state)))
		}
		state = n.add(state, n.mul(n.moveAxis(key, 2, 3), value))
		outputs[t] = n.times(n.section(q, 2, t, 1), n.shareHeads(state, q.shape[1]))
	}
	scale := n.real("scale", 0)
	if scale.is(0) {
		scale = n.usualScale(q)
	}
	return []*tensor{n.fromHeads(n.mul(n.concat(2, outputs...), scale)), state}
}

// groupedMatMul multiplies each row by the matrices that its indices choose.
func groupedMatMul(n *node) *tensor {
	x := n.shaped(0, -1, -1)
	w, indices := n.shaped(1, -1, -1, -1), n.shaped(2, x.shape[0], -1)
	n.confine(indices, 0, w.shape[0]-1)
	rows := x.reshaped(x.shape[0], 1, 1, x.shape[1])
	y := n.item(n.matMul(factor{tensor: rows}, factor{n.takeRows(w, indices), n.flag("transB")}), 2, 0)
	if n.optional(3) == nil {
		return y
	}
	return n.add(y, n.takeRows(n.shaped(3, w.shape[0], y.shape[2]), indices))
}
