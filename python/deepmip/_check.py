"""Confirming a verdict without the search that found it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from deepmip._instance import Instance, wrapped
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
        results: For a folder, what was found of each certificate. The folder is "valid" if they
            all are, and then has the weakest of their arithmetics.
    """

    grade: Literal["valid", "rejected", "strict", "tolerated", "too close to call"]
    arithmetic: Arithmetic | None
    reason: str | None
    results: Mapping[Path, Check] = field(default_factory=dict, repr=False, hash=False)

    def __bool__(self) -> bool:
        return self.grade in ("valid", "strict")

    def __str__(self) -> str:
        return f"{self.grade}: {self.reason}" if self.reason else self.grade


def check(
    model: Models,
    prop: Property | FilePath,
    evidence: Result | FilePath | None = None,
    *,
    example: object = None,
) -> Check:
    """Check a certificate that a property holds, or a witness that it does not.

    Args:
        model: As for `verify`.
        prop: As for `verify`. Without any evidence it is a folder, in which each NAME.cert is
            checked against the NAME.vnnlib beside it.
        evidence: A result of `verify`, or the path of a saved one, of a certificate, or of a
            witness in VNN-LIB. A proof can be checked only if it has a certificate.
        example: An input for a torch module.

    Raises:
        Error: The program refused the model or the property, or cannot read the file. Or the
            export of a torch module differs from it.
        ValueError: The property's region is empty.
    """
    if evidence is None:
        return _check_folder(model, prop, example)
    instance = Instance.of(model, prop, example)
    with calling("check") as call:
        instance.join(call)
        if isinstance(evidence, Result):
            evidence = call.write("result.json", evidence.to_json().encode())
        call.add_file(evidence)
        report = call.run(may_fail=True)
    if report["grade"] == "valid" or (report["grade"] != "rejected" and instance.has_module):
        instance.confirm_region({})
    return _found(report)


def _check_folder(model: Models, folder: Property | FilePath, example: object) -> Check:
    if not isinstance(folder, str | os.PathLike) or not Path(folder).is_dir():
        raise TypeError("expected a folder of certificates, or else a property and its evidence")
    models = wrapped(model, example)
    with calling("check") as call:
        Instance(models, folder).join(call)
        report = call.run(may_fail=True)
    results = {Path(folder, each["file"]): _found(each) for each in report["results"]}
    for path, found in results.items():
        instance = Instance(models, path.with_suffix(".vnnlib"))
        if found and instance.has_module:  # a certificate speaks only of the export
            instance.confirm_region({})
    for path, found in results.items():
        if not found:
            return Check("rejected", None, f"{path.name}: {found.reason}", results)
    for_machines = all(found.arithmetic == "machine" for found in results.values())
    return Check("valid", "machine" if for_machines else "real", None, results)


def _found(report: Mapping[str, Any]) -> Check:
    return Check(report["grade"], report.get("arithmetic"), report.get("reason"))
