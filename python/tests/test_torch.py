import copy
import logging
import threading

import numpy as np
import pytest

import deepmip

torch = pytest.importorskip("torch")
pytest.importorskip("onnxscript")


@pytest.fixture
def net():
    torch.manual_seed(0)
    layers = torch.nn.Conv2d(1, 2, 2), torch.nn.BatchNorm2d(2), torch.nn.ReLU(), torch.nn.Dropout()
    return torch.nn.Sequential(*layers, torch.nn.Flatten(), torch.nn.Linear(8, 3))


def test_counterexample_holds_in_torch(net):
    image = torch.rand(1, 1, 3, 3)
    net[3].eval()
    x, y = deepmip.variables(net, image)
    assert (x.shape, y.shape) == ((1, 3, 3), (3,))
    assert [layer.training for layer in net] == [True, True, True, False, True, True]
    scores = net.eval()(image)[0]
    prop = ((image - 0.1 <= x) & (x <= image + 0.1)).implies(y[0] <= scores[0])
    result = deepmip.verify(net, prop, example=image)
    found = net(torch.from_numpy(result.counterexample)[None])[0].detach().numpy()
    assert found[0] > scores[0]
    np.testing.assert_allclose(result.output, found, atol=1e-5)


def test_bounds_and_robustness(net):
    images = torch.rand(20, 1, 3, 3)
    lower, upper = deepmip.bounds(net, (0, 1), example=np.zeros((1, 1, 3, 3)), method="deeppoly")
    scores = net.eval()(images).detach().numpy()
    assert ((lower <= scores) & (scores <= upper)).all()
    assert deepmip.robustness(net, images[:3], scores[:3].argmax(1), epsilon=1e-5).proved == 3


def test_robustness_of_a_module_that_takes_a_batch():
    points = torch.tensor([[0.9, 0.1], [0.5, 0.45]])
    result = deepmip.robustness(torch.nn.ReLU(), points, epsilon=0.1, example=torch.zeros(4, 2))
    assert [sample.verdict for sample in result.samples] == ["proved", "violated"]


def test_a_bare_gru():
    model = deepmip.Model(torch.nn.GRU(2, 3), torch.rand(2, 1, 2))  # which compares the export
    assert [tensor.shape for tensor in model.outputs] == [(2, 1, 3), (1, 1, 3)]


def test_example_is_needed(net):
    with pytest.raises(TypeError, match="needs example="):
        deepmip.Model(net)


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x * 1)


EXAMPLE = torch.full((1, 2), 0.1)


def upper_bound(module):
    return deepmip.bounds(module, (0, 1), example=EXAMPLE).upper.max()


def edits_a_view(h):
    h.view(-1).mul_(10)
    return h


def edits_data(h):
    h.data.mul_(10)
    return h


def edits_the_base(h):
    column = h[:, 0]
    h.mul_(10)
    return column


def replaces_data(h):
    h.data = h.data.sign()
    return h


def edits_in_numpy(h):
    h.detach().numpy()[h > 0.999] = 10
    return h


def hides_a_failure(h):
    try:
        return h * 10 if h.sum() > 1.999 else h
    except Exception:
        return h


@pytest.mark.parametrize(
    "function",
    [
        edits_a_view,
        edits_data,
        lambda h: h + 9 * h.data,
        lambda h: 10 * h if h.shape[1] == 2 else h,
        lambda h: h * 8 + h.sum().item(),
        lambda h: -10 * (-h // 2),
        lambda h: {"z": h, "a": (10 * h,)},
    ],
)
def test_export_follows_the_module(function):
    assert 10 <= upper_bound(Module(function)) < 10.01


def test_export_keeps_a_factor_close_to_one():
    assert upper_bound(Module(lambda h: (h * 1.000005 - h) * 2e6)) >= 10


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda h: h + 1 if h.sum() < 1 else h + 100, "only one branch"),
        (lambda h: 10 * h if 0.77 in h else h, "only one branch"),
        (lambda h: 10 * h if torch.equal(h, h.flip(1) + 0.5) else h, "only one branch"),
        (lambda h: h * max(h[0, 0], 0.999), "only one branch"),
        (hides_a_failure, "only one branch"),
        (lambda h: h.apply_(lambda v: 10 if v == 0.77 else v), "reads a tensor's value"),
        (lambda h: h * int(h.sum()), "reads a tensor's value"),
        (lambda h: 10 * h if h.sum().item() > 1.999 else h, "reads a tensor's value"),
        (lambda h: 10 * h if len(h[h > 0.999]) else h, "reads a tensor's value"),
        (lambda h: torch.tensor([h[0, 0], h[0, 1]]), "reads a tensor's value"),
        (lambda h: h + torch.from_numpy(np.tanh(np.asarray(h))), "passes a tensor to NumPy"),
        (edits_in_numpy, "passes a tensor to NumPy"),
        (replaces_data, "assigns to a tensor's .data"),
    ],
)
def test_what_no_export_follows_is_refused_with_its_line(function, cause):
    with pytest.raises(deepmip.Error, match=rf"^.*test_torch.py:\d+: this line .*{cause}"):
        deepmip.Model(Module(function), EXAMPLE)


@pytest.fixture
def only_tracing(monkeypatch):
    def fail(*args, **kwargs):
        raise RuntimeError("not available")

    monkeypatch.setattr(torch.export, "export", fail)


@pytest.mark.usefixtures("only_tracing")
@pytest.mark.parametrize("function", [edits_a_view, edits_data, edits_the_base, lambda h: h.data])
def test_trace_is_not_trusted_with_shared_memory(function):
    with pytest.raises(deepmip.Error, match=r"by tracing: .*this line (edits a view|reads .*data)"):
        deepmip.Model(Module(function), torch.zeros(1, 2))


@pytest.mark.usefixtures("only_tracing")
def test_trace_follows_plain_edits():
    assert 10 <= upper_bound(Module(lambda h: h.view(2, 1).mul_(10).relu_())) < 10.01


def test_torchscript_is_traced():
    assert 1 <= upper_bound(torch.jit.script(torch.nn.ReLU())) < 1.01


def test_export_is_compared_at_the_example():
    noise = np.random.default_rng(0)
    with pytest.raises(deepmip.Error, match=r"differs from the module at x = \[0.1 0.1\]"):
        deepmip.Model(Module(lambda h: h + noise.random()), EXAMPLE)


def test_export_is_compared_in_the_region(tmp_path):
    def differs_above_half(h):
        return h if torch.compiler.is_exporting() else h + (h - 0.5).relu() * torch.tensor([0, 9])

    model = deepmip.Model(Module(differs_above_half), EXAMPLE)
    (x, y), (x2, y2) = deepmip.variables(model), deepmip.variables(model)
    assert deepmip.verify(model, x.between(0, 0.5).implies(y < 2))
    false = x.between(0, 1).implies(y < 2)
    false.save(tmp_path / "false.vnnlib")
    page = tmp_path / "page.html"
    for call in [
        lambda: deepmip.verify(model, false, certificate=tmp_path / "proof"),
        lambda: deepmip.check(model, false, tmp_path / "proof"),
        lambda: deepmip.verify(model, tmp_path / "false.vnnlib"),
        lambda: deepmip.verify(model, (abs(x - 0.3).sum() <= 0.4).implies(y < 0.8)),
        lambda: deepmip.verify(model, (x.between(0, 0.5) & x2.between(0, 1)).implies(y + y2 < 2)),
        lambda: deepmip.verify(model, x.between(0.6, 1).implies(y[1] > 1.2)),
        lambda: deepmip.bounds(model, (0, 1)),
        lambda: deepmip.robustness(model, [[0.9, 0.45]], epsilon=0.2, html=page),
    ]:
        with pytest.raises(deepmip.Error, match="the export differs from the module"):
            call()
    assert not page.exists()


def test_conditional_operator_is_refused():
    branching = Module(lambda h: torch.cond(h.sum() > 1, torch.neg, torch.relu, (h,)))
    with pytest.raises(deepmip.Error, match=r"cannot export .*torch\.cond"):
        deepmip.Model(branching, EXAMPLE)


def test_what_only_onnxruntime_computes_is_no_counterexample():
    """It folds the zeros into the pool, which then ignores them."""
    module = torch.nn.Sequential(torch.nn.ZeroPad2d(1), torch.nn.MaxPool2d(2), torch.nn.Flatten())
    model = deepmip.Model(module, torch.zeros(1, 1, 2, 2))
    x, y = deepmip.variables(model)
    true = x.between(-2, -1).implies(y >= -0.5)
    result = deepmip.verify(model, true)
    assert result.verdict == "undecided"
    assert "--arithmetic real" in result.reason
    assert deepmip.verify(model, true, arithmetic="real")
    assert deepmip.verify(model, x.between(-2, 1).implies(y <= 0.5)).verdict == "violated"

    # The first score is 0.5 plus the last pixel, which in torch counts only if it is positive.
    module.append(torch.nn.Linear(4, 2))
    module[3].weight.data = torch.tensor([[0.0, 0, 0, 1], [0, 0, 0, 0]])
    module[3].bias.data = torch.tensor([0.5, 0])
    image = np.full((1, 1, 2, 2), -0.25)
    (sample,) = deepmip.robustness(module, image, [0], epsilon=0.5, no_clip=True).samples
    assert sample.verdict == "undecided"
    assert "--arithmetic real" in sample.reason


def test_module_that_keeps_state_is_refused():
    class Drifting(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("total", torch.zeros(1))

        def forward(self, x):
            self.total += 1
            return x + (self.total - 1000).relu()

    with pytest.raises(deepmip.Error, match="changes its total each time"):
        deepmip.Model(Drifting(), EXAMPLE)


def test_hooks_and_edited_inputs():
    module = torch.nn.ReLU(inplace=True)
    module.register_forward_pre_hook(lambda _, inputs: inputs[0].mul_(2))
    module.register_forward_hook(lambda _, inputs, output: 5 * output)
    assert 10 <= upper_bound(module) < 10.01
    assert (EXAMPLE == 0.1).all()


def test_one_example_for_two_inputs():
    class Difference(torch.nn.Module):
        def forward(self, a, b):
            return a - b

    assert deepmip.bounds(Difference(), (0, 1), example=(EXAMPLE, EXAMPLE)).upper.min() >= 1


def test_model_keeps_the_module_as_it_was():
    module = torch.nn.Linear(2, 1)
    model = deepmip.Model(module, EXAMPLE)
    before = deepmip.bounds(model, (0, 1)).upper
    module.bias.data += 5
    assert deepmip.bounds(model, (0, 1)).upper == before


def test_module_that_cannot_be_copied_must_not_change():
    module = torch.nn.Linear(2, 1)
    module.lock = threading.Lock()
    model = deepmip.Model(module, EXAMPLE)
    deepmip.bounds(model, (0, 1))
    module.bias.data += 5
    with pytest.raises(deepmip.Error, match="differs from the module"):
        deepmip.bounds(model, (0, 1))


def test_bare_modules_count_as_they_are_now():
    f = torch.nn.Linear(2, 1)
    g = copy.deepcopy(f)
    (x, y), (x2, y2) = deepmip.variables(f, EXAMPLE), deepmip.variables(g, EXAMPLE)
    g.bias.data += 5
    alike = (x.between(0, 1) & (x2 == x)).implies(abs(y - y2) <= 0.1)
    assert deepmip.verify(f, alike, example=EXAMPLE).verdict == "violated"
    x3, y3 = deepmip.variables(g, EXAMPLE)
    with pytest.raises(ValueError, match="changed between two calls"):
        deepmip.verify(g, (x2.between(0, 1) & (x3 == x2)).implies(y2 == y3), example=EXAMPLE)


def test_exports_of_one_module_are_the_same(net, tmp_path):
    deepmip.Model(net, torch.zeros(1, 1, 3, 3)).save(tmp_path / "a")
    deepmip.Model(net, torch.ones(1, 1, 3, 3)).save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_an_export_is_silent(net, capfd, caplog):
    caplog.set_level(logging.DEBUG)
    deepmip.Model(net, torch.rand(1, 1, 3, 3))
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


def test_gradient_is_that_of_torch():
    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 5), torch.nn.GELU(), torch.nn.Linear(5, 4), torch.nn.LeakyReLU()
    net = torch.nn.Sequential(*layers, torch.nn.LayerNorm(4), torch.nn.Softmax(-1))
    point = torch.rand(3)
    model = deepmip.Model(net, point[None])
    x, y = deepmip.variables(model)
    error = deepmip.gradient(y, x) - torch.autograd.functional.jacobian(net, point)
    near = abs(x - point) <= 1e-7
    assert deepmip.verify(model, near.implies(abs(error) <= 1e-3), timeout=60)
