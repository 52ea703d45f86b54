"""Print ONNX's own node tests as cases. The onnx package generates them.

Many operands must be constant, so each test is printed with several choices of its inputs.
"""

import warnings
from typing import Any

import _cases
import numpy as np
from onnx import TensorProto, numpy_helper
from onnx.backend.test.case.node import collect_testcases
from onnx.backend.test.case.test_case import TestCase

COARSE = {TensorProto.FLOAT16: 4e-3, TensorProto.BFLOAT16: 3e-2}

SEES_NO_KEY = "a query that a computed mask leaves no key is undefined, and the test wants 0"

# Where the test's results are not what deepmip is meant to give.
LEFT_OUT = {
    "test_attention_23_boolmask_fullymasked_row_nan_robustness/all": SEES_NO_KEY,
    "test_attention_23_fullymasked_qk_matmul_output_mode3_zero/all": SEES_NO_KEY,
    "test_attention_24_fullymasked_qk_matmul_output_mode3_zero/all": SEES_NO_KEY,
    "test_attention_24_qk_matmul_output_mode3_softmax_precision/all": SEES_NO_KEY,
    "test_attention_causal_boolmask_nan_robustness/all": SEES_NO_KEY,
    "test_averagepool_3d_dilations_large_count_include_pad_is_1_ceil_mode_is_True": (
        "onnxruntime differs too"
    ),
    "test_dynamicquantizelinear/all": "-2.5 over 5/255 is a tie in the reals, and not in float32",
    "test_resize_downsample_scales_cubic_align_corners": "onnxruntime differs too",
    "test_resize_downsample_scales_linear_align_corners": "onnxruntime differs too",
}


def as_tensor(value: Any) -> TensorProto:
    """Convert an input or an output of a test, which is an array unless NumPy lacks its type."""
    return value if isinstance(value, TensorProto) else numpy_helper.from_array(np.asarray(value))


def convert(test: TestCase) -> None:
    """Print the cases of one test."""
    model = test.model
    assert model is not None
    assert test.data_sets is not None
    ports = [*model.graph.input, *model.graph.output]
    if any(
        p.type.tensor_type.elem_type in (TensorProto.UNDEFINED, TensorProto.STRING) for p in ports
    ):
        return  # a query can describe only tensors of numbers
    given, expected = test.data_sets[0]
    names = [value.name for value in model.graph.input]
    tensors = dict(zip(names, map(as_tensor, given), strict=True))
    arrays = {name: numpy_helper.to_array(tensor) for name, tensor in tensors.items()}
    outputs = [numpy_helper.to_array(as_tensor(value)) for value in expected]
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
        if test.name in LEFT_OUT or f"{test.name}/{variant}" in LEFT_OUT:
            continue
        frozen = _cases.freeze(model, {name: t for name, t in tensors.items() if name not in free})
        inputs = [arrays[name] for name in free]
        _cases.write(
            f"{test.name}/{variant}", frozen, inputs, outputs, tolerance, from_runtime=False
        )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):  # some tests overflow on purpose
        tests = collect_testcases()
    for test in tests:
        convert(test)
