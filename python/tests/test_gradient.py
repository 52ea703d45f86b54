import pytest

import deepmip


def test_shapes(brighter):
    x, y = deepmip.variables(brighter)
    pairs = (y[0], x[1]), (y[0], x), (y, x[0]), (y[:1], x)
    assert [deepmip.gradient(*pair).shape for pair in pairs] == [(), (2,), (2,), (1, 2)]


def test_monotone(brighter):
    x, y = deepmip.variables(brighter)
    slopes = deepmip.gradient(y[0], x)
    result = deepmip.verify(brighter, x.between(0, 1).implies((slopes[0] >= 0) & (slopes[1] <= 0)))
    assert (result.verdict, result.arithmetic) == ("proved", "real")
    result = deepmip.verify(brighter, x.between(0, 1).implies(slopes[1] >= 0))
    assert result.counterexample[0] > result.counterexample[1]


def test_steepest_slope(distance):
    x, y = deepmip.variables(distance)
    norm = abs(deepmip.gradient(y[0], x)).sum()
    lower, upper = deepmip.maximize(distance, norm, x.between(-1, 1), timeout=60)
    assert lower <= 2 <= upper <= 2.001


def test_gradient_of_any_term(brighter):
    x, y = deepmip.variables(brighter)
    slope = deepmip.gradient(y[0] * x[1] + x[0] ** 2 / 4, x[0])  # x1 + x0/2, where y0 = x0 - x1
    lower, upper = deepmip.maximize(brighter, slope, x.between([2, 0], [3, 1]), timeout=60)
    assert lower <= 2.5 <= upper <= 2.501


def test_two_points_with_a_constant_that_is_no_float(brighter):
    (x, y), (x2, y2) = deepmip.variables(brighter), deepmip.variables(brighter)
    both = x.between(0, 1) & x2.between(0, 1)
    for constant, verdict in ((2.0123456789012346, "proved"), (1.9123456789012345, "violated")):
        claim = both.implies(abs(y - y2) <= constant * abs(x - x2).max())
        assert deepmip.verify(brighter, claim, arithmetic="real", timeout=60).verdict == verdict


def test_copies_are_not_confused(brighter):
    (_, y), (x2, _) = deepmip.variables(brighter), deepmip.variables(brighter)
    with pytest.raises(ValueError, match="same call"):
        deepmip.gradient(y[0], x2)
