"""The copies of models that a property is about."""

from __future__ import annotations

import bisect
import itertools
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from deepmip._tensor import Tensor

if TYPE_CHECKING:
    from deepmip._model import Model, ModelLike

# In the text of a term, X7_2 is input 2 of copy 7. A query has other names for the variables.
VARIABLE = re.compile(r"([XY])(\d+)_(\d+)")

_numbers = itertools.count(1)


@dataclass(frozen=True, order=True)
class Copy:
    """One call of `variables`: a model that is run on inputs of its own.

    Attributes:
        model: The model as it was at that call.
        source: What the call was given as the model.
        example: What it was given as the example.
        identity: Equal for copies of the same model.
        number: Its place among all calls.
    """

    model: Model = field(compare=False)
    source: ModelLike = field(compare=False)
    example: object = field(compare=False)
    identity: Hashable = field(compare=False)
    number: int = field(default_factory=lambda: next(_numbers))

    def tensors(self, letter: str) -> tuple[Tensor, ...]:
        """Return the inputs for "X", and the outputs for "Y"."""
        return self.model.inputs if letter == "X" else self.model.outputs

    def size(self, letter: str) -> int:
        """Count the inputs for "X", and the outputs for "Y"."""
        return sum(tensor.size for tensor in self.tensors(letter))

    def prefix(self, letter: str) -> str:
        """Return how the names of its inputs or its outputs start in a term."""
        return f"{letter}{self.number}_"

    def tensors_in(self, term: str) -> frozenset[tuple[str, str]]:
        """Return the letter and the name of each of its tensors that a term reads."""
        found = set()
        for letter, number, index in VARIABLE.findall(term):
            if int(number) == self.number:
                tensors = self.tensors(letter)
                ends = np.cumsum([tensor.size for tensor in tensors]).tolist()
                found.add((letter, tensors[bisect.bisect(ends, int(index))].name))
        return frozenset(found)
