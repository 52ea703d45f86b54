#!/usr/bin/env python3
"""Compare the CPU time of `deepmip optimize` with that of a bisection by `deepmip verify`.

    scripts/bisection.py DEEPMIP BENCHMARKS [--gap G] [SUITE ...]

Both maximise the first output over the input region of five instances of each suite, on one thread.
The bisection is a careful one. It starts from DeepPoly's bounds, and takes the value of each
counterexample as its new lower end.
"""

import argparse
import csv
import gzip
import json
import re
import resource
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

SUITES = ["acasxu", "reach_prob_density", "safenlp", "tllverifybench"]
INSTANCES = 5  # of each suite
TIMEOUT = 60  # seconds for one call


def existing(path: Path) -> Path:
    return path if path.exists() else path.with_name(path.name + ".gz")


def statements(query: Path) -> Iterator[str]:
    data = query.read_bytes()
    text = re.sub(";.*", "", (gzip.decompress(data) if query.suffix == ".gz" else data).decode())
    depth = start = 0
    for match in re.finditer("[()]", text):
        depth += 1 if match[0] == "(" else -1
        if depth == 0:
            yield text[start : match.end()]
            start = match.end()


def instances(suite: Path) -> Iterator[tuple[str, Path, str]]:
    """Yield the first instances whose region can be told from their claim, with that region."""
    with (suite / "instances.csv").open() as table:
        for model, query, _ in csv.reader(table):
            parts = list(statements(existing(suite / query)))
            claims = [part for part in parts if "assert" in part and "Y_" in part]
            if not any("X_" in claim for claim in claims):
                region = "".join(part for part in parts if part not in claims)
                yield f"{Path(model).stem} {Path(query).stem}", existing(suite / model), region


class Program:
    """Runs deepmip on one model, and adds up its CPU time."""

    def __init__(self, path: str, model: Path, query: Path) -> None:
        self.path, self.model, self.query = path, model, query
        self.seconds, self.calls = 0.0, 0

    def run(self, command: str, text: str, *flags: str) -> dict[str, Any]:
        self.query.write_text(text)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        flags = ("--json", "--threads=1", f"--timeout={TIMEOUT}", *flags)
        arguments = [command, str(self.model), str(self.query), *flags]
        printed = subprocess.run([self.path, *arguments], check=True, capture_output=True).stdout
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        self.seconds += after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        self.calls += 1
        report: dict[str, Any] = json.loads(printed)
        return report


def bisect(program: Program, region: str, gap: float) -> tuple[float, float]:
    lower, upper = program.run("bounds", region, "--method=deeppoly")["outputs"][0]
    unprovable = lower  # a threshold may be neither reached nor refuted
    while upper - max(lower, unprovable) > gap:
        middle = (max(lower, unprovable) + upper) / 2
        report = program.run("verify", f"{region}\n(assert (>= Y_0 {middle:.12f}))")
        if report["verdict"] == "unsat":
            upper = middle
        elif report["verdict"] == "sat":
            lower = report["outputs"][0]
        else:
            unprovable = middle
    return lower, upper


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deepmip")
    parser.add_argument("benchmarks", type=Path)
    parser.add_argument("suites", nargs="*", default=SUITES)
    parser.add_argument("--gap", type=float, default=1e-3)
    args = parser.parse_intermixed_args()

    times = []
    print("instance\toptimize s\tgap\tbisection s\tgap\tcalls\tratio")
    with tempfile.TemporaryDirectory() as folder:
        for suite in args.suites:
            listed = instances(args.benchmarks / suite)
            for _, (name, model, region) in zip(range(INSTANCES), listed, strict=False):
                ours, theirs = (Program(args.deepmip, model, Path(folder, "q")) for _ in range(2))
                found = ours.run("optimize", region, "--maximize=Y_0", f"--gap={args.gap}")
                lower, upper = bisect(theirs, region, args.gap)
                if found["lower"] > upper or lower > found["upper"]:
                    raise SystemExit(f"{name}: {found} contradicts [{lower}, {upper}]")
                times.append((ours.seconds, theirs.seconds))
                print(
                    f"{suite} {name}\t{ours.seconds:.3f}\t{found['upper'] - found['lower']:.2g}\t"
                    f"{theirs.seconds:.3f}\t{upper - lower:.2g}\t{theirs.calls}\t"
                    f"{theirs.seconds / ours.seconds:.1f}",
                    flush=True,
                )
    ratios = [theirs / ours for ours, theirs in times]
    total = sum(theirs for _, theirs in times) / sum(ours for ours, _ in times)
    mean = statistics.geometric_mean(ratios)
    print(f"ratio of the totals {total:.1f}, geometric mean {mean:.1f}, least {min(ratios):.1f}")


if __name__ == "__main__":
    main()
