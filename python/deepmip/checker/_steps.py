"""The steps that compute: linear forms, reduced graphs and linear programs."""

import math

import numpy as np

from ._base import Budget, Floats, Indices, RejectedError, above, add, largest
from ._file import Case, Reader
from ._graph import (
    Affine,
    Block,
    Graph,
    Layer,
    Matrix,
    Ranges,
    Slopes,
    Terms,
    batches,
    enclose,
    substitute,
)
from ._passes import Frame, State, Sum, relu_payments


def start(
    graph: Graph,
    outputs: Indices,
    stated_cases: int,
    cases: dict[int, Case],
    ranges: Ranges,
    budget: Budget,
) -> State:
    """Begin a proof with interval arithmetic, so that no range is ever infinite."""
    budget.spend(5 * graph.size)
    ranges.require_finite(slice(graph.inputs))
    for layer in graph.layers:
        ranges.propagate(layer)
    advice = np.repeat([[-np.inf], [np.inf]], len(graph.results), axis=1)
    return State(graph, outputs, stated_cases, dict(cases), ranges, advice, budget)


class Form:
    """Encloses each value by a row of a table times (1, e), within a radius.

    The vector e has a number in [-1, 1] for each listed input, which places it in its range.
    """

    def __init__(self, state: State, frame: Frame, listed: list[int]) -> None:
        self.state, self.frame = state, frame
        self.table = np.zeros((state.graph.size, 1 + len(listed)))
        self.radius = np.zeros(state.graph.size)
        lower, upper = state.box()
        inputs = slice(len(lower))
        self.table[inputs, 0] = (lower + upper) / 2
        self.radius[inputs] = above((upper - lower) / 2, state.ranges.magnitude(inputs), 1)
        self.table[listed, 1 + np.arange(len(listed))] = self.radius[listed]
        self.radius[listed] = 0
        self.mass = np.abs(self.table).sum(axis=1) + self.radius

    def extend(self, layer: Layer) -> None:
        """Enclose the next layer, and narrow its ranges."""
        ranges = self.state.ranges
        if isinstance(layer, Affine):
            table = layer.matrix.times(self.table)
            centre = layer.bias
            radius = layer.matrix.times(self.radius, magnitudes=True) + ranges.slack[layer.span]
            mass = layer.matrix.times(self.mass, magnitudes=True)
        else:
            z = layer.arguments
            slope = self.state.slopes(self.frame)[1][layer.numbers]
            lower, upper = ranges.lower[z], ranges.upper[z]
            corners = np.array([lower, upper, np.clip(0, lower, upper)])
            rests = np.maximum(corners, 0) - slope * corners
            least, most = rests.min(axis=0), rests.max(axis=0)
            table = slope[:, None] * self.table[z]  # no slope is negative or above 1
            centre = (least + most) / 2
            radius = slope * self.radius[z] + (most - least) / 2
            mass = self.mass[z] + ranges.magnitude(z)
        table[:, 0] += centre
        radius = above(radius, radius + mass + np.abs(centre), ranges.terms)
        reach = np.abs(table[:, 1:]).sum(axis=1) + radius
        mass = np.abs(table[:, 0]) + reach
        self.table[layer.span], self.radius[layer.span], self.mass[layer.span] = table, radius, mass
        lower, upper = (above(reach + sign * table[:, 0], mass, table.shape[1]) for sign in (-1, 1))
        ranges.narrow(layer.span, -lower, upper)


def reduced(state: State, lists: list[list[int]]) -> State:
    """Make the graph that keeps only the listed ReLUs."""
    old, ranges, budget = state.graph, state.ranges, state.budget.copy()
    graph = Graph(old.inputs)
    kept = {i: i for i in range(old.inputs)}  # the new number of each old value
    known = [(np.arange(old.inputs), np.arange(old.inputs))]  # new values, and the same old ones

    # A ReLU that is mostly active passes its coefficient on, which leaves relu(z) - z as its rest.
    lower, upper = ranges.lower.copy(), ranges.upper.copy()
    active = ranges.lower[old.arguments] + ranges.upper[old.arguments] > 0
    lower[old.results[active]] = 0
    upper[old.results[active]] = np.maximum(0, -ranges.lower[old.arguments[active]])

    def add_rows(values: Indices) -> Indices:
        columns = np.array(list(kept), np.intp)
        budget.spend(2 * len(values) * len(columns) + 512)
        slope = (active & ~np.isin(old.results, columns)).astype(float)[:, None]
        weights, (bias, errors) = np.zeros((len(values), len(kept))), np.zeros((2, len(values)))
        for batch in batches(len(values), old.size):
            sums, slopes = Terms.each(values[batch], 1.0), Slopes(slope, slope, 0 * slope)
            result = substitute(old.layers, ranges, sums, len(sums.rows), slopes)
            weights[batch] = result.coefficients[columns].T
            result.coefficients[columns] = 0
            bias[batch], errors[batch] = enclose(result, lower, upper)
        read = np.array(list(kept.values()), np.intp)
        block = Block(np.arange(len(values)), read, weights, np.abs(weights))
        return graph.add_affine(Matrix(len(values), [block], len(read)), bias, errors)

    for results in lists:
        arguments = old.arguments[state.relus(results)]
        rows = add_rows(arguments)
        known.append((rows, arguments))
        kept.update(zip(results, graph.add_relu(rows).tolist(), strict=True))
    outputs = add_rows(state.outputs)
    new = Ranges.unknown(graph.size, graph.terms)
    for values, same in known:
        new.narrow(values, ranges.lower[same], ranges.upper[same])
    return start(graph, outputs, state.stated_cases, state.open, new, budget)


def read_weight(r: Reader) -> float:
    """Read a `q`, and round it. Any weight that is not negative is valid."""
    exponent, digits = r.difference(), r.raw().lstrip(b"\0")
    exponent += 8 * len(digits[16:])
    return math.ldexp(int.from_bytes(digits[:16], "big"), max(-2000, min(exponent, 800)))


def read_premise(r: Reader, state: State) -> tuple[Sum, float]:
    """Return terms and a constant whose sum is at least 0."""
    ranges = state.ranges
    kind = r.n(5)
    if kind == 0:
        atom = state.atom(r.n())
        return [(state.outputs[atom.output], 1.0)], atom.offset
    if kind == 1:
        terms, most = state.inequalities[r.n(len(state.inequalities))]
        return [(value, -weight) for value, weight in terms], most
    value, sign = r.n(state.graph.size), r.sign()
    if kind == 2:
        return [(value, sign)], -ranges.lower[value] if sign > 0 else ranges.upper[value]
    if kind == 4:
        raise RejectedError("a premise needs a function other than ReLU")
    z, slope = state.graph.arguments[state.relu(value)], r.x()
    lower, upper = ranges.lower[z], ranges.upper[z]
    corners = np.array([lower, upper, np.clip(0, lower, upper)])
    rests = sign * (np.maximum(corners, 0) - slope * corners)
    gap = above(rests.max(), (1 + abs(slope)) * np.abs(corners).max(), 2)
    return [(z, sign * slope), (value, -sign)], float(gap)


def farkas(r: Reader, state: State, aim: Sum | None) -> float:
    """Bound the aim plus some premises times their weights."""
    graph, ranges = state.graph, state.ranges
    terms = [(0, value, weight) for value, weight in aim or []]
    constants: list[Floats | float] = []

    def premise() -> None:
        weight, (listed, constant) = read_weight(r), read_premise(r, state)
        r.budget.spend(32 * len(listed))
        if weight > 0:
            terms.extend((0, value, weight * w) for value, w in listed)
            constants.append(weight * constant)

    r.each(premise)
    kept = np.array(r.set(graph.size), np.intp)
    active = ranges.lower[graph.arguments] + ranges.upper[graph.arguments] > 0
    slope = (active & ~np.isin(graph.results, kept)).astype(float)[:, None]
    result = substitute(
        graph.layers, ranges, Terms.of(terms), 1, Slopes(slope, slope, 0 * slope), kept
    )
    relus = relu_payments(state, result.coefficients[graph.results], result.passed)
    result.coefficients[graph.results] = 0
    others = largest(result.coefficients, ranges.lower, ranges.upper)
    return float(add(*constants, result.centre, result.radius, relus, others)[0])
