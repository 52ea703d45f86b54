"""A model's tensors, and the arrays that stand for them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from deepmip._program import Error

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Tensor:
    """An input or an output of a model."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)


def read_tensors(report: Mapping[str, Any], side: str) -> tuple[Tensor, ...]:
    """Read the "inputs" or the "outputs" of the program's JSON."""
    return tuple(
        Tensor(item["name"], tuple(item["shape"]), _dtype(item["type"]))
        for item in report["tensors"][side]
    )


def supported(summary: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the JSON of the command inspect, unless it lists nodes that are not supported."""
    if unsupported := summary.get("unsupported"):
        raise Error("the model is not supported:\n  " + "\n  ".join(unsupported))
    return summary


def _dtype(name: str) -> np.dtype[Any]:
    return np.dtype("int64" if name == "integer" else name)


def without_batch(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Drop a first axis of length 1, unless it is the only one."""
    return shape[1:] if len(shape) > 1 and shape[0] == 1 else shape


def joint_shape(tensors: Sequence[Tensor]) -> tuple[int, ...]:
    """Return the shape of the one array that stands for all inputs, or for all outputs."""
    if len(tensors) == 1:
        return without_batch(tensors[0].shape)
    return (sum(tensor.size for tensor in tensors),)


def split(flat: Array, tensors: Sequence[Tensor]) -> dict[str, Array]:
    """Divide a flat array among tensors."""
    parts = {}
    start = 0
    for tensor in tensors:
        parts[tensor.name] = flat[start : start + tensor.size].reshape(tensor.shape)
        start += tensor.size
    return parts


def as_array(value: object) -> Array:
    """Convert what NumPy converts, and also a torch tensor with a gradient or on a GPU."""
    if hasattr(value, "detach"):
        return np.asarray(value.detach().cpu())
    return np.asarray(value)
