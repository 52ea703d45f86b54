import shutil

import numpy as np
import pytest

import deepmip


def test_proof(distance):
    x, y = deepmip.variables(distance)
    result = deepmip.verify(distance, ((-1 <= x) & (x <= 1)).implies(y <= 1.25), timeout=60)
    assert result
    assert (result.verdict, result.answer, result.counterexample) == ("proved", "unsat", None)


def test_counterexample(distance):
    x, y = deepmip.variables(distance)
    result = deepmip.verify(distance, x.between(-1, 1).implies(y > 0.25))
    assert not result
    assert (result.verdict, result.counterexample.dtype) == ("violated", np.float32)
    assert result.counterexample.shape == x.shape == (2,)
    assert result.output == pytest.approx([2 * abs(result.counterexample - 0.5).max()], abs=1e-6)
    assert result.output <= 0.25
    np.testing.assert_array_equal(result.feed["x"], result.counterexample[None])


def test_undecided(examples):
    files = examples / "distance.onnx", examples / "distance.vnnlib"
    result = deepmip.verify(*files, method="deeppoly", threads=1, no_attack=True)
    assert not result
    assert (result.verdict, str(result)) == ("undecided", f"undecided: {result.reason}")
    assert "bounds leave it open" in result.reason


@pytest.mark.parametrize(("radius", "verdict"), [(0.1, "proved"), (0.11, "violated")])
def test_neighbourhood_of_a_point(distance, radius, verdict):
    x, y = deepmip.variables(distance)
    prop = (abs(x - np.array([0.8, 0.5])) <= radius).implies(abs(y - 0.6) <= 0.21)
    assert deepmip.verify(distance, prop).verdict == verdict


def test_balls(brighter):
    x, y = deepmip.variables(brighter)
    change = x - [0.7, 0.3]
    for size, limit in [(abs(change).sum(), 0.4), ((change**2).sum(), 0.08)]:
        assert deepmip.verify(brighter, (size <= 0.98 * limit).implies(y.argmax_is(0)))
        result = deepmip.verify(brighter, (size <= 1.02 * limit).implies(y.argmax_is(0)))
        assert result.counterexample[0] <= result.counterexample[1]


def test_union_of_regions(brighter):
    x, y = deepmip.variables(brighter)
    left = x.between([0.6, 0], [1, 0.4]).implies(y.argmax_is(0))
    right = x.between([0, 0.6], [0.4, 1])
    assert deepmip.verify(brighter, left & right.implies(y.argmax_is(1)))
    assert deepmip.verify(brighter, left & right.implies(y.argmax_is(0))).counterexample[1] >= 0.6


def test_arithmetic(distance):
    x, y = deepmip.variables(distance)
    for arithmetic in ("real", "machine"):
        result = deepmip.verify(distance, x.between(0, 1).implies(y < 2), arithmetic=arithmetic)
        assert result.arithmetic == arithmetic


def test_model_in_memory_with_several_tensors(parse_model):
    model = parse_model(
        "g (float[1,2] a, float[1] b) => (float[1,2] s, float[1] r) {s = Add(a, b) r = Relu(b)}"
    )
    x, y = deepmip.variables(model)
    assert (x.shape, y.shape) == ((3,), (3,))
    prop = x.between([0, 2, 4], [1, 3, 5]).implies(y[1] < 7.5)
    result = deepmip.verify(model.SerializeToString(), prop)
    assert result.feed["a"][0, 1] + result.feed["b"][0] >= 7.5


def test_shape_and_output_are_chosen(parse_model):
    proto = parse_model("g (float[n,w] x) => (float[n,w] y) {z = Neg(x) y = Relu(z)}")
    for shape in [(1, 3), {"x": [1, 3]}, {"w": 3}]:
        model = deepmip.Model(proto, input_shape=shape, output="z")
        assert [(tensor.name, tensor.shape) for tensor in model.outputs] == [("z", (1, 3))]
    assert deepmip.bounds(model, (0, [1, 2, 3])).lower == pytest.approx([-1, -2, -3], abs=1e-4)
    with pytest.raises(ValueError, match="same input_shape"):
        deepmip.verify({"f": model, "g": proto}, "unread.vnnlib")


def test_certificate(distance, tmp_path):
    x, y = deepmip.variables(distance)
    holds, fails = (x.between(-1, 1).implies(y <= limit) for limit in (1.25, 0.9))
    proof = tmp_path / "proof.cert"
    assert deepmip.verify(distance, fails, certificate=proof).certificate is None
    result = deepmip.verify(distance, holds, certificate=proof)
    assert result.certificate == proof
    valid = deepmip.check(distance, holds, proof)
    assert (bool(valid), valid.grade, valid.arithmetic) == (True, "valid", "real")
    rejected = deepmip.check(distance, fails, proof)
    assert not rejected
    assert str(rejected).startswith("rejected: ")
    with pytest.raises(deepmip.Error, match="absent"):
        deepmip.check(distance, holds, tmp_path / "absent")


def test_witness(distance, examples, tmp_path):
    witness = tmp_path / "witness"
    witness.write_text("((X_0 0.5) (X_1 0.5) (Y_0 0))")
    assert deepmip.check(distance, examples / "distance-violated.vnnlib", witness)
    assert deepmip.check(distance, examples / "distance.vnnlib", witness).grade == "rejected"


def test_two_networks(brighter, examples, tmp_path):
    query = tmp_path / "two.vnnlib"
    query.write_text("""(vnnlib-version <2.0>)
        (declare-network f (declare-input A real [2]) (declare-output B real [2]))
        (declare-network g (declare-input C real [2]) (declare-output D real [1]))
        (assert (and (>= A[0] 0) (<= A[0] 1) (>= A[1] 0) (<= A[1] 1) (== A[0] C[0]) (== A[1] C[1])))
        (assert (> D[0] (+ B[0] 0.5)))""")
    result = deepmip.verify({"f": brighter, "g": (examples / "distance.onnx").read_bytes()}, query)
    np.testing.assert_array_equal(result.feed["A"], result.feed["C"])


def test_path_that_looks_like_a_flag(examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(examples / "distance.onnx", "-a, é.onnx")
    assert deepmip.verify("-a, é.onnx", examples / "distance.vnnlib")


def test_errors_have_the_programs_message(distance, brighter, examples):
    query = examples / "distance.vnnlib"
    x, y = deepmip.variables(brighter)
    unknown = (examples / "distance.onnx").read_bytes().replace(b"Relu", b"Rolu")
    for call, message in [
        (lambda: deepmip.verify("missing.onnx", query), "missing.onnx"),
        (lambda: deepmip.verify(b"<html>", query), "^model.onnx: this is a web page"),
        (lambda: deepmip.verify(distance, query, timeout=-1), "positive number of seconds"),
        (lambda: deepmip.verify(distance, x.between(0, 1).implies(y < 1)), "declares 2 outputs"),
        (lambda: deepmip.variables(unknown), "Rolu"),
        (lambda: deepmip.variables(examples / "distance.onnxtxt"), "ONNX as text"),
    ]:
        with pytest.raises(deepmip.Error, match=message):
            call()


def test_wrong_kinds_of_argument(examples):
    with pytest.raises(TypeError, match="expected a Property"):
        deepmip.verify(examples / "distance.onnx", lambda x, y: y <= 1)
    with pytest.raises(TypeError, match="not int"):
        deepmip.Model(3)
    with pytest.raises(TypeError, match="only for a torch module"):
        deepmip.Model(examples / "distance.onnx", np.zeros(2))


def test_bounds(distance, examples):
    x, y = deepmip.variables(distance)
    for region in [(-1, np.ones(2)), x.between(-1, 1), examples / "distance.vnnlib"]:
        lower, upper = deepmip.bounds(distance, region)
        assert lower.shape == upper.shape == y.shape
        assert -1e-4 < lower <= 0
        assert 1 <= upper < 1 + 1e-4
    loose = deepmip.bounds(distance, (-1, 1), method="deeppoly", neurons=True)
    assert loose.upper == pytest.approx([2], abs=1e-4)
    assert [layer.lower.shape for layer in loose.neurons] == [(2,), (4,)]
    with pytest.raises(ValueError, match="inputs alone"):
        deepmip.bounds(distance, y <= 1)


def test_infinite_bounds(parse_model):
    model = parse_model("g (float[1] x) => (float[1] y) {y = Reciprocal(x)}")
    with pytest.warns(UserWarning, match="the bounds are infinite, because"):
        lower, upper = deepmip.bounds(model, (-1, 1), method="deeppoly")
    assert (lower, upper) == (-np.inf, np.inf)


@pytest.fixture
def absorbing(parse_model):
    """The identity in the reals, and 0 in float32 for inputs below 4."""
    return deepmip.Model(
        parse_model("""g (float[1,2] x) => (float[1,2] y) <float large = {1e8}> {
            sum = Add(x, large)
            kept = Relu(sum)
            y = Sub(kept, large)
        }""")
    )


def test_every_function_covers_rounding_by_default(absorbing):
    (x, y), (x2, y2) = deepmip.variables(absorbing), deepmip.variables(absorbing)
    alone = x.between(1, 2).implies(y >= 0.5)
    related = (x.between(1, 2) & x2.between(0, 0.5)).implies(y - y2 >= 0.25)
    for prop in (alone, related):
        assert not deepmip.verify(absorbing, prop, timeout=2)
        assert deepmip.verify(absorbing, prop, arithmetic="real").arithmetic == "real"

    as_run, real = (deepmip.bounds(absorbing, (1, 2), arithmetic=a) for a in (None, "real"))
    assert (as_run.arithmetic, real.arithmetic) == ("statistical", "real")
    assert as_run.lower.max() <= 0 < 0.99 < real.lower.min()

    flags = {"epsilon": 0.01, "scale": 1, "no_clip": True, "timeout": 2}
    assert not deepmip.robustness(absorbing, [[0.1, 0.9]], [1], **flags).proved
    assert deepmip.robustness(absorbing, [[0.1, 0.9]], [1], arithmetic="real", **flags).proved


def test_certificate_of_a_statistical_proof_is_for_the_reals(brighter, tmp_path):
    x, y = deepmip.variables(brighter)
    prop = x.between(0, 1).implies(y <= 1.1)
    result = deepmip.verify(brighter, prop, method="deeppoly", certificate=tmp_path / "proof")
    checked = deepmip.check(brighter, prop, result.certificate)
    assert (result.arithmetic, checked.grade, checked.arithmetic) == (
        "statistical",
        "valid",
        "real",
    )


@pytest.mark.parametrize(
    "region",
    [
        lambda x: (1 <= x) & (x <= 0),
        lambda x: abs(x - 0.5) <= -0.1,
        lambda x: x.between(0, 1) & (x[0] > 1),
        lambda x: x.between(0, 1) & (x.sum() >= 2.5),
        lambda x: x.between(0, 1) & (x[0] >= x[1] + 0.001) & (x[1] >= x[0] + 0.001),
        lambda x: x.between(0, 1) & (abs(x - 2).sum() <= 1.9),
        lambda x: x.between(0, 1) & (x.between(2, 3) | x.between(-2, -1)),
    ],
)
def test_empty_region_is_no_proof(brighter, region, tmp_path):
    x, y = deepmip.variables(brighter)
    prop = region(x).implies(y <= 5)
    prop.save(tmp_path / "query.vnnlib")
    for query in (prop, tmp_path / "query.vnnlib"):
        with pytest.raises(ValueError, match="region is empty"):
            deepmip.verify(brighter, query)
    with pytest.raises(ValueError, match="region is empty"):
        deepmip.bounds(brighter, region(x))


def test_thin_regions_and_unreachable_outputs_are_not_empty(brighter):
    x, y = deepmip.variables(brighter)
    box = x.between(0, 1)
    for region in (x == 0.1, box & (x.sum() == 0.3), box & (y[0] >= 7), box | (abs(x) <= -1)):
        assert deepmip.verify(brighter, region.implies(y <= 5))


def test_empty_part_gets_a_warning(brighter):
    x, y = deepmip.variables(brighter)
    prop = x.between(0, 1).implies(y <= 5) & (abs(x) <= -1).implies(y <= -5)
    with pytest.warns(UserWarning, match="its region is empty"):
        assert deepmip.verify(brighter, prop)
