"""Exporting a torch module to ONNX, or saying why no export would be faithful to it.

This file imports torch, so the package imports it only when it is given a module.
"""

from __future__ import annotations

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import torch

from deepmip._compare import compare
from deepmip._program import Error, calling
from deepmip._tensor import read_tensors, supported
from deepmip._torch import Runner, flattened
from deepmip._watch import DataAsDetach, Findings, watch


def export(runner: Runner) -> bytes:
    """Return the first export that the program reads, and that is right at the example."""
    with runner.evaluating():
        before = {name: tensor.detach().clone() for name, tensor in runner.state().items()}
        findings = watch(runner.module, runner.arguments())
        if findings.unexportable:
            raise Error(f"cannot export the module to ONNX: {findings.unexportable}")
        for name, tensor in runner.state().items():
            if name in before and not _equal(before[name], tensor):
                raise Error(
                    f"cannot export the module to ONNX: it changes its {name} each time that it "
                    "runs, so it is no fixed function of its input"
                )
        failures: dict[str, Exception] = {}
        for way, exporter in (("with torch.export", _captured), ("by tracing", _traced)):
            try:
                model = exporter(runner, findings)
                _check(model, runner)
                return model
            except Exception as error:
                failures[way] = error
    causes = [f"{way}: {_summary(error)}" for way, error in failures.items()]
    # This package's own errors name the cause more plainly than an exporter's do.
    plainest = max(failures.values(), key=lambda error: isinstance(error, Error))
    headline = _summary(plainest).partition("\n")[0]
    message = "\n  ".join([f"cannot export the module to ONNX: {headline}", *causes])
    raise Error(message) from failures["with torch.export"]


def _equal(a: Any, b: Any) -> bool:
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    if a.layout != torch.strided:
        a, b = a.to_dense(), b.to_dense()
    return bool(torch.equal(a, b) or torch.equal(a.nan_to_num(), b.nan_to_num()))


def _captured(runner: Runner, findings: Findings) -> bytes:
    """Export with torch.export, which follows edits of views, and fails at a branch on a value."""
    if findings.replaces_data:
        raise Error(findings.replaces_data)
    with _quietly():
        with DataAsDetach():
            program = torch.export.export(runner.module, runner.arguments(), strict=False)
        if findings.takes_item and not any(
            "aten.item" in str(n.target) for n in program.graph.nodes
        ):
            raise Error(findings.takes_item)
        # The optimiser is not exact: it drops a factor that is merely close to 1, for example.
        exported = torch.onnx.export(program, dynamo=True, optimize=False, verbose=False)
    model = exported.model_proto
    # Notes on each node's source would make two exports of one module differ, and name local files.
    for graph in (model.graph, *model.functions):
        for part in (graph, *graph.node):
            part.ClearField("metadata_props")
    return bytes(model.SerializeToString())


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide what an exporter prints, logs and warns about its own workings."""
    disabled = logging.root.manager.disable
    logging.disable()  # torch, onnxscript and onnx_ir have many loggers, some with own handlers
    sink = io.StringIO()
    try:
        with warnings.catch_warnings(), redirect_stdout(sink), redirect_stderr(sink):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled)


def _traced(runner: Runner, findings: Findings) -> bytes:
    """Export by tracing, which also takes TorchScript and quantised modules."""
    if findings.untraceable:
        raise Error(findings.untraceable)
    model = io.BytesIO()
    with _quietly(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.onnx.export(runner.module, runner.arguments(), model, dynamo=False)
    library = Path(torch.__file__).parent
    for warning in caught:
        in_library = Path(warning.filename).is_relative_to(library)
        if issubclass(warning.category, torch.jit.TracerWarning) and not in_library:
            raise Error(f"{warning.filename}:{warning.lineno}: this line reads a tensor's value")
    return model.getvalue()


def _check(model: bytes, runner: Runner) -> None:
    with calling("inspect") as call:
        call.add_file(call.write("model.onnx", model))
        summary = supported(call.run(may_fail=True))
    arguments = runner.arguments()
    expected = {"inputs": [tensor.numel() for tensor in arguments], "outputs": runner.output_sizes}
    for side, sizes in expected.items():
        found = [tensor.size for tensor in read_tensors(summary, side)]
        if found != sizes:
            raise Error(f"the module has {side} of the sizes {sizes}, but the export has {found}")
    if runner.finite_at_example:  # only its shape need be right
        compare(model, runner, [flattened(arguments)])


def _summary(error: BaseException) -> str:
    if isinstance(error, Error):
        return str(error).replace("\n", "\n  ")
    if isinstance(error, torch.onnx.OnnxExporterError) and error.__cause__:
        error = error.__cause__  # the outer message says only which step failed
    return str(error).strip().partition("\n")[0]
