"""Runs the examples of the manual.

A python block must print the text block after it, and a console block is commands with their
output. In either, ... stands for anything.
"""

import doctest
import os
import re
import shutil
import subprocess

import pytest


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def expect(want, got):
    assert doctest.OutputChecker().check_output(want, got, doctest.ELLIPSIS), got


def follow(page, capsys):
    """Return the number of outputs that were compared."""
    names, compared = {}, 0
    found = blocks(page)
    for (language, text), (following, output) in zip(found, [*found[1:], ("", "")], strict=True):
        if language == "python":
            exec(text, names)
            expect(output if following == "text" else "", capsys.readouterr().out)
            compared += 1
        elif language == "console":
            for command, want in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
                streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
                expect(want, subprocess.run(command.split(), text=True, **streams).stdout)
                compared += 1
    return compared


@pytest.fixture(autouse=True)
def empty_folder(program, examples, tmp_path, monkeypatch):
    shutil.copytree(examples, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(program.parent), prepend=os.pathsep)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/python.md", "docs/derivatives.md", "docs/robustness.md"]
)
def test_page(root, page, capsys):
    assert follow(root / page, capsys) > 0


def test_readme_quotes_its_query(root, examples):
    assert ("lisp", (examples / "distance.vnnlib").read_text("utf-8")) in blocks(root / "README.md")


def test_recipes(root, capsys):
    pytest.importorskip("torch")
    pytest.importorskip("onnx")
    assert follow(root / "docs" / "recipes.md", capsys) >= 7


def test_tutorial(root, capsys):
    pytest.importorskip("torch")
    pytest.importorskip("onnx")
    page = root / "docs" / "tutorial.md"
    first = next(text for language, text in blocks(page) if language == "python")
    assert len(first.splitlines()) <= 15
    assert follow(page, capsys) >= 7
