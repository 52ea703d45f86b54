"""Running a torch module. torch is used only if the caller has imported it."""

from __future__ import annotations

import contextlib
import copy
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from deepmip._tensor import Array, as_array

# Exporters and evaluation mode change state that all threads share.
_TURN = threading.RLock()


def is_module(value: object) -> bool:
    """Tell whether a value is a torch.nn.Module."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.nn.Module)


class Runner:
    """A module in evaluation mode, as a function of inputs that are like an example.

    Args:
        module: The torch module.
        example: One input, or a tuple of several.
    """

    def __init__(self, module: Any, example: object) -> None:
        if example is None:
            raise TypeError("a torch module needs example=, an input of the shape that it takes")
        examples = example if isinstance(example, tuple) else (example,)
        self.module = module
        self._examples = tuple(_tensor_for(module, item) for item in examples)
        with self.evaluating():  # an example that does not fit gets torch's own plain error
            outputs = self.run(self.arguments())
        if not outputs:
            raise TypeError("the module returns no tensor, and no tuple, list or dict of tensors")
        self.output_sizes = [tensor.numel() for tensor in outputs]
        self.finite_at_example = bool(np.isfinite(flattened([*self._examples, *outputs])).all())

    def arguments(self) -> tuple[Any, ...]:
        """Return new copies of the examples, since a module may edit its inputs."""
        return tuple(tensor.clone() for tensor in self._examples)

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Put the module in evaluation mode for a while."""
        cudnn = sys.modules["torch"].backends.cudnn
        # cuDNN's convolutions round to fewer digits than float32 has.
        with _TURN, cudnn.flags(enabled=False):
            modes = [(part, part.training) for part in self.module.modules()]
            self.module.eval()
            try:
                yield
            finally:
                for part, training in modes:
                    part.training = training

    def detach(self) -> None:
        """Go on with a copy of the module, which later training does not change."""
        # deepcopy refuses tensors that were computed with a gradient, as weight_norm keeps them.
        computed = {id(t): t.detach().clone() for t in self.state().values() if not t.is_leaf}
        # A module that cannot be copied, such as one with a lock, serves until it is changed.
        with contextlib.suppress(Exception):
            self.module = copy.deepcopy(self.module, computed)

    def state(self) -> dict[str, Any]:
        """Return the tensors that the module keeps, by name."""
        tensor_type = sys.modules["torch"].Tensor
        tensors = dict(self.module.named_parameters()) | dict(self.module.named_buffers())
        for prefix, part in self.module.named_modules():
            for name, value in vars(part).items():
                if isinstance(value, tensor_type):
                    tensors[f"{prefix}.{name}".lstrip(".")] = value
        return tensors

    def arguments_at(self, point: Array) -> tuple[Any, ...]:
        """Divide a flat point among tensors of the examples' shapes and types."""
        torch = sys.modules["torch"]
        parts = torch.tensor(point).split([example.numel() for example in self._examples])
        pairs = zip(self.arguments(), parts, strict=True)
        return tuple(tensor.copy_(part.reshape(tensor.shape)) for tensor, part in pairs)

    def run(self, arguments: Sequence[Any]) -> list[Any]:
        """Return the output tensors, in order. Call it while `evaluating`."""
        torch = sys.modules["torch"]
        leaves = torch.utils._pytree.tree_leaves(self.module(*arguments))
        return [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]


def flattened(tensors: Sequence[Any]) -> Array:
    """Join the elements of torch tensors in a new array of float64."""
    return np.concatenate([as_array(tensor.cpu().double()).ravel() for tensor in tensors])


def _tensor_for(module: Any, example: object) -> Any:
    torch = sys.modules["torch"]
    is_tensor = isinstance(example, torch.Tensor)
    tensor: Any = example if is_tensor else torch.tensor(np.asarray(example))
    weight = next((p for p in module.parameters() if p.is_floating_point()), torch.empty(0))
    dtype = tensor.dtype if is_tensor or not tensor.is_floating_point() else weight.dtype
    return tensor.detach().to(weight.device, dtype, copy=True).contiguous()
