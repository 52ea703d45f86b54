"""Random recurrent layers, attention, control flow and onnxruntime's fused operators."""

from typing import Any

import numpy as np
import onnx
from _drawing import RUNTIME, Drawing, draws


@draws("RNN GRU LSTM")
def recurrent(d: Drawing) -> None:
    gates, functions, states = {"RNN": (1, 1, 1), "GRU": (3, 2, 1), "LSTM": (4, 3, 2)}[d.operator]
    direction = d.pick("forward", "reverse", "bidirectional")
    ways = 2 if direction == "bidirectional" else 1
    steps, batch, width, hidden = d.number(), d.number(1, 2), d.number(), d.number()
    operands = [
        d.real(steps, batch, width),
        d.weights(ways, gates * hidden, width),
        d.weights(ways, gates * hidden, hidden),
        d.maybe(lambda: d.weights(ways, 2 * gates * hidden)),
        d.maybe(lambda: d.constant(d.whole([batch], 1, steps, np.int32))),
        *(d.maybe(lambda: d.real(ways, batch, hidden)) for _ in range(states)),
    ]
    settings = {"direction": direction, "hidden_size": hidden, "clip": d.pick(None, None, 0.7)}
    if d.operator == "LSTM":
        operands.append(d.maybe(lambda: d.weights(ways, 3 * hidden)))
        settings["input_forget"] = d.pick(0, 0, 1)
    if d.operator == "GRU":
        settings["linear_before_reset"] = d.flag()
    if d.flag():
        known = "Relu Tanh Sigmoid Softsign Softplus LeakyRelu Elu Affine ScaledTanh HardSigmoid"
        known += " ThresholdedRelu"
        settings["activations"] = [d.pick(*known.split()) for _ in range(ways * functions)]
        settings["activation_alpha"] = d.floats(ways * functions, 0.1, 1)
        settings["activation_beta"] = d.floats(ways * functions, 0.1, 1)
    d.finish(*operands, results=1 + states, **settings)


@draws("Conv ConvTranspose")
def convolution(d: Drawing) -> None:
    groups, ins, outs = d.number(1, 2), d.number(1, 2), d.number(1, 2)
    channels = [groups * outs, ins] if d.operator == "Conv" else [groups * ins, outs]
    d.finish(
        d.real(d.number(1, 2), groups * ins, 3, 4),
        d.real(*channels, 2, d.number(2, 3)),
        d.maybe(lambda: d.real(groups * outs)),
        group=groups,
        pads=d.whole([4], 0, 1).tolist(),
        strides=[d.number(1, 2), 1],
    )


@draws("Einsum")
def einsum(d: Drawing) -> None:
    lengths = {letter: d.number(1, 3) for letter in "aBcd"}
    terms = [
        "".join(d.pick(*lengths) for _ in range(d.number(1, 3))) for _ in range(d.number(1, 3))
    ]
    stack, dots = d.pick(([], ""), (d.shape(1, 2), "..."))
    equation = ",".join(dots + term for term in terms)
    if d.flag():
        kept = [letter for letter in d.random.permutation(sorted(set("".join(terms)))) if d.flag()]
        equation += "->" + dots + "".join(kept)
    d.finish(
        *(d.real(*stack, *(lengths[letter] for letter in term)) for term in terms),
        equation=equation,
    )


@draws("Attention")
def attention(d: Drawing) -> None:
    batch, heads, group, queries, keys = (
        d.number(1, 2),
        d.number(1, 2),
        d.number(1, 2),
        d.number(),
        d.number(),
    )
    width, value_width, past = d.number(), d.number(), d.pick(0, 0, 2)
    shapes = [(heads * group, queries, width), (heads, keys, width), (heads, keys, value_width)]
    settings = {
        "is_causal": d.flag(),
        "scale": d.pick(None, 0.3),
        "softcap": d.pick(None, None, 1.5),
    }
    if d.flag():
        operands = [d.real(batch, *shape) for shape in shapes]
    else:
        operands = [d.real(batch, length, count * size) for count, length, size in shapes]
        settings |= {"q_num_heads": heads * group, "kv_num_heads": heads}
    seen = d.whole([queries, past + keys], 0, 1, bool)
    seen[:, 0] = True
    operands.append(d.maybe(lambda: d.either(seen) if d.flag() else d.real(*seen.shape)))
    if past:
        operands += [d.real(batch, heads, past, width), d.real(batch, heads, past, value_width)]
    elif d.flag():
        operands += ["", "", d.constant(d.whole([batch], 1, keys))]
    d.finish(*operands, results=3 if past else 1, **settings)


@draws("RotaryEmbedding")
def rotary(d: Drawing) -> None:
    batch, heads, length, half, spare = (
        d.number(1, 2),
        d.number(1, 2),
        d.number(),
        d.number(1, 3),
        d.pick(0, 2),
    )
    width = 2 * half + spare
    x = d.real(batch, heads, length, width) if d.flag() else d.real(batch, length, heads * width)
    positions = d.maybe(lambda: d.either(d.whole([batch, length], 0, 4)))
    cache = [5, half] if positions else [batch, length, half]
    settings: dict[str, Any] = {
        "interleaved": d.flag(),
        "num_heads": heads,
        "rotary_embedding_dim": 2 * half if spare else None,
    }
    d.finish(x, d.weights(*cache), d.weights(*cache), positions, **settings)


@draws("TensorScatter")
def tensor_scatter(d: Drawing) -> None:
    batch, size, length, mode = (
        d.number(),
        d.number(3, 5),
        d.number(1, 3),
        d.pick("linear", "circular"),
    )
    starts = d.whole([batch], 0, size - length if mode == "linear" else 2 * size)
    d.finish(
        d.real(batch, size, 2),
        d.real(batch, length, 2),
        d.maybe(lambda: d.constant(starts)),
        mode=mode,
    )


@draws("Gather GatherElements")
def embedding(d: Drawing) -> None:
    shape = d.shape()
    axis = d.axis(shape)
    indices = d.whole(
        d.shape(1, 2) if d.operator == "Gather" else shape, -shape[axis], shape[axis] - 1
    )
    d.finish(d.real(*shape), d.input(indices), axis=axis)


def subgraph(text: str) -> onnx.GraphProto:
    return onnx.parser.parse_graph(text)


@draws("If")
def branch(d: Drawing) -> None:
    x = d.real(*d.shape())
    size = d.step("Size", x)[0]
    condition = d.step("Less", size, d.constant(np.int64(6)))[0]
    d.finish(
        condition,
        then_branch=subgraph(f"yes () => (float[] a) {{ a = Tanh({x}) }}"),
        else_branch=subgraph(f"no () => (float[] b) {{ b = Mul({x}, {x}) }}"),
    )


@draws("Loop")
def loop(d: Drawing) -> None:
    width = d.number()
    w, last = d.weights(width, width), d.constant(np.int64(d.number(0, 4)))
    body = f"""body (int64 i, bool on, float[] h) => (bool more, float[] next, float[] seen) {{
        more = Less(i, {last})
        sum = MatMul(h, {w})
        next = Tanh(sum)
        turn = Cast <to = 1> (i)
        seen = Add(sum, turn)
    }}"""
    count = d.maybe(lambda: d.constant(np.int64(d.number())))
    d.finish(count, d.constant(True), d.real(1, width), results=2, body=subgraph(body))


@draws("Scan")
def scan(d: Drawing) -> None:
    width, length, axis = d.number(), d.number(), d.flag()
    body = """body (float[] h, float[] x) => (float[] next, float[] seen) {
        next = Max(h, x)
        seen = Mul(h, x)
    }"""
    d.finish(
        d.real(width),
        d.real(*([width, length] if axis else [length, width])),
        results=2,
        body=subgraph(body),
        num_scan_inputs=1,
        scan_input_axes=[axis],
        scan_input_directions=[d.flag()],
        scan_output_axes=[d.number(-2, 1)],
        scan_output_directions=[d.flag()],
    )


@draws("Function", "local")
def function(d: Drawing) -> None:
    d.opsets["local"] = 1
    text = """<domain: "local", opset_import: ["" : 24]>
        Function <slope: float = 0.5> (a, b) => (c) {
            p = Mul(a, b)
            c = LeakyRelu <alpha: float = @slope> (p)
        }"""
    d.functions.append(onnx.parser.parse_function(text))
    shape = d.shape()
    inner = d.step("local.Function", d.real(*shape), d.real(*shape), slope=0.25)[0]
    d.finish(inner, d.real(*shape), slope=d.pick(None, -2.0))


@draws("SequenceAt SequenceConstruct SequenceEmpty SequenceErase SequenceInsert")
@draws("SequenceLength SequenceMap SplitToSequence ConcatFromSequence")
def sequences(d: Drawing) -> None:
    rows, width = d.number(2, 4), d.number()

    def position() -> str:
        return d.constant(np.int64(d.number(-rows, rows - 1)))

    parts = d.step("SplitToSequence", d.real(rows, width), keepdims=0)[0]
    item = d.step("SequenceAt", parts, position())[0]
    parts = d.step("SequenceInsert", parts, d.real(width), d.maybe(position))[0]
    parts = d.step("SequenceErase", parts, d.maybe(position))[0]
    body = subgraph("body (float[] a, float[] b) => (float[] c) { c = Sub(a, b) }")
    parts = d.step("SequenceMap", parts, item, body=body)[0]
    lone = d.step("SequenceInsert", d.step("SequenceEmpty")[0], item)[0]
    pair = d.step("SequenceConstruct", item, d.real(width))[0]
    d.outputs = d.step("SequenceLength", parts)
    for sequence in (parts, lone, pair):
        d.outputs += d.step("ConcatFromSequence", sequence, axis=d.pick(0, -1), new_axis=d.flag())


@draws("Optional OptionalGetElement OptionalHasElement")
def optionals(d: Drawing) -> None:
    full = d.step("Optional", d.real(*d.shape()))[0]
    d.outputs = d.step("OptionalGetElement", full) + d.step("OptionalHasElement", full)


@draws("FusedGemm", RUNTIME)
def fused_gemm(d: Drawing) -> None:
    rows, depth, width, flipped = d.number(), d.number(), d.number(), d.flag()
    activation = d.pick(
        "Relu", "Tanh", "Sigmoid", "Softplus", "Softsign", "LeakyRelu", "Elu", "HardSigmoid"
    )
    d.finish(
        d.real(rows, depth),
        d.real(width, depth) if flipped else d.real(depth, width),
        d.maybe(lambda: d.real(width)),
        transB=flipped,
        alpha=d.pick(None, 0.3),
        beta=d.pick(None, 2.5),
        activation=activation,
        activation_alpha=0.3 if activation in ("LeakyRelu", "Elu", "HardSigmoid") else None,
        activation_beta=0.4 if activation == "HardSigmoid" else None,
    )


@draws("FusedConv", RUNTIME)
def fused_conv(d: Drawing) -> None:
    ins, outs = d.number(), d.number()
    activation, parameters = d.pick(
        ("Relu", None),
        ("Tanh", None),
        ("LeakyRelu", [0.2]),
        ("Clip", [-0.5, 0.7]),
        ("HardSigmoid", [0.3, 0.4]),
    )
    bias, shortcut = d.maybe(lambda: d.weights(outs)), d.maybe(lambda: d.real(1, outs, 2, 3))
    x, w = d.real(1, ins, 3, 4), d.weights(outs, ins, 2, 2)
    d.finish(x, w, bias, shortcut, activation=activation, activation_params=parameters)


@draws("FusedMatMul", RUNTIME)
def fused_mat_mul(d: Drawing) -> None:
    flags = {name: d.flag() for name in ("transA", "transB", "transBatchA", "transBatchB")}
    shape = [d.number(1, 3)] * d.number(3, 4)
    d.finish(d.real(*shape), d.real(*shape), alpha=d.pick(None, 0.3), **flags)


@draws("Gelu BiasGelu FastGelu QuickGelu", RUNTIME)
def fused_gelu(d: Drawing) -> None:
    shape = d.shape()
    biased = d.operator == "BiasGelu" or (d.operator == "FastGelu" and d.flag())
    alpha = d.pick(None, 0.8) if d.operator == "QuickGelu" else None
    d.finish(d.either(d.values(shape, -6, 6)), d.real(shape[-1]) if biased else "", alpha=alpha)


@draws("SimplifiedLayerNormalization")
def simplified_normalization(d: Drawing) -> None:
    shape = d.shape()
    axis = d.axis(shape)
    d.finish(d.real(*shape), d.weights(*shape[axis:]), axis=axis, epsilon=d.pick(1e-5, 0.1))


@draws("SkipLayerNormalization SkipSimplifiedLayerNormalization", RUNTIME)
def skip_normalization(d: Drawing) -> None:
    shape = [d.number(1, 2), d.number(), d.number(4, 8)]
    optional = [
        d.maybe(lambda: d.weights(shape[2])) for _ in range(1 if "Simplified" in d.operator else 2)
    ]
    d.finish(
        d.real(*shape), d.real(*shape), d.weights(shape[2]), *optional, epsilon=d.pick(1e-5, 0.1)
    )


@draws("EmbedLayerNormalization", RUNTIME)
def embed_normalization(d: Drawing) -> None:
    shape, width, segmented = [d.number(1, 2), d.number()], d.number(4, 8), d.flag()
    d.finish(
        d.either(d.whole(shape, 0, 4, np.int32)),
        d.either(d.whole(shape, 0, 1, np.int32)) if segmented else "",
        d.weights(5, width),
        d.weights(4, width),
        d.weights(2, width) if segmented else "",
        d.weights(width),
        d.weights(width),
        d.maybe(lambda: d.either(d.whole(shape, 0, 1, np.int32))),
        results=2,
        epsilon=1e-5,
    )


@draws("Attention MultiHeadAttention", RUNTIME)
def fused_attention(d: Drawing) -> None:
    batch, length, heads = d.number(1, 2), d.number(), d.number(1, 2)
    width = heads * d.number()
    counted = d.whole([batch, length], 0, 1, np.int32)
    counted[:, 0] = 1
    mask = d.maybe(lambda: d.either(d.pick(counted, d.whole([batch], 1, length, np.int32))))
    logit_bias = d.maybe(lambda: d.real(batch, heads, length, length))
    if d.operator == "Attention":
        operands = [
            d.real(batch, length, 3),
            d.weights(3, 3 * width),
            d.weights(3 * width),
            mask,
            "",
            logit_bias,
        ]
    else:
        parts = [d.real(batch, length, width) for _ in range(3)]
        operands = [*parts, d.maybe(lambda: d.weights(3 * width)), mask, logit_bias]
    d.finish(*operands, num_heads=heads, unidirectional=d.flag(), scale=d.pick(None, 0.3))
