"""A network, wherever it comes from."""

from __future__ import annotations

import functools
import os
import shutil
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np

from deepmip import _torch
from deepmip._compare import compare
from deepmip._copy import Copy
from deepmip._expression import Expression, variable
from deepmip._program import Call, FilePath, calling
from deepmip._tensor import Array, Tensor, read_tensors, supported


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
        example: An input for a torch module, or a tuple of several. Its shape and type
            become the model's, and the export is compared with the module there.
        input_shape: The shape of an input that has symbolic dimensions, which otherwise count as
            1. A mapping gives shapes by the names of inputs, and lengths by those of dimensions.
        output: The name of an output or of any node's result, or several, to take as the outputs.
        normalize: Apply the normalisation in a .nnet file.
        int8_sums: How products of quantised numbers add up.

    Raises:
        Error: A torch module has no export that computes what it does.
    """

    def __init__(
        self,
        source: Source,
        example: object = None,
        *,
        input_shape: Sequence[int] | Mapping[str, Sequence[int] | int] | None = None,
        output: str | Sequence[str] = (),
        normalize: bool = False,
        int8_sums: Literal["exact", "saturating"] | None = None,
    ) -> None:
        self._flags: list[dict[str, object]] = [{"normalize": normalize, "int8_sums": int8_sums}]
        self._flags += [{"input_shape": text} for text in _shape_texts(input_shape)]
        names = [output] if isinstance(output, str) else output
        self._flags += [{"output": name} for name in names]
        self._content: Path | bytes
        self._runner: _torch.Runner | None = None
        if _torch.is_module(source):
            from deepmip._export import export

            self._runner = _torch.Runner(source, example)
            self._content = export(self._runner)
            self._runner.detach()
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
            return supported(call.run(may_fail=True))

    @functools.cached_property
    def _plain(self) -> bool:
        """Whether every runtime computes the model as it is written, apart from rounding."""
        with calling("probe model") as call:
            call.add_file(self._path(call, "model"))
            return bool(call.run()["plain"])

    def _compare(self, points: Iterable[Array]) -> None:
        """Raise Error if this is the export of a module, and differs from it at a flat point."""
        if self._runner and isinstance(self._content, bytes):
            compare(self._content, self._runner, points)

    def _join(self, call: Call) -> None:
        """Become the call's model."""
        call.add_file(self._file(call, "model"))
        for flags in self._flags:
            call.add_flags(flags)

    def _file(self, call: Call, name: str) -> Path:
        """Return the file for a call that is about this model."""
        # onnxruntime would have the last word on a counterexample, and may compute another
        # function than torch does, as when it folds a ZeroPad2d into a MaxPool2d.
        if self._runner and not self._plain:
            call.switch_off_onnxruntime()
        return self._path(call, name)

    def _path(self, call: Call, name: str) -> Path:
        if isinstance(self._content, bytes):
            return call.write(f"{name}.onnx", self._content)
        return self._content


def _shape_texts(shapes: Sequence[int] | Mapping[str, Sequence[int] | int] | None) -> list[str]:
    if shapes is None:
        return []
    named = shapes if isinstance(shapes, Mapping) else {"": shapes}
    return [f"{name}={'x'.join(map(str, np.ravel(shape)))}" for name, shape in named.items()]


Models: TypeAlias = "ModelLike | Mapping[str, ModelLike]"


def as_model(model: ModelLike, example: object) -> Model:
    """Wrap a source, and leave a Model as it is."""
    if not isinstance(model, Model):
        return Model(model, example)
    if example is not None:
        raise TypeError("example= is only for a torch module")
    return model


def identity(model: ModelLike) -> Hashable:
    """Return a value that is equal for the same file or bytes, read alike, and the same module.

    Two modules are never the same, even if their exports are: one export may be wrong.
    """
    if _torch.is_module(model) or (isinstance(model, Model) and model._runner):
        return id(model)
    model = as_model(model, None)
    content = model._content
    return content.resolve() if isinstance(content, Path) else content, repr(model._flags)


def variables(model: ModelLike, example: object = None) -> tuple[Expression, Expression]:
    """Return a model's inputs and outputs, to write properties with.

    Each has its tensor's shape, without a first axis of length 1. Several tensors are flattened
    and joined, in the model's order. Every call gives a new copy of the model, with inputs of its
    own, so that a property can relate two inputs or two models.
    """
    copy = Copy(as_model(model, example), model, example, identity(model))
    return variable("X", copy), variable("Y", copy)
