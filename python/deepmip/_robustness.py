"""Verifying that a model keeps the labels of a data set under small changes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from deepmip._data import (
    DataOptions,
    Reading,
    compare_at,
    compare_near,
    data_file,
    epsilon_flag,
    model_for,
    norm_flag,
    read_reading,
    warn_of_guessed_scale,
)
from deepmip._model import ModelLike
from deepmip._program import FilePath, calling
from deepmip._tensor import Array, as_array, without_batch
from deepmip._verify import Arithmetic

if TYPE_CHECKING:
    from fractions import Fraction

    from typing_extensions import Unpack


Change: TypeAlias = Literal["brightness", "contrast", "rotation", "shift", "patch"]


class RobustnessOptions(DataOptions, total=False):
    """The other flags of the command robustness."""

    out: FilePath | None
    html: FilePath | None
    suite: FilePath | None
    certificates: FilePath | None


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
        parameters: With ``perturb``, the counterexample's change, such as its "rotation".
        certificate: With ``certificates``, the path of the proof at the safe change. Its query
            lies beside it, with the suffix ".vnnlib".
        uncertified: Why a proof has no certificate though one was asked for.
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
    parameters: Mapping[str, float] = field(default_factory=dict)
    certificate: Path | None = None
    uncertified: str | None = None


@dataclass(frozen=True)
class Radii:
    """The radii proved safe, over the samples that are not misclassified."""

    count: int
    min: float
    median: float
    mean: float
    max: float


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
        if r := self.radii:  # the counts are for the limit of the search, and would mislead
            return (
                f"safe radii of {r.count} of {len(self.samples)} samples: min {r.min:.4g}, "
                f"median {r.median:.4g}, mean {r.mean:.4g}, max {r.max:.4g}\n{self.reading}"
            )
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
    perturb: Mapping[Change, float | str] | None = None,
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
        perturb: Changes of a picture with their limits, in place of epsilon, such as
            ``{"rotation": 10, "brightness": 0.1}`` or ``{"patch": 2}``.
        max_radius: Bracket each sample's largest safe change, up to epsilon or 1. With ``perturb``
            it is a multiple of the limits, or the change inside a patch.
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
    model = model_for(model, data, example)
    with calling("robustness") as call:
        model._join(call)
        samples = data_file(call, "data.npy", data)
        call.add_file(samples)
        found = call.folder / "counterexamples"
        flags = {
            "labels": None if labels is None else data_file(call, "labels.npy", labels),
            "epsilon": epsilon_flag(call, epsilon),
            "norm": norm_flag(norm),
            "perturb": [f"{kind}={limit}" for kind, limit in perturb.items()] if perturb else None,
            "max_radius": max_radius,
            "rows": rows if rows is None or isinstance(rows, str) else _ranges(rows),
            "counterexamples": found,
        }
        if unknown := flags.keys() & options.keys():
            raise TypeError(f"robustness() got an unexpected keyword argument {unknown.pop()!r}")
        if model._runner:  # first, so that no page or table holds proofs about a wrong export
            compare_near(model, samples, {**flags, **options})
        call.add_flags({**flags, **options})
        report = call.run()
        if report["data"]["labels"] == str(call.folder / "labels.npy"):
            report["data"]["labels"] = "as given"
        result = _summed_up(report, tuple(_sample(item, found) for item in report["results"]))
    compare_at(model, [s.counterexample for s in result.samples if s.counterexample is not None])
    if "warning" in report:
        warnings.warn(report["warning"], stacklevel=2)
    warn_of_guessed_scale(data, result.reading, options)
    return result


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
        parameters=item.get("parameters", {}),
        certificate=Path(item["certificate"]) if "certificate" in item else None,
        uncertified=item.get("uncertified"),
    )


def _summed_up(report: Mapping[str, Any], samples: tuple[Sample, ...]) -> Robustness:
    return Robustness(
        proved=report["proved"],
        violated=report["violated"],
        misclassified=report["misclassified"],
        undecided=report["undecided"],
        radii=Radii(**report["radii"]) if "radii" in report else None,
        reading=read_reading(report["data"]),
        seconds=report["seconds"],
        samples=samples,
    )
