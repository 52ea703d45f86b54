"""Prove properties of neural networks, or find counterexamples.

    x, y = deepmip.variables("model.onnx")
    result = deepmip.verify("model.onnx", x.between(-1, 1).implies(y[0] <= 1.25))

The work is done by the program ``deepmip``, which is installed with this package.
"""

from deepmip._bounds import Bounds, bounds
from deepmip._check import Check, check
from deepmip._data import Reading
from deepmip._explain import Explanation, explain
from deepmip._expression import Expression, gradient
from deepmip._model import Model, variables
from deepmip._optimize import Optimum, maximize, minimize
from deepmip._program import Error, executable
from deepmip._property import Property
from deepmip._robustness import Radii, Robustness, Sample, robustness
from deepmip._tensor import Tensor
from deepmip._verify import Point, Result, verify

__all__ = [
    "Bounds",
    "Check",
    "Error",
    "Explanation",
    "Expression",
    "Model",
    "Optimum",
    "Point",
    "Property",
    "Radii",
    "Reading",
    "Result",
    "Robustness",
    "Sample",
    "Tensor",
    "bounds",
    "check",
    "executable",
    "explain",
    "gradient",
    "maximize",
    "minimize",
    "robustness",
    "variables",
    "verify",
]


def __getattr__(name: str) -> str:
    if name == "__version__":  # on demand, as importlib.metadata is slow to import
        from importlib.metadata import version

        return version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
