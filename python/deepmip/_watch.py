"""Watching one run of a torch module for what an exporter would record wrongly.

An exporter records the operators of one run. It misses whatever reaches the result by another way:
a value that Python or NumPy took out of a tensor, or an edit through a second name for the same
memory. Such a fault may show on few inputs, so a comparison at some points is not enough to find
it. Here every tensor that is computed from the input is marked, and its uses are noted.
"""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_SET_DATA = torch.Tensor.data.__set__
_GET_DATA = torch.Tensor.data.__get__

_AS_NUMBER = "reads a tensor's value, which depends on the input"
_AS_CONDITION = f"{_AS_NUMBER}, and an export would hold only one branch: use torch.where"
_AS_ARRAY = "passes a tensor to NumPy, which an export cannot follow: use torch's own functions"
_ESCAPES = {
    **dict.fromkeys(["__bool__", "__contains__", "is_nonzero", "equal", "allclose"], _AS_CONDITION),
    **dict.fromkeys(["__float__", "__int__", "__index__", "__complex__"], _AS_NUMBER),
    **dict.fromkeys(["apply_", "map_", "map2_"], _AS_NUMBER),
    **dict.fromkeys(["numpy", "__array__", "__dlpack__"], _AS_ARRAY),
}

# A GRU edits views of its own temporaries, which does no harm: a trace records it as one node.
_RECORDED_WHOLE = "gru"


@dataclass
class Findings:
    """The first line of the module that does each thing, with what it does.

    Attributes:
        unexportable: What no exporter can follow.
        untraceable: What torch.export may follow, but a trace cannot.
        takes_item: A call of item() or tolist(), which torch.export must be seen to have recorded.
        replaces_data: An assignment to .data, of a constant. Only a trace can follow it.
    """

    unexportable: str | None = None
    untraceable: str | None = None
    takes_item: str | None = None
    replaces_data: str | None = None


def watch(module: Any, arguments: Sequence[Any]) -> Findings:
    """Run a module once, and return what it was seen to do."""
    operators = _Operators(arguments)
    try:
        with torch.compiler.set_stance("force_eager"), operators, _Methods(operators):
            outputs = module(*arguments)
    except NotImplementedError as error:  # which the module does not raise by itself
        cause = "it uses an operator that runs a function, as torch.cond does: use torch.where"
        return Findings(f"{cause}\n  {error}")
    operators.note_reads(_tensors(outputs))
    return operators.findings


class DataAsDetach(TorchFunctionMode):  # type: ignore[misc]
    """Reads ``t.data`` as ``t.detach()``, which is the same, but does not crash torch.export."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return args[0].detach() if function == _GET_DATA else function(*args, **kwargs or {})


class _Operators(TorchDispatchMode):  # type: ignore[misc]
    """Sees each operator that torch runs, including those inside its library and in TorchScript."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        super().__init__()
        self.findings = Findings()
        self.notes_edits = True
        self._varying = set(map(_memory, arguments))
        # For memory that was edited: where, and which tensors a trace knows to hold the new values.
        self._edits: dict[int, tuple[str, set[int]]] = {}
        self._alive = list(arguments)  # so that no address is used twice

    def varies(self, values: object) -> bool:
        """Tell whether any tensor among the values is computed from the input."""
        return any(_memory(tensor) in self._varying for tensor in _tensors(values))

    def note_reads(self, tensors: Sequence[Any]) -> None:
        """Note a tensor that is read after its memory was edited through another."""
        for tensor in tensors:
            if (edit := self._edits.get(_memory(tensor))) and id(tensor) not in edit[1]:
                self.findings.untraceable = self.findings.untraceable or edit[0]

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        operands = _tensors((args, kwargs))
        self.note_reads(operands)
        varies = self.varies(operands)
        telling = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
        if varies and telling & set(operator.tags):
            self.findings.untraceable = self.findings.untraceable or _here(_AS_NUMBER)
        result = operator(*args, **kwargs)
        written = _written(operator, args, kwargs)
        for tensor in written if self.notes_edits else ():
            self._edits[_memory(tensor)] = _here("edits a view of a tensor in place"), set()
        for tensor in written + _tensors(result):
            self._alive.append(tensor)
            if varies:
                self._varying.add(_memory(tensor))
            if edit := self._edits.get(_memory(tensor)):
                edit[1].add(id(tensor))
        return result


class _Methods(TorchFunctionMode):  # type: ignore[misc]
    """Sees the calls that the module's own code makes, some of which run no operator."""

    def __init__(self, operators: _Operators) -> None:
        super().__init__()
        self._operators = operators

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        findings, name = self._operators.findings, getattr(function, "__name__", "")
        varies = self._operators.varies((args, kwargs))
        if function == _SET_DATA:
            place = _here("assigns to a tensor's .data, which an export cannot follow")
            findings.replaces_data = findings.replaces_data or place
            if varies:
                findings.unexportable = findings.unexportable or place
        elif varies and name in _ESCAPES:
            findings.unexportable = findings.unexportable or _here(_ESCAPES[name])
        elif varies and name in ("item", "tolist"):
            findings.takes_item = findings.takes_item or _here(_AS_NUMBER)
            findings.untraceable = findings.untraceable or findings.takes_item
        elif varies and function == _GET_DATA:
            findings.untraceable = findings.untraceable or _here("reads a tensor's .data")
        self._operators.notes_edits = name != _RECORDED_WHOLE
        try:
            return function(*args, **kwargs or {})
        finally:
            self._operators.notes_edits = True


def _written(operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    """Return the tensors that an operator edits in place."""
    parameters = operator._schema.arguments
    given = dict(zip((parameter.name for parameter in parameters), args, strict=False)) | kwargs
    return _tensors(
        [given.get(p.name) for p in parameters if p.alias_info and p.alias_info.is_write]
    )


def _tensors(values: object) -> list[Any]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


def _memory(tensor: Any) -> int:
    """Return a number that a tensor shares with its views."""
    if tensor.layout != torch.strided:
        return id(tensor)
    with torch._C.DisableTorchFunction():
        return int(tensor.untyped_storage()._cdata)


def _here(action: str) -> str:
    """Name the innermost line that is neither torch's nor this package's."""
    libraries = Path(torch.__file__).parent, Path(__file__).parent
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        file = Path(frame.f_code.co_filename)
        if not any(map(file.is_relative_to, libraries)):
            return f"{file}:{line}: this line {action}"
    return f"the module {action}"
