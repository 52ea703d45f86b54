"""Random operators on quantised tensors.

On x86 without VNNI, onnxruntime saturates the sum of two products, and the test needs -saturate.
That flag does not cover convolutions, so their weights keep to 7 bits.
"""

import numpy as np
from _drawing import RUNTIME, Drawing, draws
from numpy.typing import DTypeLike


def integers(d: Drawing, shape: list[int], dtype: DTypeLike) -> np.ndarray:
    return d.whole(shape, np.iinfo(dtype).min, np.iinfo(dtype).max, dtype)


def scheme(d: Drawing, dtype: DTypeLike, shape: list[int], size: float = 0.02) -> list[str]:
    """A scale and a zero point."""
    return [
        d.constant(d.values(shape, size / 2, size * 2)),
        d.constant(integers(d, shape, dtype) // 2),
    ]


def quantised(d: Drawing, shape: list[int], dtype: DTypeLike = np.uint8) -> list[str]:
    return [d.either(integers(d, shape, dtype)), *scheme(d, dtype, [])]


def weights(d: Drawing, shape: list[int], channels: int) -> list[str]:
    each = d.pick([], [channels])
    zero = np.full(each, d.number(-3, 3), np.int8)
    most = 60 if "Conv" in d.operator else 127
    return [
        d.constant(d.whole(shape, -most, most, np.int8)),
        d.constant(d.values(each, 0.01, 0.03)),
        d.constant(zero),
    ]


@draws("QuantizeLinear DequantizeLinear")
@draws("QuantizeLinear DequantizeLinear", RUNTIME)
def linear(d: Drawing) -> None:
    shape, dtype = d.shape(), d.pick(np.uint8, np.int8, np.int16)
    axis = d.axis(shape)
    blocks = list(shape)
    blocks[axis] = (shape[axis] + 1) // 2
    each, block = d.pick(([], None), ([shape[axis]], None), ([], None) if d.domain else (blocks, 2))
    x = d.values(shape, -4, 4) if d.operator == "QuantizeLinear" else integers(d, shape, dtype)
    d.finish(d.either(x), *scheme(d, dtype, each), axis=axis, block_size=block)


@draws("DynamicQuantizeLinear")
def dynamic(d: Drawing) -> None:
    d.finish(d.either(d.values(d.shape(), *d.pick((-2, 2), (0, 2), (-2, 0), (0, 0)))), results=3)


@draws("DynamicQuantizeLSTM", RUNTIME)
def recurrent(d: Drawing) -> None:
    direction = d.pick("forward", "reverse", "bidirectional")
    ways = 2 if direction == "bidirectional" else 1
    steps, width, hidden = d.number(), d.number(), d.number()
    each, dtype = d.pick([ways], [ways, 4 * hidden]), d.pick(np.int8, np.uint8)
    zero = np.full(each, 0 if dtype is np.int8 else 120, dtype)
    operands = [
        d.real(steps, 1, width),
        *(d.constant(integers(d, [ways, depth, 4 * hidden], dtype)) for depth in (width, hidden)),
        d.maybe(lambda: d.weights(ways, 8 * hidden)),
        "",
        *(d.maybe(lambda: d.real(ways, 1, hidden)) for _ in range(2)),
        d.maybe(lambda: d.weights(ways, 3 * hidden)),
    ]
    for _ in range(2):
        operands += [d.constant(d.values(each, 0.005, 0.01)), d.constant(zero)]
    d.finish(*operands, results=3, direction=direction, hidden_size=hidden)


@draws("MatMulInteger QLinearMatMul")
@draws("MatMulIntegerToFloat DynamicQuantizeMatMul QGemm", RUNTIME)
def product(d: Drawing) -> None:
    rows, depth, width = d.number(), d.number(1, 20), d.number()
    w, w_scale, w_zero = weights(d, [depth, width], width)
    if d.operator == "DynamicQuantizeMatMul":
        d.finish(d.real(rows, depth), w, w_scale, w_zero, d.maybe(lambda: d.weights(width)))
        return
    x, scale, zero = quantised(d, [rows, depth])
    if d.operator == "MatMulInteger":
        d.finish(x, w, zero, w_zero)
    elif d.operator == "QLinearMatMul":
        d.finish(x, scale, zero, w, w_scale, w_zero, *scheme(d, np.uint8, [], 0.05))
    elif d.operator == "MatMulIntegerToFloat":
        d.finish(x, w, scale, w_scale, zero, w_zero, d.maybe(lambda: d.weights(width)))
    else:
        bias = d.maybe(lambda: d.constant(d.whole([width], -999, 999, np.int32)))
        result = scheme(d, np.uint8, [], 0.05) if d.flag() else []
        d.finish(x, scale, zero, w, w_scale, w_zero, bias, *result, alpha=d.pick(None, 0.7))


@draws("Gemm MatMul")
def dequantised_product(d: Drawing) -> None:
    """What onnxruntime's quantiser writes by default, and its optimiser then fuses."""
    rows, depth, width, dtype = d.number(), d.number(1, 20), d.number(), d.pick(np.uint8, np.int8)
    flipped = d.operator == "Gemm" and d.flag()
    given, result = scheme(d, dtype, [], 0.01), scheme(d, dtype, [], 0.1)
    x = d.step(
        "DequantizeLinear",
        *d.step("QuantizeLinear", d.input(d.values([rows, depth])), *given),
        *given,
    )
    w = d.step(
        "DequantizeLinear",
        *weights(d, [width, depth] if flipped else [depth, width], width),
        axis=1 - flipped,
    )
    d.finish(*x, *w, transB=flipped or None)
    if d.flag():
        d.outputs = d.step(
            "DequantizeLinear", *d.step("QuantizeLinear", *d.outputs, *result), *result
        )


@draws("ConvInteger QLinearConv")
def convolution(d: Drawing) -> None:
    groups, ins, outs = d.number(1, 2), d.number(1, 2), d.number(1, 2)
    x, scale, zero = quantised(d, [1, groups * ins, 3, 4])
    kernel = [groups * outs, ins, 2, 2]
    settings = {
        "group": groups,
        "pads": d.whole([4], 0, 1).tolist(),
        "strides": [d.number(1, 2), 1],
    }
    if d.operator == "ConvInteger":
        d.finish(
            x,
            d.constant(d.whole(kernel, 0, 120, np.uint8)),
            zero,
            d.constant(np.uint8(60)),
            **settings,
        )
        return
    bias = d.maybe(lambda: d.constant(d.whole(kernel[:1], -999, 999, np.int32)))
    d.finish(
        x,
        scale,
        zero,
        *weights(d, kernel, kernel[0]),
        *scheme(d, np.uint8, [], 0.05),
        bias,
        **settings,
    )


@draws("QLinearAdd QLinearMul QLinearSigmoid QLinearLeakyRelu QLinearConcat", RUNTIME)
def elementwise(d: Drawing) -> None:
    shape, dtype = d.shape(), d.pick(np.uint8, np.int8)
    x, result = quantised(d, shape, dtype), scheme(d, dtype, [])
    if d.operator == "QLinearConcat":
        d.finish(*result, *x, *quantised(d, shape, dtype), axis=d.axis(shape))
    elif d.operator in ("QLinearAdd", "QLinearMul"):
        d.finish(*x, *quantised(d, shape[-1:], dtype), *result)
    else:
        d.finish(*x, *result, alpha=0.2 if d.operator == "QLinearLeakyRelu" else None)


@draws("QLinearAveragePool QLinearGlobalAveragePool", RUNTIME)
def pool(d: Drawing) -> None:
    window = {
        "kernel_shape": [2, 2],
        "pads": d.whole([4], 0, 1).tolist(),
        "count_include_pad": d.flag(),
    }
    settings = {} if "Global" in d.operator else window
    d.finish(
        *quantised(d, [1, 3, 2, 3]), *scheme(d, np.uint8, []), channels_last=d.flag(), **settings
    )
