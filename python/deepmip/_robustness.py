"""Verifying that a model keeps the labels of a data set under small changes."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deepmip import _torch
from deepmip._compare import read_points
from deepmip._model import Model, ModelLike, as_model
from deepmip._program import Call, EngineOptions, FilePath, calling
from deepmip._tensor import Array, as_array, without_batch
from deepmip._verify import Arithmetic, Demand

if TYPE_CHECKING:
    from fractions import Fraction

    from typing_extensions import Unpack


class RobustnessOptions(EngineOptions, total=False):
    """The other flags of the command robustness."""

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
    out: FilePath | None
    html: FilePath | None
    suite: FilePath | None


@dataclass(frozen=True, eq=False)
class Sample:
    """What is known of one sample.

    Attributes:
        index: Its place in the data, from 0.
        id: Its name in a table or a folder.
        label: The class that it should keep, or a regressor's values.
        verdict: "misclassified" means that it misses its label before any change.
        instead: What it gets in that case, or what the counterexample gets.
        arithmetic: What a proof holds for.
        reason: Why it is undecided, if that is known.
        safe: The largest change proved safe, or 0.
        unsafe: The least change with a counterexample, or infinity.
        seconds: The time spent on it.
        counterexample: The model's input, without the axis of the batch.
    """

    index: int
    id: str | None
    label: str
    verdict: Literal["proved", "violated", "misclassified", "undecided"]
    instead: str | None
    arithmetic: Arithmetic | None
    reason: str | None
    safe: float
    unsafe: float
    seconds: float
    counterexample: Array | None = field(repr=False)


@dataclass(frozen=True)
class Radii:
    """The radii proved safe, over the samples that are not misclassified."""

    count: int
    min: float
    median: float
    mean: float
    max: float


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


@dataclass(frozen=True, eq=False)
class Robustness:
    """What `robustness` found. It is true only if every sample is proved."""

    proved: int
    violated: int
    misclassified: int
    undecided: int
    radii: Radii | None
    reading: Reading
    seconds: float
    samples: tuple[Sample, ...] = field(repr=False)

    @property
    def certified_accuracy(self) -> float:
        """The share of the samples that are proved."""
        return self.proved / len(self.samples)

    def __bool__(self) -> bool:
        return self.proved == len(self.samples)

    def __str__(self) -> str:
        return (
            f"{self.proved} proved, {self.violated} violated, {self.misclassified} misclassified, "
            f"{self.undecided} undecided\n{self.reading}"
        )


def robustness(
    model: ModelLike,
    data: ArrayLike | FilePath,
    labels: ArrayLike | FilePath | None = None,
    *,
    epsilon: ArrayLike | Fraction | None = None,
    norm: float | Literal["inf"] = math.inf,
    max_radius: bool = False,
    rows: Iterable[int] | str | None = None,
    example: object = None,
    **options: Unpack[RobustnessOptions],
) -> Robustness:
    """Verify that each sample keeps its label under every change of up to epsilon.

    Args:
        model: A `Model`, or what one is made from.
        data: An array with a sample for each index of its first axis, or the path of a table, a
            NumPy file, a picture or a folder of pictures.
        labels: One for each sample. Without any, the model's own predictions serve.
        epsilon: A number, an exact fraction such as "8/255", or one number for each feature or
            channel.
        norm: What epsilon limits: the sum of the changes (1), their Euclidean length (2), or each
            by itself (inf).
        max_radius: Bracket each sample's largest safe change, up to epsilon or 1.
        rows: The samples to verify. By default, all.
        example: An input for a torch module. By default, a batch of the array's first sample.
        **options: The command's other flags. ``timeout`` is for each sample, and 60 by default.

    Raises:
        Error: The program refused the model, the data or an option, or the export of a torch
            module differs from it.

    Warns:
        UserWarning: So many samples are misclassified that the data is probably misread, or an
            array that is not of bytes was taken for bytes, and divided by 255.
    """
    array = None if _is_path(data) else as_array(data)
    if example is None and array is not None and _torch.is_module(model):
        example = array[:1].astype(np.float32)
    model = as_model(model, example)
    with calling("robustness") as call:
        model._join(call)
        samples = _file(call, "data.npy", data)
        call.add_file(samples)
        found = call.folder / "counterexamples"
        flags = {
            "labels": None if labels is None else _file(call, "labels.npy", labels),
            "epsilon": _epsilon(call, epsilon),
            "norm": norm if isinstance(norm, str) else f"{norm:g}",
            "max_radius": max_radius,
            "rows": rows if rows is None or isinstance(rows, str) else _ranges(rows),
            "counterexamples": found,
        }
        if unknown := flags.keys() & options.keys():
            raise TypeError(f"robustness() got an unexpected keyword argument {unknown.pop()!r}")
        if model._runner:  # first, so that no page or table holds proofs about a wrong export
            _compare_near(model, samples, {**flags, **options})
        call.add_flags({**flags, **options})
        report = call.run()
        if report["data"]["labels"] == str(call.folder / "labels.npy"):
            report["data"]["labels"] = "as given"
        result = _summed_up(report, tuple(_sample(item, found) for item in report["results"]))
    if result.violated:
        found_at = (sample.counterexample for sample in result.samples)
        # A module that was exported for a batch gets the counterexample in every row.
        model._compare(np.resize(point, _size(model)) for point in found_at if point is not None)
    if "warning" in report:
        warnings.warn(report["warning"], stacklevel=2)
    guessed = options.get("scale") is None and result.reading.scale != 1
    if guessed and array is not None and array.dtype != np.uint8:
        warnings.warn(
            "the values look like bytes, and were divided by 255: give scale=255 to confirm "
            "that, or scale=1 and no_clip=True if the model takes them as they are",
            stacklevel=2,
        )
    return result


def _compare_near(model: Model, data: FilePath, flags: Mapping[str, object]) -> None:
    """Compare an export with its module at each sample, and at some points within epsilon of it."""
    writing = ("out", "html", "suite", "counterexamples")
    with calling("probe data") as call:
        model._join(call)
        call.add_file(data)
        call.add_flags({name: value for name, value in flags.items() if name not in writing})
        call.add_flags({"points": call.folder / "points"})
        call.run()
        model._compare(read_points(call.folder / "points", _size(model)))


def _size(model: Model) -> int:
    return sum(tensor.size for tensor in model.inputs)


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _file(call: Call, name: str, value: object) -> FilePath:
    """Return a path as it is, and that of an array after saving it."""
    if isinstance(value, str | os.PathLike):
        return value
    array = as_array(value)
    if array.dtype == object:  # as pandas has text, and columns of several types
        array = np.array(array.tolist())
    np.save(call.folder / name, array, allow_pickle=False)
    return call.folder / name


def _epsilon(call: Call, epsilon: object) -> object:
    if epsilon is None or isinstance(epsilon, str):
        return epsilon
    radii = as_array(epsilon)
    if radii.ndim == 0:
        return radii.item()
    # A list may be longer than a command line can be.
    return f"@{_file(call, 'epsilon.npy', radii.astype(np.float64).ravel())}"


def _ranges(rows: Iterable[int]) -> str:
    """Join neighbours, as in 0-99,200, to keep the command line short."""
    indices = list(rows)
    if not indices or as_array(indices).dtype.kind not in "iu" or min(indices) < 0:
        raise ValueError("rows must list the numbers of some samples, from 0")
    spans: list[list[int]] = []
    for row in sorted(set(map(int, indices))):
        if spans and spans[-1][1] == row - 1:
            spans[-1][1] = row
        else:
            spans.append([row, row])
    return ",".join(f"{first}-{last}" for first, last in spans)


def _sample(item: Mapping[str, Any], counterexamples: Path) -> Sample:
    counterexample = None
    if item["verdict"] == "violated":
        batch = np.load(counterexamples / f"image_{item['image']}.npy")
        counterexample = batch.reshape(without_batch(batch.shape))
    return Sample(
        index=item["image"],
        id=item.get("id"),
        label=item["label"],
        verdict=item["verdict"],
        instead=item.get("instead"),
        arithmetic=item.get("arithmetic"),
        reason=item.get("reason"),
        safe=float(item["safe"]),
        unsafe=math.inf if item["unsafe"] is None else float(item["unsafe"]),
        seconds=item["seconds"],
        counterexample=counterexample,
    )


def _summed_up(report: Mapping[str, Any], samples: tuple[Sample, ...]) -> Robustness:
    data = report["data"]
    clip = tuple(data["clip"]) if data["clip"] else None
    return Robustness(
        proved=report["proved"],
        violated=report["violated"],
        misclassified=report["misclassified"],
        undecided=report["undecided"],
        radii=Radii(**report["radii"]) if "radii" in report else None,
        reading=Reading(data["labels"], data["scale"], clip, tuple(data["shape"])),
        seconds=report["seconds"],
        samples=samples,
    )
