"""Explanations and perturbations, in each layout that a model may have for its pictures."""

import itertools

import numpy as np
import pytest

import deepmip

HEIGHT, WIDTH = 5, 6
MEAN, STD = np.array([0.5, 0.4, 0.3]), np.array([0.2, 0.25, 0.5])
READING = {"mean": MEAN, "std": STD, "threads": 1}
PICTURES = np.random.default_rng(1).integers(0, 256, (8, HEIGHT, WIDTH, 3), np.uint8)


class Classifier:
    """A random network on normalised pictures, whose input has its channels first or last."""

    def __init__(self, channels_first):
        onnx = pytest.importorskip("onnx")
        random = np.random.default_rng(0)
        self.axes = (2, 0, 1) if channels_first else (0, 1, 2)
        self.w = random.normal(size=(HEIGHT * WIDTH * 3, 16)).astype(np.float32)
        self.v = random.normal(size=(16, 3)).astype(np.float32)
        shape = ",".join(map(str, PICTURES[0].transpose(self.axes).shape))
        proto = onnx.parser.parse_model(
            f'<ir_version: 8, opset_import: ["" : 17]> g (float[1,{shape}] x) => (float[1,3] y) '
            "{f = Flatten(x) h = MatMul(f, w) r = Relu(h) y = MatMul(r, v)}"
        )
        proto.graph.initializer.extend(map(onnx.numpy_helper.from_array, (self.w, self.v), "wv"))
        self.model = deepmip.Model(proto)

    def inputs(self, picture):
        return ((picture - MEAN) / STD).transpose(self.axes)

    def picture(self, inputs):
        return inputs.transpose(np.argsort(self.axes)) * STD + MEAN

    def predict(self, picture):
        return str(np.argmax(np.maximum(self.inputs(picture).ravel() @ self.w, 0) @ self.v))


@pytest.fixture(params=["channels first", "channels last"])
def classifier(request):
    return Classifier(request.param == "channels first")


def changed(picture, shift_x=0, shift_y=0, rotation=0, contrast=0, brightness=0):
    """Sample by the tent function of the distance to every pixel."""
    rows, columns = np.indices((HEIGHT, WIDTH))
    middle = (WIDTH - 1) / 2 + 1j * (HEIGHT - 1) / 2
    source = middle + (columns + 1j * rows - middle) * np.exp(1j * np.radians(rotation))
    down = np.maximum(1 - abs(source.imag[..., None] - shift_y - np.arange(HEIGHT)), 0)
    across = np.maximum(1 - abs(source.real[..., None] - shift_x - np.arange(WIDTH)), 0)
    sampled = np.einsum("rci,rcj,ijk->rck", down, across, picture)
    return np.clip(picture.mean() + (1 + contrast) * (sampled - picture.mean()) + brightness, 0, 1)


def test_a_positive_rotation_of_the_reference_is_anticlockwise():
    right = np.zeros((HEIGHT, WIDTH, 3))
    right[2, 4] = 1
    assert changed(right, rotation=90)[:2].sum() == pytest.approx(3)


@pytest.mark.parametrize(
    "limits",
    [{"brightness": 0.4}, {"rotation": 12}, {"shift": 0.4}, {"contrast": 0.8, "brightness": 0.1}],
    ids=str,
)
def test_radii_agree_with_dense_sampling(classifier, limits):
    report = deepmip.robustness(
        classifier.model, PICTURES, perturb=limits, max_radius=True, **READING
    )
    assert report.violated
    assert not report.undecided
    names = ["shift_x", "shift_y"] if "shift" in limits else list(limits)
    ends = np.array([limits[name.partition("_")[0]] for name in names])
    grid = np.linspace(-1, 1, 101 if len(names) == 1 else 11)
    for sample, picture in zip(report.samples, PICTURES / 255, strict=True):
        for shares in itertools.product(grid, repeat=len(names)):
            parameters = dict(zip(names, sample.safe * ends * shares, strict=True))
            assert classifier.predict(changed(picture, **parameters)) == sample.label
        if sample.verdict == "violated":
            found = changed(picture, **sample.parameters)
            assert np.all(np.abs([sample.parameters[n] for n in names]) <= sample.unsafe * ends)
            assert sample.safe >= 0.98 * sample.unsafe
            assert classifier.predict(found) == sample.instead != sample.label
            np.testing.assert_allclose(sample.counterexample, classifier.inputs(found), atol=1e-6)


@pytest.mark.parametrize(("side", "epsilon"), [(1, None), (2, 0.15)])
def test_patches_agree_with_sampling(classifier, side, epsilon):
    report = deepmip.robustness(
        classifier.model, PICTURES, perturb={"patch": side}, epsilon=epsilon, **READING
    )
    assert report.proved or not epsilon
    assert report.violated
    random, reach = np.random.default_rng(2), epsilon or 1
    for sample, picture in zip(report.samples, PICTURES / 255, strict=True):
        if sample.verdict == "violated":
            found = classifier.picture(sample.counterexample)
            assert classifier.predict(found) == sample.instead != sample.label
            assert np.abs(found - np.clip(found, 0, 1)).max() < 1e-6
            row, column = int(sample.parameters["row"]), int(sample.parameters["column"])
            allowed = np.full(picture.shape, 1e-6)
            allowed[row : row + side, column : column + side] += reach
            assert np.all(abs(found - picture) <= allowed)
            continue
        assert sample.verdict == "proved"
        for row, column, _ in np.ndindex(HEIGHT - side + 1, WIDTH - side + 1, 30):
            patched, change = picture.copy(), random.choice([-reach, reach], (side, side, 3))
            patched[row : row + side, column : column + side] += change
            assert classifier.predict(np.clip(patched, 0, 1)) == sample.label


def test_explanation_of_a_picture(classifier, tmp_path):
    drawing, picture = tmp_path / "why.png", PICTURES[5] / 255
    why = deepmip.explain(
        classifier.model, PICTURES, row=5, epsilon=0.2, picture=drawing, **READING
    )
    assert why.prediction == classifier.predict(picture)
    assert why.kept.shape == (HEIGHT, WIDTH)
    assert 0 < why.needed.sum() == why.kept.sum() < why.kept.size
    assert drawing.read_bytes().startswith(b"\x89PNG")
    free = 0.2 * ~why.kept[..., None]
    for signs in np.random.default_rng(3).choice([-1, 1], (300, *picture.shape)):
        assert classifier.predict(np.clip(picture + free * signs, 0, 1)) == why.prediction
    assert list(why.witnesses) == list(np.flatnonzero(why.needed))
    for pixel, witness in why.witnesses.items():
        allowed, found = free + 1e-6, classifier.picture(witness)
        allowed.flat[pixel] += 0.2
        assert np.all(abs(found - picture) <= allowed)
        assert classifier.predict(found) != why.prediction


def test_explanation_of_a_module():
    torch = pytest.importorskip("torch")
    module = torch.nn.Linear(3, 2, bias=False)
    module.weight.data = torch.tensor([[4.0, 1, 0], [0, 0, 1]])
    why = deepmip.explain(module, [[0.1, 0.5, 0.4]], epsilon=0.2)
    assert why.needed.tolist() == [True, False, False]
    assert not deepmip.explain(module, [[0.1, 0.5, 0.4]], epsilon=0.01).witnesses
