"""Comparing an ONNX export, as the program reads it, with the torch module that it came from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from deepmip._program import Error, calling
from deepmip._tensor import Array
from deepmip._torch import Runner, flattened


def read_points(path: Path, inputs: int) -> Iterator[Array]:
    """Yield the points in a file that the program wrote."""
    for offset in range(0, path.stat().st_size, 8 * inputs):
        yield np.fromfile(path, "<f8", inputs, offset=offset)


def compare(export: bytes, runner: Runner, points: Iterable[Array]) -> None:
    """Raise Error if the two differ at one of the points by more than rounding explains."""
    with calling("probe compare") as call:
        records = call.folder / "records"
        with records.open("wb") as file, runner.evaluating():
            for point in points:
                file.write(_record(runner, point).astype("<f8").tobytes())
        call.add_file(call.write("model.onnx", export))
        call.add_file(records)
        difference = call.run()
    if difference:
        module, model = (_number(difference[side]) for side in ("other", "model"))
        raise Error(
            f"the export differs from the module at x = {_brief(difference['inputs'])}: output "
            f"{difference['output']} is {module} in torch and {model} in ONNX. Either the module "
            "is random or keeps state, or one of its operators is exported wrongly"
        )


def _record(runner: Runner, point: Array) -> Array:
    """Return the point in the inputs' types, and then the module's outputs there."""
    arguments = runner.arguments_at(point)
    inputs = flattened(arguments)
    try:
        outputs = runner.run(arguments)
    except Exception as error:
        raise Error(f"the module fails at x = {_brief(inputs)}: {error!r}") from error
    if [tensor.numel() for tensor in outputs] != runner.output_sizes:
        raise Error(f"the module's outputs have other shapes at x = {_brief(inputs)}")
    return np.concatenate([inputs, flattened(outputs)])


def _brief(point: Array | list[float | None]) -> str:
    return np.array2string(np.array(point, np.float64), threshold=8, max_line_width=200)


def _number(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.8g}"
