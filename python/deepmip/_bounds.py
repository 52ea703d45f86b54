"""Enclosing a model's outputs over a region of inputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from deepmip._instance import Instance, wrapped
from deepmip._model import Models, as_model, variables
from deepmip._program import EngineOptions, Error, FilePath, calling
from deepmip._property import Property, assertions
from deepmip._tensor import Array, joint_shape, read_tensors
from deepmip._verify import Arithmetic, Demand, path_in, warn_if_uncertified

if TYPE_CHECKING:
    from typing_extensions import Unpack


@dataclass(frozen=True, eq=False)
class Bounds:
    """Limits that hold all over a region. It unpacks as ``lower, upper``.

    Attributes:
        lower: For each output, shaped as the y of `variables`. It is -inf where none is known.
        upper: Likewise.
        arithmetic: What the limits hold for, as in the result of `verify`.
        gap: Each limit on an output is within this of a value that the output takes. It is inf
            where that is not known.
        neurons: The bounds of each layer's activations' arguments, if they were asked for.
        certificate: The file that was written, if one was asked for and could be had.
        query: The query beside it, which states the limits on the outputs for `check`.
    """

    lower: Array
    upper: Array
    arithmetic: Arithmetic
    neurons: tuple[Bounds, ...] = field(default=(), repr=False)
    gap: float = np.inf
    certificate: Path | None = None
    query: Path | None = None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.lower, self.upper))


def bounds(
    model: Models,
    region: Property | tuple[ArrayLike, ArrayLike] | FilePath,
    *,
    example: object = None,
    neurons: bool = False,
    gap: float | None = None,
    arithmetic: Demand | None = None,
    certificate: FilePath | None = None,
    **options: Unpack[EngineOptions],
) -> Bounds:
    """Bound every output of a model over a region of inputs.

    Args:
        model: As for `verify`.
        region: A statement about inputs, a pair ``(lower, upper)`` of numbers or arrays, or the
            path of a VNN-LIB query.
        example: An input for a torch module.
        neurons: Also bound the argument of every activation.
        gap: Go on until the result's is this small. The default is 1e-4, but only for about a
            second unless there is a ``timeout``.
        arithmetic: What the bounds must hold for, as in `verify`.
        certificate: Where to write a proof of the outputs' bounds. A query that states them goes
            beside it, with the suffix .vnnlib. The search then gets a third of the ``timeout``.
        **options: The engine's flags. At the ``timeout``, the bounds reached are returned.

    Raises:
        Error: The program refused the model, the region or an option, or the export of a torch
            module differs from it.
        ValueError: The region is empty.

    Warns:
        UserWarning: The bounds are infinite for a known reason, such as a possible overflow. Or
            the certificate that was asked for cannot be had.
    """
    known_empty = None
    if isinstance(region, tuple | list):
        if isinstance(model, Mapping):
            raise TypeError("several networks need a VNN-LIB query as their region")
        model, example = as_model(model, example), None
        x, _ = variables(model)
        region, known_empty = x.between(*region), False  # between refuses crossed limits
    query = _query(region).encode() if isinstance(region, Property) else region
    instance = Instance(wrapped(model, example), query)
    with calling("bounds") as call:
        instance.join(call)
        call.add_flags({"neurons": neurons, "gap": gap, "arithmetic": arithmetic, **options})
        call.add_flags({"certificate": certificate})
        try:
            report = call.run()
        except Error:
            instance.confirm_region(options)  # an empty region has an error of its own
            raise
    if report["gap"] is not None and not report.get("relaxed"):  # a point of the region was found
        known_empty = False
    instance.confirm_region(options, known_empty=known_empty)
    if "reason" in report:
        warnings.warn(f"the bounds are infinite, because {report['reason']}", stacklevel=2)
    warn_if_uncertified(report, stacklevel=2)
    covered, shape = report["arithmetic"], joint_shape(read_tensors(report, "outputs"))
    lower, upper = _ends(report["outputs"])
    layers = tuple(Bounds(*_ends(layer), covered) for layer in report.get("neurons", ()))
    reached = np.inf if report["gap"] is None else float(report["gap"])
    files = path_in(report, "certificate"), path_in(report, "query")
    return Bounds(lower.reshape(shape), upper.reshape(shape), covered, layers, reached, *files)


def _query(region: Property) -> str:
    if region.reads_outputs:
        raise ValueError("a region is a statement about inputs alone, such as x.between(0, 1)")
    if len(region._copies) > 1:
        raise ValueError("a region is about the x of one call of variables, not of several")
    return assertions(region, "A region of inputs.")


def _ends(pairs: Sequence[Sequence[float | None]]) -> tuple[Array, Array]:
    """Part lower from upper bounds. JSON has null for either infinity."""
    lower, upper = np.array(pairs, np.float64).reshape(-1, 2).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
