"""The first half of a check: a part's graph and cases cover the model and the query.

At any input, the stated graph gets this valuation. A row that a ReLU reads is pinned to a multiple
of the argument of one of the model's ReLUs, and every other row is exactly its sum. The values of
both graphs then obey a list of affine equations, such as relu(k z) = |k| relu(z) + min(k, 0) z.
Substituting those shows how far a pinned row is from its sum, which its errors must cover, and how
far an output is from the terms of a constraint, which the offset of its atom must cover.

Which values belong together is guessed from a run at a few random points. A wrong guess makes the
distances large, so it can only lead to a rejection.
"""

import functools
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ._base import Budget, Floats, Indices, RejectedError, add, require
from ._file import Atom, Case, Part
from ._graph import Affine, Graph, Matrix, Ranges, Relu, Terms, batches, enclose, substitute
from ._vnnlib import Constraint, QueryCase, rounded

POINTS = 8
# The numbers below only decide what counts as the same. What they let pass is paid for in full.
LENIENCE = 4  # how many times the allowance for rounding a row may be off, beyond its errors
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

    def refutes(self, case: QueryCase) -> bool:
        """Say whether interval arithmetic on the model rules a case out."""
        upper = self.intervals(case.lower, case.upper, self.graph.size, self.graph.terms).upper
        return any(Fraction(upper[self.rows[c.terms]]) < c.bound for c in case.constraints)


def sample(graph: Graph, points: Floats) -> Floats:
    """Run a graph with a leaky ReLU that hides no argument, and obeys the same law of multiples."""
    values = np.zeros((graph.size, POINTS))
    values[: graph.inputs] = points
    for layer in graph.layers:
        if isinstance(layer, Affine):
            values[layer.span] = layer.matrix.times(values) + layer.bias[:, None]
        else:
            z = values[layer.arguments]
            fixed = np.ptp(z, axis=1, keepdims=True) <= CLOSE * np.abs(z[:, :1])
            values[layer.span] = z / 2 + np.where(fixed, 0.5, 0.4) * np.abs(z)
    return values


def directions(samples: Floats) -> Floats:
    lengths = np.linalg.norm(samples, axis=1, keepdims=True)
    return np.where(lengths > 0, samples / lengths, 0.0)


def ratios(samples: Floats, others: Floats) -> Floats:
    """Guess which multiple of its other each row is."""
    ratio: Floats = np.nan_to_num((samples * others).sum(axis=1) / (others * others).sum(axis=1))
    unit = np.abs(np.abs(ratio) - 1) < 1e-12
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
        self.allowed = np.zeros(stated.size)  # how far the statement lets each row be off

        fixed = upper - lower <= CLOSE * np.abs(upper)
        points = np.random.default_rng(0).normal(size=(model.inputs, POINTS))
        points[fixed] = lower[fixed, None]
        self.samples = np.concatenate([sample(model, points), sample(stated, points)[len(lower) :]])
        require(len(model.results) or not len(stated.results), "the model has no ReLU")
        self.add_model()
        self.add_stated()
        self.relation = functools.cache(self.relate)

    def distances(self, a: Indices, k: Floats, b: Indices) -> tuple[Floats, Floats, Floats]:
        """Enclose each a - k b by a centre and a radius, and say how much of that is rounding."""
        centre, radius, rounding = np.zeros((3, len(a)))
        for batch in batches(len(a), len(self.ranges.lower)):
            sums = Terms.join(Terms.each(a[batch], 1.0), Terms.each(b[batch], -k[batch]))
            result = substitute(self.equations, self.ranges, sums, len(a[batch]))
            centre[batch], radius[batch] = enclose(result, self.ranges.lower, self.ranges.upper)
            rounding[batch] = result.radius
        return centre, radius, rounding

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
        centre, radius, _ = self.distances(z[rest], k[rest], arguments[rest])
        errors[rest] = add(np.abs(centre), radius)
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
        stated = self.part.graph
        # Each value that a ReLU reads has one partner, however many ReLUs read it.
        read = np.unique(stated.arguments)
        partner, factor = np.zeros(stated.size, np.intp), np.zeros(stated.size)
        partner[read], factor[read] = partners(
            self.samples[self.numbers[read]], self.samples[self.model.arguments]
        )
        pinned = np.zeros(stated.size)
        for index, layer in enumerate(stated.layers):
            span = slice(layer.span.start + self.shift, layer.span.stop + self.shift)
            if isinstance(layer, Relu):
                z = layer.arguments
                self.equate_relus(span, self.numbers[z], partner[z], factor[z], pinned[z])
                continue
            matrix = layer.matrix.renumbered(self.numbers)
            self.equations.append(Affine(span, matrix, layer.bias, np.zeros(matrix.size)))
            self.ranges.propagate(self.equations[-1])
            mass = matrix.times(self.ranges.magnitude(slice(None)), magnitudes=True)
            self.allowed[layer.span] = layer.errors + layer.relative * mass
            rows = read[(layer.span.start <= read) & (read < layer.span.stop)]
            if len(rows):
                errors = layer.errors.copy()
                needed = self.pin(span, rows, factor[rows], self.model.arguments[partner[rows]])
                errors[rows - layer.span.start] = np.maximum(
                    errors[rows - layer.span.start], needed
                )
                stated.layers[index] = replace(layer, errors=errors)
                pinned[rows] = 1

    def pin(self, span: slice, rows: Indices, k: Floats, z: Indices) -> Floats:
        """Let some rows of the last equation be k z, and return how far they then are off."""
        values = self.numbers[rows]
        centre, radius, rounding = self.distances(values, k, z)
        off = add(np.abs(centre), radius)
        fits = (off <= self.allowed[rows] + LENIENCE * rounding) & np.isfinite(off)
        require(fits.all(), f"the stated value {rows[fits.argmin()]} is no value of the model")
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

    def relate(self, output: int, row: int) -> tuple[float, float, float] | None:
        """Find k > 0 and c with output >= k row + c, and the distance that would be tolerated."""
        stated = self.part.outputs[[output]]
        a, b = self.numbers[stated], np.array([row])
        k = ratios(self.samples[a], self.samples[b])
        if not self.samples[b].any():
            k[0] = 1
        misfit = np.abs(self.samples[a] - k * self.samples[b]).max()
        if not (k[0] > 0 and misfit <= 1e-3 * np.abs(self.samples[a]).max()):
            return None
        centre, radius, rounding = self.distances(a, k, b)
        lenience = self.allowed[stated] + LENIENCE * rounding
        if not (np.abs(centre) + radius <= lenience and np.isfinite(lenience)):
            return None
        return k[0], -add(-centre, radius)[0], lenience[0]

    def offset(self, atom: Atom, constraints: list[Constraint]) -> float | None:
        """Return about the atom's offset, but such that one of the constraints implies the atom."""
        for constraint in constraints:
            if found := self.relation(atom.output, self.claim.rows[constraint.terms]):
                k, c, lenience = found
                needed = rounded(-(Fraction(k) * constraint.bound + Fraction(c)), 1)
                if needed <= atom.offset + lenience + CLOSE * abs(needed):
                    return max(needed, atom.offset)
        return None


def holds(stated: Case, case: QueryCase) -> bool:
    """Say whether a stated box holds that of the query, but for rounding."""
    below = stated.lower <= case.lower + CLOSE * np.abs(stated.lower.clip(-1e300, 1e300))
    beyond = stated.upper >= case.upper - CLOSE * np.abs(stated.upper.clip(-1e300, 1e300))
    return bool((below & beyond).all())


def cover_with(claim: Claim, part: Part, cases: list[QueryCase]) -> list[QueryCase]:
    """Change a part so that it covers those cases that it nearly does, and return the others.

    The part keeps only the stated cases that cover any, each with the box around those.
    """
    stated, part.cases = part.cases, {}
    inside = [case for case in cases if any(holds(each, case) for each in stated.values())]
    if not inside:
        return cases
    lower = np.min([case.lower for case in inside], axis=0)
    upper = np.max([case.upper for case in inside], axis=0)
    matching = Matching(claim, part, lower, upper)

    def cover(case: QueryCase) -> bool:
        for number, each in stated.items():
            if not holds(each, case):
                continue
            so_far = part.cases.get(number, Case(case.lower, case.upper, each.atoms))
            atoms = []
            for atom in so_far.atoms:
                if (offset := matching.offset(atom, case.constraints)) is None:
                    break
                atoms.append(Atom(atom.output, offset))
            else:
                box = np.minimum(so_far.lower, case.lower), np.maximum(so_far.upper, case.upper)
                part.cases[number] = Case(*box, atoms)
                return True
        return False

    return [case for case in cases if not cover(case)]


def match(claim: Claim, parts: list[Part]) -> None:
    """Change the parts slightly, so that they cover every case of the query."""
    cases = claim.cases
    for part in parts:
        require(part.graph.inputs == claim.graph.inputs, "the model has another number of inputs")
        cases = cover_with(claim, part, cases)
    if not all(map(claim.refutes, cases)):
        raise RejectedError("the stated cases do not cover the query")
