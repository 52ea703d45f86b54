"""Runs the manual.

The blocks of a page run in their order, in a fresh folder that has a copy of examples/.

    console  Each line that starts with "$ " is run by bash, and must print the lines after it.
    sh       It is run by bash, and must succeed.
    python   It is run in one session with the page's earlier blocks.
    lisp     It is a query that must fit examples/distance.onnx, with two inputs and one output.
    text     It is the output of the sh or python block just before it, or else it is only shown.

In an output, ... stands for anything. A comment on the line before a block changes what is done:

    <!-- file: NAME -->        The block is saved as NAME, for later commands.
    <!-- not run: REASON -->   The block is not run.

Whether or not a block is run, the flags of deepmip, the scripts and the Go tests that it names must
exist.
"""

import doctest
import functools
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"^(?: *<!-- (?:file: (?P<file>\S+)|not run: (?P<reason>.+?)) -->\n+)?"
    r"(?P<indent> *)```(?P<language>\w*)\n(?P<text>(?:.*\n)*?)(?P=indent)```$"
    r"(?:\n+(?P=indent)```(?:text|json)\n(?P<output>(?:.*\n)*?)(?P=indent)```$)?",
    re.MULTILINE,
)

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


class Block(NamedTuple):
    file: str
    reason: str
    language: str
    text: str
    output: str


def blocks(page):
    return [
        Block(*(textwrap.dedent(found[field] or "") for field in Block._fields))
        for found in BLOCK.finditer(page.read_text("utf-8"))
    ]


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def bash(script, check):
    # The program has been built from this checkout already.
    script = script.replace("go run ./cmd/deepmip", "deepmip")
    script = script.replace("/path/to/deepmip", str(ROOT))
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(["bash", "-ec", script], encoding="utf-8", timeout=300, **streams)
    assert not check or done.returncode == 0, f"{script}\n{done.stdout}"
    return done.stdout


def expect(source, want, got):
    same = doctest.OutputChecker().check_output(want, got, doctest.ELLIPSIS)
    assert same, f"{source}\nshould print:\n{want}\nbut prints:\n{got}"


def follow(block, session, capsys):
    if block.file:
        Path(block.file).write_text(block.text, "utf-8")
    elif block.language == "python":
        exec(block.text, session)
        expect(block.text, block.output, capsys.readouterr().out)
    elif block.language == "sh":
        expect(block.text, block.output or "...", bash(block.text, check=True))
    elif block.language == "console":
        for command, want in re.findall(r"(?m)^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", block.text):
            expect(command, want, bash(command, check=not want.strip(".\n")))
    elif block.language == "lisp":
        Path("query.vnnlib").write_text(block.text, "utf-8")
        bash("deepmip inspect examples/distance.onnx query.vnnlib", check=True)
    else:
        assert block.language in ("text", "json", ""), f"nothing runs this block:\n{block.text}"


@pytest.fixture
def installation(program, examples, tmp_path, monkeypatch):
    """Work in a folder that looks like an unpacked release, with its program on PATH."""
    shutil.copytree(examples, tmp_path / "examples")
    for script in "prepare_instance.sh", "run_instance.sh":
        shutil.copy(ROOT / script, tmp_path)
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/deepmip").symlink_to(program.resolve())
    monkeypatch.chdir(tmp_path)
    for folder in Path(sys.executable).parent, tmp_path / "bin":
        monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)


@every_page
@pytest.mark.skipif(sys.platform == "win32", reason="the commands are written for bash")
@pytest.mark.usefixtures("installation")
def test_blocks_do_what_the_page_shows(page, capsys):
    assert "```" not in prose(page), "a block was not recognised"
    to_run = [block for block in blocks(page) if not block.reason]
    for package in "torch", "onnx":
        if any(f"import {package}" in block.text for block in to_run):
            pytest.importorskip(package)
    session = {}
    for block in to_run:
        follow(block, session, capsys)


@functools.cache
def flags_of(program, command):
    usage = subprocess.run([program, "help", command], capture_output=True, text=True)
    assert usage.returncode == 0, f"deepmip {command} is no command"
    listed = " ".join(re.findall(r"(?m)^  (?:-\w, |    )?(--\S+)", usage.stdout))
    return set(re.findall(r"--[\w-]+", re.sub(r"--\[no-\](\w+)", r"--\1 --no-\1", listed)))


@every_page
def test_flags_exist(page, program):
    code = [block.text + block.output for block in blocks(page)]
    code += re.findall(r"`([^`]+)`", prose(page))
    lines = "\n".join(code).replace("\\\n", " ")
    for command, rest in re.findall(r"(?m)^(?:\$ )?deepmip ([a-z]+) (.*--.*)", lines):
        given = set(re.findall(r"--[a-z][\w-]*", re.split(r" [|#;&]", rest)[0]))
        assert given <= flags_of(program, command), f"deepmip {command} {rest}"


@every_page
def test_scripts_and_go_tests_exist(page):
    code = "\n".join(block.text for block in blocks(page) if block.language == "sh")
    for path in re.findall(r"(?<!\S)(?:\./|scripts/)[\w/.-]+", code):
        assert (ROOT / path.removesuffix("...")).exists()
    for package, rest in re.findall(r"go test (\./\S+)(.*)", code):
        source = "".join(file.read_text("utf-8") for file in (ROOT / package).glob("*_test.go"))
        for name in re.findall(r"\w+", " ".join(re.findall(r"-(?:run|fuzz) (\S+)", rest))):
            assert re.search(rf"(?m)^func (?=Test|Fuzz)\w*{name}", source), f"{package}: {name}"


def anchors(page):
    """Return the anchors that GitHub makes of a page's headings."""
    titles = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_contents_list_every_page():
    contents = prose(ROOT / "docs/README.md")
    pages = {page.name for page in ROOT.glob("docs/*.md")} - {"README.md"}
    assert not {name for name in pages if f"]({name})" not in contents}


def test_readme_quotes_its_query(examples):
    query = (examples / "distance.vnnlib").read_text("utf-8")
    assert query in [block.text for block in blocks(ROOT / "README.md")]


def test_tutorial_proves_something_in_15_lines():
    first = next(block for block in blocks(ROOT / "docs/tutorial.md") if block.language == "python")
    assert len(first.text.splitlines()) <= 15
    assert first.output == "proved\n"
