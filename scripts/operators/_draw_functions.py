"""Random functions of elements, rows, images and signals."""

import numpy as np
from _drawing import Drawing, draws


@draws("Acos Acosh Asin Asinh Atan Atanh")
def inverse(d: Drawing) -> None:
    domain = {"Acosh": (1, 9), "Asinh": (-9, 9), "Atan": (-9, 9)}.get(d.operator, (-0.999, 0.999))
    d.finish(d.either(d.values(d.shape(), *domain)))


@draws("Shrink")
def shrink(d: Drawing) -> None:
    d.finish(d.real(*d.shape()), lambd=d.pick(None, 0.3), bias=d.pick(None, 0.3, -1.0))


@draws("IsNaN IsInf")
def undefined(d: Drawing) -> None:
    d.finish(d.step("Sqrt", d.either(d.values(d.shape(), 0.1, 2)))[0])


@draws("BitwiseAnd BitwiseOr BitwiseXor BitwiseNot BitShift")
def bitwise(d: Drawing) -> None:
    shape = d.shape()
    if d.operator == "BitShift":
        operands = [d.whole(shape, 0, 255, np.uint8), d.whole(shape, 0, 7, np.uint8)]
        d.finish(*map(d.constant, operands), direction=d.pick("LEFT", "RIGHT"))
        return
    dtype = d.pick(np.int8, np.uint8, np.int32, np.uint16)
    d.finish(
        *(
            d.constant(d.whole(shape, -999, 999, dtype))
            for _ in range(1 if d.operator == "BitwiseNot" else 2)
        )
    )


@draws("CumProd")
def running(d: Drawing) -> None:
    d.opsets[""] = 26
    shape = d.shape()
    d.finish(
        d.real(*shape), d.constant(np.int64(d.axis(shape))), exclusive=d.flag(), reverse=d.flag()
    )


@draws("Det")
def determinant(d: Drawing) -> None:
    size = d.number(1, 5)
    d.finish(d.real(*d.shape(0, 1), size, size))


def with_ties(d: Drawing, shape: list[int]) -> np.ndarray:
    return d.pick(d.values(shape), d.whole(shape, -2, 2, np.float32))


@draws("TopK")
def top(d: Drawing) -> None:
    shape = d.shape()
    axis = d.axis(shape)
    shape[axis] = d.number(1, 11)
    d.finish(
        d.either(with_ties(d, shape)),
        d.constant([d.number(1, shape[axis])]),
        results=2,
        axis=axis,
        largest=d.flag(),
    )


@draws("Hardmax")
def hardmax(d: Drawing) -> None:
    d.opsets[""] = d.pick(11, 13)
    shape = d.shape()
    d.finish(d.either(with_ties(d, shape)), axis=d.axis(shape))


@draws("OneHot")
def one_hot(d: Drawing) -> None:
    shape, depth = d.shape(1, 2), d.number()
    indices = d.either(d.whole(shape, -depth - 1, depth + 1))
    d.finish(indices, d.constant(np.int64(depth)), d.real(2), axis=d.axis([*shape, depth]))


@draws("Unique")
def unique(d: Drawing) -> None:
    shape = d.shape()
    d.finish(
        d.constant(d.whole(shape, 0, 2, np.float32)),
        results=4,
        axis=d.pick(None, d.axis(shape)),
        sorted=d.flag(),
    )


@draws("NonZero")
def nonzero(d: Drawing) -> None:
    d.finish(d.constant(d.whole(d.shape(), -1, 1, np.float32)))


@draws("Compress")
def compress(d: Drawing) -> None:
    shape = d.shape()
    axis = d.axis(shape)
    d.finish(
        d.real(*shape), d.constant(d.whole([shape[axis]], 0, 1, bool)), axis=d.pick(None, axis)
    )


@draws("EyeLike")
def eye(d: Drawing) -> None:
    d.finish(d.real(*d.shape(2, 2)), k=d.number(-2, 2), dtype=d.pick(None, 7))


@draws("CenterCropPad")
def crop(d: Drawing) -> None:
    shape = d.shape()
    d.finish(d.real(*shape), d.constant(d.whole([len(shape)], 1, 6)))


@draws("ReverseSequence")
def reverse(d: Drawing) -> None:
    shape, time = d.shape(2, 3), d.flag()
    d.finish(
        d.real(*shape),
        d.constant(d.whole([shape[1 - time]], 1, shape[time])),
        time_axis=time,
        batch_axis=1 - time,
    )


@draws("Scatter")
def scatter(d: Drawing) -> None:
    d.opsets[""] = 10
    rows, width = d.number(), d.number(1, 2)
    d.finish(d.real(rows, width), d.either(d.whole([1, width], 0, rows - 1)), d.real(1, width))


@draws("ScatterElements")
def scatter_reduced(d: Drawing) -> None:
    rows, width, updates = d.number(), d.number(), d.number()
    indices = d.constant(d.whole([updates, width], -rows, rows - 1))
    d.finish(
        d.real(rows, width), indices, d.real(updates, width), reduction=d.pick("mul", "max", "min")
    )


@draws("Div Mod")
def integer_division(d: Drawing) -> None:
    shape = d.shape()
    if d.operator == "Mod" and d.flag():
        d.finish(d.real(*shape), d.either(d.values(shape, 0.2, 1) * d.pick(-1, 1)), fmod=1)
        return
    divisors = d.whole(shape[-1:], 1, 49) * d.random.choice([-1, 1], shape[-1:])
    x = d.whole(shape, -3, 3) * divisors + d.whole(shape, -1, 1)
    d.finish(d.either(x), d.constant(divisors), fmod=d.flag() if d.operator == "Mod" else None)


@draws("DeformConv")
def deformed(d: Drawing) -> None:
    groups, movers, pad, outs = d.number(1, 2), d.number(1, 2), d.flag(), d.pick(2, 4)
    pixels = [2 + 2 * pad, 2]
    d.finish(
        d.real(1, 2, 3, 4),
        d.real(outs, 2 // groups, 2, 2),
        d.real(1, 8 * movers, *pixels),
        d.maybe(lambda: d.real(outs)),
        d.maybe(lambda: d.real(1, 4 * movers, *pixels)),
        group=groups,
        offset_group=movers,
        pads=[pad, 0, pad, 0],
        strides=[1, 2],
    )


@draws("LpPool")
def lp_pool(d: Drawing) -> None:
    d.finish(
        d.real(1, d.number(1, 2), d.number(4, 6), d.number(4, 6)),
        kernel_shape=[d.number(1, 3), d.number(2, 3)],
        strides=[d.number(1, 2), d.number(1, 2)],
        pads=[0, d.flag(), 0, d.flag()],
        p=d.number(),
        ceil_mode=d.flag(),
    )


@draws("GlobalLpPool")
def global_lp_pool(d: Drawing) -> None:
    d.opsets[""] = 21
    d.finish(d.real(*d.shape(3, 4)), p=d.number())


@draws("LpNormalization")
def lp_normalization(d: Drawing) -> None:
    d.opsets[""] = 21
    shape = d.shape()
    d.finish(d.either(with_ties(d, shape)), axis=d.axis(shape), p=d.number(1, 2))


@draws("LRN")
def local_response(d: Drawing) -> None:
    d.finish(
        d.real(*d.shape(4, 4)),
        size=d.pick(1, 3, 5),
        alpha=d.pick(None, 0.5),
        beta=d.pick(None, 0.6),
        bias=2.0,
    )


@draws("MeanVarianceNormalization")
def mean_variance(d: Drawing) -> None:
    d.finish(d.real(d.number(), d.number(), 3, 3), axes=d.pick(None, [2, 3], [1, 2, 3]))


@draws("AffineGrid")
def affine_grid(d: Drawing) -> None:
    batch, space = d.number(1, 2), [length + 1 for length in d.shape(2, 3)]
    d.finish(
        d.real(batch, len(space), len(space) + 1),
        d.constant([batch, 1, *space]),
        align_corners=d.flag(),
    )


@draws("GridSample")
def grid_sample(d: Drawing) -> None:
    batch, space = d.number(1, 2), [length + 1 for length in d.shape(2, 3)]
    d.finish(
        d.real(batch, d.number(1, 2), *space),
        d.either(d.values([batch, *([2] * len(space)), len(space)], -2.5, 2.5)),
        mode=d.pick("linear", "nearest"),
        padding_mode=d.pick("zeros", "border", "reflection"),
        align_corners=d.flag(),
    )


def regions(d: Drawing, count: int) -> np.ndarray:
    corners = d.values([count, 2], -1, 4)
    return np.hstack([corners, corners + d.values([count, 2], 0.3, 4)])


@draws("RoiAlign")
def roi_align(d: Drawing) -> None:
    d.opsets[""] = 21
    count = d.number(1, 2)
    d.finish(
        d.real(2, 2, 5, 6),
        d.constant(regions(d, count)),
        d.constant(d.whole([count], 0, 1)),
        output_height=d.number(1, 2),
        output_width=d.number(1, 3),
        sampling_ratio=d.number(0, 2),
        spatial_scale=d.pick(None, 0.5),
        coordinate_transformation_mode=d.pick("half_pixel", "output_half_pixel"),
    )


@draws("MaxRoiPool")
def roi_pool(d: Drawing) -> None:
    d.opsets[""] = 21
    count = d.number(1, 2)
    listed = np.hstack([d.whole([count, 1], 0, 1, np.float32), regions(d, count)])
    d.finish(
        d.real(2, 2, 5, 6),
        d.constant(listed),
        pooled_shape=d.shape(2, 2),
        spatial_scale=d.pick(None, 0.5),
    )


@draws("MaxUnpool")
def unpool(d: Drawing) -> None:
    shape = [1, *d.shape(3, 3)]
    size = int(np.prod(shape))
    indices = d.random.permutation(4 * size)[:size].reshape(shape)
    d.finish(d.real(*shape), d.constant(indices), kernel_shape=[2, 2], strides=[2, 2])


@draws("Col2Im")
def columns(d: Drawing) -> None:
    image, block, strides = d.whole([2], 3, 5), d.whole([2], 1, 3), d.whole([2], 1, 2)
    pads = d.whole([4], 0, 1)
    blocks = np.prod((image + pads[:2] + pads[2:] - block) // strides + 1)
    x = d.real(1, d.number(1, 2) * np.prod(block), blocks)
    d.finish(x, d.constant(image), d.constant(block), strides=strides.tolist(), pads=pads.tolist())


@draws("NegativeLogLikelihoodLoss SoftmaxCrossEntropyLoss")
def loss(d: Drawing) -> None:
    d.opsets[""] = 21
    batch, classes, rest = d.number(), d.number(2, 4), d.shape(0, 1)
    targets = d.whole([batch, *rest], 0, classes - 1)
    targets.flat[0] = 0
    d.finish(
        d.real(batch, classes, *rest),
        d.either(targets),
        d.maybe(lambda: d.constant(d.values([classes], 0.2, 2))),
        reduction=d.pick("none", "sum", "mean"),
        ignore_index=d.pick(None, 1),
    )


@draws("DFT")
def fourier(d: Drawing) -> None:
    parts, inverse_transform = d.number(1, 2), d.flag()
    d.finish(
        d.real(d.number(1, 2), d.number(2, 6), d.number(2, 3), parts),
        d.maybe(lambda: d.constant(np.int64(d.number(2, 7)))),
        d.constant(np.int64(d.pick(1, 2, -2))),
        inverse=inverse_transform,
        onesided=d.flag() if parts == 1 + inverse_transform else 0,
    )


@draws("STFT")
def short_fourier(d: Drawing) -> None:
    frame = d.number(2, 5)
    signal, step = d.real(d.number(1, 2), d.number(6, 9), 1), d.constant(np.int64(d.number(1, 3)))
    d.finish(
        signal, step, d.maybe(lambda: d.real(frame)), d.constant(np.int64(frame)), onesided=d.flag()
    )


@draws("BlackmanWindow HammingWindow HannWindow")
def window(d: Drawing) -> None:
    d.finish(d.constant(np.int64(d.number(2, 12))), periodic=d.flag())


@draws("MelWeightMatrix")
def mel(d: Drawing) -> None:
    sizes = [np.int64(d.number(2, 6)), np.int64(d.pick(16, 32, 50)), np.int64(8000)]
    edges = [d.values([], 10, 300), d.values([], 2000, 3900)]
    d.finish(*map(d.constant, sizes), *map(d.constant, edges))
