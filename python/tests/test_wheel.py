import os
import struct
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("hatchling")

import hatch_build


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.skipif(sys.platform == "win32", reason="an environment has another layout there")
def test_wheel_works_without_go_or_the_checkout(root, examples, tmp_path):
    pip = sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, root)
    (wheel,) = tmp_path.glob("deepmip-*-py3-none-*.whl")
    version = wheel.name.split("-")[1]
    with zipfile.ZipFile(wheel) as archive:
        notices = archive.read(f"deepmip-{version}.dist-info/licenses/THIRD_PARTY_NOTICES.txt")
        assert b"gonum.org/v1/gonum" in notices
        assert {"deepmip/py.typed", "deepmip/checker/__main__.py"} <= set(archive.namelist())

    venv.create(tmp_path / "env", symlinks=True)
    scripts = tmp_path / "env" / "bin"
    run(*pip, "--python", scripts / "python", "install", "--no-deps", wheel)
    (packages,) = tmp_path.glob("env/lib/*.[0-9][0-9]/site-packages")
    (packages / "numpy.pth").write_text(str(Path(np.__file__).parents[1]))
    files = examples / "distance.onnx", examples / "distance.vnnlib"
    assert not (scripts / "deepmip").read_bytes().startswith(b"#!")
    assert run("deepmip", "verify", *files, env={"PATH": str(scripts)}) == "unsat\n"
    bare = {"env": {"PATH": os.devnull}, "cwd": tmp_path}
    script = "import deepmip, sys; print(deepmip.verify(*sys.argv[1:]), deepmip.__version__)"
    assert run(scripts / "python", "-c", script, *files, **bare) == f"proved {version}\n"
    assert run(scripts / "python", "-m", "deepmip", "version", **bare).startswith(version)


@pytest.mark.parametrize(
    ("release", "package"),
    [
        ("1.2.0", "1.2.0"),
        ("1.2.0-rc.1", "1.2.0rc1"),
        ("1.2.0-my-try", "1.2.0.dev0+my.try"),
        ("1.2.0-1", "1.2.0.dev0+1"),
    ],
)
def test_versions_keep_their_order(release, package, monkeypatch):
    monkeypatch.setenv("DEEPMIP_VERSION", release)
    assert hatch_build.package_version() == package


@pytest.mark.parametrize(
    ("oldest", "tag"), [(0x0C0000, "macosx_12_0_arm64"), (0x0D0300, "macosx_14_0_arm64")]
)
def test_macos_tag_follows_the_program(oldest, tag):
    header = struct.pack("<8I", 0xFEEDFACF, 0x0100000C, 0, 2, 2, 32, 0, 0)
    commands = struct.pack("<8I", 0x19, 8, 0x32, 24, 1, oldest, 0x0F0000, 0)
    assert hatch_build.macos_tag(header + commands) == tag
    assert hatch_build.macos_tag(b"\x7fELF" + bytes(60)) is None
