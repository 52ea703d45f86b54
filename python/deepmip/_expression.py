"""Arrays of terms in a model's inputs and outputs.

Each element is the text of a VNN-LIB term. Nothing is rounded here: the program reads each number
as the decimal that Python prints for it.
"""

from __future__ import annotations

import decimal
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from deepmip._copy import Copy
from deepmip._property import Comparisons, Property, lacks_parentheses
from deepmip._tensor import Array, as_array, joint_shape

Operand: TypeAlias = "Expression | ArrayLike"

_EXACT = decimal.Context(prec=decimal.MAX_PREC)


class Expression:
    """Inputs or outputs of a model, or sums and products of them, with the manners of an array.

    `variables` returns the first two. Comparing an expression gives a `Property`.
    """

    __array_ufunc__ = None  # makes NumPy leave `array <= expression` to this class

    def __init__(self, terms: Array, copies: frozenset[Copy], *, reads_outputs: bool) -> None:
        self._terms = terms
        self._copies = copies
        self._reads_outputs = reads_outputs

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(self._terms.shape)

    @property
    def size(self) -> int:
        """The number of elements."""
        return self._terms.size

    def __len__(self) -> int:
        return len(self._terms)

    def __getitem__(self, index: Any) -> Expression:
        return self._with(self._terms[index])

    def __iter__(self) -> Iterator[Expression]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"<Expression {np.array2string(self._terms, formatter={'all': str})}>"

    def __bool__(self) -> NoReturn:
        raise TypeError("an expression has no truth value")

    __and__ = __rand__ = __or__ = __ror__ = lacks_parentheses

    def reshape(self, *shape: int | Sequence[int]) -> Expression:
        """Arrange the elements in another shape."""
        return self._with(self._terms.reshape(np.ravel(shape)))

    def flatten(self) -> Expression:
        """List the elements in row-major order."""
        return self.reshape(-1)

    def sum(self, axis: int | None = None) -> Expression:
        """Add all elements, or those along one axis."""
        return self._reduced("+", axis)

    def max(self, axis: int | None = None) -> Expression:
        """Take the greatest of all elements, or of those along one axis."""
        return self._reduced("max", axis)

    def min(self, axis: int | None = None) -> Expression:
        """Take the least of all elements, or of those along one axis."""
        return self._reduced("min", axis)

    def between(self, lower: Operand, upper: Operand) -> Property:
        """Say that every element lies in its range, both ends included."""
        numeric = not isinstance(lower, Expression) and not isinstance(upper, Expression)
        if numeric and np.any(_finite(lower) > _finite(upper)):
            raise ValueError("a lower limit is above its upper one, so nothing lies between them")
        return (self >= lower) & (self <= upper)

    def argmax(self, *_axis: object, **_options: object) -> NoReturn:
        """Refuse, and point to `argmax_is`: an index cannot be an expression."""
        raise TypeError("write y.argmax_is(k) for y.argmax() == k")

    def argmax_is(self, index: int) -> Property:
        """Say that one element is strictly the greatest, as the score of the right class is."""
        scores = self.flatten()
        for copy in self._copies:
            sources = {copy.tensors_in(term) for term in scores._terms} - {frozenset()}
            if len(sources) > 1:
                names = sorted({name for source in sources for _, name in source})
                raise ValueError(
                    f"argmax_is would compare elements of different tensors, {names}: take the "
                    "scores alone, with a slice such as y[1:] or with Model(..., output=name)"
                )
        index = range(len(scores))[index]
        return (scores[np.arange(len(scores)) != index] < scores[index]).all()

    def __add__(self, other: Operand) -> Expression:
        return self._combined("(+ {} {})", other)

    def __radd__(self, other: Operand) -> Expression:
        return self + other

    def __sub__(self, other: Operand) -> Expression:
        if isinstance(other, Expression):
            return self._combined("(- {} {})", other)
        return _Offset(self, self._lifted(other))

    def __rsub__(self, other: Operand) -> Expression:
        return self._combined("(- {1} {0})", other)

    def __mul__(self, other: Operand) -> Expression:
        return self._combined("(* {1} {0})", other)

    def __rmul__(self, other: Operand) -> Expression:
        return self * other

    def __truediv__(self, other: Operand) -> Expression:
        return self._combined("(/ {} {})", other)

    def __rtruediv__(self, other: Operand) -> Expression:
        return self._combined("(/ {1} {0})", other)

    def __neg__(self) -> Expression:
        return self._with(_formatted("(- {})", self._terms))

    def __pow__(self, exponent: int) -> Expression:
        if exponent < 1 or exponent != int(exponent):
            raise ValueError(f"the exponent must be a whole number from 1, not {exponent}")
        if exponent == 1:
            return self
        return self._with(_formatted("(*" + " {0}" * int(exponent) + ")", self._terms))

    def __abs__(self) -> Expression:
        return _Magnitude(self)

    def __matmul__(self, other: Operand) -> Expression:
        return self._product(self, other)

    def __rmatmul__(self, other: Operand) -> Expression:
        return self._product(other, self)

    def __le__(self, other: Operand) -> Property:
        return self._compared("<=", other)

    def __lt__(self, other: Operand) -> Property:
        return self._compared("<", other)

    def __ge__(self, other: Operand) -> Property:
        return self._compared(">=", other)

    def __gt__(self, other: Operand) -> Property:
        return self._compared(">", other)

    def __eq__(self, other: Operand) -> Property:  # type: ignore[override]
        return self._compared("=", other)

    def __ne__(self, other: Operand) -> Property:  # type: ignore[override]
        return self._compared("distinct", other)

    def _with(self, terms: Array | str) -> Expression:
        array = np.asarray(terms, dtype=object)
        return Expression(array, self._copies, reads_outputs=self._reads_outputs)

    def _reduced(self, operator: str, axis: int | None) -> Expression:
        terms = self._terms.ravel() if axis is None else np.moveaxis(self._terms, axis, -1)
        if terms.size == 0:
            raise ValueError(f"there is nothing to {'add' if operator == '+' else 'compare'}")
        rows = terms.reshape(-1, terms.shape[-1]).tolist()
        results = [row[0] if len(row) == 1 else f"({operator} {' '.join(row)})" for row in rows]
        return self._with(_texts(results, terms.shape[:-1]))

    def _lifted(self, operand: Operand) -> Expression:
        if not isinstance(operand, Expression):
            return Expression(_numbers(operand), self._copies, reads_outputs=False)
        return operand

    def _combined(self, pattern: str, operand: Operand) -> Expression:
        other = self._lifted(operand)
        terms = _formatted(pattern, self._terms, other._terms)
        reads_outputs = self._reads_outputs or other._reads_outputs
        return Expression(terms, self._copies | other._copies, reads_outputs=reads_outputs)

    def _product(self, first: Operand, second: Operand) -> Expression:
        left, right = self._lifted(first), self._lifted(second)
        if not left.shape or len(right.shape) not in (1, 2) or left.shape[-1] != right.shape[0]:
            raise ValueError(f"cannot multiply the shapes {left.shape} and {right.shape}")
        if len(right.shape) == 1:
            return (left * right).sum(-1)
        return (left[..., None] * right).sum(-2)

    def _compared(self, operator: str, operand: Operand) -> Property:
        other = self._lifted(operand)
        left, right = np.broadcast_arrays(self._terms, other._terms)
        if left.size == 0:
            raise ValueError("there is nothing to compare")
        reads_outputs = self._reads_outputs or other._reads_outputs
        part = Comparisons(operator, left.ravel().tolist(), right.ravel().tolist(), reads_outputs)
        return Property(self._copies | other._copies, "and", (part,), _elementwise=left.size > 1)


class _Offset(Expression):
    """An expression minus numbers. A comparison with numbers moves them to the other side.

    So ``abs(x - centre) <= radius`` is written as plain bounds, which every verifier reads.
    """

    def __init__(self, base: Expression, numbers: Expression) -> None:
        terms = _formatted("(- {} {})", base._terms, numbers._terms)
        super().__init__(terms, base._copies, reads_outputs=base._reads_outputs)
        self._base = base
        self._decimals = _decimals(numbers._terms)

    def _compared(self, operator: str, operand: Operand) -> Property:
        if isinstance(operand, Expression):
            return super()._compared(operator, operand)
        with decimal.localcontext(_EXACT):
            sums = np.asarray(self._decimals + _decimals(_numbers(operand)))
        limits = _texts([str(limit).lower() for limit in sums.flat], sums.shape)
        return self._base._compared(operator, Expression(limits, self._copies, reads_outputs=False))


class _Magnitude(Expression):
    """An absolute value. A limit on it is written as two plain comparisons, as in the standard."""

    def __init__(self, signed: Expression) -> None:
        terms = _formatted("(abs {})", signed._terms)
        super().__init__(terms, signed._copies, reads_outputs=signed._reads_outputs)
        self._signed = signed

    def __getitem__(self, index: Any) -> Expression:
        return abs(self._signed[index])

    def _compared(self, operator: str, operand: Operand) -> Property:
        if operator not in ("<=", "<"):
            return super()._compared(operator, operand)
        negative = -operand if isinstance(operand, Expression) else -_finite(operand)
        above = self._signed._compared(operator.replace("<", ">"), negative)
        below = self._signed._compared(operator, operand)
        return replace(above & below, _elementwise=below._elementwise)


def gradient(expression: Expression, inputs: Expression) -> Expression:
    """Return the partial derivatives of an expression with respect to some inputs.

    The result has the axes of the expression and then those of the inputs. So ``gradient(y[0], x)``
    is shaped as x, and ``gradient(y, x)`` is the Jacobian.

    These are the derivatives of the model in exact arithmetic. At a kink, such as a ReLU's, a proof
    covers the derivatives on all sides, and a counterexample is one on each side.
    """
    if not isinstance(expression, Expression) or not isinstance(inputs, Expression):
        raise TypeError("expected an expression and some inputs, as in gradient(y[0], x)")
    prefixes = tuple(copy.prefix("X") for copy in inputs._copies)
    if not all(term.startswith(prefixes) for term in inputs._terms.flat):
        raise ValueError("a gradient is taken with respect to inputs, such as x or x[2:]")
    if not inputs._copies <= expression._copies:
        raise ValueError(
            "the expression does not depend on these inputs. Each call of variables gives a new "
            "copy of the model, so take x and y from the same call"
        )
    terms = expression._terms.reshape(expression.shape + (1,) * len(inputs.shape))
    return expression._with(terms)._combined("(derivative {} {})", inputs)


def variable(letter: str, copy: Copy) -> Expression:
    """Return all inputs for "X", and all outputs for "Y"."""
    prefix = copy.prefix(letter)
    names = [f"{prefix}{i}" for i in range(copy.size(letter))]
    terms = _texts(names, joint_shape(copy.tensors(letter)))
    return Expression(terms, frozenset([copy]), reads_outputs=letter == "Y")


def _texts(texts: list[str], shape: tuple[int, ...]) -> Array:
    return np.array(texts, dtype=object).reshape(shape)


def _finite(value: object) -> Array:
    array = as_array(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected numbers or an expression, not {value!r}")
    if not np.isfinite(array).all():
        raise ValueError("a property can hold only finite numbers")
    return array.astype(np.float64)


def _numbers(value: ArrayLike) -> Array:
    array = _finite(value)
    return _texts(list(map(repr, array.ravel().tolist())), array.shape)


def _decimals(numbers: Array) -> Array:
    return np.array(list(map(decimal.Decimal, numbers.flat)), dtype=object).reshape(numbers.shape)


def _formatted(pattern: str, *arrays: Array) -> Array:
    spread = np.broadcast_arrays(*arrays)
    columns = [array.ravel().tolist() for array in spread]
    return _texts(list(map(pattern.format, *columns)), spread[0].shape)
