from fractions import Fraction

import numpy as np
import pytest

import deepmip

# The rows of examples/brighter.csv. Their radii are 0.3, 10/255, none and 0.5.
PIXELS = np.array([[204, 51], [100, 120], [30, 90], [0, 255]], np.uint8)
LABELS = np.array([0, 1, 0, 1])


def letters(result):
    return "".join(sample.verdict[0] for sample in result.samples)


def test_arrays_and_files_agree(brighter, examples):
    for data in [(PIXELS, LABELS), (PIXELS / 255, list(LABELS)), (examples / "brighter.csv",)]:
        result = deepmip.robustness(brighter, *data, epsilon=0.1)
        assert letters(result) == "pvmp"
        assert (result.proved, result.violated, result.misclassified) == (2, 1, 1)
        assert result.certified_accuracy == 0.5
        assert not result
        sample = result.samples[1]
        assert (sample.label, sample.instead) == ("1", "0")
        assert sample.counterexample[0] >= sample.counterexample[1]
        assert abs(sample.counterexample - PIXELS[1] / 255).max() <= 0.1


def test_each_proof_gets_a_certificate(brighter, tmp_path):
    result = deepmip.robustness(brighter, PIXELS, LABELS, epsilon=0.1, certificates=tmp_path)
    assert [s.certificate is not None for s in result.samples] == [True, False, False, True]
    proof = result.samples[3].certificate
    assert deepmip.check(brighter, proof.with_suffix(".vnnlib"), proof).grade == "valid"


@pytest.mark.parametrize(
    ("epsilon", "verdict"),
    [
        ("9/255", "p"),
        (Fraction(11, 255), "v"),
        (np.float32(0.03), "p"),
        ([19 / 255, 0], "p"),
        (np.array([0, 21 / 255]), "v"),
    ],
)
def test_forms_of_epsilon(brighter, epsilon, verdict):
    assert letters(deepmip.robustness(brighter, PIXELS[1], epsilon=epsilon)) == verdict


@pytest.mark.parametrize(("norm", "radius"), [(1, 0.4), (2.0, 0.4 / 2**0.5), (np.inf, 0.2)])
def test_norms(brighter, norm, radius):
    for factor, verdict in [(0.98, "p"), (1.02, "v")]:
        result = deepmip.robustness(brighter, [0.7, 0.3], epsilon=factor * radius, norm=norm)
        assert letters(result) == verdict


def test_arithmetic(brighter):
    result = deepmip.robustness(brighter, PIXELS[:2], epsilon=0.1, arithmetic="machine")
    assert [sample.arithmetic for sample in result.samples] == ["machine", None]


def test_radii_and_page(brighter, tmp_path):
    page = tmp_path / "page.html"
    result = deepmip.robustness(
        brighter, PIXELS, LABELS, max_radius=True, rows=[3, 0, 1], html=page
    )
    assert [sample.index for sample in result.samples] == [0, 1, 3]
    for sample, radius in zip(result.samples, [0.3, 10 / 255, 0.5], strict=True):
        assert 0.95 * radius < sample.safe <= radius <= sample.unsafe
    assert (result.radii.count, result.radii.median) == (3, result.samples[0].safe)
    assert str(result).startswith("safe radii of 3 of 3 samples: min 0.039")
    assert "<svg" in page.read_text(encoding="utf-8")


def test_named_classes(brighter):
    names = np.array(["left, bright", "right"], object)
    result = deepmip.robustness(brighter, PIXELS[:2], names, epsilon=0.1, classes=list(names))
    assert (result.samples[1].label, result.samples[1].instead) == ("right", "left, bright")


def test_regressor(distance):
    points = [[0.8, 0.5]] * 3
    result = deepmip.robustness(distance, points, [0.6, 0.7, 0.6], epsilon=0.1, tolerance=0.21)
    assert letters(result) == "pvp"


def test_guessed_scale_is_told(brighter):
    with pytest.raises(deepmip.Error, match="the scale is in doubt"):
        deepmip.robustness(brighter, [[40.0, 30.0]], epsilon=0.5)
    with pytest.warns(UserWarning, match="divided by 255"):
        guessed = deepmip.robustness(brighter, [[255.0, 30.0]], epsilon=0.5)
    assert "divided by 255, clipped to [0, 1]" in str(guessed)
    plain = deepmip.robustness(brighter, [[255.0, 30.0]], epsilon=0.5, scale=1, no_clip=True)
    assert (bool(guessed), bool(plain), plain.reading.clip) == (False, True, None)


def test_wrong_labels_get_a_warning(brighter):
    with pytest.warns(UserWarning, match="2 of 2 samples are misclassified"):
        deepmip.robustness(brighter, PIXELS[:2], [1, 0], epsilon=0.1)


def test_errors(brighter):
    with pytest.raises(deepmip.Error, match=r"^data.npy: the array has the shape \[3 7\]"):
        deepmip.robustness(brighter, np.zeros((3, 7)), epsilon=0.1)
    with pytest.raises(deepmip.Error, match="2 labels for 4 samples"):
        deepmip.robustness(brighter, PIXELS, [0, 1], epsilon=0.1)
    with pytest.raises(deepmip.Error, match="--epsilon"):
        deepmip.robustness(brighter, PIXELS)
    for rows in ([], [-1], LABELS == 1):
        with pytest.raises(ValueError, match="rows must list"):
            deepmip.robustness(brighter, PIXELS, epsilon=0.1, rows=rows)
