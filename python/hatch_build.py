"""Builds the program into a wheel, with the licence notices of what is linked into it.

A release sets DEEPMIP_BUILT to a folder that already has both, DEEPMIP_TARGET to their OS/ARCH, and
DEEPMIP_VERSION.
"""

import os
import re
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags
from packaging.version import InvalidVersion, Version

ROOT = Path(__file__).parent.parent
NOTICES = "THIRD_PARTY_NOTICES.txt"

# On Linux the program needs glibc's loader, to open optional libraries. For macOS, see macos_tag.
PLATFORMS = {
    "linux/amd64": "manylinux_2_17_x86_64.manylinux2014_x86_64",
    "linux/arm64": "manylinux_2_17_aarch64.manylinux2014_aarch64",
    "windows/amd64": "win_amd64",
    "windows/arm64": "win_arm64",
}

MACH_O = 0xFEEDFACF
MACH_O_PROCESSORS = {0x01000007: "x86_64", 0x0100000C: "arm64"}
LC_BUILD_VERSION = 0x32


def package_version() -> str:
    """Return the program's version, in Python's spelling."""
    version = os.environ.get("DEEPMIP_VERSION") or _source_version()
    release, _, suffix = version.partition("-")
    try:
        if not suffix or Version(version).is_prerelease:
            return str(Version(version))
    except InvalidVersion:
        pass
    return str(Version(f"{release}.dev0+{re.sub('[.-]+', '.', suffix).strip('.')}"))


def _source_version() -> str:
    source = (ROOT / "cmd/deepmip/main.go").read_text(encoding="utf-8")
    (version,) = re.findall(r'^\s*version = "(.+)"$', source, re.MULTILINE)
    return str(version)


def macos_tag(program: bytes) -> str | None:
    """Return the wheel's tag for a macOS program, or None for another system's.

    Go's linker writes the oldest macOS that its release supports into the Mach-O header.
    """
    magic, processor, _, _, commands = struct.unpack_from("<5I", program)
    if magic != MACH_O:
        return None
    offset = 32  # the end of the header
    for _ in range(commands):
        command, size = struct.unpack_from("<2I", program, offset)
        if command == LC_BUILD_VERSION:
            _, minor, major = struct.unpack_from("<BBH", program, offset + 12)
            # Since macOS 11, pip knows only whole versions.
            return f"macosx_{major + (minor > 0)}_0_{MACH_O_PROCESSORS[processor]}"
        offset += size
    sys.exit("deepmip: the program does not say which macOS it needs")


class ProgramHook(BuildHookInterface):  # type: ignore[type-arg]
    """Puts the program among the wheel's scripts, so that it starts with no Python before it."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Add the program and its notices, and tag the wheel with their platform."""
        self._scratch = tempfile.TemporaryDirectory()
        if built := os.environ.get("DEEPMIP_BUILT"):
            folder = Path(built)
            platform = PLATFORMS.get(os.environ["DEEPMIP_TARGET"])
        else:
            folder = Path(self._scratch.name)
            platform = next(iter(platform_tags()))
            _build(folder)
        (program,) = (folder / "bin").iterdir()
        platform = macos_tag(program.read_bytes()) or platform
        if platform is None:
            sys.exit(f"deepmip: there is no wheel for {os.environ['DEEPMIP_TARGET']}")
        licences = f"deepmip-{self.metadata.version}.dist-info/licenses"
        build_data["shared_scripts"][str(program)] = program.name
        build_data["force_include"][str(folder / NOTICES)] = f"{licences}/{NOTICES}"
        build_data["pure_python"] = False
        build_data["tag"] = f"py3-none-{platform}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Remove what was built."""
        self._scratch.cleanup()


def _build(folder: Path) -> None:
    go = shutil.which("go")
    if go is None:
        sys.exit("deepmip: building from source needs Go 1.26 or later on PATH; a wheel does not")
    environment = {**os.environ, "CGO_ENABLED": "0", "GOOS": "", "GOARCH": "", "GOWORK": "off"}
    for arguments in (
        ["build", "-ldflags=-s -w", "-o", f"{folder / 'bin'}/", "./cmd/deepmip"],
        ["run", "./scripts/notices", "-o", str(folder / NOTICES)],
    ):
        subprocess.run([go, *arguments], cwd=ROOT, env=environment, check=True)
