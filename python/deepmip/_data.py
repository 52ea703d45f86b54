"""Handing a model and its data to the program, for `robustness` and `explain`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deepmip import _torch
from deepmip._compare import read_points
from deepmip._model import Model, ModelLike, as_model
from deepmip._program import Call, EngineOptions, FilePath, calling
from deepmip._tensor import Array, as_array
from deepmip._verify import Demand


class DataOptions(EngineOptions, total=False):
    """The flags of the commands that read a model and its data."""

    arithmetic: Demand
    threshold: float | None
    tolerance: float | None
    classes: Sequence[str]
    ignore_labels: bool
    scale: float | None
    clip: tuple[float, float] | None
    no_clip: bool
    mean: ArrayLike
    std: ArrayLike
    interleaved: bool
    label_column: str | int | Sequence[str | int]
    id_column: str | int
    skip_columns: Sequence[str | int]
    input_columns: Sequence[str | int]
    arrays: Sequence[str]


@dataclass(frozen=True)
class Reading:
    """How the data was read."""

    labels: str
    scale: float
    clip: tuple[float, ...] | None
    shape: tuple[int, ...]

    def __str__(self) -> str:
        scale = "as they are" if self.scale == 1 else f"divided by {self.scale:g}"
        clip = f"clipped to {list(self.clip)}" if self.clip else "not clipped"
        return f"labels: {self.labels}; values: {scale}, {clip}; shape: {list(self.shape)}"


def read_reading(data: Mapping[str, Any]) -> Reading:
    """Read the "data" of the program's JSON."""
    clip = tuple(data["clip"]) if data["clip"] else None
    return Reading(data["labels"], data["scale"], clip, tuple(data["shape"]))


def model_for(model: ModelLike, data: object, example: object) -> Model:
    """Wrap a model. A torch module's example is by default a batch of the array's first sample."""
    if example is None and not _is_path(data) and _torch.is_module(model):
        example = as_array(data)[:1].astype(np.float32)
    return as_model(model, example)


def data_file(call: Call, name: str, value: object) -> FilePath:
    """Return a path as it is, and that of an array after saving it."""
    if isinstance(value, str | os.PathLike):
        return value
    array = as_array(value)
    if array.dtype == object:  # as pandas has text, and columns of several types
        array = np.array(array.tolist())
    np.save(call.folder / name, array, allow_pickle=False)
    return call.folder / name


def epsilon_flag(call: Call, epsilon: object) -> object:
    """Return the value of --epsilon."""
    if epsilon is None or isinstance(epsilon, str):
        return epsilon
    radii = as_array(epsilon)
    if radii.ndim == 0:
        return radii.item()
    # A list may be longer than a command line can be.
    return f"@{data_file(call, 'epsilon.npy', radii.astype(np.float64).ravel())}"


def norm_flag(norm: float | str) -> str:
    """Return the value of --norm."""
    return norm if isinstance(norm, str) else f"{norm:g}"


def warn_of_guessed_scale(data: object, reading: Reading, options: DataOptions) -> None:
    """Warn the caller's caller if an array that is not of bytes was taken for bytes."""
    guessed = options.get("scale") is None and reading.scale != 1
    if guessed and not _is_path(data) and as_array(data).dtype != np.uint8:
        warnings.warn(
            "the values look like bytes, and were divided by 255: give scale=255 to confirm "
            "that, or scale=1 and no_clip=True if the model takes them as they are",
            stacklevel=3,
        )


def compare_near(model: Model, data: FilePath, flags: Mapping[str, object]) -> None:
    """Compare an export with its module at each sample, and at some points within epsilon of it."""
    writing = ("out", "html", "suite", "counterexamples")
    with calling("probe data") as call:
        model._join(call)
        call.add_file(data)
        call.add_flags({name: value for name, value in flags.items() if name not in writing})
        call.add_flags({"points": call.folder / "points"})
        call.run()
        model._compare(read_points(call.folder / "points", _size(model)))


def compare_at(model: Model, counterexamples: Sequence[Array]) -> None:
    """Compare an export with its module. One for a batch gets a counterexample in every row."""
    if counterexamples:
        model._compare(np.resize(point, _size(model)) for point in counterexamples)


def _size(model: Model) -> int:
    return sum(tensor.size for tensor in model.inputs)


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)
