"""Passes, which put a plane in the inputs above a sum of values, and their anchored cuts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ._base import HUGE, Budget, Floats, Indices, above, add, largest, magnitude, require
from ._file import Atom, Case, Reader
from ._graph import Graph, Ranges, Slopes, Terms, batches, substitute

Sum = list[tuple[int, float]]  # values and their weights
PLAIN, TUNED, SHALLOW, WITH_BETAS, CHORDS = range(5)
NOTHING = np.zeros(0)


class Tie(NamedTuple):
    """A ReLU's argument is omega times the inputs, plus a rest from lower to upper."""

    omega: Floats
    lower: float
    upper: float


@dataclass
class Frame:
    cells: Indices  # the numbers of ReLUs, or -1 for a cell that names another value
    lower: Floats  # for every ReLU; one without a cell has an empty range
    upper: Floats
    tied: Indices  # places among the cells
    ties: dict[int, Tie] = field(default_factory=dict)  # those that are proved, by that place


@dataclass
class State:
    """What is known of every valuation that meets an open case."""

    graph: Graph
    outputs: Indices
    stated_cases: int
    open: dict[int, Case]
    ranges: Ranges
    advice: Floats  # a row of lower ends and one of upper ends, with a column for each ReLU
    budget: Budget
    frames: Sequence[Frame] = ()
    inequalities: Sequence[tuple[Sum, float]] = ()

    def nested(self) -> "State":
        budget = self.budget.copy()
        budget.spend(5 * self.graph.size + 8 * len(self.open))
        ranges, advice = self.ranges.copy(), self.advice.copy()
        return replace(self, open=dict(self.open), ranges=ranges, advice=advice, budget=budget)

    def numbers(self) -> int:
        """Count the memory of the frames and the inequalities."""
        frames = sum(4 * len(f.lower) + len(f.tied) * (self.graph.inputs + 32) for f in self.frames)
        return frames + 32 * sum(len(terms) + 1 for terms, _ in self.inequalities)

    def box(self) -> tuple[Floats, Floats]:
        return self.ranges.lower[: self.graph.inputs], self.ranges.upper[: self.graph.inputs]

    def find(self, values: Sequence[int]) -> Indices:
        """Return the number of the ReLU that has each value as its result, or else -1."""
        numbers = np.searchsorted(self.graph.results, values)
        return np.where(np.append(self.graph.results, -1)[numbers] == values, numbers, -1)

    def relus(self, values: Sequence[int]) -> Indices:
        numbers = self.find(values)
        require((numbers >= 0).all(), "a step needs the result of a ReLU, and names another value")
        return numbers

    def relu(self, value: int) -> int:
        return int(self.relus([value])[0])

    def atom(self, place: int) -> Atom:
        require(len(self.open) == 1, "an atom is used while several cases are open")
        (case,) = self.open.values()
        require(place < len(case.atoms), f"the open case has no atom {place}")
        return case.atoms[place]

    def slopes(self, frame: Frame) -> tuple[Floats, Floats, Floats]:
        """Return each ReLU's plain lower slope, that of its chord, and 1 if it is unstable."""
        z = self.graph.arguments
        lower = np.minimum(np.maximum(frame.lower, self.advice[0]), self.ranges.lower[z])
        upper = np.maximum(np.minimum(frame.upper, self.advice[1]), self.ranges.upper[z])
        unstable = (lower < -1e-100) & (upper > 1e-100)
        chord = np.where(unstable, upper / (upper - lower), lower >= -1e-100)
        return np.where(unstable, lower + upper > 0, chord), chord, 1.0 * unstable


@dataclass(eq=False)
class Pass:
    frame: Frame
    how: int = PLAIN
    atoms: Sequence[tuple[Atom, float]] = ()
    alphas: Floats = field(default_factory=lambda: NOTHING)
    cuts: Floats = field(default_factory=lambda: NOTHING)
    deltas: Sequence[tuple[int, float]] = ()
    betas: Sequence[tuple[int, float]] = ()

    def cut_cells(self) -> tuple[Indices, Floats, Floats]:
        """Return the places of the cells that have a cut, and their bytes e and t."""
        e, t = np.append(self.cuts, [0.0] * (len(self.cuts) % 2)).reshape(-1, 2).T
        places = np.array([i for i in np.flatnonzero(e) if i in self.frame.ties], np.intp)
        return places, e[places], t[places]


def read_frame(r: Reader, state: State) -> Frame:
    value = r.near(state.graph.size)
    listed = r.each(lambda: (value(), r.n(2), *r.range()))
    table = np.array(listed, float).reshape(-1, 4)
    cells, count = state.find([cell[0] for cell in listed]), len(state.graph.results)
    used = cells >= 0
    tied = np.flatnonzero(table[:, 1] * used)
    r.budget.spend(2 * count + len(tied) * state.graph.inputs)
    frame = Frame(cells, np.full(count, np.inf), np.full(count, -np.inf), tied)
    frame.lower[cells[used]], frame.upper[cells[used]] = table[used, 2:].clip(-HUGE, HUGE).T
    return frame


def read_pass(r: Reader, state: State) -> Pass:
    frame = state.frames[r.n(len(state.frames))]
    atoms = r.each(lambda: (state.atom(r.n()), abs(r.x())))
    result = Pass(frame, r.n(CHORDS), atoms)
    if result.how in (TUNED, WITH_BETAS):
        result.alphas, result.cuts = r.runs(len(frame.cells)), r.runs(2 * len(frame.cells))
        result.deltas = r.terms(state.graph.size)
    if result.how == WITH_BETAS:
        result.betas = r.terms(state.graph.size)
    return result


def choose_slopes(state: State, passes: Sequence[Pass]) -> Slopes:
    """Choose the slopes that the solver had in mind. Any others would be just as valid."""
    if all(p is passes[0] for p in passes):
        passes = passes[:1]
    below, upward, shift = np.zeros((3, len(passes), len(state.graph.results)))
    frames = {id(p.frame): p.frame for p in passes}
    lines = {key: state.slopes(frame) for key, frame in frames.items()}
    for k, p in enumerate(passes):
        if p.how == SHALLOW:
            continue
        plain, chord, unstable = lines[id(p.frame)]
        below[k], upward[k] = chord if p.how == CHORDS else plain, chord
        if len(p.alphas):
            cells = p.frame.cells[: len(p.alphas)]
            cells, alphas = cells[cells >= 0], p.alphas[cells >= 0]
            below[k, cells] = np.where(unstable[cells], alphas / 255, plain[cells])
        if len(p.cuts):
            places, e, t = p.cut_cells()
            upward[k, p.frame.cells[places]] -= e / 510 * (t / 127.5 - 1)
        if p.deltas:
            relus, deltas = state.find([v for v, _ in p.deltas]), np.array(p.deltas)[:, 1]
            np.add.at(shift[k], relus[relus >= 0], deltas[relus >= 0])
    return Slopes(below.T, upward.T, shift.T)


def relu_payments(state: State, s: Floats, passed: Floats) -> Floats:
    """Bound the sum of s relu(z) - passed z over the first ReLUs, for each column."""
    z = state.graph.arguments[: len(s)]
    lower, upper = state.ranges.lower[z, None], state.ranges.upper[z, None]
    corners = lower, upper, np.clip(0, lower, upper)
    a, b, c = (s * np.maximum(point, 0) - passed * point for point in corners)
    mass = state.ranges.magnitude(z) @ (np.abs(s) + np.abs(passed))
    return above(np.maximum(np.maximum(a, b), c).sum(axis=0), mass, len(z))


class Cut(NamedTuple):
    """A ReLU that pays at the end of its step."""

    argument: int
    s: float
    passed: float
    eta: float
    tie: Tie


class Planes(NamedTuple):
    """Each sum is at most its column times the inputs, plus its constant and what its cuts pay."""

    coefficients: Floats
    constants: Floats
    cuts: list[list[Cut]]


def planes(state: State, aims: Sequence[Sum], passes: Sequence[Pass]) -> Planes:
    """Make each pass on its aim plus its atoms."""
    graph, ranges = state.graph, state.ranges
    terms, constants = [], np.zeros(len(passes))
    for k, (aim, p) in enumerate(zip(aims, passes, strict=True)):
        atoms = [(state.outputs[atom.output], weight) for atom, weight in p.atoms]
        terms += [(k, value, weight) for value, weight in (*aim, *atoms, *p.betas)]
        if p.atoms or p.betas:
            constants[k] = add(
                *(weight * atom.offset for atom, weight in p.atoms),
                *(-beta * (ranges.lower if beta > 0 else ranges.upper)[v] for v, beta in p.betas),
            )
    top = max([v for _, v, _ in terms] + [v for p in passes for v, _ in p.deltas], default=0)
    layers = [layer for layer in graph.layers if layer.span.start <= top]
    result = substitute(layers, ranges, Terms.of(terms), len(passes), choose_slopes(state, passes))
    results = graph.results[graph.results < len(result.coefficients)]
    s, passed = result.coefficients[results], result.passed[: len(results)]
    cuts: list[list[Cut]] = [[] for _ in passes]
    for k, p in enumerate(passes):
        for place, e, _ in zip(*p.cut_cells(), strict=True) if len(p.cuts) else ():
            if (i := p.frame.cells[place]) < len(s) and s[i, k] > 0:
                eta, tie = s[i, k] * e / 510, p.frame.ties[place]
                cuts[k].append(Cut(graph.arguments[i], s[i, k], passed[i, k], eta, tie))
                s[i, k] = passed[i, k] = 0
    constants = add(constants, result.centre, result.radius, relu_payments(state, s, passed))
    return Planes(result.coefficients[: graph.inputs], constants, cuts)


def pay_cuts(state: State, v: Floats, cuts: list[Cut]) -> Floats:
    """Bound v times the inputs plus each cut's s relu(z) - passed z.

    For any anchor p, the distance of z from omega p plus the rest is at most |omega| |x - p|. So
    each ReLU may subtract eta times the former, if the inputs add eta times the latter.
    """
    lower, upper = state.box()
    state.budget.copy().spend(4 * len(cuts) * len(v))
    s, passed, eta = np.array([(cut.s, cut.passed, cut.eta) for cut in cuts]).T
    omega = np.array([cut.tie.omega for cut in cuts])
    pull = eta @ np.abs(omega)
    pull = above(pull, pull, len(cuts))
    share = (1 - 2.0**-16) * v / pull
    anchor = np.clip((lower + upper) / 2 + share * (upper - lower) / 2, lower, upper)
    ends = [v * end + pull * np.abs(end - anchor) for end in (lower, upper)]
    mass = (np.abs(v) + 2 * pull) @ magnitude(lower, upper)
    inputs = above(np.maximum(*ends).sum(), mass, len(v))

    first = -add(largest(-omega.T, anchor, anchor), -np.array([cut.tie.lower for cut in cuts]))
    last = add(largest(omega.T, anchor, anchor), np.array([cut.tie.upper for cut in cuts]))
    last = np.maximum(first, last)
    arguments = np.array([cut.argument for cut in cuts])
    low, high = state.ranges.lower[arguments], state.ranges.upper[arguments]
    z = np.clip([low, high, np.zeros(len(cuts)), first, last], low, high)
    distance = np.maximum(np.maximum(first - z, z - last), 0)
    paid = s * np.maximum(z, 0) - passed * z - eta * distance
    mass = (s + np.abs(passed)) @ magnitude(low, high) + eta @ distance.max(axis=0)
    return add(inputs, above(paid.max(axis=0).sum(), mass, len(cuts)))


def bounds(state: State, aims: Sequence[Sum], passes: Sequence[Pass]) -> Floats:
    """Bound each aim by one pass."""
    result = np.zeros(len(aims))
    for batch in batches(len(aims), state.graph.size):
        coefficients, constants, cuts = planes(state, aims[batch], passes[batch])
        paid = largest(coefficients, *state.box())
        for k in np.flatnonzero(list(map(len, cuts))):
            paid[k] = pay_cuts(state, coefficients[:, k], cuts[k])
        result[batch] = add(constants, paid)
    return result


def bound(state: State, aim: Sum | None, passes: Sequence[Pass]) -> float:
    """Bound the aim by the sum of some passes. With no aim, narrow the inputs instead."""
    lower, upper = state.box()
    aims = [aim or []] + [[]] * (len(passes) - 1)
    v, constant, cuts = np.zeros(len(lower)), np.zeros(()), []
    for batch in batches(len(passes), state.graph.size):
        each = planes(state, aims[batch], passes[batch])
        mass = magnitude(lower, upper) @ (np.abs(v) + np.abs(each.coefficients).sum(axis=1))
        v = v + each.coefficients.sum(axis=1)
        constant = add(constant, *each.constants, above(0.0, mass, len(each.constants)))
        cuts += [cut for listed in each.cuts for cut in listed]
        state.budget.copy().spend(32 * len(cuts))
    if cuts:
        return float(add(constant, pay_cuts(state, v, cuts)))
    most = float(add(constant, largest(v[:, None], lower, upper)[0]))
    if aim is None and most >= 0:
        reach = most / np.abs(v)
        reach = above(reach, reach, 1)
        state.ranges.narrow(
            slice(len(v)),
            np.where(v > 0, -add(-upper, reach), lower),
            np.where(v < 0, add(lower, reach), upper),
        )
    return most


def prove_ties(state: State, frame: Frame, relus: slice) -> None:
    """Prove the ties of a frame's cells in one layer."""
    cells = frame.cells[frame.tied]
    tied = frame.tied[(relus.start <= cells) & (cells < relus.stop)]
    chords, (lower, upper) = Pass(frame, CHORDS), state.box()
    for batch in batches(len(tied), 2 * state.graph.size):
        arguments = state.graph.arguments[frame.cells[tied[batch]]]
        aims = [[(z, sign)] for sign in (1.0, -1.0) for z in arguments]
        coefficients, constants, _ = planes(state, aims, [chords] * len(aims))
        a, b = np.split(coefficients, 2, axis=1)
        omega = (a - b) / 2
        # A difference is off by a small share of itself, which `largest` has room for.
        rests = add(constants, largest(np.hstack([a - omega, b + omega]), lower, upper))
        for k, place in enumerate(tied[batch]):
            frame.ties[int(place)] = Tie(omega[:, k], -rests[len(arguments) + k], rests[k])
