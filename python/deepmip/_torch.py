"""A torch module as an ONNX model. torch is used only if the caller has imported it."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from deepmip._program import Error


def is_module(value: object) -> bool:
    """Tell whether a value is a torch.nn.Module."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.nn.Module)


def export(module: Any, example: object) -> bytes:
    """Export a module in evaluation mode. The example is one input, or a tuple of several."""
    if example is None:
        raise TypeError("a torch module needs example=, an input of the shape that it takes")
    examples = example if isinstance(example, tuple) else (example,)
    arguments = tuple(_tensor_for(module, item) for item in examples)
    with _evaluating(module):
        module(*arguments)  # an example that does not fit gets torch's own plain error
        try:
            return _traced(module, arguments)
        except Exception as refusal:
            return _captured(module, arguments, refusal)


def _tensor_for(module: Any, example: object) -> Any:
    torch = sys.modules["torch"]
    is_tensor = isinstance(example, torch.Tensor)
    tensor: Any = example if is_tensor else torch.tensor(np.asarray(example))
    weight = next((p for p in module.parameters() if p.is_floating_point()), torch.empty(0))
    if is_tensor or not tensor.is_floating_point():
        return tensor.to(weight.device)
    return tensor.to(weight.device, weight.dtype)


@contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


def _traced(module: Any, arguments: tuple[Any, ...]) -> bytes:
    """Export by tracing, which takes milliseconds.

    A trace follows only the branches that the example takes, and a proof about it would not be
    one about the module. So it is refused if the module's own code reads a tensor's value.
    """
    torch = sys.modules["torch"]
    model = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.onnx.export(module, arguments, model, dynamo=False)
    library = Path(torch.__file__ or "").parent
    for warning in caught:
        in_library = Path(warning.filename).is_relative_to(library)
        if issubclass(warning.category, torch.jit.TracerWarning) and not in_library:
            raise Error(f"{warning.filename}:{warning.lineno}: this line reads a tensor's value")
    return model.getvalue()


def _captured(module: Any, arguments: tuple[Any, ...], refusal: Exception) -> bytes:
    """Export with torch.export, which takes seconds, and fails rather than follow one branch."""
    torch = sys.modules["torch"]
    try:
        program = torch.export.export(module, arguments)
        exported = torch.onnx.export(program, dynamo=True, verbose=False)
        return bytes(exported.model_proto.SerializeToString())
    except Exception as error:
        raise Error(
            f"cannot export the module to ONNX\n  by tracing: {_first_line(refusal)}\n"
            f"  with torch.export: {_first_line(error)}"
        ) from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
