"""The notation of a certificate, and its statement."""

import bisect
import itertools
import math
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ._base import MAX_VALUES, Budget, Floats, Indices, RejectedError, UnsupportedError, require
from ._graph import Affine, Graph, Matrix, Terms

MAGIC = b"deepmip certificate 2\n"
MAX_BYTES = 2**28  # of a file, packed or not
ITEM_NUMBERS = 32  # what Python may take for one item of a list
LAYER_NUMBERS = 512  # and for a layer, besides its arrays

T = TypeVar("T")


def read_file(path: Path) -> bytes:
    with path.open("rb") as file:
        size = path.stat().st_size
        if size > MAX_BYTES:
            raise UnsupportedError(f"{path} has over {MAX_BYTES} bytes")
        return file.read(size)


def gunzip(packed: bytes) -> bytes:
    """Unpack one stream of gzip, or raise zlib.error."""
    stream = zlib.decompressobj(wbits=31)
    data = stream.decompress(packed, MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise UnsupportedError(f"a file unpacks to over {MAX_BYTES} bytes")
    if not stream.eof or stream.unused_data:
        raise zlib.error("the packed data is cut short, or followed by more")
    return data


def unpack(data: bytes) -> tuple[bytes, bytes]:
    """Take a certificate apart into its weights and its body."""
    if not data.startswith(MAGIC):
        require(data.startswith(MAGIC[:-2]), "this is no certificate")
        raise UnsupportedError("only certificates of format 2 can be read")
    start = len(MAGIC) + 8
    end = start + int.from_bytes(data[start - 8 : start], "little")
    require(end + 8 <= len(data), "the certificate is cut short")
    length, packed = int.from_bytes(data[end : end + 8], "little"), data[end + 8 :]
    require(length <= 64 * len(packed), "the body is over 64 times as long as its packed form")
    try:
        body = gunzip(packed)
    except zlib.error as error:
        raise RejectedError(f"the body cannot be unpacked: {error}") from error
    require(len(body) == length, "the body does not have the stated length")
    return data[start:end], body


class Reader:
    """Reads a stretch of the body. The methods have the names of the specification's symbols."""

    def __init__(self, body: bytes, start: int, end: int, budget: Budget) -> None:
        self.body, self.at, self.end, self.budget = body, start, end, budget

    def more(self) -> bool:
        return self.at < self.end

    def n(self, limit: int = 2**64) -> int:
        """Read a whole number, which must be below the limit."""
        number = 0
        for at in range(self.at, min(self.end, self.at + 10)):
            byte = self.body[at]
            number |= (byte & 127) << 7 * (at - self.at)
            if byte < 128:
                if number >= limit:
                    raise RejectedError(f"{number} at byte {self.at} should be below {limit}")
                self.at = at + 1
                return number
        raise RejectedError(f"the number at byte {self.at} does not end")

    def x(self, *, finite: bool = True) -> float:
        bits = int(f"{self.n():064b}"[::-1], 2)
        number: float = struct.unpack("<d", bits.to_bytes(8, "little"))[0]
        if math.isnan(number) or (finite and math.isinf(number)):
            raise RejectedError(f"the number before byte {self.at} is {number}")
        return number

    def difference(self) -> int:
        number = self.n()
        return ~(number >> 1) if number & 1 else number >> 1

    def near(self, limit: int) -> Callable[[], int]:
        """Start a list of `near` numbers, which must lie from 0 to below the limit."""
        last = 0

        def read() -> int:
            nonlocal last
            last += self.difference()
            if not 0 <= last < limit:
                raise RejectedError(f"{last} before byte {self.at} should be from 0 to {limit - 1}")
            return last

        return read

    def sign(self) -> float:
        return -1.0 if self.n(2) else 1.0

    def range(self) -> tuple[float, float]:
        return self.x(finite=False), self.x(finite=False)

    def each(self, item: Callable[[], T]) -> list[T]:
        """Read [item]."""
        count = self.n(self.end - self.at + 1)
        self.budget.spend(count * ITEM_NUMBERS)
        return [item() for _ in range(count)]

    def set(self, limit: int) -> list[int]:
        members = [total - 1 for total in itertools.accumulate(self.each(lambda: self.n() + 1))]
        require(not members or members[-1] < limit, f"a set has a member beyond {limit - 1}")
        return members

    def terms(self, limit: int) -> list[tuple[int, float]]:
        value = self.near(limit)
        return self.each(lambda: (value(), self.x()))

    def block(self) -> "Reader":
        """Skip {…}, and return a reader of its content."""
        length = self.n()
        require(length <= self.end - self.at, f"the block at byte {self.at} is cut short")
        self.at += length
        return Reader(self.body, self.at - length, self.at, self.budget)

    def raw(self) -> bytes:
        block = self.block()
        return self.body[block.at : block.end]

    def runs(self, limit: int) -> Floats:
        """Read `bytes`, of which there may be as many as the limit."""
        result = np.zeros(self.n(limit + 1))
        self.budget.spend(len(result))
        at = 0
        for skip, run in self.each(lambda: (self.n(), self.raw())):
            at += skip + len(run)
            require(at <= len(result), "a run of bytes goes past their end")
            result[at - len(run) : at] = np.frombuffer(run, np.uint8)
        return result

    def numbers(self, size: int, *, finite: bool = True) -> Floats:
        self.budget.spend(size)
        result, at = np.zeros(size), 0
        while at < size:
            count = self.n(size - at) + 1
            result[at : at + count] = self.x(finite=finite)
            at += count
        return result

    def indices(self, size: int, limit: int) -> Indices:
        self.budget.spend(size)
        value = self.near(limit)
        return np.array([value() for _ in range(size)], np.intp)


class Atom(NamedTuple):
    """An output plus an offset is at least 0. Strict atoms are read as if they were not."""

    output: int
    offset: float


class Case(NamedTuple):
    lower: Floats
    upper: Floats
    atoms: list[Atom]


@dataclass
class Part:
    graph: Graph
    outputs: Indices
    stated_cases: int  # of all parts
    cases: dict[int, Case]
    proof: Reader
    loosened: float = 0.0  # the most by which matching had to move an error, an offset or a box


def read_parts(data: bytes) -> list[Part]:
    weights, body = unpack(data)
    whole = Reader(body, 0, len(body), Budget())
    r = whole.block()
    inputs = r.n(MAX_VALUES)
    matrices = read_matrices(r, weights)
    regions = r.each(
        lambda: (r.numbers(inputs, finite=False), r.numbers(inputs, finite=False), r.n())
    )
    ends = list(itertools.accumulate(count for _, _, count in regions))
    total = ends[-1] if ends else 0

    def atom(outputs: int) -> Atom:
        output, offset, _strict = r.n(outputs), r.x(), r.n(2)
        return Atom(output, offset)

    def part() -> Part:
        r.n(3)  # the mode, which does not matter in real arithmetic
        graph = Graph(inputs)
        r.each(lambda: read_layer(r, graph, matrices))
        outputs = np.array(r.each(r.near(graph.size)), np.intp)
        require_unread_rows(graph, outputs)
        cases = {}
        for case in r.set(total):
            lower, upper, _ = regions[bisect.bisect_right(ends, case)]
            cases[case] = Case(lower, upper, r.each(lambda: atom(len(outputs))))
        return Part(graph, outputs, total, cases, whole.block())

    parts = [part() for _ in range(r.n(17))]
    require(not r.more(), "the statement goes on after its last part")
    require(not whole.more(), "the body goes on after the proof of its last part")
    return parts


def read_matrices(r: Reader, weights: bytes) -> list[Floats]:
    matrices: list[Floats] = []
    crops = set()
    at = 0

    def matrix() -> None:
        nonlocal at
        kind = r.n(3)
        if kind == 2:
            source = r.n(len(matrices))
            require(source not in crops, "a crop is taken of a crop")
            columns = r.each(r.near(matrices[source].shape[1]))
            r.budget.spend(len(matrices[source]) * len(columns))
            crops.add(len(matrices))
            matrices.append(matrices[source][:, columns])
            return
        shape, width = (r.n(MAX_VALUES), r.n(MAX_VALUES)), 4 << kind
        count = math.prod(shape)
        require(at + count * width <= len(weights), "the matrices need more weights than there are")
        r.budget.spend(count)
        matrices.append(
            np.frombuffer(weights, f"<f{width}", count, at).astype(float).reshape(shape)
        )
        require(np.isfinite(matrices[-1]).all(), "a weight is not finite")
        at += count * width

    r.each(matrix)
    require(at == len(weights), "some weights are not used")
    return matrices


def read_layer(r: Reader, graph: Graph, matrices: list[Floats]) -> None:
    kind, size = r.n(3), r.n(MAX_VALUES)
    r.budget.spend(LAYER_NUMBERS)
    if kind == 2 or (kind == 1 and r.n(32) != 0):
        raise UnsupportedError("the stated graph has products, or functions other than ReLU")
    if kind == 1:
        r.x()  # a ReLU has no use for the parameter
        graph.add_relu(r.indices(size, graph.size))
        return
    bias, errors, relative = r.numbers(size), r.numbers(size, finite=False), r.x()
    require(relative >= 0 and (errors >= 0).all(), "an error is negative")
    last: dict[int, tuple[Indices, Indices]] = {}

    def product() -> Terms:
        number = r.n(len(matrices))
        weights = matrices[number]
        r.budget.spend(6 * weights.size + sum(weights.shape))
        if r.n(2):
            require(number in last, "a product repeats none before it")
            down, right = r.difference(), r.difference()
            require(max(abs(down), abs(right)) < MAX_VALUES, "a product is moved too far")
            rows, columns = last[number][0] + down, last[number][1] + right
            require(((0 <= rows) & (rows < size)).all(), "a product leaves its layer")
            require(((0 <= columns) & (columns < graph.size)).all(), "a product reads no value")
        else:
            rows, columns = r.indices(len(weights), size), r.indices(weights.shape[1], graph.size)
        last[number] = rows, columns
        return Terms(np.repeat(rows, len(columns)), np.tile(columns, len(rows)), weights.ravel())

    products = r.each(product)
    row, value = r.near(size), r.near(graph.size)
    entries = Terms.of(r.each(lambda: (row(), value(), r.x())))
    matrix = Matrix.of(size, Terms.join(entries, *products), r.budget)
    graph.add_affine(matrix, bias, errors, relative)


def require_unread_rows(graph: Graph, outputs: Indices) -> None:
    unread = np.zeros(graph.size, bool)
    for layer in graph.layers:
        if isinstance(layer, Affine):
            unread[layer.span] = True
            for block in layer.matrix.blocks:
                unread[block.values] = False
    unread[graph.arguments] = False
    require(unread[outputs].all(), "an output is not an affine row that no layer reads")
