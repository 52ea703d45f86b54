"""Turns an ONNX model into a graph, with one layer for each operator that computes."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ._base import MAX_VALUES, Budget, Floats, Indices, UnsupportedError
from ._graph import Graph, Matrix, Terms

# A weight or a bias is at most four rounded operations away from the model's numbers.
ROUNDING = 2.0**-50

Constant = NDArray[Any]
Ints = Sequence[int]


@dataclass(frozen=True)
class Variable:
    """A tensor that depends on the inputs. Each element is the number of a value."""

    values: Indices


Tensor = Variable | Constant


def array(tensor: Tensor) -> NDArray[Any]:
    return tensor.values if isinstance(tensor, Variable) else tensor


def moved(tensor: Tensor, result: NDArray[Any]) -> Tensor:
    """Wrap the rearranged elements of a tensor."""
    return Variable(np.asarray(result)) if isinstance(tensor, Variable) else np.asarray(result)


def constant(tensor: Tensor) -> Floats:
    if isinstance(tensor, Variable):
        raise ValueError("an operand must be constant")
    if tensor.dtype.kind != "f" or not np.isfinite(tensor).all():
        raise ValueError("a weight is not a finite floating-point number")
    return tensor.astype(float)


def variable(tensor: Tensor) -> Indices:
    if not isinstance(tensor, Variable):
        raise ValueError("it computes with constants alone")
    return tensor.values


def integers(tensor: Tensor | Ints) -> tuple[int, ...]:
    if isinstance(tensor, Variable):
        raise ValueError("shapes and indices must be constant")
    return tuple(np.ravel(tensor).tolist())


class Operators:
    """The methods with a capital letter are the operators, and their keywords the attributes.

    So an attribute that is not implemented is an error, and is never ignored.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.budget = graph, Budget()

    def reserve(self, shape: Ints, terms: int = 1) -> None:
        if math.prod(shape) > MAX_VALUES:
            raise UnsupportedError(f"a tensor has over {MAX_VALUES} elements")
        self.budget.spend(math.prod(shape) * (terms + 1) * 6)

    def sums(self, values: Indices, weights: Floats, bias: Floats | float = 0.0) -> Variable:
        """Add up weights times values along the last axis. The value -1 stands for a zero."""
        *shape, length = np.broadcast_shapes(values.shape, weights.shape)
        self.reserve(shape, length)
        size = math.prod(shape)
        values = np.broadcast_to(values, (*shape, length)).ravel()
        weights = np.broadcast_to(weights, (*shape, length)).ravel()
        used = np.flatnonzero((values >= 0) & (weights != 0))
        matrix = Matrix.of(size, Terms(used // length, values[used], weights[used]), self.budget)
        biases = np.broadcast_to(bias, shape).ravel()
        rows = self.graph.add_affine(matrix, biases, ROUNDING * np.abs(biases), ROUNDING)
        return Variable(rows.reshape(shape))

    def combine(self, a: Tensor, b: Tensor, factor: float) -> Variable:
        """Compute a + factor * b."""
        shape = np.broadcast_shapes(array(a).shape, array(b).shape)
        self.reserve(shape)
        if isinstance(a, Variable) and isinstance(b, Variable):
            both = np.stack(np.broadcast_arrays(a.values, b.values), axis=-1)
            return self.sums(both, np.array([1.0, factor]))
        x, weight, bias = (
            (a.values, 1.0, factor * constant(b))
            if isinstance(a, Variable)
            else (variable(b), factor, constant(a))
        )
        return self.sums(np.broadcast_to(x, shape)[..., None], np.array([weight]), bias)

    def windows(self, x: Tensor, kernel: Ints, strides: Ints, pads: Ints, gaps: Ints) -> Indices:
        """Return what a kernel reads, by sample, channel, position and place in the kernel."""
        values, rank = variable(x), len(kernel)
        strides, gaps, pads = strides or [1] * rank, gaps or [1] * rank, pads or [0] * 2 * rank
        if values.ndim != rank + 2 or {len(strides), len(gaps)} != {rank}:
            raise ValueError("the attributes do not fit the rank of the input")
        if min(*strides, *gaps, *kernel) < 1:
            raise ValueError("strides, dilations and the kernel's lengths must be positive")
        widths = [(0, 0), (0, 0), *zip(pads[:rank], pads[rank:], strict=True)]
        self.reserve([n + sum(width) for n, width in zip(values.shape, widths, strict=True)])
        reach = tuple((n - 1) * gap + 1 for n, gap in zip(kernel, gaps, strict=True))
        padded = np.pad(values, widths, constant_values=-1)
        view = sliding_window_view(padded, (1, 1, *reach))
        steps = (1, 1, *strides, 1, 1, *gaps)
        view = view[tuple(slice(None, None, step) for step in steps)]
        self.budget.spend(view.size)
        return view.reshape(*view.shape[: rank + 2], -1)

    def Relu(self, x: Tensor) -> Tensor:
        return Variable(self.graph.add_relu(variable(x).ravel()).reshape(array(x).shape))

    def Add(self, a: Tensor, b: Tensor) -> Tensor:
        return self.combine(a, b, 1.0)

    def Sub(self, a: Tensor, b: Tensor) -> Tensor:
        return self.combine(a, b, -1.0)

    def Neg(self, x: Tensor) -> Tensor:
        return self.Mul(x, np.array(-1.0))

    def Mul(self, a: Tensor, b: Tensor) -> Tensor:
        x, factor = (a, b) if isinstance(a, Variable) else (b, a)
        return self.sums(variable(x)[..., None], constant(factor)[..., None])

    def Div(self, a: Tensor, b: Tensor) -> Tensor:
        return self.Mul(a, np.asarray(1 / constant(b)))

    def MatMul(self, a: Tensor, b: Tensor) -> Tensor:
        left, right = array(a), array(b)
        if left.shape[-1] != right.shape[-min(2, right.ndim)]:
            raise ValueError("the shapes of the operands do not fit")
        if right.ndim > 1:
            right = np.swapaxes(right, -1, -2)
            if left.ndim > 1:
                left, right = left[..., :, None, :], right[..., None, :, :]
        a, b = moved(a, left), moved(b, right)
        x, weights = (a, b) if isinstance(a, Variable) else (b, a)
        return self.sums(variable(x), constant(weights))

    def Gemm(
        self,
        a: Tensor,
        b: Tensor,
        c: Tensor | None = None,
        *,
        alpha: float = 1.0,
        beta: float = 1.0,
        transA: int = 0,
        transB: int = 0,
    ) -> Tensor:
        y = self.MatMul(self.Transpose(a) if transA else a, self.Transpose(b) if transB else b)
        if alpha != 1:
            y = self.Mul(y, np.array(alpha))
        return y if c is None else self.combine(y, c, beta)

    def Conv(
        self,
        x: Tensor,
        w: Tensor,
        b: Tensor | None = None,
        *,
        auto_pad: bytes = b"NOTSET",
        dilations: Ints = (),
        group: int = 1,
        kernel_shape: Ints = (),
        pads: Ints = (),
        strides: Ints = (),
    ) -> Tensor:
        weights = constant(w)
        filters, depth, *kernel = weights.shape
        if auto_pad != b"NOTSET" and (auto_pad != b"VALID" or any(pads)):
            raise ValueError("the pads must be listed")
        if list(kernel_shape or kernel) != kernel or array(x).shape[1] != depth * group:
            raise ValueError("the weights do not fit the input or kernel_shape")
        read = self.windows(x, kernel, strides, pads, dilations)
        samples, _, *positions, places = read.shape
        read = read.reshape(samples, group, 1, depth, -1, places).swapaxes(3, 4)
        y = self.sums(
            read.reshape(samples, group, 1, -1, depth * places),
            weights.reshape(group, filters // group, 1, depth * places),
            0.0 if b is None else constant(b).reshape(group, filters // group, 1),
        )
        return Variable(y.values.reshape(samples, filters, *positions))

    def AveragePool(
        self,
        x: Tensor,
        *,
        kernel_shape: Ints,
        auto_pad: bytes = b"NOTSET",
        ceil_mode: int = 0,
        count_include_pad: int = 0,
        pads: Ints = (),
        strides: Ints = (),
    ) -> Tensor:
        if auto_pad != b"NOTSET" or ceil_mode:
            raise ValueError("auto_pad and ceil_mode are not implemented")
        read = self.windows(x, kernel_shape, strides, pads, ())
        counted = (read >= 0) | bool(count_include_pad)
        return self.sums(read, 1 / counted.sum(axis=-1, keepdims=True))

    def GlobalAveragePool(self, x: Tensor) -> Tensor:
        return self.AveragePool(x, kernel_shape=array(x).shape[2:])

    def BatchNormalization(
        self,
        x: Tensor,
        scale: Tensor,
        bias: Tensor,
        mean: Tensor,
        variance: Tensor,
        *,
        epsilon: float = float(np.float32(1e-5)),
        momentum: float = 0.0,
        spatial: int = 1,
        training_mode: int = 0,
    ) -> Tensor:
        if training_mode or not spatial:
            raise ValueError("only inference by channel is implemented")
        shape = (array(x).shape[1], *[1] * (array(x).ndim - 2))
        factor = constant(scale) / np.sqrt(constant(variance) + epsilon)
        centred = self.combine(x, constant(mean).reshape(shape), -1.0).values
        weights = constant(factor).reshape(*shape, 1)
        return self.sums(centred[..., None], weights, constant(bias).reshape(shape))

    def Identity(self, x: Tensor) -> Tensor:
        return x

    def Constant(self, *, value: Tensor) -> Tensor:
        return value

    def Shape(self, x: Tensor) -> Tensor:
        return np.array(array(x).shape, np.int64)

    def Flatten(self, x: Tensor, *, axis: int = 1) -> Tensor:
        return moved(x, array(x).reshape(math.prod(array(x).shape[:axis]), -1))

    def Reshape(self, x: Tensor, shape: Tensor, *, allowzero: int = 0) -> Tensor:
        old = array(x).shape
        new = [n if n or allowzero else old[axis] for axis, n in enumerate(integers(shape))]
        return moved(x, array(x).reshape(new))

    def Squeeze(self, x: Tensor, axes: Tensor | Ints | None = None) -> Tensor:
        if axes is not None and not integers(axes):
            raise ValueError("an empty list of axes has two readings")
        return moved(x, array(x).squeeze(None if axes is None else integers(axes)))

    def Unsqueeze(self, x: Tensor, axes: Tensor | Ints) -> Tensor:
        return moved(x, np.expand_dims(array(x), integers(axes)))

    def Transpose(self, x: Tensor, *, perm: Ints | None = None) -> Tensor:
        return moved(x, array(x).transpose(perm))

    def Gather(self, x: Tensor, indices: Tensor, *, axis: int = 0) -> Tensor:
        self.budget.spend(array(x).size // array(x).shape[axis] * array(indices).size)
        return moved(x, array(x).take(np.reshape(integers(indices), array(indices).shape), axis))

    def Concat(self, *tensors: Tensor, axis: int) -> Tensor:
        if len({isinstance(tensor, Variable) for tensor in tensors}) != 1:
            raise ValueError("it joins constants and variables")
        self.budget.spend(sum(array(tensor).size for tensor in tensors))
        return moved(tensors[0], np.concatenate([array(tensor) for tensor in tensors], axis))


def read_model(data: bytes) -> tuple[Graph, Indices]:
    """Return a model's graph and its outputs. A symbolic dimension is 1."""
    try:
        import onnx
    except ImportError as error:
        raise UnsupportedError("the Python package onnx is not installed") from error

    def numbers(tensor: onnx.TensorProto) -> Constant:
        if tensor.data_location != onnx.TensorProto.DEFAULT:
            raise ValueError(f"the tensor {tensor.name!r} has external data")
        return onnx.numpy_helper.to_array(tensor)

    place = "the model"
    try:
        model = onnx.load_from_string(data)
        opsets = [o.version for o in model.opset_import if o.domain in ("", "ai.onnx")]
        if min(opsets, default=0) < 7:  # broadcasting had other rules before
            raise ValueError("it must be ONNX, with an opset of at least 7")
        tensors: dict[str, Tensor] = {t.name: numbers(t) for t in model.graph.initializer}
        inputs = [(i.name, i.type.tensor_type) for i in model.graph.input if i.name not in tensors]
        shapes = [[max(d.dim_value, 1) for d in kind.shape.dim] for _, kind in inputs]
        graph, count = Graph(sum(map(math.prod, shapes))), 0
        for (name, kind), shape in zip(inputs, shapes, strict=True):
            if onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type).kind != "f":
                raise ValueError(f"the input {name!r} is not of a floating-point type")
            tensors[name] = Variable(count + np.arange(math.prod(shape)).reshape(shape))
            count += math.prod(shape)
        operators = Operators(graph)
        for node in model.graph.node:
            place = f"the model's node {node.name or ''.join(node.output[:1])!r} ({node.op_type})"
            known = node.domain in ("", "ai.onnx") and node.op_type[:1].isupper()
            operator: Callable[..., Tensor] | None = getattr(operators, node.op_type, None)
            if not known or operator is None or len(node.output) != 1:
                raise ValueError("this operator is not implemented")
            attributes = {
                a.name: numbers(a.t) if a.HasField("t") else onnx.helper.get_attribute_value(a)
                for a in node.attribute
            }
            operands = [tensors[name] if name else None for name in node.input]
            inspect.signature(operator).bind(*operands, **attributes)
            tensors[node.output[0]] = operator(*operands, **attributes)
        place = "the model's outputs"
        outputs = [variable(tensors[output.name]).ravel() for output in model.graph.output]
        return graph, np.concatenate(outputs)
    except Exception as error:  # protobuf, onnx and NumPy each have their own
        reason = f"nothing is named {error}" if isinstance(error, KeyError) else error
        raise UnsupportedError(f"{place}: {reason}") from error
