"""The text of a property must mean what NumPy makes of the same Python."""

import functools
import operator
import re
from fractions import Fraction

import numpy as np
import pytest

import deepmip

FUNCTIONS = {
    "and": lambda *parts: all(parts),
    "or": lambda *parts: any(parts),
    "+": lambda *terms: sum(terms),
    "-": lambda a, b=None: -a if b is None else a - b,
    "*": lambda *terms: functools.reduce(operator.mul, terms),
    "abs": abs,
    "<=": operator.le,
    "<": operator.lt,
    ">=": operator.ge,
    ">": operator.gt,
    "=": operator.eq,
    "distinct": operator.ne,
    "assert": lambda holds: holds,
}


def satisfies(query, x, y):
    """Evaluate a query exactly at one point."""
    names = {f"X_{i}": value for i, value in enumerate(x)}
    names |= {f"Y_{i}": value for i, value in enumerate(y)}
    stack = [[]]
    for token in re.findall(r"[()]|[^\s()]+", query[query.index("(assert") :]):
        if token == "(":
            stack.append([])
        elif token == ")":
            function, *arguments = stack.pop()
            stack[-1].append(function(*arguments))
        else:
            stack[-1].append(FUNCTIONS.get(token) or Fraction(names.get(token, token)))
    return all(stack[0])


A = np.array([[1.0, -2.0], [0.5, 1.0]])
B = np.array([1.0, -1.0])

# Each reads the same for expressions and for arrays.
STATEMENTS = [
    lambda x, y: (y <= 1).all(),
    lambda x, y: (y > x).any(),
    lambda x, y: (B < y).all() | (y == x).all(),
    lambda x, y: ~(y >= B).all() & (y != 0).any(),
    lambda x, y: ~((y[0] < 1) | (x[1] >= 0)) | (y[0] == y[-1]),
    lambda x, y: ((y[0] <= 0) & (y[1] <= 0)) | ((x[0] > 0) & ((y[0] > 1) | (y[1] < -1))),
    lambda x, y: ((y <= 0) | (x[0] > 0)).all(),
    lambda x, y: (A @ y <= x @ A + B).all(),
    lambda x, y: B @ y - x @ y >= 1,
    lambda x, y: (1 - y * 2 + 0.5 * -x > 0).any(),
    lambda x, y: (y**2).sum() + x[0] ** 3 <= 2,
    lambda x, y: sum(y) <= (A * x).sum(0)[1] + (A * x).sum(1)[0],
    lambda x, y: (y.reshape(2, 1) <= x[::-1]).all(),
    lambda x, y: (abs(y - B) <= 1).all(),
    lambda x, y: (abs(y - B) < x).any(),
    lambda x, y: (abs(y) > 1).any() | (abs(y)[1] <= 0),
    lambda x, y: abs(x - y).sum() <= 2,
    lambda x, y: np.float32(1) <= y[0],
    lambda x, y: (y[0] - B - 1 >= -1).any() & (y - 1 != x).all(),
]


@pytest.mark.parametrize("statement", STATEMENTS)
def test_query_is_satisfied_by_the_violations(brighter, statement):
    query = statement(*deepmip.variables(brighter)).to_vnnlib()
    points = np.random.default_rng(0).integers(-2, 3, (150, 2, 2)).astype(float)
    holds = [bool(statement(x, y)) for x, y in points]
    assert set(holds) == {True, False}
    assert [not satisfies(query, x, y) for x, y in points] == holds


def test_saved_query_has_the_usual_form(brighter, tmp_path):
    x, y = deepmip.variables(brighter)
    x.between([0.6, 0], [1, 0.1]).implies(y.argmax_is(0) & (y[0] < 2)).save(tmp_path / "p.vnnlib")
    assert (tmp_path / "p.vnnlib").read_text().splitlines()[5:] == [
        "(assert (>= X_0 0.6))",
        "(assert (>= X_1 0.0))",
        "(assert (<= X_0 1.0))",
        "(assert (<= X_1 0.1))",
        "(assert (or (and (>= Y_1 Y_0)) (and (>= Y_0 2.0))))",
    ]
    assert deepmip.verify(brighter, tmp_path / "p.vnnlib").answer == "unsat"


def test_neighbourhood_is_written_as_exact_bounds(brighter):
    x, y = deepmip.variables(brighter)
    prop = (abs(x - [0.1, 1e-30]) <= 0.2).implies(y[0] - 2e-9 < 1e-9)
    assert prop.to_vnnlib().splitlines()[5:] == [
        "(assert (>= X_0 -0.1))",
        "(assert (>= X_1 -0.199999999999999999999999999999))",
        "(assert (<= X_0 0.3))",
        "(assert (<= X_1 0.200000000000000000000000000001))",
        "(assert (>= Y_0 3e-9))",
    ]
    assert deepmip.verify(brighter, prop).verdict == "violated"


@pytest.mark.parametrize(
    ("slip", "error", "message"),
    [
        (lambda x, y: 0 <= x <= 1, TypeError, "no truth value"),
        (lambda x, y: (x <= 1) and (y <= 1), TypeError, "no truth value"),
        (lambda x, y: 0 <= x & x <= 1, TypeError, "parentheses"),
        (lambda x, y: y[0] >= 0.5 | y[1] >= 0.5, TypeError, "parentheses"),
        (lambda x, y: (x >= 0) & x <= 1, TypeError, "parentheses"),
        (lambda x, y: x >= 0 & (x <= 1), TypeError, "parentheses"),
        (lambda x, y: y.argmax() == 1, TypeError, "argmax_is"),
        (lambda x, y: deepmip.maximize("m.onnx", x <= 1, y[0]), TypeError, "region comes after"),
        (lambda x, y: max(y), TypeError, "no truth value"),
        (lambda x, y: (y <= 0) | (y >= 1), ValueError, "two readings"),
        (lambda x, y: ~(y <= 0), ValueError, "two readings"),
        (lambda x, y: y.between(0, 1).any(), ValueError, "one comparison"),
        (lambda x, y: (x.between(0, 1) & (y <= 1)).to_vnnlib(), ValueError, "implies"),
        (lambda x, y: ((0 <= x) & (x <= 1).implies(y <= 1)).to_vnnlib(), ValueError, "implies"),
        (lambda x, y: x.between(0, 1).implies(True), TypeError, "expected a comparison"),
        (lambda x, y: x.between([0, 1], 0.5), ValueError, "nothing lies between"),
        (lambda x, y: y <= np.nan, ValueError, "finite"),
        (lambda x, y: y <= "1", TypeError, "expected numbers"),
        (lambda x, y: y <= [1, 2, 3], ValueError, "shape"),
        (lambda x, y: y[2:] <= 1, ValueError, "nothing to compare"),
        (lambda x, y: deepmip.gradient(y[0], y), ValueError, "with respect to inputs"),
        (lambda x, y: deepmip.gradient(y[0], 2 * x), ValueError, "with respect to inputs"),
        (lambda x, y: deepmip.gradient(1, x), TypeError, "expected an expression"),
        (lambda x, y: y**0.5, ValueError, "whole number"),
        (lambda x, y: y @ np.ones((1, 2)), ValueError, "cannot multiply"),
        (lambda x, y: y.argmax_is(2), IndexError, "range"),
    ],
)
def test_slips_are_refused(brighter, slip, error, message):
    with pytest.raises(error, match=message):
        slip(*deepmip.variables(brighter))


def test_argmax_is_keeps_to_one_tensor(parse_model):
    model = parse_model(
        "g (float[1,2] x) => (int64[1,1] label, float[1,2] scores)"
        "{label = ArgMax<axis = 1>(x) scores = Identity(x)}"
    )
    x, y = deepmip.variables(model)
    for mixed in (y, y[:2], 2 * y - 1, y.reshape(1, 3)):
        with pytest.raises(ValueError, match=r"different tensors, \['label', 'scores'\]"):
            mixed.argmax_is(1)
    near = abs(x - [0.9, 0.1]) <= 0.01
    assert deepmip.verify(model, near.implies((y[1:] + x).argmax_is(0)))
    assert deepmip.verify(model, near.implies(y[1:].argmax_is(1))).verdict == "violated"
