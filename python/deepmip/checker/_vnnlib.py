"""Turns a query in VNN-LIB 1.0 into cases. All numbers are exact until a box is rounded outward."""

import itertools
import math
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from ._base import Budget, Floats, UnsupportedError

TOKEN = re.compile(r";[^\r\n]*|[()]|[^\s();]+")
NUMBER = re.compile(r"[-+]?(\d{1,400}(\.\d{0,400})?|\.\d{1,400})([eE][-+]?\d{1,3})?", re.ASCII)
NAME = re.compile(r"([XY])_(0|[1-9]\d{0,8})", re.ASCII)
SKIPPED = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "get-value", "exit")
TOKEN_NUMBERS = 32  # what Python may take for one token
LONGEST = 10**1400  # numerator or denominator of a product
NARROWING_ROUNDS = 20
ONE = -1  # stands for the constant in a sum

Expression: TypeAlias = "str | list[Expression]"
Sum = dict[int, Fraction]  # a weight for each variable: the inputs first, and then the outputs


class Constraint(NamedTuple):
    """The terms add up to at least the bound. A strict comparison is relaxed to this."""

    terms: tuple[tuple[int, Fraction], ...]
    bound: Fraction


class QueryCase(NamedTuple):
    lower: Floats
    upper: Floats
    constraints: list[Constraint]


Alternatives = list[list[Constraint]]


def rounded(number: Fraction, direction: float) -> float:
    """Round a number to float64, toward the infinity with the sign of the direction."""
    nearest = float(number)
    inside = nearest < number if direction > 0 else nearest > number
    return math.nextafter(nearest, direction * math.inf) if inside else nearest


def show(expression: Expression) -> str:
    if isinstance(expression, str):
        return expression[:60]
    return f"({' '.join(map(show, expression[:6]))})"[:80]


def parse(text: str, budget: Budget) -> list[Expression]:
    stack: list[list[Expression]] = [[]]
    for match in TOKEN.finditer(text):
        budget.spend(TOKEN_NUMBERS)
        if (token := match[0]) == "(":
            stack.append([])
        elif token == ")":
            if len(stack) == 1:
                raise ValueError("a parenthesis closes nothing")
            finished = stack.pop()
            stack[-1].append(finished)
        elif token[0] != ";":
            if '"' in token or "|" in token:
                raise ValueError("strings and quoted names are not implemented")
            stack[-1].append(token)
    if len(stack) > 1:
        raise ValueError("a parenthesis is not closed")
    return stack[0]


def total(*pieces: tuple[Fraction | int, Sum]) -> Sum:
    """Add up multiples of sums."""
    result: Sum = {}
    for factor, piece in pieces:
        for key, weight in piece.items():
            scaled = weight if factor == 1 else factor * weight
            result[key] = result[key] + scaled if key in result else scaled
    return {key: weight for key, weight in result.items() if weight}


class Query:
    def __init__(self, inputs: int, outputs: int) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.variables: dict[str, int] = {}
        self.budget = Budget()

    def declare(self, name: str) -> None:
        match = NAME.fullmatch(name)
        if not match:
            raise ValueError(f"{show(name)} is not named X_i or Y_j")
        first, count = (0, self.inputs) if match[1] == "X" else (self.inputs, self.outputs)
        if int(match[2]) >= count:
            raise ValueError(f"the model has no {name}")
        self.variables[name] = first + int(match[2])

    def term(self, expression: Expression) -> Sum:
        match expression:
            case str() if expression in self.variables:
                return {self.variables[expression]: Fraction(1)}
            case str() if NUMBER.fullmatch(expression):
                return {ONE: Fraction(expression)}
            case ["+", *terms]:
                return total(*((1, self.term(t)) for t in terms))
            case ["-", only]:
                return total((-1, self.term(only)))
            case ["-", first, *terms]:
                return total((1, self.term(first)), *((-1, self.term(t)) for t in terms))
            case ["*" | "/" as operator, first, *terms]:
                result = self.term(first)
                for factor in map(self.term, terms):
                    if operator == "*" and result.keys() <= {ONE}:
                        result, factor = factor, result
                    if factor.keys() - {ONE}:
                        raise ValueError(f"{show(expression)} is not linear")
                    number = factor.get(ONE, Fraction(0))
                    result = total((number if operator == "*" else 1 / number, result))
                    if any(max(map(abs, w.as_integer_ratio())) > LONGEST for w in result.values()):
                        raise ValueError(f"{show(expression)} has too many digits")
                return result
        raise ValueError(f"the term {show(expression)} is not understood")

    def formula(self, expression: Expression, holds: bool = True) -> Alternatives:
        """List the ways in which a formula holds, or else those in which it fails."""
        match expression:
            case "true" | "false":
                return [[]] if (expression == "true") == holds else []
            case ["not", only]:
                return self.formula(only, not holds)
            case ["and" | "or" as operator, *operands]:
                parts = [self.formula(operand, holds) for operand in operands]
                return self.combine(parts, every=(operator == "and") == holds)
            case ["<=" | "<" | ">=" | ">" | "=" | "==" as operator, *operands] if len(operands) > 1:
                parts = []
                signs = {"<": [-1], ">": [1], "=": [-1, 1]}[operator[0]]
                for a, b in itertools.pairwise(map(self.term, operands)):
                    for sign in signs:
                        larger, smaller = (a, b) if (sign > 0) == holds else (b, a)
                        terms = total((1, larger), (-1, smaller))
                        bound = -terms.pop(ONE, Fraction(0))
                        parts.append([[Constraint(tuple(sorted(terms.items())), bound)]])
                return self.combine(parts, every=holds)
        raise ValueError(f"the formula {show(expression)} is not understood")

    def combine(self, parts: Sequence[Alternatives], *, every: bool) -> Alternatives:
        if not every:
            return list(itertools.chain(*parts))
        longest = sum(max(map(len, part), default=0) for part in parts)
        self.budget.spend(math.prod(map(len, parts)) * (longest + TOKEN_NUMBERS))
        return [list(itertools.chain(*choice)) for choice in itertools.product(*parts)]

    def narrowed(self, case: QueryCase, constraints: list[Constraint]) -> QueryCase:
        """Add constraints to a case. Those on inputs alone narrow its box."""
        self.budget.spend(2 * self.inputs + len(case.constraints))
        result = QueryCase(case.lower.copy(), case.upper.copy(), case.constraints.copy())
        for constraint in constraints:
            if len(constraint.terms) == 1 and constraint.terms[0][0] < self.inputs:
                narrow(result, constraint)
            else:
                result.constraints.append(constraint)
        joint = [c for c in result.constraints if c.terms and c.terms[-1][0] < self.inputs]
        for _ in range(NARROWING_ROUNDS):
            if not sum(narrow(result, constraint) for constraint in joint):
                break
        return result

    def cases(self, text: str) -> list[QueryCase]:
        assertions = []
        for command in parse(text, self.budget):
            match command:
                case ["declare-const", str(name), "Real"] | ["declare-fun", str(name), [], "Real"]:
                    self.declare(name)
                case ["assert", formula]:
                    assertions.append(self.formula(formula))
                case [str(name), *_] if name in SKIPPED:
                    pass
                case _:
                    raise ValueError(f"the command {show(command)} is not implemented")
        everywhere = QueryCase(np.full(self.inputs, -np.inf), np.full(self.inputs, np.inf), [])
        shared = self.narrowed(everywhere, [c for a in assertions if len(a) == 1 for c in a[0]])
        choices = self.combine([a for a in assertions if len(a) != 1], every=True)
        cases = [self.narrowed(shared, choice) for choice in choices]
        return [case for case in cases if (case.lower <= case.upper).all()]


def narrow(case: QueryCase, constraint: Constraint) -> bool:
    """Narrow each input of a constraint by the most that the others can add. Say if any moved."""
    most = {}
    if len(constraint.terms) > 1:
        for i, weight in constraint.terms:
            if math.isfinite(end := (case.upper if weight > 0 else case.lower)[i]):
                most[i] = weight * Fraction(end)
    missing, changed = constraint.bound - sum(most.values()), False
    for i, weight in constraint.terms:
        if len(most) - (i in most) == len(constraint.terms) - 1:
            ends, outward = (case.lower, -1) if weight > 0 else (case.upper, 1)
            end = rounded((missing + most.get(i, 0)) / weight, outward)
            if outward * end < outward * ends[i]:
                ends[i], changed = end, True
    return changed


def read_query(data: bytes, inputs: int, outputs: int) -> list[QueryCase]:
    """Return cases such that whatever meets the query meets one of them."""
    try:
        return Query(inputs, outputs).cases(data.decode("utf-8-sig"))
    except ZeroDivisionError as error:
        raise UnsupportedError("the query: it divides by 0") from error
    except (ValueError, OverflowError, UnsupportedError) as error:
        raise UnsupportedError(f"the query: {error}") from error
