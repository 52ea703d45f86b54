"""Finding the program, and running one of its commands."""

from __future__ import annotations

import functools
import json
import os
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Mapping
from contextlib import closing, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np

from deepmip import _process

FilePath: TypeAlias = str | os.PathLike[str]

# The program reads these variables once, so a call gets a process that has their present values.
_SETTINGS = (
    "DEEPMIP_ONNXRUNTIME",
    "DEEPMIP_HIGHS",
    "DEEPMIP_OPENCL",
    "DEEPMIP_KERNELS",
    "DEEPMIP_PROFILE",
    "GOMAXPROCS",
    "GOMEMLIMIT",
    "GOGC",
)

_SHORT_QUERY = 1 << 14  # bytes


class Error(Exception):
    """The program refused its input or failed, or a torch module has no faithful export."""


class EngineOptions(TypedDict, total=False):
    """The flags that every command which runs the engine has."""

    timeout: float | None
    method: Literal["auto", "deeppoly", "alpha-crown", "prima", "minimip", "deepmip"]
    solver: Literal["builtin", "highs"]
    device: str
    no_attack: bool
    threads: int | None
    budget: int | None
    memory: str | None


def executable() -> str:
    """Return the program's path: $DEEPMIP_BINARY, or else the one installed with this package."""
    return os.environ.get("DEEPMIP_BINARY") or _installed()


@functools.cache
def _installed() -> str:
    # An environment, --user, --prefix and --target all put the scripts near the packages. That
    # finds the program of this very release, even where PATH has another or none.
    name, scripts = ("deepmip.exe", "Scripts") if sys.platform == "win32" else ("deepmip", "bin")
    nearby = list(Path(__file__).absolute().parents)[1:5]
    folders = [nearby[0] / "bin", *(parent / scripts for parent in nearby[1:])]
    for folder in [*folders, Path(sysconfig.get_path("scripts"))]:
        if (folder / name).is_file():
            return str(folder / name)
    if found := shutil.which(name):
        return found
    raise Error("cannot find the program deepmip: install the package again, or set DEEPMIP_BINARY")


def environment() -> dict[str, str]:
    """Return the program's environment, which names the onnxruntime that Python would import."""
    variables = dict(os.environ)
    if not variables.get("DEEPMIP_ONNXRUNTIME") and (package := find_spec("onnxruntime")):
        for folder in package.submodule_search_locations or ():
            if any(Path(folder).glob("capi/libonnxruntime.*")):
                variables["DEEPMIP_ONNXRUNTIME"] = str(Path(folder, "capi"))
    return variables


class Call:
    """One command of the program, with the temporary files that it reads and writes."""

    def __init__(self, command: str) -> None:
        # To make and remove a folder can take longer than a small proof, so single files have none.
        self._prefix = f"{tempfile.gettempdir()}{os.sep}deepmip-{os.urandom(8).hex()}-"
        self._written: set[str] = set()
        self._folder: Path | None = None
        self._onnxruntime: str | None = None
        self._command = command
        self._flags: list[str] = []
        self._files: list[str] = []
        self._query = ""

    @property
    def folder(self) -> Path:
        """A folder that lasts as long as the call."""
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="deepmip-"))
        return self._folder

    def add_flags(self, options: Mapping[str, object]) -> None:
        """Add ``--some-name=value`` for each ``some_name`` that is neither None nor False."""
        for name, value in options.items():
            if value is None or value is False:
                continue
            flag = "--" + name.replace("_", "-")
            if isinstance(value, bool | np.bool_):
                self._flags += [flag] if value else []
            else:
                self._flags.append(f"{flag}={_flag_value(value)}")

    def add_file(self, path: FilePath) -> None:
        """Add the next argument."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"expected a Property or a file's path, not {type(path).__name__}")
        self._files.append(os.fspath(path))

    def add_query(self, text: bytes) -> None:
        """Add a query as the next argument. A short one goes with the command, in no file."""
        if len(text) <= _SHORT_QUERY:
            self._query = text.decode()
            self.add_file("property.vnnlib")
        else:
            self.add_file(self.write("property.vnnlib", text))

    def switch_off_onnxruntime(self) -> None:
        """Have the program take only counterexamples that hold however a model is run."""
        self._onnxruntime = "none"

    def write(self, name: str, content: bytes) -> Path:
        """Write a file that lasts as long as the call."""
        path = self._prefix + name
        with open(path, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
            self._written.add(path)
            file.write(content)
        return Path(path)

    def close(self) -> None:
        """Remove its files."""
        for path in self._written:
            with suppress(OSError):
                os.unlink(path)  # noqa: PTH108
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def run(self, *, may_fail: bool = False) -> dict[str, Any]:
        """Return the JSON that the program prints. With may_fail, even if it then exits with 1."""
        arguments = [*self._command.split(), "--json", *self._flags, "--", *self._files]
        settings = (executable(), self._onnxruntime, *map(os.environ.get, _SETTINGS))
        if any(flag.startswith("--memory=") for flag in self._flags):
            with closing(self._start()) as process:  # in which no earlier call's memory counts
                code, stdout, stderr = process.run(arguments, self._query)
        else:
            code, stdout, stderr = _process.run(arguments, self._query, settings, self._start)
        if code == 0 or (may_fail and code == 1 and stdout):
            report: dict[str, Any] = json.loads(stdout)
            return report
        raise Error(self._message(code, stderr.decode(errors="replace")))

    def _start(self) -> _process.Process:
        variables = environment()
        if self._onnxruntime:
            variables["DEEPMIP_ONNXRUNTIME"] = self._onnxruntime
        try:
            return _process.Process(executable(), variables)
        except OSError as error:
            raise Error(f"cannot run {executable()}: {error.strerror}") from error

    def _message(self, code: int, stderr: str) -> str:
        # Progress may come before the message.
        _, found, message = ("\n" + stderr).rpartition("\ndeepmip: ")
        if not found:
            ending = f"signal {-code}" if code < 0 else f"exit code {code}"
            message = f"the program ended with {ending}\n{stderr}"
        if self._folder:
            message = message.replace(f"{self._folder}{os.sep}", "")
        return message.replace(self._prefix, "").strip().removesuffix(" (see --help)")


def calling(command: str) -> closing[Call]:
    """Prepare a call, and remove its files afterwards."""
    return closing(Call(command))


def _flag_value(value: object) -> str:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if np.ndim(value) == 0:  # type: ignore[arg-type]
        return str(value)
    return ",".join(str(item).replace(",", "\\,") for item in np.asarray(value).ravel())
