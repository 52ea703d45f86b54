"""The greatest or the least value of an expression over a region."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from numpy.typing import ArrayLike

from deepmip import _vnnlib
from deepmip._copy import Copy
from deepmip._expression import Expression, variable
from deepmip._instance import Instance, _for_copies, wrapped
from deepmip._model import Models
from deepmip._program import EngineOptions, FilePath, calling
from deepmip._property import Property
from deepmip._tensor import Array
from deepmip._verify import Arithmetic, Demand, Point, path_in, points_in, warn_if_uncertified

if TYPE_CHECKING:
    from typing_extensions import Unpack

Region: TypeAlias = "Property | tuple[ArrayLike, ArrayLike] | FilePath"


@dataclass(frozen=True, eq=False)
class Optimum:
    """Two limits on an optimum, which hold whatever the status. It unpacks as ``lower, upper``.

    It is true only if the limits are within the gap.

    Attributes:
        status: "optimal", "infeasible" if the region is empty, "timed-out", or "stalled" if the
            method or the arithmetic can bring the limits no nearer.
        lower: The optimum is at least this. It is -inf where nothing is known.
        upper: The optimum is at most this. Over an empty region both limits are -inf for a
            maximum, and inf for a minimum.
        arithmetic: What the proved limit holds for, as in the result of `verify`.
        reason: Why the search has stalled, if that is known.
        x: The best input found, shaped as the x of `variables`, or None. It attains ``lower``
            for a maximum, and ``upper`` for a minimum.
        y: What the model makes of it.
        certificate: The file that was written, if one was asked for and could be had.
        query: The query beside it, which states the proved limit for `check`.
        seconds: The program's running time.
        feed: The input by name, in the tensors' full shapes, as onnxruntime takes it.
        points: Its share for each call of `variables`, in their order.
        report: All of the program's JSON.
    """

    status: Literal["optimal", "infeasible", "timed-out", "stalled"]
    lower: float
    upper: float
    arithmetic: Arithmetic | None
    reason: str | None
    x: Array | None
    y: Array | None
    certificate: Path | None
    query: Path | None
    seconds: float
    feed: Mapping[str, Array] | None = field(repr=False)
    points: tuple[Point, ...] = field(repr=False)
    report: Mapping[str, Any] = field(repr=False)

    def __bool__(self) -> bool:
        return self.status == "optimal"

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def __str__(self) -> str:
        text = f"{self.status}: between {self.lower} and {self.upper}"
        return f"{text}, because {self.reason}" if self.reason else text


def maximize(
    model: Models,
    expression: Expression | str,
    region: Region,
    *,
    gap: float | None = None,
    example: object = None,
    arithmetic: Demand | None = None,
    certificate: FilePath | None = None,
    **options: Unpack[EngineOptions],
) -> Optimum:
    """Enclose the greatest value of an expression over a region.

    Args:
        model: As for `verify`.
        expression: One element, such as ``y[0] - y[1]``. If the region is a file, the text of a
            term in its variables.
        region: A statement about inputs and outputs, a pair ``(lower, upper)`` of limits on the
            inputs, or the path of a VNN-LIB query.
        gap: How near the two limits must come. The default is 1e-4.
        example: An input for a torch module.
        arithmetic: What the limits must hold for, as in `verify`.
        certificate: Where to write a proof of the proved limit. A query that states it goes
            beside it, with the suffix .vnnlib. The search then gets a third of the ``timeout``.
        **options: The engine's flags. At the ``timeout``, the limits reached are returned.

    Raises:
        Error: The program refused the model, the region or an option, or the export of a torch
            module differs from it.

    Warns:
        UserWarning: The certificate that was asked for cannot be had.
    """
    flags = {"gap": gap, "arithmetic": arithmetic, "certificate": certificate}
    return _optimize("maximize", model, expression, region, example, flags, options)


def minimize(
    model: Models,
    expression: Expression | str,
    region: Region,
    *,
    gap: float | None = None,
    example: object = None,
    arithmetic: Demand | None = None,
    certificate: FilePath | None = None,
    **options: Unpack[EngineOptions],
) -> Optimum:
    """Enclose the least value of an expression over a region. See `maximize`."""
    flags = {"gap": gap, "arithmetic": arithmetic, "certificate": certificate}
    return _optimize("minimize", model, expression, region, example, flags, options)


def _optimize(
    sense: str,
    model: Models,
    expression: Expression | str,
    region: Region,
    example: object,
    flags: Mapping[str, object],
    options: EngineOptions,
) -> Optimum:
    if isinstance(region, Expression):
        raise TypeError(f"the region comes after the expression: {sense}(model, y[0], region)")
    copies = []
    if isinstance(region, Property | tuple | list):
        if not isinstance(expression, Expression):
            raise TypeError(f"expected an expression in x and y, not {expression!r}")
        if not isinstance(region, Property):
            region = _box(expression, *region)
        copies = sorted(region._copies | expression._copies)
        query, term = _query_and_term(region, expression, copies)
        if len(copies) == 1:
            instance = Instance(wrapped(model, example), query.encode())
        else:  # the query declares real numbers, which by default asks for less
            flags = {**flags, "arithmetic": flags["arithmetic"] or "auto"}
            models = _for_copies(model, _vnnlib.networks(copies), example)
            instance = Instance(models, query.encode())
    elif isinstance(expression, str):
        instance, term = Instance(wrapped(model, example), region), expression
    else:
        raise TypeError('a VNN-LIB query needs a term in its own variables, such as "Y_0"')

    with calling("optimize") as call:
        instance.join(call)
        call.add_flags({sense: term, **flags, **options})
        report = call.run()
    whole, points = points_in(report, copies)
    if whole:
        instance.confirm_counterexample(report["inputs"], options)
        if instance.has_module:
            instance.confirm_region(options)
    warn_if_uncertified(report, stacklevel=3)

    lower, upper = -math.inf, math.inf  # JSON has null for either infinity
    if report["status"] == "infeasible":
        lower = upper = lower if sense == "maximize" else upper
    return Optimum(
        status=report["status"],
        lower=lower if report["lower"] is None else float(report["lower"]),
        upper=upper if report["upper"] is None else float(report["upper"]),
        arithmetic=report.get("arithmetic"),
        reason=report.get("reason"),
        x=whole.x if whole else None,
        y=whole.y if whole else None,
        certificate=path_in(report, "certificate"),
        query=path_in(report, "query"),
        seconds=report["seconds"],
        feed=whole.feed if whole else None,
        points=points,
        report=report,
    )


def _query_and_term(
    region: Property, expression: Expression, copies: Sequence[Copy]
) -> tuple[str, str]:
    if expression.size != 1:
        raise ValueError(
            f"expected one element to optimise, such as y[0], but the shape is {expression.shape}"
        )
    # The term goes in as a last assertion, so that its variables get the query's names.
    formulas = region._operands() if region._connective == "and" else [region._formula()]
    formulas.append(f"(>= {expression._terms.item()} 0)")
    query, _, last = _vnnlib.query(formulas, copies, "A region.").rpartition("(assert (>= ")
    return query, last.rstrip().removesuffix(" 0))")


def _box(expression: Expression, lower: ArrayLike, upper: ArrayLike) -> Property:
    if len(expression._copies) > 1:
        raise ValueError("an expression in several copies needs a statement as its region")
    (copy,) = expression._copies
    return variable("X", copy).between(lower, upper)
