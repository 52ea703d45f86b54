import os
import subprocess
from pathlib import Path

import pytest

import deepmip

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session", autouse=True)
def program(tmp_path_factory):
    """Test the checkout's program, unless DEEPMIP_BINARY names another."""
    with pytest.MonkeyPatch.context() as patch:
        if "DEEPMIP_BINARY" not in os.environ:
            folder = tmp_path_factory.mktemp("bin")
            subprocess.run(
                ["go", "build", "-o", f"{folder}/", "./cmd/deepmip"], cwd=ROOT, check=True
            )
            patch.setenv("DEEPMIP_BINARY", str(next(folder.iterdir())))
        yield Path(os.environ["DEEPMIP_BINARY"])


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def examples():
    return ROOT / "examples"


@pytest.fixture(scope="session")
def distance(examples, program):
    """y = 2 max(|relu(x0) - 1/2|, |relu(x1) - 1/2|)"""
    return deepmip.Model(examples / "distance.onnx")


@pytest.fixture(scope="session")
def brighter(examples, program):
    """y = (relu(x0 - x1), relu(x1 - x0))"""
    return deepmip.Model(examples / "brighter.onnx")


@pytest.fixture(scope="session")
def parse_model():
    """Make a ModelProto from a graph in ONNX's text syntax."""
    parser = pytest.importorskip("onnx.parser")
    return lambda graph: parser.parse_model('<ir_version: 8, opset_import: ["" : 17]>' + graph)
