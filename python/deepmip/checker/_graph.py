"""Graphs of affine layers and ReLUs, with intervals through them and substitution back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ._base import (
    HUGE,
    MAX_VALUES,
    TINY,
    Budget,
    Floats,
    Indices,
    UnsupportedError,
    above,
    gamma,
    magnitude,
)

BLOCK_ROWS = 128
BATCH_NUMBERS = 2**19  # in one array of a batch of passes


class Terms(NamedTuple):
    """Some sums: term i adds weights[i] times the value values[i] to the sum rows[i]."""

    rows: Indices
    values: Indices
    weights: Floats

    @staticmethod
    def each(values: Indices, weights: Floats | float) -> "Terms":
        """Make sums of one term each."""
        return Terms(np.arange(len(values)), values, weights * np.ones(len(values)))

    @staticmethod
    def of(terms: Sequence[tuple[int, int, float]]) -> "Terms":
        rows, values, weights = np.array(terms, float).reshape(-1, 3).T
        return Terms(rows.astype(np.intp), values.astype(np.intp), weights)

    @staticmethod
    def join(*pieces: "Terms") -> "Terms":
        return Terms(*map(np.concatenate, zip(*pieces, strict=True)))


class Block(NamedTuple):
    """Some rows of a matrix, with only the columns that they read."""

    rows: Indices
    values: Indices
    weights: Floats
    magnitudes: Floats  # two terms on the same value count separately here


@dataclass(frozen=True)
class Matrix:
    """A sparse matrix, as dense blocks that share no row."""

    size: int
    blocks: list[Block]
    longest: int  # the most terms in a row

    @staticmethod
    def of(size: int, terms: Terms, budget: Budget) -> "Matrix":
        # Rows that start at the same value, as the channels of a pixel do, share a block.
        first = np.full(size, np.iinfo(np.intp).max)
        np.minimum.at(first, terms.rows, terms.values)
        order = np.argsort(first, kind="stable")
        block_of, place = np.divmod(np.argsort(order), BLOCK_ROWS)
        owners = block_of.astype(np.int16)[terms.rows]
        groups = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
        blocks = []
        for k, group in enumerate(groups):
            rows = order[k * BLOCK_ROWS : (k + 1) * BLOCK_ROWS]
            read = np.bincount(terms.values[group]) > 0
            values = np.flatnonzero(read)
            budget.spend(2 * len(rows) * len(values))
            columns = (np.cumsum(read) - 1)[terms.values[group]]
            cells = place[terms.rows[group]] * len(values) + columns
            weights, magnitudes = (
                np.bincount(cells, w, len(rows) * len(values)).reshape(len(rows), len(values))
                for w in (terms.weights[group], np.abs(terms.weights[group]))
            )
            blocks.append(Block(rows, values, weights.astype(float), magnitudes.astype(float)))
        return Matrix(size, blocks, int(np.bincount(terms.rows).max(initial=0)))

    def times(self, x: Floats, *, magnitudes: bool = False) -> Floats:
        result = np.zeros((self.size, *x.shape[1:]))
        for block in self.blocks:
            weights = block.magnitudes if magnitudes else block.weights
            result[block.rows] = weights @ x[block.values]
        return result

    def renumbered(self, numbers: Indices) -> "Matrix":
        return replace(self, blocks=[b._replace(values=numbers[b.values]) for b in self.blocks])


@dataclass(frozen=True)
class Affine:
    """Rows that are off by at most their errors, plus `relative` times the mass of their terms."""

    span: slice
    matrix: Matrix
    bias: Floats
    errors: Floats
    relative: float = 0.0


@dataclass(frozen=True)
class Relu:
    span: slice
    arguments: Indices
    numbers: slice  # among all the ReLUs of the graph
    distinct: bool  # whether no argument occurs twice


Layer = Affine | Relu


class Graph:
    """Inputs and layers. The ReLUs are also numbered by themselves, from 0."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.size = 0
        self._extend(inputs)
        self.layers: list[Layer] = []
        self.results: Indices = np.zeros(0, np.intp)
        self.arguments: Indices = np.zeros(0, np.intp)
        self.longest = 0

    @property
    def terms(self) -> int:
        """A bound on the number of terms of any sum over this graph, forward or backward."""
        return self.size + self.longest

    def _extend(self, size: int) -> slice:
        if self.size + size > MAX_VALUES:
            raise UnsupportedError(f"a graph has over {MAX_VALUES} values")
        self.size += size
        return slice(self.size - size, self.size)

    def add_affine(
        self, matrix: Matrix, bias: Floats, errors: Floats, relative: float = 0.0
    ) -> Indices:
        span = self._extend(matrix.size)
        self.layers.append(Affine(span, matrix, bias, errors, relative))
        self.longest = max(self.longest, matrix.longest)
        return np.arange(span.start, span.stop)

    def add_relu(self, arguments: Indices) -> Indices:
        span = self._extend(len(arguments))
        numbers = slice(len(self.results), len(self.results) + len(arguments))
        distinct = len(np.unique(arguments)) == len(arguments)
        self.layers.append(Relu(span, arguments, numbers, distinct))
        results = np.arange(span.start, span.stop)
        self.results = np.concatenate([self.results, results])
        self.arguments = np.concatenate([self.arguments, arguments])
        return results


@dataclass
class Ranges:
    """A range for each value.

    An affine row also has a slack. That is the most that the row may be off, plus the most that
    rounding can cost when its terms are added up, or when a coefficient of 1 is passed on to them.
    Ranges only narrow, so a slack stays true. `terms` bounds the length of any sum.
    """

    lower: Floats
    upper: Floats
    slack: Floats
    terms: int

    @staticmethod
    def unknown(size: int, terms: int) -> "Ranges":
        return Ranges(np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size), terms)

    def copy(self) -> "Ranges":
        return Ranges(self.lower.copy(), self.upper.copy(), self.slack.copy(), self.terms)

    def empty(self) -> bool:
        return bool((self.lower > self.upper).any())

    def magnitude(self, values: slice | Indices) -> Floats:
        return magnitude(self.lower[values], self.upper[values])

    def narrow(
        self, values: int | slice | Indices, lower: Floats | float, upper: Floats | float
    ) -> None:
        """Intersect ranges with others. An end that is NaN says nothing."""
        self.lower[values] = np.fmax(self.lower[values], lower)
        self.upper[values] = np.fmin(self.upper[values], upper)

    def require_finite(self, values: slice) -> None:
        if not self.magnitude(values).max(initial=0) <= HUGE:
            raise UnsupportedError("a value is unbounded, or too large")

    def propagate(self, layer: Layer) -> None:
        """Narrow a layer by interval arithmetic."""
        if isinstance(layer, Relu):
            lower, upper = self.lower[layer.arguments], self.upper[layer.arguments]
            self.narrow(layer.span, np.maximum(lower, 0), np.maximum(upper, 0))
            return
        lower, upper = self.lower[: layer.span.stop], self.upper[: layer.span.stop]
        centre = layer.matrix.times((lower + upper) / 2) + layer.bias
        radius = layer.matrix.times((upper - lower) / 2, magnitudes=True)
        mass = layer.matrix.times(magnitude(lower, upper), magnitudes=True) + TINY
        off = layer.errors + layer.relative * mass
        slack = self.slack[layer.span] = above(off, off + mass + np.abs(layer.bias), self.terms)
        radius = (radius + slack) * (1 + gamma(self.terms))
        self.narrow(layer.span, centre - radius, centre + radius)
        self.require_finite(layer.span)


class Slopes(NamedTuple):
    """A ReLU with the coefficient s passes on s times a slope, plus a shift.

    The slope is `above` if s is positive, and otherwise `below`. Each array has a row for each
    ReLU, and either one column or one for each sum.
    """

    below: Floats
    above: Floats
    shift: Floats


class Substituted(NamedTuple):
    """What has become of some sums, with a column for each.

    A sum equals the coefficients times the values, less what the ReLUs have passed on times their
    arguments, plus a number within the radius of the centre.
    """

    coefficients: Floats
    passed: Floats
    centre: Floats
    radius: Floats


def substitute(
    layers: Sequence[Layer],
    ranges: Ranges,
    sums: Terms,
    count: int,
    slopes: Slopes | None = None,
    kept: Indices | None = None,
) -> Substituted:
    """Go back through the layers, and replace each affine row that is not kept by its terms.

    Each coefficient is taken to be exactly what float64 makes of it. Its difference from the true
    one, times the magnitude of its value, goes into the radius. That is what the slacks are for.
    """
    top = layers[-1].span.stop if layers else len(ranges.lower)
    s = np.zeros((max(top, sums.values.max(initial=-1) + 1), count))
    np.add.at(s, (sums.values, sums.rows), sums.weights)
    mass = np.bincount(sums.rows, np.abs(sums.weights) * ranges.magnitude(sums.values), count)
    centre, radius = np.zeros((2, count))
    radius += gamma(ranges.terms + len(sums.rows)) * mass
    passed = np.zeros((len(slopes.below) if slopes else 0, count))
    for layer in reversed(layers):
        if isinstance(layer, Relu):
            if slopes is None:
                continue
            below, upward, shift = (array[layer.numbers] for array in slopes)
            own = s[layer.span]
            on = passed[layer.numbers] = own * np.where(own > 0, upward, below) + shift
            if layer.distinct:
                s[layer.arguments] += on
            else:
                np.add.at(s, layer.arguments, on)
            radius += gamma(ranges.terms) * (ranges.magnitude(layer.arguments) @ np.abs(on))
        elif s[layer.span].any():
            own = s[layer.span].copy()
            if kept is not None:
                own[np.isin(np.arange(layer.span.start, layer.span.stop), kept)] = 0
            s[layer.span] -= own
            centre += layer.bias @ own
            radius += ranges.slack[layer.span] @ np.abs(own)
            for block in layer.matrix.blocks:
                if (rows := own[block.rows]).any():
                    s[block.values] += block.weights.T @ rows
    return Substituted(s, passed, centre, above(radius, radius, ranges.terms))


def enclose(result: Substituted, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Give a centre and a radius to sums in which each coefficient multiplies a range."""
    used = np.flatnonzero(result.coefficients.any(axis=1))
    s, lower, upper = result.coefficients[used], lower[used], upper[used]
    centre = result.centre + (lower + upper) / 2 @ s
    radius = result.radius + (upper - lower) / 2 @ np.abs(s)
    mass = radius + np.abs(result.centre) + magnitude(lower, upper) @ np.abs(s)
    return centre, above(radius, mass, len(used))


def batches(count: int, values: int) -> Iterator[slice]:
    """Divide some sums over a graph of that many values, so that each batch stays small."""
    step = max(1, BATCH_NUMBERS // max(values, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
