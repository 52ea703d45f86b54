"""The file that TestRecordedCases of engine/onnx reads: a model and its results on each line."""

import base64
import json
import math
from collections.abc import Mapping, Sequence

import numpy as np
import onnx


def freeze(model: onnx.ModelProto, constants: Mapping[str, onnx.TensorProto]) -> onnx.ModelProto:
    """Return a copy of the model in which some inputs are constants."""
    frozen = onnx.ModelProto()
    frozen.CopyFrom(model)
    del frozen.graph.input[:]
    frozen.graph.input.extend(value for value in model.graph.input if value.name not in constants)
    for name, tensor in constants.items():
        stored = frozen.graph.initializer.add()
        stored.CopyFrom(tensor)
        stored.name = name
    return frozen


def numbers(array: np.ndarray) -> list[float | None]:
    """Flatten an array. JSON has no infinity and no NaN, so those become null."""
    return [v if math.isfinite(v) else None for v in array.astype(np.float64).ravel().tolist()]


def write(
    name: str,
    model: onnx.ModelProto,
    inputs: Sequence[np.ndarray],
    outputs: Sequence[np.ndarray],
    tolerance: float,
    from_runtime: bool,
) -> None:
    """Print one case."""
    case = {
        "name": name,
        "model": base64.b64encode(model.SerializeToString()).decode(),
        "inputs": [v for array in inputs for v in numbers(array)],
        "outputs": [{"shape": array.shape, "values": numbers(array)} for array in outputs],
        "tolerance": tolerance,
        "fromRuntime": from_runtime,
    }
    print(json.dumps(case))
