"""A network, wherever it comes from."""

from __future__ import annotations

import functools
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, TypeAlias, runtime_checkable

from deepmip import _torch
from deepmip._expression import Expression, variable
from deepmip._program import Call, Error, FilePath, calling
from deepmip._property import Space
from deepmip._tensor import Tensor, joint_shape, read_tensors


@runtime_checkable
class _ModelProto(Protocol):
    def SerializeToString(self) -> bytes: ...  # noqa: N802


class _TorchModule(Protocol):
    def modules(self) -> Any: ...


Source: TypeAlias = FilePath | bytes | _ModelProto | _TorchModule
ModelLike: TypeAlias = "Model | Source"


class Model:
    """A network for several calls, so that it is exported and inspected only once.

    Args:
        source: The path or the bytes of an ONNX file, an ``onnx.ModelProto``, or a torch module.
            A module is exported now, in evaluation mode: later training does not change this model.
        example: An input for a torch module, or a tuple of several. Only its shape counts.
    """

    def __init__(self, source: Source, example: object = None) -> None:
        self._content: Path | bytes
        if _torch.is_module(source):
            self._content = _torch.export(source, example)
        elif example is not None:
            raise TypeError("example= is only for a torch module")
        elif isinstance(source, str | os.PathLike):
            self._content = Path(source)
        elif isinstance(source, bytes):
            self._content = source
        elif isinstance(source, _ModelProto):
            self._content = source.SerializeToString()
        else:
            raise TypeError(
                "expected the path of an ONNX file, an ONNX model or a torch module, "
                f"not {type(source).__name__}"
            )

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """The input tensors, in order."""
        return read_tensors(self._summary, "inputs")

    @property
    def outputs(self) -> tuple[Tensor, ...]:
        """The output tensors, in order."""
        return read_tensors(self._summary, "outputs")

    def save(self, path: FilePath) -> None:
        """Write the ONNX file, for the command line or another verifier."""
        if isinstance(self._content, bytes):
            Path(path).write_bytes(self._content)
        else:
            shutil.copyfile(self._content, path)

    @functools.cached_property
    def _summary(self) -> Mapping[str, Any]:
        with calling("inspect") as call:
            self._join(call)
            summary = call.run(may_fail=True)
        if unsupported := summary.get("unsupported"):
            raise Error("the model is not supported:\n  " + "\n  ".join(unsupported))
        return summary

    def _join(self, call: Call, name: str | None = None) -> None:
        """Become the call's model, or with a name one of its several networks."""
        path = self._content
        if isinstance(path, bytes):
            path = call.write(f"{name or 'model'}.onnx", path)
        if name is None:
            call.add_file(path)
        else:
            call.add_flags({"network": f"{name}={path}"})


Models: TypeAlias = "ModelLike | Mapping[str, ModelLike]"


def as_model(model: ModelLike, example: object) -> Model:
    """Wrap a source, and leave a Model as it is."""
    if not isinstance(model, Model):
        return Model(model, example)
    if example is not None:
        raise TypeError("example= is only for a torch module")
    return model


def add_models(call: Call, models: Models, example: object) -> None:
    """Give a call its model, or the model for each network that a query names."""
    if not isinstance(models, Mapping):
        as_model(models, example)._join(call)
        return
    for name, model in models.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise TypeError(f"{name!r} is no name of a network: pass the module, not its weights")
        as_model(model, example if _torch.is_module(model) else None)._join(call, name)


def variables(model: ModelLike, example: object = None) -> tuple[Expression, Expression]:
    """Return a model's inputs and outputs, to write properties with.

    Each has its tensor's shape, without a first axis of length 1. Several tensors are flattened
    and joined, in the model's order.
    """
    model = as_model(model, example)
    space = Space(sum(t.size for t in model.inputs), sum(t.size for t in model.outputs))
    x = variable("X", joint_shape(model.inputs), space)
    y = variable("Y", joint_shape(model.outputs), space)
    return x, y
