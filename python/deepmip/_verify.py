"""Deciding one property."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from deepmip._model import Models, add_models
from deepmip._program import Call, EngineOptions, FilePath, calling
from deepmip._property import Property
from deepmip._tensor import Array, joint_shape, read_tensors, split

if TYPE_CHECKING:
    from typing_extensions import Unpack

Verdict: TypeAlias = Literal["proved", "violated", "undecided"]
Arithmetic: TypeAlias = Literal["real", "machine"]

_VERDICTS: Mapping[str, Verdict] = {"unsat": "proved", "sat": "violated"}


@dataclass(frozen=True, eq=False)
class Result:
    """What `verify` found. It is true only if the property is proved.

    Attributes:
        verdict: Whether the property holds.
        answer: The same as the program says it: "unsat", "sat", "unknown" or "timed-out".
        arithmetic: What a proof holds for: real numbers, or the model's own types as well.
        reason: Why there is no verdict, if that is known.
        seconds: The program's running time.
        certificate: The file that was written, if one was asked for and the proof has one.
        counterexample: An input that violates the property, shaped as the x of `variables`.
        output: What the model makes of it, shaped as y.
        feed: The counterexample by name, in the tensors' full shapes, as onnxruntime takes it.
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
    feed: Mapping[str, Array] | None = field(repr=False)
    report: Mapping[str, Any] = field(repr=False)

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __str__(self) -> str:
        if self.verdict == "violated":
            return f"violated at x = {self.counterexample}, where y = {self.output}"
        if self.verdict == "undecided":
            return f"undecided: {self.reason or self.answer}"
        return "proved"


def verify(
    model: Models,
    prop: Property | FilePath,
    *,
    example: object = None,
    arithmetic: Arithmetic | Literal["auto"] | None = None,
    certificate: FilePath | None = None,
    **options: Unpack[EngineOptions],
) -> Result:
    """Prove a property of a model, or find a counterexample.

    Args:
        model: A `Model`, or what one is made from. For a VNN-LIB 2.0 query about several
            networks, a mapping from their names to those.
        prop: What should hold, or the path of a VNN-LIB query, which says what should not.
        example: An input for a torch module.
        arithmetic: What a proof must hold for. "machine" covers every runtime's rounding.
        certificate: Where to write a proof that `check` can confirm.
        **options: The engine's flags, such as ``timeout`` in seconds. There is no limit by default.

    Raises:
        Error: The program refused the model, the property or an option.

    Warns:
        UserWarning: The property is proved, but the certificate that was asked for cannot be had.
    """
    with calling("verify") as call:
        add_models(call, model, example)
        add_query(call, prop)
        call.add_flags({"arithmetic": arithmetic, "certificate": certificate, **options})
        report = call.run()
    if "uncertified" in report:
        warnings.warn(f"no certificate, because {report['uncertified']}", stacklevel=2)
    return _result(report)


def add_query(call: Call, prop: Property | FilePath) -> None:
    """Give a call its query."""
    if isinstance(prop, Property):
        prop = call.write("property.vnnlib", prop.to_vnnlib().encode())
    call.add_file(prop)


def _result(report: Mapping[str, Any]) -> Result:
    counterexample = output = feed = None
    if report["verdict"] == "sat":
        inputs, outputs = read_tensors(report, "inputs"), read_tensors(report, "outputs")
        values = np.array(report["inputs"], np.float64)
        parts = split(values, inputs)
        feed = {tensor.name: parts[tensor.name].astype(tensor.dtype) for tensor in inputs}
        dtype = np.result_type(*(tensor.dtype for tensor in inputs))
        counterexample = values.astype(dtype).reshape(joint_shape(inputs))
        output = np.array(report["outputs"], np.float64).reshape(joint_shape(outputs))
    return Result(
        verdict=_VERDICTS.get(report["verdict"], "undecided"),
        answer=report["verdict"],
        arithmetic=report.get("arithmetic"),
        reason=report.get("reason"),
        seconds=report["seconds"],
        certificate=Path(report["certificate"]) if "certificate" in report else None,
        counterexample=counterexample,
        output=output,
        feed=feed,
        report=report,
    )
