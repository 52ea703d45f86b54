"""Measure what a call from Python takes on a tiny model, after the first.

Run it from the root of the repository, with the package installed or with PYTHONPATH=python and
DEEPMIP_BINARY set. Each call has a region of its own.
"""

import resource
import statistics
import time
from collections.abc import Callable

import deepmip
from deepmip import _process

CALLS = 1000


def cpu_seconds() -> tuple[float, float]:
    _process._stop_idle()  # a child's time counts once it has ended
    own, children = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return own.ru_utime + own.ru_stime, children.ru_utime + children.ru_stime


def measure(name: str, call: Callable[[int], bool]) -> None:
    before = cpu_seconds()
    times = []
    for k in range(CALLS):
        start = time.perf_counter()
        if not call(k):
            raise SystemExit(f"{name}: call {k} has the wrong answer")
        times.append(time.perf_counter() - start)
    python, program = (1e3 * (b - a) / CALLS for a, b in zip(before, cpu_seconds(), strict=True))
    print(
        f"{name:9} first {1e3 * times[0]:.2f} ms, median {1e3 * statistics.median(times):.2f} ms; "
        f"CPU for a call: Python {python:.2f} ms, the program {program:.2f} ms"
    )


def main() -> None:
    model = deepmip.Model("examples/brighter.onnx")
    x, y = deepmip.variables(model)
    regions = [abs(x - [0.8, 0.2]) <= 0.1 + k / CALLS / 10 for k in range(CALLS)]
    holding = [region.implies(y.argmax_is(0)) for region in regions]
    failing = [region.implies(y[0] <= 0.7) for region in regions]
    measure("proved", lambda k: deepmip.verify(model, holding[k]).verdict == "proved")
    measure("violated", lambda k: deepmip.verify(model, failing[k]).verdict == "violated")
    measure("bounds", lambda k: bool(deepmip.bounds(model, regions[k]).lower[0] > 0))


if __name__ == "__main__":
    main()
