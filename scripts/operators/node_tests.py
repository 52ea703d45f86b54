"""Print ONNX's own node tests as cases. Needs onnx 1.22, whose wheel holds them.

Many operands must be constant, so each test is printed with several choices of its inputs.
"""

from pathlib import Path

import _cases
import numpy as np
import onnx
from onnx import TensorProto, numpy_helper

COARSE = {TensorProto.FLOAT16: 4e-3, TensorProto.BFLOAT16: 3e-2}

# Where the test's results are not what deepmip is meant to give.
LEFT_OUT = {
    "test_dynamicquantizelinear/all": "-2.5 over 5/255 is a tie in the reals, and not in float32",
    "test_resize_downsample_scales_cubic_align_corners": "onnxruntime differs too",
    "test_resize_downsample_scales_linear_align_corners": "onnxruntime differs too",
}


def read(folder: Path, prefix: str, count: int) -> list[TensorProto]:
    """Load a test's inputs or outputs."""
    return [onnx.load_tensor(folder / f"{prefix}_{i}.pb") for i in range(count)]


def convert(folder: Path) -> None:
    """Print the cases of one test."""
    model = onnx.load(folder / "model.onnx")
    ports = [*model.graph.input, *model.graph.output]
    if any(
        p.type.tensor_type.elem_type in (TensorProto.UNDEFINED, TensorProto.STRING) for p in ports
    ):
        return  # a query can describe only tensors of numbers
    data = folder / "test_data_set_0"
    names = [value.name for value in model.graph.input]
    tensors = dict(zip(names, read(data, "input", len(names)), strict=True))
    arrays = {name: numpy_helper.to_array(tensor) for name, tensor in tensors.items()}
    outputs = [numpy_helper.to_array(t) for t in read(data, "output", len(model.graph.output))]
    tolerance = max(COARSE.get(p.type.tensor_type.elem_type, 1e-4) for p in ports)

    if any(np.isnan(array.astype(np.float64)).any() for array in arrays.values()):
        return  # neither an input nor a constant may be NaN

    # An empty tensor cannot be an input either: a declared length of 0 counts as symbolic.
    finite = [
        name
        for name in names
        if arrays[name].size and np.isfinite(arrays[name].astype(np.float64)).all()
    ]
    reals = [name for name in finite if arrays[name].dtype.kind == "f"]
    variants = {(): "none", tuple(finite[:1]): "first", tuple(reals): "reals", tuple(finite): "all"}
    for free, variant in variants.items():
        if folder.name in LEFT_OUT or f"{folder.name}/{variant}" in LEFT_OUT:
            continue
        frozen = _cases.freeze(model, {name: t for name, t in tensors.items() if name not in free})
        inputs = [arrays[name] for name in free]
        _cases.write(
            f"{folder.name}/{variant}", frozen, inputs, outputs, tolerance, from_runtime=False
        )


if __name__ == "__main__":
    for test in sorted((Path(onnx.__file__).parent / "backend/test/data/node").iterdir()):
        convert(test)
