import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import deepmip
from deepmip import _process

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


def holds(model, limit=0.9):
    x, y = deepmip.variables(model)
    return deepmip.verify(model, (abs(x - [0.8, 0.2]) <= 0.1).implies(y[0] <= limit))


def latest_process():
    return list(_process._idle)[-1]._popen


def test_calls_share_a_process_and_no_flags(brighter, tmp_path):
    x, y = deepmip.variables(brighter)
    prop = x.between(0, 1).implies(y[0] <= 2)
    first = deepmip.verify(brighter, prop, arithmetic="real", certificate=tmp_path / "proof")
    process = latest_process()
    with pytest.raises(deepmip.Error, match="--method"):
        deepmip.verify(brighter, prop, method="guess")
    second = deepmip.verify(brighter, prop)
    assert (first.arithmetic, first.certificate) == ("real", tmp_path / "proof")
    assert (second.arithmetic, second.certificate) == ("machine", None)
    assert deepmip.robustness(brighter, [[0.8, 0.2]], epsilon=0.1, suite=tmp_path / "suite")
    assert deepmip.robustness(brighter, [[0.8, 0.2]], epsilon=0.1, max_radius=True)  # or --suite
    assert latest_process() is process


def test_the_same_command_line_takes_each_query(brighter, tmp_path):
    x, y = deepmip.variables(brighter)
    proof = tmp_path / "proof"
    for limit in (2, 0.5, 3):
        result = deepmip.verify(brighter, x.between(0, 1).implies(y[0] <= limit), certificate=proof)
        assert bool(result) == (limit > 1) == proof.exists()
        proof.unlink(missing_ok=True)


@pytest.mark.parametrize("external", [False, True])
def test_a_changed_model_is_noticed(external, tmp_path, monkeypatch):
    onnx = pytest.importorskip("onnx")
    monkeypatch.chdir(tmp_path)
    text = "g (float[2] x) => (float[2] y) {y = Mul(x, w)}"
    for weight in (1, 2, 1):
        model = onnx.parser.parse_model('<ir_version: 8, opset_import: ["" : 17]>' + text)
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.float32([weight] * 2), "w"))
        Path("w").unlink(missing_ok=True)
        onnx.save(model, "m.onnx", save_as_external_data=external, location="w", size_threshold=0)
        for file in Path().iterdir():
            os.utime(file, (1, 1))  # so that only the contents differ
        assert holds("m.onnx", 1).verdict == ("proved" if weight == 1 else "violated")


def test_a_limit_on_memory_is_for_a_process_of_its_own(brighter):
    x, y = deepmip.variables(brighter)
    before = set(_process._all)
    assert deepmip.verify(brighter, x.between(0, 1).implies(y[0] <= 2), memory="200M")
    assert _process._all == before


def test_a_process_that_died_while_idle_is_replaced(brighter):
    assert holds(brighter)
    latest_process().kill()
    latest_process().wait()
    assert holds(brighter)


@unix
def test_a_call_that_timed_out_leaves_no_work_behind(brighter, tmp_path):
    os.mkfifo(tmp_path / "query")  # the program waits at it
    assert holds(brighter)
    process = latest_process()
    assert deepmip.verify(brighter, tmp_path / "query", timeout=0.05).answer == "timed-out"
    assert process.returncode == 0
    assert holds(brighter)


def test_threads_get_their_own_answers(brighter):
    limits = [0.5, 0.9] * 20
    with ThreadPoolExecutor(12) as pool:
        verdicts = [result.verdict for result in pool.map(partial(holds, brighter), limits)]
    assert verdicts == ["violated", "proved"] * 20
    assert len(_process._all) <= _process._MOST_IDLE


@unix
def test_a_killed_python_leaves_no_process_even_after_a_fork(root, examples, tmp_path):
    """The program writes its profile to a pipe, which closes only when it ends."""
    script = """if True:
        import deepmip, os, signal, sys
        from deepmip import _process
        os.environ["DEEPMIP_PROFILE"] = sys.argv[2]
        deepmip.variables(sys.argv[1])
        del os.environ["DEEPMIP_PROFILE"]
        if os.fork() == 0:
            assert not _process._all
            print(deepmip.variables(sys.argv[1])[0].shape, flush=True)
            sys.stdin.read()  # the child outlives the test's wait
        else:
            os.kill(os.getpid(), signal.SIGKILL)"""
    os.mkfifo(tmp_path / "pipe")
    with subprocess.Popen(
        [sys.executable, "-c", script, examples / "distance.onnx", tmp_path / "pipe"],
        env={**os.environ, "PYTHONPATH": str(root / "python")},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as python:
        assert (tmp_path / "pipe").read_bytes().startswith(b"\x1f\x8b")  # a finished profile
        assert python.stdout.readline() == b"(2,)\n"


@unix
def test_ctrl_c_between_calls_leaves_the_process(brighter):
    assert holds(brighter)
    process = latest_process()
    process.send_signal(signal.SIGINT)  # as a terminal does to all of Python's children
    assert holds(brighter)
    assert latest_process() is process
