"""Processes of the program that stay between calls, and keep the models that they have loaded.

Each runs ``deepmip serve``: it reads a command line from its stdin, runs it as it would any other,
and ends the output with a NUL, the exit code and a newline. A command that was cut short ends the
process instead. So does the end of its stdin, and therefore the end of Python, however that comes.
"""

from __future__ import annotations

import atexit
import base64
import contextlib
import functools
import json
import os
import subprocess
import tempfile
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import IO, NamedTuple, cast

_MOST_IDLE = 8


class Reply(NamedTuple):
    """What a command gave, as if it had been a process of its own."""

    code: int
    stdout: bytes
    stderr: bytes


class Process:
    """A running program, for one thread at a time."""

    def __init__(self, program: str, variables: Mapping[str, str]) -> None:
        # Unlike a pipe, a file never fills up, so nothing need read it while a command runs.
        self._stderr = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        try:
            self._popen = subprocess.Popen(
                [program, "serve"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._stderr,
                env=variables,
            )
        except OSError:
            self._stderr.close()
            raise
        self._stdin = cast("IO[bytes]", self._popen.stdin)
        self._stdout = cast("IO[bytes]", self._popen.stdout)
        _all.add(self)

    @property
    def running(self) -> bool:
        """Whether it can take a command."""
        return self._popen.poll() is None

    def run(self, arguments: Sequence[str], query: str) -> Reply:
        """Run a command in Python's working directory. Unless empty, query stands for its file."""
        try:
            directory = os.getcwd()  # noqa: PTH109
        except FileNotFoundError:  # absolute paths still work
            directory = os.sep
        words = _in_base64(directory, *arguments)
        request = json.dumps({"dir": words[0], "args": words[1:], "query": query}).encode()
        with contextlib.suppress(OSError):  # if it has ended, its exit code says why
            while request:
                request = request[self._stdin.write(request) :]
        output = bytearray()
        while chunk := self._stdout.read(1 << 16):
            output += chunk
            if output.endswith(b"\n") and b"\0" in output[-5:]:
                stdout, _, code = output.rpartition(b"\0")
                return Reply(int(code), bytes(stdout), self._take_stderr())
        return Reply(self._popen.wait(), bytes(output), self._take_stderr())

    def _take_stderr(self) -> bytes:
        if self._stderr.tell() == 0:  # the program writes at the same position
            return b""
        self._stderr.seek(0)
        text = self._stderr.readall()
        self._stderr.seek(0)
        self._stderr.truncate()
        return text

    def close(self) -> None:
        """Give it a moment to finish the files that it was asked for, and then kill it."""
        try:
            self._stdin.close()
            self._popen.wait(timeout=2)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._popen.kill()
            self._popen.wait()
            self.release()

    def release(self) -> None:
        """Close Python's ends of its files."""
        _all.discard(self)
        for file in (self._stdin, self._stdout, self._stderr):
            file.close()
        self._popen.poll()  # in a forked child, this tells Popen that there is nothing to wait for


@functools.lru_cache(maxsize=8)
def _in_base64(*words: str) -> list[str]:
    """Paths are bytes that need not be text, and JSON holds bytes in base64."""
    return [base64.b64encode(os.fsencode(word)).decode() for word in words]


# Each operation on these is atomic. A lock could be held by another thread at the moment of a fork.
_all: set[Process] = set()
_idle: dict[Process, Hashable] = {}  # with the settings of each, and the latest used last


def run(
    arguments: Sequence[str], query: str, settings: Hashable, start: Callable[[], Process]
) -> Reply:
    """Run a command in an idle process that has the same settings, or else in a new one."""
    process = _take(settings) or start()
    try:
        reply = process.run(arguments, query)
    except BaseException:  # Ctrl-C, above all
        process.close()
        raise
    if process.running:
        _idle[process] = settings
    else:
        process.release()
    for oldest in list(_idle)[:-_MOST_IDLE]:
        if _idle.pop(oldest, None):
            oldest.close()
    return reply


def _take(settings: Hashable) -> Process | None:
    for process, own in reversed(_idle.copy().items()):
        if own == settings and _idle.pop(process, None):  # another thread may have been quicker
            if process.running:
                return process
            process.release()
    return None


@atexit.register
def _stop_idle() -> None:
    for process in list(_idle):
        if _idle.pop(process, None):
            process.close()


def _leave_to_parent() -> None:
    """After a fork, let go of the parent's processes, so that they end with the parent."""
    _idle.clear()
    for process in list(_all):
        process.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_parent)
