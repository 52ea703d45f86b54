"""Statements about the inputs and outputs of models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NoReturn, TypeAlias

from deepmip import _vnnlib
from deepmip._copy import Copy
from deepmip._program import FilePath

Connective: TypeAlias = Literal["and", "or"]

_OPPOSITE = {"<=": ">", ">": "<=", ">=": "<", "<": ">=", "=": "distinct", "distinct": "="}


def lacks_parentheses(*_operands: object) -> NoReturn:
    """Stand in for & and | where an operand is no comparison, as in ``0 <= x & x <= 1``."""
    raise TypeError(
        "& and | join comparisons, and Python applies them first: put each comparison in "
        "parentheses, as in (0 <= x) & (x <= 1)"
    )


@dataclass(frozen=True)
class Comparisons:
    """Terms compared pair by pair. The property that holds them says how they are joined."""

    operator: str
    left: Sequence[str]
    right: Sequence[str]
    reads_outputs: bool

    def _negated(self) -> Comparisons:
        return Comparisons(_OPPOSITE[self.operator], self.left, self.right, self.reads_outputs)

    def _each(self) -> list[Comparisons]:
        pairs = zip(self.left, self.right, strict=True)
        return [replace(self, left=[a], right=[b]) for a, b in pairs]

    def _formulas(self) -> list[str]:
        return [f"({self.operator} {a} {b})" for a, b in zip(self.left, self.right, strict=True)]


@dataclass(frozen=True, repr=False)
class Property:
    """A statement that should hold, made by comparing expressions.

    Join statements with ``&``, ``|``, ``~`` and `implies`. A comparison of arrays holds if it
    does for every element.
    """

    _copies: frozenset[Copy]
    _connective: Connective
    _parts: tuple[Comparisons | Property, ...]
    # A bare comparison of several elements, which NumPy would negate or join one by one.
    _elementwise: bool = False

    def implies(self, conclusion: Property) -> Property:
        """Say that the conclusion holds wherever this does, which is usually a region of inputs."""
        if not isinstance(conclusion, Property):
            raise TypeError(f"expected a comparison of inputs or outputs, not {conclusion!r}")
        return self._negated()._joined("or", conclusion)

    def all(self) -> Property:
        """Say that a comparison of arrays holds for every element."""
        return replace(self, _elementwise=False)

    def any(self) -> Property:
        """Say that a comparison of arrays holds for at least one element."""
        if self._is_single():
            return self
        if not self._elementwise:
            raise ValueError("any() is for one comparison of arrays, as in (y >= 0).any()")
        if len(self._parts) == 1:
            return Property(self._copies, "or", self._parts)
        sides = [part._each() for part in self._parts if isinstance(part, Comparisons)]
        elements = (Property(self._copies, "and", pair) for pair in zip(*sides, strict=True))
        return Property(self._copies, "or", tuple(elements))

    def __and__(self, other: Property) -> Property:
        if not isinstance(other, Property):
            return NotImplemented
        return self._joined("and", other)

    def __or__(self, other: Property) -> Property:
        if not isinstance(other, Property):
            return NotImplemented
        if self._elementwise and other._elementwise:
            raise ValueError(
                "| between comparisons of arrays has two readings: add .all() or .any() to "
                "each side, or compare one element at a time"
            )
        return self._joined("or", other)

    __rand__ = __ror__ = lacks_parentheses

    def __invert__(self) -> Property:
        if self._elementwise:
            raise ValueError("~ of a comparison of arrays has two readings: add .all() or .any()")
        return self._negated()

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "a property has no truth value until it is verified: write &, | and ~ for and, or "
            "and not, and (a <= x) & (x <= b) for a <= x <= b"
        )

    def __repr__(self) -> str:
        text = self._formula()
        return f"<Property {text if len(text) <= 200 else text[:200] + ' ...'}>"

    def to_vnnlib(self) -> str:
        """Return a VNN-LIB query for a violation, so that ``unsat`` means that this holds.

        It is of version 1.0, or of 2.0 if the variables come from several calls of `variables`.
        """
        required = self._parts if self._connective == "and" else (self,)
        if not all(part.reads_outputs for part in required):
            raise ValueError(
                "this requires something of the inputs alone: to assume it instead, write "
                "region.implies(conclusion)"
            )
        return assertions(self._negated(), "Satisfied by the inputs that violate the property.")

    def save(self, path: FilePath) -> None:
        """Write `to_vnnlib` to a file."""
        Path(path).write_bytes(self.to_vnnlib().encode())

    @property
    def reads_outputs(self) -> bool:
        """Whether the statement is about outputs too, and not a region of inputs."""
        return any(part.reads_outputs for part in self._parts)

    def _is_single(self) -> bool:
        first = self._parts[0]
        return len(self._parts) == 1 and isinstance(first, Comparisons) and len(first.left) == 1

    def _negated(self) -> Property:
        connective: Connective = "or" if self._connective == "and" else "and"
        return Property(self._copies, connective, tuple(part._negated() for part in self._parts))

    def _joined(self, connective: Connective, other: Property) -> Property:
        parts = self._parts_under(connective) + other._parts_under(connective)
        return Property(self._copies | other._copies, connective, parts)

    def _parts_under(self, connective: Connective) -> tuple[Comparisons | Property, ...]:
        return self._parts if self._connective == connective or self._is_single() else (self,)

    def _operands(self) -> list[str]:
        operands = []
        for part in self._parts:
            if isinstance(part, Property):
                operands.append(part._formula())
            elif self._connective == "or" and not self._is_single():
                # Many verifiers read a disjunction only if it is of conjunctions.
                operands += [f"(and {formula})" for formula in part._formulas()]
            else:
                operands += part._formulas()
        return operands

    def _formula(self) -> str:
        operands = self._operands()
        return operands[0] if len(operands) == 1 else f"({self._connective} {' '.join(operands)})"


def assertions(statement: Property, comment: str) -> str:
    """Return the query that the statement's own solutions satisfy."""
    formulas = statement._operands() if statement._connective == "and" else [statement._formula()]
    return _vnnlib.query(formulas, statement._copies, comment)
