import math

import numpy as np
import pytest

import deepmip


def distance_at(x):
    return 2 * abs(np.maximum(x, 0) - 0.5).max(axis=-1)


def test_maximum_over_a_box(distance):
    _, y = deepmip.variables(distance)
    optimum = deepmip.maximize(distance, y[0], (0.25, 0.6))
    lower, upper = optimum
    assert optimum
    assert lower <= 0.5 <= upper <= lower + 1e-4
    assert lower <= distance_at(optimum.x) == optimum.y


def test_minimum_under_a_constraint_on_outputs(distance):
    x, y = deepmip.variables(distance)
    optimum = deepmip.minimize(distance, x.sum(), x.between(-1, 1) & (y <= 0.5), gap=1e-3)
    assert optimum.lower <= 0.5 <= optimum.upper <= optimum.lower + 1e-3
    assert optimum.x.sum() <= optimum.upper
    assert distance_at(optimum.x) <= 0.5


def test_maximum_over_an_ellipsoid(brighter):
    x, y = deepmip.variables(brighter)
    form = np.array([[2, 0.5], [0.5, 1]])
    optimum = deepmip.maximize(brighter, y[0], x.between(-2, 2) & (x @ form @ x <= 1), timeout=60)
    slopes = np.array([1, -1])
    assert optimum
    assert optimum.lower <= math.sqrt(slopes @ np.linalg.inv(form) @ slopes) <= optimum.upper


def test_two_copies(distance):
    (x1, y1), (x2, y2) = deepmip.variables(distance), deepmip.variables(distance)
    region = x1.between(-1, 1) & x2.between(-1, 1) & (abs(x1 - x2) <= 0.1)
    optimum = deepmip.maximize(distance, y1[0] - y2[0], region, timeout=60)
    first, second = optimum.points
    assert optimum.lower <= 0.2 <= optimum.upper <= optimum.lower + 1e-4
    assert optimum.lower <= first.y - second.y


def test_empty_region(distance):
    x, y = deepmip.variables(distance)
    optimum = deepmip.maximize(distance, y[0], x.between(-1, 1) & (y >= 2))
    assert not optimum
    assert (optimum.status, *optimum, optimum.x) == ("infeasible", -math.inf, -math.inf, None)


def test_query_and_term_as_text(examples, distance):
    query = examples / "distance-violated.vnnlib"
    lower, upper = deepmip.maximize(distance, "(+ Y_0 1)", query)
    assert lower <= 1.25 <= upper
    with pytest.raises(deepmip.Error, match=r"--maximize:1:1: .*Y_7"):
        deepmip.maximize(distance, "Y_7", query)


def test_an_array_is_no_objective(brighter):
    _, y = deepmip.variables(brighter)
    with pytest.raises(ValueError, match="one element"):
        deepmip.maximize(brighter, y, (0, 1))


def test_bounds_converge(distance):
    found = deepmip.bounds(distance, (0.25, 0.6), gap=1e-5)
    assert found.gap <= 1e-5
    assert -1e-5 <= found.lower <= 0
    assert 0.5 <= found.upper <= 0.5 + 1e-5


def test_several_counterexamples(distance):
    x, y = deepmip.variables(distance)
    prop = x.between(-1, 1).implies(y > 0.25)
    first, again, other = (
        deepmip.verify(distance, prop, counterexamples=10, seed=seed, threads=1).counterexamples
        for seed in (1, 1, 2)
    )
    assert len(np.unique(first, axis=0)) == 10
    assert (distance_at(first) <= 0.25).all()
    assert np.ptp(first, axis=0).min() > 0.1  # of the 0.25 that there is
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_worst_counterexample_and_what_fails(brighter):
    x, y = deepmip.variables(brighter)
    prop = x.between(0, 1).implies((y[0] <= 0.75) & (y[1] <= 0.5))
    result = deepmip.verify(brighter, prop, worst=True)
    least, most = result.violation
    assert least <= 0.5 <= most <= least + 1e-4
    assert result.counterexample == pytest.approx([0, 1], abs=1e-4)
    assert result.failed == ("(> Y_1 0.5)",)


def test_check_takes_a_result_back(distance, tmp_path):
    x, y = deepmip.variables(distance)
    false, true = x.between(-1, 1).implies(y > 0.25), x.between(-1, 1).implies(y <= 1.25)
    violated = deepmip.verify(distance, false, counterexamples=3)
    violated.save(tmp_path / "result.json")
    assert deepmip.check(distance, false, tmp_path / "result.json").grade == "strict"
    assert deepmip.check(distance, true, violated).grade == "rejected"
    proved = deepmip.verify(distance, true, certificate=tmp_path / "proof.cert")
    assert deepmip.check(distance, true, proved).grade == "valid"
    with pytest.raises(deepmip.Error, match="neither a counterexample nor a certificate"):
        deepmip.check(distance, true, deepmip.verify(distance, true))


def test_a_folder_of_certified_bounds(distance, tmp_path):
    _, y = deepmip.variables(distance)
    most = deepmip.maximize(distance, y[0], (0.25, 0.6), certificate=tmp_path / "most.cert")
    enclosed = deepmip.bounds(distance, (0.25, 0.6), certificate=tmp_path / "all.cert")
    assert f" {most.upper}))" in most.query.read_text()
    assert deepmip.check(distance, enclosed.query, enclosed.certificate)
    found = deepmip.check(distance, tmp_path)
    assert (found.grade, found.arithmetic) == ("valid", "real")
    assert set(found.results) == {most.certificate, enclosed.certificate}

    most.query.write_text(most.query.read_text().replace(str(most.upper), "0.49"))
    found = deepmip.check(distance, tmp_path)
    assert not found
    assert found.reason.startswith("most.cert: ")
    assert found.results[enclosed.certificate]
    with pytest.raises(TypeError, match="folder"):
        deepmip.check(distance, most.query)
