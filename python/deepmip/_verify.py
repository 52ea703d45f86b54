"""Deciding one property."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from deepmip._copy import Copy
from deepmip._instance import Instance
from deepmip._model import Models
from deepmip._program import EngineOptions, FilePath, calling
from deepmip._property import Property
from deepmip._tensor import Array, Tensor, joint_shape, read_tensors, split

if TYPE_CHECKING:
    from typing_extensions import Unpack

Verdict: TypeAlias = Literal["proved", "violated", "undecided"]
Arithmetic: TypeAlias = Literal["real", "statistical", "machine"]
Demand: TypeAlias = Literal["auto", "real", "machine"]

_VERDICTS: Mapping[str, Verdict] = {"unsat": "proved", "sat": "violated"}


@dataclass(frozen=True, eq=False)
class Point:
    """One copy's share of a counterexample.

    Attributes:
        x: Its input, shaped as the x of `variables`.
        y: What its model makes of that, shaped as y.
        feed: The input by name, in the tensors' full shapes, as onnxruntime takes it.
    """

    x: Array
    y: Array
    feed: Mapping[str, Array] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Result:
    """What `verify` found. It is true only if the property is proved.

    Attributes:
        verdict: Whether the property holds.
        answer: The same as the program says it: "unsat", "sat", "unknown" or "timed-out".
        arithmetic: What a proof covers: every rounding ("machine"), rounding within a
            "statistical" allowance, or only "real" numbers.
        reason: Why there is no verdict, if that is known.
        seconds: The program's running time.
        certificate: The file that was written, if one was asked for and the proof has one.
        counterexample: An input that violates the property, shaped as the x of `variables`.
        output: What the model makes of it, shaped as y.
        failed: The comparisons of outputs through which it violates the property, as the query
            writes them. Where ``y[0] <= 1`` fails, that is ``"(> Y_0 1)"``.
        counterexamples: All that were found, stacked along a first axis. That one comes first.
        violation: With ``worst``, by how much it fails at least, and by how much any input fails
            at most.
        feed: The counterexample by name, in the tensors' full shapes, as onnxruntime takes it.
        points: The counterexample's share for each call of `variables`, in their order. With
            several calls, the other attributes join all shares.
        report: All of the program's JSON.
    """

    verdict: Verdict
    answer: str
    arithmetic: Arithmetic | None
    reason: str | None
    seconds: float
    certificate: Path | None
    counterexample: Array | None
    output: Array | None
    failed: tuple[str, ...]
    counterexamples: Array | None = field(repr=False)
    violation: tuple[float, float] | None
    feed: Mapping[str, Array] | None = field(repr=False)
    points: tuple[Point, ...] = field(repr=False)
    report: Mapping[str, Any] = field(repr=False)

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __str__(self) -> str:
        if self.verdict == "violated":
            return "violated " + ", and ".join(
                f"at x = {p.x}, where y = {p.y}" for p in self.points
            )
        if self.verdict == "undecided":
            return f"undecided: {self.reason or self.answer}"
        return "proved"

    def to_json(self) -> str:
        """Return the `report` as text, which `check` takes back with the same model and property.

        It has all the counterexamples. Of a proof it has only the path of the certificate.
        """
        path = {"certificate": str(self.certificate.absolute())} if self.certificate else {}
        return json.dumps({**self.report, **path})

    def save(self, path: FilePath) -> None:
        """Write `to_json` to a file."""
        Path(path).write_bytes(self.to_json().encode())


def verify(
    model: Models,
    prop: Property | FilePath,
    *,
    example: object = None,
    arithmetic: Demand | None = None,
    certificate: FilePath | None = None,
    counterexamples: int | None = None,
    worst: bool = False,
    gap: float | None = None,
    seed: int | None = None,
    **options: Unpack[EngineOptions],
) -> Result:
    """Prove a property of a model, or find a counterexample.

    Args:
        model: A `Model`, or what one is made from. For a VNN-LIB 2.0 query about several
            networks, a mapping from their names to those. If a property relates different models,
            give any of them: each copy runs the model that its variables came from.
        prop: What should hold, or the path of a VNN-LIB query, which says what should not.
        example: An input for a torch module.
        arithmetic: What a proof must hold for. "auto", the default, covers the model as it is run,
            with a worst-case or a statistical allowance for rounding. "machine" accepts only the
            worst case, and "real" covers only the model as written, in exact arithmetic.
        certificate: Where to write a proof that `check` can confirm.
        counterexamples: Go on to find up to this many that lie far apart.
        worst: Go on to find the counterexample that fails by the most, until the ``timeout`` or
            until none can be worse by more than ``gap``, which is 1e-4 by default.
        gap: See ``worst``.
        seed: For the random starts of the attack. With ``threads=1``, the same seed gives the
            same counterexamples.
        **options: The engine's flags, such as ``timeout`` in seconds. There is no limit by default.

    Raises:
        Error: The program refused the model, the property or an option, or the export of a torch
            module differs from it.
        ValueError: The property's region is empty.

    Warns:
        UserWarning: The property is proved, but the certificate that was asked for cannot be had,
            or the region of one of its parts is empty.
    """
    instance = Instance.of(model, prop, example)
    copies = sorted(prop._copies) if isinstance(prop, Property) else []
    if len(copies) > 1:  # the query declares real numbers, which by default asks for less
        arithmetic = arithmetic or "auto"
    with calling("verify") as call:
        instance.join(call)
        call.add_flags({"arithmetic": arithmetic, "certificate": certificate, **options})
        call.add_flags({"counterexamples": counterexamples, "worst": worst, "gap": gap})
        call.add_flags({"seed": seed, "lenient": True})
        report = call.run()
    if report["verdict"] == "unsat":
        instance.confirm_region(options, known_empty=report.get("empty", False))
    elif report["verdict"] == "sat":
        for each in report.get("counterexamples", [report]):
            instance.confirm_counterexample(each["inputs"], options)
    warn_if_uncertified(report, stacklevel=2)
    return _result(report, copies)


def warn_if_uncertified(report: Mapping[str, Any], stacklevel: int) -> None:
    """Say why a certificate that was asked for has not been written."""
    if "uncertified" in report:
        warnings.warn(f"no certificate, because {report['uncertified']}", stacklevel=stacklevel + 1)


def path_in(report: Mapping[str, Any], name: str) -> Path | None:
    """Return a path that the program's JSON may have."""
    return Path(report[name]) if name in report else None


def _point(
    x: Sequence[float], y: Sequence[float], inputs: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Point:
    values = np.array(x, np.float64)
    parts = split(values, inputs)
    dtype = np.result_type(*(tensor.dtype for tensor in inputs))
    return Point(
        x=values.astype(dtype).reshape(joint_shape(inputs)),
        y=np.array(y, np.float64).reshape(joint_shape(outputs)),
        feed={tensor.name: parts[tensor.name].astype(tensor.dtype) for tensor in inputs},
    )


def _points(report: Mapping[str, Any], copies: Sequence[Copy]) -> Iterator[Point]:
    x, y = iter(report["inputs"]), iter(report["outputs"])
    for copy in copies:
        inputs, outputs = list(islice(x, copy.size("X"))), list(islice(y, copy.size("Y")))
        yield _point(inputs, outputs, copy.tensors("X"), copy.tensors("Y"))


def points_in(
    report: Mapping[str, Any], copies: Sequence[Copy]
) -> tuple[Point | None, tuple[Point, ...]]:
    """Return the input that a report gives, if any, both whole and as each copy's share."""
    if "inputs" not in report:
        return None, ()
    tensors = read_tensors(report, "inputs"), read_tensors(report, "outputs")
    whole = _point(report["inputs"], report["outputs"], *tensors)
    return whole, tuple(_points(report, copies)) if len(copies) > 1 else (whole,)


def _result(report: Mapping[str, Any], copies: Sequence[Copy]) -> Result:
    whole, points = points_in(report, copies)
    stacked = violation = None
    if whole:
        inputs = [each["inputs"] for each in report.get("counterexamples", [report])]
        stacked = np.array(inputs, whole.x.dtype).reshape(len(inputs), *whole.x.shape)
    if "violation" in report:  # JSON has null for infinity
        least, most = report["violation"]
        violation = (float(least), np.inf if most is None else float(most))
    return Result(
        verdict=_VERDICTS.get(report["verdict"], "undecided"),
        answer=report["verdict"],
        arithmetic=report.get("arithmetic"),
        reason=report.get("reason"),
        seconds=report["seconds"],
        certificate=path_in(report, "certificate"),
        counterexample=whole.x if whole else None,
        output=whole.y if whole else None,
        failed=tuple(part["formula"] for part in report.get("failed", ())),
        counterexamples=stacked,
        violation=violation,
        feed=whole.feed if whole else None,
        points=points,
        report=report,
    )
