"""Compare `deepmip check` with the checker in Python, on certificates and on damaged copies.

Each SUITE is a folder with an instances.csv, as in VNN-COMP. `deepmip robustness --suite` writes
one. Run this from the root of the repository, with the package installed or with PYTHONPATH=python
and DEEPMIP_BINARY set.

The exit code is 1 if a whole certificate is refused, or if the checkers disagree on a damaged
proof. On a damaged statement or weights they may rightly differ: each loosens the statement in its
own way until it covers the model, and the proof may still hold. Those cases are only listed.
"""

import argparse
import csv
import gzip
import random
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import deepmip
from deepmip import checker
from deepmip.checker._base import Budget
from deepmip.checker._file import MAGIC, Reader, unpack


class Proof(NamedTuple):
    model: Path
    query: Path
    certificate: Path


def program(*arguments: str | Path) -> str:
    command = [deepmip.executable(), *arguments]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    return finished.stdout or finished.stderr


def prove(suite: Path, folder: Path, count: int, timeout: float, largest: int) -> Iterator[Proof]:
    """Certify the first instances that have a short proof. Those in the folder are used again."""
    with (suite / "instances.csv").open(newline="") as file:
        rows = list(enumerate(csv.reader(file)))
    random.Random(0).shuffle(rows)
    for number, (model, query, *_) in rows:
        if count == 0:
            return
        proof = Proof(suite / model, suite / query, folder / f"{suite.name}-{number}.cert")
        verdict = proof.certificate.with_suffix(".txt")
        if not verdict.exists():
            flags = "--threads=1", f"--timeout={timeout}", f"--certificate={proof.certificate}"
            verdict.write_text(program("verify", proof.model, proof.query, *flags))
        if proof.certificate.exists() and len(unpack(proof.certificate.read_bytes())[1]) <= largest:
            count -= 1
            yield proof


def pack(weights: bytes, body: bytes) -> bytes:
    lengths = [len(data).to_bytes(8, "little") for data in (weights, body)]
    return MAGIC + lengths[0] + weights + lengths[1] + gzip.compress(body, 1, mtime=0)


def corrupt(certificate: bytes, rng: random.Random) -> tuple[str, bytes]:
    """Damage the weights, the statement or the proof. Return which, and the new certificate."""
    weights, body = map(bytearray, unpack(certificate))
    end = Reader(bytes(body), 0, len(body), Budget()).block().end
    places = {
        "weights": (weights, range(len(weights))),
        "statement": (body, range(end)),
        "proof": (body, range(end, len(body))),
    }
    kinds = [kind for kind in ("weights", "statement", "proof", "proof") if places[kind][1]]
    kind = rng.choice(kinds)
    data, stretch = places[kind]
    at, way = rng.choice(stretch), rng.randrange(4)
    if way < 2:
        data[at] ^= 1 << rng.randrange(8)
    else:
        length = min(1 if way == 2 else 8, len(data) - at)
        for place in range(at, at + length):
            data[place] ^= rng.randrange(1, 256)
    return kind, pack(bytes(weights), bytes(body))


def judge(proof: Proof) -> str:
    """Run both checkers. Say "valid" or "refused" if they agree, and otherwise print why not."""
    first, second = program("check", *proof), checker.check(*proof)
    if first.startswith("valid\n") == bool(second):
        return "valid" if second else "refused"
    print(*proof, f"\n  first: {first.split(chr(10))[:2]}\n  second: {second}", flush=True)
    return "only the second accepts" if second else "only the first accepts"


def compare(proofs: Sequence[Proof], corruptions: int, seed: int) -> Counter[tuple[str, str]]:
    """Count the outcomes by what was damaged. A damaged file is kept if the checkers disagree."""
    counts = Counter(("nothing", judge(proof)) for proof in proofs)
    # Short proofs are quick to check, so they are damaged more often.
    contents = (unpack(proof.certificate.read_bytes()) for proof in proofs)
    shares = [1 / (len(body) + len(weights) / 20) for weights, body in contents]
    for number in range(corruptions):
        rng = random.Random(f"{seed} {number}")
        (proof,) = rng.choices(proofs, shares)
        kind, data = corrupt(proof.certificate.read_bytes(), rng)
        damaged = proof.certificate.with_suffix(f".damaged-{seed}-{number}")
        damaged.write_bytes(data)
        outcome = judge(proof._replace(certificate=damaged))
        counts[kind, outcome] += 1
        if outcome in ("valid", "refused"):
            damaged.unlink()
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the certificates are kept")
    parser.add_argument("suites", nargs="+", metavar="SUITE=N", help="take N proofs from a suite")
    parser.add_argument("--corruptions", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--timeout", type=float, default=2, help="seconds for each proof")
    parser.add_argument("--largest", type=int, default=400_000, help="bytes in a body, unpacked")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    proofs = []
    for suite, _, count in (each.rpartition("=") for each in options.suites):
        found = [*prove(Path(suite), options.folder, int(count), options.timeout, options.largest)]
        print(f"{suite}: {len(found)} certificates", flush=True)
        proofs += found
    if not proofs:
        parser.error("no instance was proved")
    counts = compare(proofs, options.corruptions, options.seed)
    for (kind, outcome), number in sorted(counts.items()):
        print(f"{number:5} with {kind} damaged: {outcome}")
    agreed = all(outcome in ("valid", "refused") for kind, outcome in counts if kind == "proof")
    return 0 if agreed and counts["nothing", "valid"] == len(proofs) else 1


if __name__ == "__main__":
    sys.exit(main())
