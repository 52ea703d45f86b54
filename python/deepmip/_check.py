"""Confirming a verdict without the search that found it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from deepmip._instance import Instance
from deepmip._model import Models
from deepmip._program import FilePath, calling
from deepmip._property import Property
from deepmip._verify import Arithmetic, Result


@dataclass(frozen=True)
class Check:
    """What `check` found. It is true only for a valid certificate or a strict witness.

    Attributes:
        grade: "valid" or "rejected" for a certificate. A witness has the other grades too.
        arithmetic: What a valid certificate's proof holds for: "machine", or only "real" numbers.
        reason: The first step or assertion that fails.
    """

    grade: Literal["valid", "rejected", "strict", "tolerated", "too close to call"]
    arithmetic: Arithmetic | None
    reason: str | None

    def __bool__(self) -> bool:
        return self.grade in ("valid", "strict")

    def __str__(self) -> str:
        return f"{self.grade}: {self.reason}" if self.reason else self.grade


def check(
    model: Models, prop: Property | FilePath, evidence: Result | FilePath, *, example: object = None
) -> Check:
    """Check a certificate that a property holds, or a witness that it does not.

    Args:
        model: As for `verify`.
        prop: As for `verify`.
        evidence: A result of `verify`, or the path of a saved one, of a certificate, or of a
            witness in VNN-LIB. A proof can be checked only if it has a certificate.
        example: An input for a torch module.

    Raises:
        Error: The program refused the model or the property, or cannot read the file. Or the
            export of a torch module differs from it.
        ValueError: The property's region is empty.
    """
    instance = Instance.of(model, prop, example)
    with calling("check") as call:
        instance.join(call)
        if isinstance(evidence, Result):
            evidence = call.write("result.json", evidence.to_json().encode())
        call.add_file(evidence)
        report = call.run(may_fail=True)
    if report["grade"] == "valid" or (report["grade"] != "rejected" and instance.has_module):
        instance.confirm_region({})
    return Check(report["grade"], report.get("arithmetic"), report.get("reason"))
