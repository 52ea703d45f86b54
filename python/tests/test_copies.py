"""Properties that relate two inputs of a model, or two models."""

import numpy as np
import pytest

import deepmip


def test_two_inputs_of_one_model(brighter):
    (x, y), (x2, y2) = deepmip.variables(brighter), deepmip.variables(brighter)
    close = x.between(0, 1) & x2.between(0, 1) & (abs(x - x2) <= 0.1)
    assert deepmip.verify(brighter, close.implies(abs(y - y2) <= 0.21))
    result = deepmip.verify(brighter, close.implies(abs(y - y2) <= 0.15))
    first, second = result.points
    assert abs(first.x - second.x).max() <= 0.1 + 1e-6
    assert abs(first.y - second.y).max() > 0.15
    np.testing.assert_array_equal(result.counterexample, [*first.x, *second.x])
    np.testing.assert_array_equal(second.feed["x"], second.x[None])


def test_each_copy_runs_its_own_model(brighter, distance, examples):
    (x, y), (x2, y2) = deepmip.variables(brighter), deepmip.variables(distance)
    same = x.between(0, 1) & (x2 == x)
    for given in (brighter, distance, examples / "distance.onnx", {"f": brighter, "g": distance}):
        assert deepmip.verify(given, same.implies(y[0] <= y2 + 0.01))
    first, second = deepmip.verify(brighter, same.implies(y2 <= y[0] + 0.5)).points
    assert second.y == pytest.approx([2 * abs(first.x - 0.5).max()], abs=1e-6)
    with pytest.raises(ValueError, match="none of those"):
        deepmip.verify(deepmip.Model(examples / "brighter.onnx", output="y"), same.implies(y < y2))


def test_property_of_one_model_carries_over_to_another(parse_model):
    rising, falling = (
        parse_model(f"g (float[1] a, float b) => (float[1] y) {{y = {operator}(a, b)}}")
        for operator in ("Add", "Sub")
    )
    (x, y), (x2, y2) = deepmip.variables(rising), deepmip.variables(rising)
    grows = (x.between(0, 1) & x2.between(0, 1) & (x + 0.1 <= x2)).implies(y < y2)
    assert deepmip.verify(rising, grows)
    assert deepmip.verify(falling, grows).verdict == "violated"


def test_saved_query(brighter, tmp_path):
    (x, y), (x2, y2) = deepmip.variables(brighter), deepmip.variables(brighter)
    prop = (x.between(0, 1) & (x2 == x[::-1])).implies(abs(y[0] - y2[1]) <= 0.01)
    prop.save(tmp_path / "mirror.vnnlib")
    lines = prop.to_vnnlib().splitlines()
    assert "(declare-network f2 (equal-to f1)" in lines
    assert "(assert (== f2_X[0,0] f1_X[0,1]))" in lines
    assert deepmip.verify(brighter, tmp_path / "mirror.vnnlib")


def test_separate_claims_can_be_joined(brighter):
    (x, y), (x2, y2) = deepmip.variables(brighter), deepmip.variables(brighter)
    first = x.between(0, 1).implies(y <= 1.1)
    assert deepmip.verify(brighter, first & x2.between(0, 2).implies(y2 <= 2.1))
    assert deepmip.verify(brighter, first & x2.between(0, 2).implies(y2 <= 1.1)).points


def test_inputs_and_outputs_of_different_calls_are_refused(brighter):
    x, _ = deepmip.variables(brighter)
    x2, y2 = deepmip.variables(brighter)
    with pytest.raises(ValueError, match="take x and y from the same call"):
        deepmip.verify(brighter, x.between(0, 1).implies(y2 <= 2))
    with pytest.raises(ValueError, match="one call of variables"):
        deepmip.bounds(brighter, x.between(0, 1) & x2.between(0, 1))
