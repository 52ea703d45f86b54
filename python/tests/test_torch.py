import numpy as np
import pytest

import deepmip

torch = pytest.importorskip("torch")
pytest.importorskip("onnx")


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


def test_example_is_needed(net):
    with pytest.raises(TypeError, match="needs example="):
        deepmip.Model(net)


def test_branch_on_a_value_is_refused():
    class Branching(torch.nn.Module):
        def forward(self, x):
            return x + 1 if x.sum() < 1 else x + 100

    with pytest.raises(deepmip.Error, match=r"test_torch.py:\d+: this line reads a tensor's value"):
        deepmip.Model(Branching(), torch.zeros(1, 2))


def test_branch_on_a_shape_is_followed():
    pytest.importorskip("onnxscript")

    class Checking(torch.nn.Module):
        def forward(self, x):
            return x + 1 if x.shape[1] == 2 else x

    _, upper = deepmip.bounds(Checking(), (0, 1), example=torch.zeros(1, 2))
    np.testing.assert_allclose(upper, [2, 2], atol=1e-4)
