"""The second half of a check: the steps of a block close every open case."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ._base import Budget, RejectedError, UnsupportedError, require
from ._file import Part, Reader
from ._graph import Ranges, Relu
from ._passes import Pass, State, Sum, bound, bounds, prove_ties, read_frame, read_pass
from ._steps import Form, farkas, reduced, start

BOUND, SPLIT, SWEEP, LEMMA, ADVISE, REFUTE, CLIP, CLAUSES, REDUCE = range(9)
DIVIDE, INTERVALS, ADVISE_FACTOR, ASSERT, FARKAS, PLANT, TREES = range(10, 17)
WITH_AN_AIM = {BOUND, SPLIT, ADVISE, DIVIDE, INTERVALS, ADVISE_FACTOR, FARKAS}

Lemma = tuple[int, float, Reader]  # a value, a sign and a block


def check_part(part: Part) -> None:
    if not part.cases:
        return
    ranges = Ranges.unknown(part.graph.size, part.graph.terms)
    lower = np.min([case.lower for case in part.cases.values()], axis=0)
    upper = np.max([case.upper for case in part.cases.values()], axis=0)
    ranges.narrow(slice(part.graph.inputs), lower, upper)
    try:
        close(
            part.proof,
            start(part.graph, part.outputs, part.stated_cases, part.cases, ranges, Budget()),
        )
    except RejectedError as error:
        if part.loosened < 1e-4:  # rounding alone seldom needs more
            raise
        raise RejectedError(
            f"{error}, after the statement was loosened by {part.loosened:.3g} to cover the model"
            " and the query; it may have been made for others"
        ) from error


def close(r: Reader, state: State) -> None:
    """Run a block that must close every case."""
    run(r, state, None)
    if state.open:
        raise RejectedError(
            f"the block that ends at byte {r.end} leaves case {min(state.open)} open"
        )


def run(r: Reader, state: State, aim: Sum | None) -> float:
    """Run a block, which changes the state. If it has an aim, return its bound on that."""
    best = math.inf  # the bound in what the splits so far have left
    halves = -math.inf  # the bound in the halves that they have taken away
    floor, learnt = state.budget.held, False
    while True:
        if state.ranges.empty():
            state.open = {}
        if not state.open:
            return halves
        if not r.more():
            return max(halves, best)
        # What a step has read is freed at its end, but for the frames and the inequalities.
        r.budget = state.budget
        state.budget.held = floor + (state.numbers() if learnt else 0)
        at, kind = r.at, r.n()
        learnt |= kind in (SWEEP, ASSERT)
        require(aim is None or kind in WITH_AN_AIM, f"a lemma has the step {kind}, at byte {at}")
        if kind in (SPLIT, DIVIDE):
            halves = max(halves, min(best, split(r, state, aim, kind)))
        elif kind in BOUNDING:
            best = min(best, BOUNDING[kind](r, state, aim))
            if aim is None and best < 0:
                state.open = {}
        elif kind in OTHERS:
            OTHERS[kind](r, state)
        elif kind in (PLANT, TREES):
            raise UnsupportedError("the steps for decision trees are not implemented")
        else:
            raise RejectedError(f"there is no step {kind}, at byte {at}")


def assume(state: State, value: int, point: float, upward: bool) -> None:
    """Keep to one half of a split."""
    lower, upper = (point, math.inf) if upward else (-math.inf, point)
    if value >= state.graph.inputs:
        advise(state, value, lower, upper)
        value = state.graph.arguments[state.relu(value)]
    state.ranges.narrow(value, lower, upper)


def advise(state: State, value: int, lower: float, upper: float) -> None:
    (relu,) = state.find([value])
    if relu >= 0:
        state.advice[:, relu] = max(state.advice[0, relu], lower), min(state.advice[1, relu], upper)


def split(r: Reader, state: State, aim: Sum | None, kind: int) -> float:
    """Deal with the lower half and return the bound there. The state becomes the upper half."""
    value, point, half = r.n(state.graph.size), r.x(), state.nested()
    if kind == SPLIT:
        assume(half, value, point, upward=False)
        assume(state, value, point, upward=True)
    else:
        r.n(2)  # which side lacks the point; here both have it
        half.ranges.narrow(value, -math.inf, point)
        state.ranges.narrow(value, point, math.inf)
    if aim is not None:
        return run(r.block(), half, aim)
    close(r.block(), half)
    return -math.inf


def read_passes(r: Reader, state: State) -> list[Pass]:
    count = r.n(r.end - r.at) + 1
    r.budget.spend(64 * count)
    return [read_pass(r, state) for _ in range(count)]


def close_by_ranges(state: State) -> None:
    upper = state.ranges.upper[state.outputs]
    state.open = {
        number: case
        for number, case in state.open.items()
        if not any(upper[atom.output] < -atom.offset for atom in case.atoms)
    }


def intervals(_: Reader, state: State, aim: Sum | None) -> float:
    for layer in state.graph.layers:
        state.ranges.propagate(layer)
    close_by_ranges(state)
    match aim:
        case [(value, 1.0)]:
            return float(state.ranges.upper[value])
        case [(value, -1.0)]:
            return float(-state.ranges.lower[value])
    return math.inf


def prove_lemmas(state: State, lemmas: Sequence[Lemma]) -> None:
    """Narrow some values by lemmas that do not see each other. Those of one pass go together."""
    results = np.full(len(lemmas), np.inf)
    batched: dict[int, Pass] = {}
    budget = state.budget.copy()
    plain = Pass(state.frames[-1]) if state.frames else None
    for k, (value, sign, block) in enumerate(lemmas):
        if not block.more():
            if plain:
                batched[k] = plain
            continue
        ahead = Reader(block.body, block.at, block.end, budget)
        passes = read_passes(ahead, state) if ahead.n() == BOUND else []
        if len(passes) == 1 and not ahead.more():
            batched[k] = passes[0]
        else:
            results[k] = run(block, state.nested(), [(value, sign)])
    aims = [[lemmas[k][:2]] for k in batched]
    results[list(batched)] = bounds(state, aims, list(batched.values()))
    for (value, sign, _), most in zip(lemmas, results.tolist(), strict=True):
        if sign > 0:
            state.ranges.upper[value] = min(state.ranges.upper[value], most)
        else:
            state.ranges.lower[value] = max(state.ranges.lower[value], -most)


def sweep(r: Reader, state: State) -> None:
    graph = state.graph
    listed = r.set(graph.inputs)
    state.frames = r.each(lambda: read_frame(r, state))
    require(len(listed) <= 64 and len(state.frames) <= 255, "a sweep has too many inputs or frames")
    value = r.near(graph.size)
    lemmas = r.each(lambda: (value(), r.sign(), r.block()))
    starts = [layer.span.start for layer in graph.layers]
    by_layer: list[list[Lemma]] = [[] for _ in range(len(starts) + 1)]
    places = np.searchsorted(starts, [lemma[0] for lemma in lemmas], side="right")
    for place, lemma in zip(places.tolist(), lemmas, strict=True):
        by_layer[place].append(lemma)
    framed = state.frames if listed else []
    state.budget.spend(len(framed) * graph.size * (len(listed) + 3))
    forms = [Form(state, frame, listed) for frame in framed]
    for layer, own in zip([None, *graph.layers], by_layer, strict=True):
        if layer is not None:
            state.ranges.propagate(layer)
            for form in forms:
                form.extend(layer)
        if state.ranges.empty():
            return
        if isinstance(layer, Relu):
            for frame in state.frames:
                prove_ties(state, frame, layer.numbers)
        if own:
            prove_lemmas(state, own)
            if state.ranges.empty():
                return
    close_by_ranges(state)


def groups(r: Reader, state: State, *, must_close: bool) -> None:
    """Run the blocks of refute or of clip."""
    inputs = slice(state.graph.inputs)
    lower, upper = np.full(inputs.stop, np.inf), np.full(inputs.stop, -np.inf)
    ungrouped = set(state.open)
    for numbers, block in r.each(lambda: (r.set(state.stated_cases), r.block())):
        cases = {number: state.open[number] for number in numbers if number in state.open}
        if not cases:
            continue
        inner = state.nested()
        inner.open = dict(cases)
        inner.ranges.narrow(
            inputs,
            np.min([case.lower for case in cases.values()], axis=0),
            np.max([case.upper for case in cases.values()], axis=0),
        )
        if must_close:
            close(block, inner)
        else:
            run(block, inner, None)
        ungrouped -= cases.keys()
        for number in cases.keys() - inner.open.keys():
            del state.open[number]
        if inner.open:
            lower, upper = np.minimum(lower, inner.box()[0]), np.maximum(upper, inner.box()[1])
    if state.open and not ungrouped:
        state.ranges.narrow(inputs, lower, upper)


def clauses(r: Reader, state: State) -> None:
    variables = r.each(lambda: (r.n(state.graph.size), r.x()))
    proved: list[set[int]] = []
    for _ in range(r.n()):
        if not state.open:
            return
        clause = set(r.each(lambda: r.n(2 * len(variables))))
        r.budget.spend(32)
        length = r.n(len(proved) + 1)  # no chain has a use for a clause twice
        earlier = [proved[-1 - r.n(len(proved))] for _ in range(length)]
        if earlier:
            false = set(clause)
            for other in earlier[:-1]:
                left = other - false
                require(len(left) == 1, "a step of resolution does not leave one literal")
                false.add(left.pop() ^ 1)
            require(earlier[-1] <= false, "a chain of resolution ends in no conflict")
        else:
            inner = state.nested()
            for literal in clause:
                assume(inner, *variables[literal >> 1], upward=literal % 2 == 0)
            close(r.block(), inner)
        proved.append(clause)
        if not clause:
            state.open = {}


def reduce(r: Reader, state: State) -> None:
    value = r.near(state.graph.size)
    inner = reduced(state, r.each(lambda: r.each(value)))
    close(r.block(), inner)
    state.open = {}


def inequalities(r: Reader, state: State) -> None:
    claims = r.each(lambda: (r.terms(state.graph.size), r.block()))
    proved = [(terms, run(block, state.nested(), terms)) for terms, block in claims]
    state.inequalities = [*state.inequalities, *proved]
    if any(most == -math.inf for _, most in proved):
        state.open = {}


def advise_factor(r: Reader, state: State) -> None:
    r.n(state.graph.size)
    r.range()  # a graph of ReLUs has no products, so there is nothing to advise


# These steps bound the aim. With no aim, they bound a sum that is at least 0 in an open case.
BOUNDING: dict[int, Callable[[Reader, State, Sum | None], float]] = {
    BOUND: lambda r, state, aim: bound(state, aim, read_passes(r, state)),
    FARKAS: farkas,
    INTERVALS: intervals,
}
OTHERS: dict[int, Callable[[Reader, State], None]] = {
    SWEEP: sweep,
    LEMMA: lambda r, state: prove_lemmas(state, [(r.n(state.graph.size), r.sign(), r.block())]),
    ADVISE: lambda r, state: advise(state, r.n(state.graph.size), *r.range()),
    REFUTE: lambda r, state: groups(r, state, must_close=True),
    CLIP: lambda r, state: groups(r, state, must_close=False),
    CLAUSES: clauses,
    REDUCE: reduce,
    ADVISE_FACTOR: advise_factor,
    ASSERT: inequalities,
}
