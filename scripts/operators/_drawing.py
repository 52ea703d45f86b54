"""A small random model in the making, and the register of the functions that draw one."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

T = TypeVar("T")

ML = "ai.onnx.ml"
RUNTIME = "com.microsoft"


class Drawing:
    """Collects nodes, constants, and inputs with their values. An omitted operand is ""."""

    def __init__(self, operator: str, seed: Sequence[int]) -> None:
        self.domain, _, self.operator = operator.rpartition(".")
        self.random = np.random.default_rng(seed)
        self.opsets = {"": 24, ML: 3, RUNTIME: 1}
        self.nodes: list[onnx.NodeProto] = []
        self.functions: list[onnx.FunctionProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.inputs: dict[str, np.ndarray] = {}
        self.outputs: list[str] = []
        self.names = 0

    def name(self) -> str:
        self.names += 1
        return f"t{self.names}"

    def number(self, least: int = 1, most: int = 4) -> int:
        return int(self.random.integers(least, most + 1))

    def flag(self) -> int:
        return self.number(0, 1)

    def pick(self, *choices: T) -> T:
        return choices[self.number(0, len(choices) - 1)]

    def shape(self, least: int = 1, most: int = 3) -> list[int]:
        return [self.number() for _ in range(self.number(least, most))]

    def axis(self, shape: Sequence[int]) -> int:
        return self.number(-len(shape), len(shape) - 1)

    def values(self, shape: Sequence[int], least: float = -1.5, most: float = 1.5) -> np.ndarray:
        return self.random.uniform(least, most, shape).astype(np.float32)

    def floats(self, count: int, least: float = -1.5, most: float = 1.5) -> list[float]:
        return list(map(float, self.values([count], least, most)))

    def whole(
        self, shape: Sequence[int], least: int, most: int, dtype: DTypeLike = np.int64
    ) -> np.ndarray:
        return np.asarray(self.random.integers(least, most + 1, shape)).astype(dtype)

    def constant(self, array: ArrayLike) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(array), self.name()))
        return self.constants[-1].name

    def input(self, array: np.ndarray) -> str:
        name = self.name()
        self.inputs[name] = array
        return name

    def either(self, array: np.ndarray) -> str:
        """An input or, less often, a constant."""
        return self.input(array) if self.number(0, 3) else self.constant(array)

    def real(self, *shape: int) -> str:
        return self.either(self.values(shape))

    def weights(self, *shape: int) -> str:
        return self.constant(self.values(shape))

    def maybe(self, operand: Callable[[], str]) -> str:
        return operand() if self.flag() else ""

    def step(self, operator: str, *operands: str, results: int = 1, **attributes: Any) -> list[str]:
        """Add a node. An attribute of None is left out."""
        domain, _, operator = operator.rpartition(".")
        names = [self.name() for _ in range(results)]
        listed = list(operands)
        while listed and not listed[-1]:
            listed.pop()
        self.nodes.append(helper.make_node(operator, listed, names, domain=domain, **attributes))
        return names

    def finish(self, *operands: str, results: int = 1, **attributes: Any) -> None:
        """Add the node of the operator that is being tried, whose results are the outputs."""
        self.outputs = self.step(
            f"{self.domain}.{self.operator}", *operands, results=results, **attributes
        )

    def model(self) -> onnx.ModelProto:
        inputs = [
            helper.make_tensor_value_info(
                name, helper.np_dtype_to_tensor_dtype(array.dtype), array.shape
            )
            for name, array in self.inputs.items()
        ]
        outputs = [helper.make_empty_tensor_value_info(name) for name in self.outputs]
        graph = helper.make_graph(self.nodes, "drawn", inputs, outputs, self.constants)
        opsets = [helper.make_opsetid(domain, version) for domain, version in self.opsets.items()]
        return helper.make_model(
            graph, opset_imports=opsets, functions=self.functions, ir_version=11
        )


Drawer = Callable[[Drawing], None]
DRAWERS: dict[str, Drawer] = {}


def draws(operators: str, domain: str = "") -> Callable[[Drawer], Drawer]:
    """Register a function for some operators, which are separated by spaces."""

    def register(drawer: Drawer) -> Drawer:
        for operator in operators.split():
            DRAWERS[f"{domain}.{operator}".lstrip(".")] = drawer
        return drawer

    return register
