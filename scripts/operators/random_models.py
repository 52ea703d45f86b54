"""Print random small models as cases, with the results of onnxruntime."""

import argparse
import sys
import zlib

import _cases
import _draw_functions  # noqa: F401 (these four fill DRAWERS)
import _draw_layers  # noqa: F401
import _draw_ml  # noqa: F401
import _draw_quantised  # noqa: F401
import numpy as np
import onnxruntime
from _drawing import DRAWERS, Drawing


def as_array(result: np.ndarray | list[dict[int, float]]) -> np.ndarray:
    """ZipMap gives a map for each sample."""
    return np.array([list(row.values()) for row in result]) if isinstance(result, list) else result


def record(operator: str, seed: int) -> None:
    """Print one case, unless onnxruntime refuses the model or overflows."""
    drawing = Drawing(operator, [seed, zlib.crc32(operator.encode())])
    DRAWERS[operator](drawing)
    model = drawing.model()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    name = f"{operator}/{seed}"
    try:
        session = onnxruntime.InferenceSession(
            model.SerializeToString(), options, enable_fallback=False
        )
        results = session.run(None, drawing.inputs)
    except Exception as error:  # onnxruntime's errors have no narrower base
        print(f"onnxruntime refuses {name}: {error}", file=sys.stderr)
        return
    outputs = [as_array(result) for result in results]
    if not all(np.isfinite(array).all() for array in outputs):
        print(f"onnxruntime overflows on {name}", file=sys.stderr)
        return
    _cases.write(
        name, model, list(drawing.inputs.values()), outputs, tolerance=1e-4, from_runtime=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=20, help="models of each operator")
    parser.add_argument("operators", nargs="*", default=sorted(DRAWERS))
    arguments = parser.parse_args()
    for chosen in arguments.operators:
        for number in range(arguments.each):
            record(chosen, number)
