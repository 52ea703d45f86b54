import os
import signal
import subprocess
import sys

import pytest

import deepmip

unix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and named pipes")


@unix
def test_ctrl_c_stops_the_program_and_removes_its_files(root, examples, tmp_path):
    query, scratch = tmp_path / "query", tmp_path / "scratch"
    os.mkfifo(query)  # the program waits at it
    scratch.mkdir()
    script = """if True:
        import deepmip, signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        deepmip.verify(*sys.argv[1:])"""
    python = subprocess.Popen(
        [sys.executable, "-c", script, examples / "distance.onnx", query],
        env={**os.environ, "PYTHONPATH": str(root / "python"), "TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
    )
    with query.open("wb", buffering=0) as pipe:  # which opens once the program reads
        python.send_signal(signal.SIGINT)
        _, stderr = python.communicate(timeout=60)
        with pytest.raises(BrokenPipeError):
            pipe.write(b";")
    assert stderr.endswith(b"KeyboardInterrupt\n")
    assert not list(scratch.iterdir())


@unix
def test_crash_is_an_error(examples, tmp_path, monkeypatch):
    program = tmp_path / "crash"
    program.write_text("#!/bin/sh\necho last words >&2\nexit 3\n")
    program.chmod(0o755)
    monkeypatch.setenv("DEEPMIP_BINARY", str(program))
    with pytest.raises(deepmip.Error, match="exit code 3\nlast words"):
        deepmip.variables(examples / "distance.onnx")


def test_missing_program(examples, tmp_path, monkeypatch):
    monkeypatch.setenv("DEEPMIP_BINARY", str(tmp_path / "absent"))
    with pytest.raises(deepmip.Error, match=r"cannot run .*absent"):
        deepmip.variables(examples / "distance.onnx")


@unix
def test_program_is_told_of_pips_onnxruntime(examples, tmp_path, monkeypatch):
    libraries = tmp_path / "onnxruntime" / "capi"
    libraries.mkdir(parents=True)
    (libraries.parent / "__init__.py").touch()
    (libraries / "libonnxruntime.so.1.23.2").touch()
    program = tmp_path / "tell"
    program.write_text('#!/bin/sh\necho "deepmip: $DEEPMIP_ONNXRUNTIME" >&2\nexit 1\n')
    program.chmod(0o755)
    monkeypatch.setenv("DEEPMIP_BINARY", str(program))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "onnxruntime", raising=False)
    for chosen, used in [("", str(libraries)), ("/chosen", "/chosen")]:
        monkeypatch.setenv("DEEPMIP_ONNXRUNTIME", chosen)
        with pytest.raises(deepmip.Error) as refusal:
            deepmip.variables(examples / "distance.onnx")
        assert str(refusal.value) == used
