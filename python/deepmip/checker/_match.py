"""The first half of a check: a part's graph and cases cover the model and the query.

At any input, the stated graph gets this valuation. A row that a ReLU reads is pinned to a multiple
of the argument of one of the model's ReLUs, and every other row is exactly its sum. The values of
both graphs then obey a list of affine equations, such as relu(k z) = |k| relu(z) + min(k, 0) z.
Substituting those shows how far a pinned row is from its sum, which its errors must cover, and how
far an output is from the terms of a constraint, which the offset of its atom must cover. Errors,
offsets and boxes are enlarged as needed, and the proof is then checked on the result.

Which values belong together is guessed from a run at a few random points. A wrong guess makes the
distances large, so it can only lead to a rejection.
"""

import functools
import itertools
import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ._base import HUGE, Budget, Floats, Indices, UnsupportedError, add, magnitude, require
from ._file import Atom, Case, Part
from ._graph import Affine, Graph, Layer, Matrix, Ranges, Relu, Terms, batches, enclose, substitute
from ._vnnlib import Constraint, QueryCase, rounded

POINTS = 8
# These only guide the guesses.
NEAR = 2.0**-20  # how far a box of the query may reach beyond a stated one, for its magnitude
CLOSE = 2.0**-48  # the relative distance of two roundings of one number
PARALLEL = 1e-14  # how far the cosine of two multiples may be from 1


class Claim:
    """The model and the query. The graph gains a row for the terms of each constraint."""

    def __init__(self, graph: Graph, outputs: Indices, cases: list[QueryCase]) -> None:
        self.graph, self.cases = graph, cases
        values = np.concatenate([np.arange(graph.inputs), outputs])
        distinct = dict.fromkeys(c.terms for case in cases for c in case.constraints)
        terms = [(row, values[i], float(w)) for row, each in enumerate(distinct) for i, w in each]
        zeros = np.zeros(len(distinct))
        matrix = Matrix.of(len(distinct), Terms.of(terms), Budget())
        rows = graph.add_affine(matrix, zeros, zeros, relative=2.0**-52)
        self.rows = dict(zip(distinct, rows.tolist(), strict=True))

    def intervals(self, lower: Floats, upper: Floats, size: int, terms: int) -> Ranges:
        ranges, inputs = Ranges.unknown(size, terms), slice(self.graph.inputs)
        ranges.narrow(inputs, lower, upper)
        ranges.require_finite(inputs)
        for layer in self.graph.layers:
            ranges.propagate(layer)
        return ranges

    def refutes(self, case: QueryCase, lenience: float = 0.0) -> bool:
        """Say whether interval arithmetic on the model rules a case out, or nearly does."""
        upper = self.intervals(case.lower, case.upper, self.graph.size, self.graph.terms).upper
        return any(
            Fraction(upper[self.rows[c.terms]] - lenience) < c.bound for c in case.constraints
        )


def sample(layer: Layer, values: Floats) -> None:
    """Run a layer, with a leaky ReLU that hides no argument and obeys the same law of multiples."""
    if isinstance(layer, Affine):
        values[layer.span] = layer.matrix.times(values) + layer.bias[:, None]
    else:
        z = values[layer.arguments]
        fixed = np.ptp(z, axis=1, keepdims=True) <= CLOSE * np.abs(z[:, :1])
        values[layer.span] = z / 2 + np.where(fixed, 0.5, 0.4) * np.abs(z)


def directions(samples: Floats) -> Floats:
    lengths = np.linalg.norm(samples, axis=1, keepdims=True)
    return np.where(lengths > 0, samples / lengths, 0.0)


def ratios(samples: Floats, others: Floats) -> Floats:
    """Guess which multiple of its other each row is. In doubt, it is 1 or -1."""
    ratio: Floats = np.nan_to_num((samples * others).sum(axis=1) / (others * others).sum(axis=1))
    misfit = np.abs(samples - ratio[:, None] * others).max(axis=1)
    unit = (np.abs(np.abs(ratio) - 1) < 1e-12) | (misfit > 1e-9 * np.abs(samples).max(axis=1))
    ratio[unit] = np.sign(ratio[unit])
    return ratio


def partners(samples: Floats, candidates: Floats) -> tuple[Indices, Floats]:
    """Find the first candidate of which each row is most nearly a multiple, and that multiple."""
    found, units = np.zeros(len(samples), np.intp), directions(candidates).T
    for batch in batches(len(samples), len(candidates)):
        cosines = np.abs(directions(samples[batch]) @ units)
        found[batch] = (cosines >= cosines.max(axis=1, keepdims=True) - PARALLEL).argmax(axis=1)
    return found, ratios(samples, candidates[found])


class Matching:
    """The values of the model, then the stated ones, and the equations that hold among them."""

    def __init__(self, claim: Claim, part: Part, lower: Floats, upper: Floats) -> None:
        model, stated = claim.graph, part.graph
        self.claim, self.part, self.model, self.budget = claim, part, model, Budget()
        self.shift = model.size - model.inputs
        self.numbers = np.arange(stated.size)
        self.numbers[stated.inputs :] += self.shift
        terms = model.terms + stated.terms
        self.ranges = claim.intervals(lower, upper, stated.size + self.shift, terms)
        self.equations: list[Affine] = []

        fixed = upper - lower <= CLOSE * np.abs(upper)
        points = np.random.default_rng(0).normal(size=(model.inputs, POINTS))
        points[fixed] = lower[fixed, None]
        self.samples = np.zeros((len(self.ranges.lower), POINTS))
        self.samples[: model.inputs] = points
        for layer in model.layers:
            sample(layer, self.samples)
        require(len(model.results) or not len(stated.results), "the model has no ReLU")
        self.add_model()
        self.add_stated()
        self.relation = functools.cache(self.relate)

    def distances(self, a: Indices, k: Floats, b: Indices) -> Floats:
        """Bound each |a - k b|."""
        distances = np.zeros(len(a))
        for batch in batches(len(a), len(self.ranges.lower)):
            sums = Terms.join(Terms.each(a[batch], 1.0), Terms.each(b[batch], -k[batch]))
            result = substitute(self.equations, self.ranges, sums, len(a[batch]))
            centre, radius = enclose(result, self.ranges.lower, self.ranges.upper)
            distances[batch] = add(np.abs(centre), radius)
        require((distances <= HUGE).all(), "the stated graph is not that of the model")
        return distances

    def equate(self, span: slice, terms: Terms, errors: Floats) -> None:
        matrix = Matrix.of(len(errors), terms, self.budget)
        self.equations.append(Affine(span, matrix, np.zeros(len(errors)), errors))
        self.ranges.propagate(self.equations[-1])

    def equate_relus(
        self, span: slice, z: Indices, relus: Indices, k: Floats, exact: Floats
    ) -> None:
        """Write the ReLUs of z by some of the model's, whose arguments times k are about z.

        Two ReLUs differ no more than their arguments, and not at all where `exact` is 1.
        """
        arguments, errors = self.model.arguments[relus], np.zeros(len(z))
        rest = np.flatnonzero(exact == 0)
        errors[rest] = self.distances(z[rest], k[rest], arguments[rest])
        results = Terms.each(self.model.results[relus], np.abs(k))
        self.equate(span, Terms.join(results, Terms.each(arguments, np.minimum(k, 0))), errors)

    def add_model(self) -> None:
        """Add the model's equations. Of ReLUs whose arguments are multiples, the first is kept."""
        for layer in self.model.layers:
            if isinstance(layer, Affine):
                self.equations.append(layer)
                continue
            own = np.arange(layer.numbers.start, layer.numbers.stop)
            earlier = self.samples[self.model.arguments[: layer.numbers.stop]]
            relus, k = partners(self.samples[layer.arguments], earlier)
            if (relus != own).any():
                k[relus == own] = 1
                self.equate_relus(layer.span, layer.arguments, relus, k, 1.0 * (relus == own))

    def add_stated(self) -> None:
        """Add the stated layers. A value has one partner, however many ReLUs read it."""
        stated, candidates = self.part.graph, self.samples[self.model.arguments]
        read = np.unique(stated.arguments)
        partner, (factor, pinned) = np.zeros(stated.size, np.intp), np.zeros((2, stated.size))

        def pair(values: Indices) -> None:
            partner[values], factor[values] = partners(
                self.samples[self.numbers[values]], candidates
            )

        for index, layer in enumerate(stated.layers):
            span = slice(layer.span.start + self.shift, layer.span.stop + self.shift)
            if isinstance(layer, Relu):
                z = layer.arguments
                pair(z[pinned[z] == 0])
                sample(replace(layer, span=span, arguments=self.numbers[z]), self.samples)
                self.equate_relus(span, self.numbers[z], partner[z], factor[z], pinned[z])
                continue
            matrix = layer.matrix.renumbered(self.numbers)
            self.equations.append(Affine(span, matrix, layer.bias, np.zeros(matrix.size)))
            self.ranges.propagate(self.equations[-1])
            sample(self.equations[-1], self.samples)
            rows = read[(layer.span.start <= read) & (read < layer.span.stop)]
            if len(rows):
                pair(rows)
                errors, places = layer.errors.copy(), rows - layer.span.start
                needed = self.pin(span, rows, factor[rows], self.model.arguments[partner[rows]])
                errors[places] = np.maximum(errors[places], needed)
                stated.layers[index] = replace(layer, errors=errors)
                pinned[rows] = 1

    def pin(self, span: slice, rows: Indices, k: Floats, z: Indices) -> Floats:
        """Let some rows of the last equation be k z, and return how far they then are off."""
        values = self.numbers[rows]
        off = self.distances(values, k, z)
        self.samples[values] = k[:, None] * self.samples[z]
        self.part.loosened = max(self.part.loosened, off.max())
        self.ranges.lower[values] = -add(-self.ranges.lower[values], off)
        self.ranges.upper[values] = add(self.ranges.upper[values], off)
        # The new equation moves the whole coefficient of a pinned row to z, and is substituted
        # first. So the row's sum, which no longer holds, never gets a coefficient.
        others, weights = np.arange(span.start, span.stop), np.ones(span.stop - span.start)
        others[values - span.start], weights[values - span.start] = z, k
        slack = self.ranges.slack[span].copy()
        self.equate(span, Terms.each(others, weights), np.zeros(len(others)))
        self.ranges.slack[span] = np.maximum(self.ranges.slack[span], slack)  # serves both
        return off

    def relate(self, output: int, row: int) -> tuple[float, float] | None:
        """Find k > 0 and the distance of an output from k times a row, if no row fits it better."""
        a, b = self.numbers[self.part.outputs[[output]]], np.array([row])
        k = ratios(self.samples[a], self.samples[b]) if self.samples[b].any() else np.ones(1)
        rows = directions(self.samples[[row, *self.claim.rows.values()]])
        cosines = np.abs(rows @ directions(self.samples[a])[0])
        if not k[0] > 0 or cosines[0] < cosines.max() - PARALLEL:
            return None
        return k[0], self.distances(a, k, b)[0]

    def offset(self, atom: Atom, constraints: list[Constraint]) -> float:
        """Find the least offset with which one of the constraints implies the atom."""
        least = math.inf
        for constraint in constraints:
            if found := self.relation(atom.output, self.claim.rows[constraint.terms]):
                k, distance = map(Fraction, found)
                least = min(least, rounded(distance - k * constraint.bound, 1))
        return max(least, atom.offset)


class Cover(NamedTuple):
    """A stated case, and its atoms once they follow from a case of the query."""

    cost: float  # how far the box and the offsets must move
    part: int
    number: int
    atoms: list[Atom]


def overhang(stated: Case, case: QueryCase) -> float:
    """Say how far a box of the query reaches beyond a stated one, or inf if that is too far."""
    beyond = np.maximum(stated.lower - case.lower, case.upper - stated.upper)
    near = (beyond <= NEAR * magnitude(case.lower, case.upper)).all()
    return float(beyond.max(initial=0)) if near else math.inf


def match(claim: Claim, parts: list[Part]) -> None:
    """Change the parts, so that they cover every case of the query.

    A part keeps only the stated cases that cover any, each with the box around those.
    """
    cases = [case for case in claim.cases if not claim.refutes(case)]
    best = [Cover(math.inf, 0, 0, [])] * len(cases)
    for index, part in enumerate(parts):
        require(part.graph.inputs == claim.graph.inputs, "the model has another number of inputs")
        stated, part.cases = part.cases, {}
        near = [
            i
            for i, case in enumerate(cases)
            if any(overhang(each, case) < math.inf for each in stated.values())
        ]
        if not near:
            continue
        lower = np.min([cases[i].lower for i in near], axis=0)
        upper = np.max([cases[i].upper for i in near], axis=0)
        matching = Matching(claim, part, lower, upper)
        for i, (number, each) in itertools.product(near, stated.items()):
            cost, atoms = overhang(each, cases[i]), []
            for atom in each.atoms:
                atoms.append(Atom(atom.output, matching.offset(atom, cases[i].constraints)))
                cost += atoms[-1].offset - atom.offset
            if cost < best[i].cost:
                best[i] = Cover(cost, index, number, atoms)
    for case, (cost, index, number, atoms) in zip(cases, best, strict=True):
        if cost == math.inf and claim.refutes(case, lenience=1e-9):
            raise UnsupportedError("a case has no proof, and only exact intervals might refute it")
        require(cost < math.inf, "the stated cases do not cover the query")
        part = parts[index]
        part.loosened = max(part.loosened, cost)
        old = part.cases.get(number, Case(case.lower, case.upper, atoms))
        part.cases[number] = Case(
            np.minimum(old.lower, case.lower),
            np.maximum(old.upper, case.upper),
            [max(pair) for pair in zip(old.atoms, atoms, strict=True)],
        )
