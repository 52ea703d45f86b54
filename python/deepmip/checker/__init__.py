"""A second checker of certificates, for dense and convolutional ReLU networks.

    from deepmip.checker import check
    print(check("model.onnx", "query.vnnlib", "proof.cert"))

It was written from docs/certificate-format.md alone, and shares no code with the program or with
the rest of this package. It needs NumPy and onnx, and confirms a proof in real arithmetic.
"""

import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from ._base import RejectedError, UnsupportedError
from ._file import gunzip, read_file, read_parts
from ._match import Claim, match
from ._onnx import read_model
from ._proof import check_part
from ._vnnlib import read_query

__all__ = ["Outcome", "check"]

FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Outcome:
    """The result of a check, which is true only if the certificate is valid.

    Attributes:
        status: "unsupported" means that this checker cannot tell, as for an operator that it lacks.
        reason: What has been shown, or what stood in the way.
    """

    status: Literal["valid", "rejected", "unsupported"]
    reason: str

    def __bool__(self) -> bool:
        return self.status == "valid"

    def __str__(self) -> str:
        return f"{self.status}\n{self.reason}"


def check(model: FilePath, query: FilePath, certificate: FilePath) -> Outcome:
    """Check that a certificate proves that no input of a model meets a query.

    Args:
        model: An ONNX file, which may be gzipped.
        query: A file in VNN-LIB 1.0, which may be gzipped.
        certificate: What `deepmip verify --certificate` has written.

    Raises:
        OSError: A file cannot be read.
    """
    try:
        with np.errstate(all="ignore"):  # whatever overflows becomes an infinite bound
            graph, outputs = read_model(_unpacked(Path(model)))
            cases = read_query(_unpacked(Path(query)), graph.inputs, len(outputs))
            parts = read_parts(read_file(Path(certificate)))
            match(Claim(graph, outputs, cases), parts)
            for part in parts:
                check_part(part)
    except RejectedError as error:
        return Outcome("rejected", str(error))
    except UnsupportedError as error:
        return Outcome("unsupported", str(error))
    except RecursionError:
        return Outcome("unsupported", "the query or the proof is nested too deeply")
    except OverflowError:
        return Outcome("unsupported", "a number is too large for float64")
    except MemoryError:
        return Outcome("unsupported", "the machine has run out of memory")
    return Outcome("valid", "no input meets the query, in real arithmetic")


def _unpacked(path: Path) -> bytes:
    packed = path.with_name(path.name + ".gz")
    data = read_file(packed if packed.exists() and not path.exists() else path)
    try:
        return gunzip(data) if data.startswith(b"\x1f\x8b") else data
    except zlib.error as error:
        raise UnsupportedError(f"{path} cannot be unpacked: {error}") from error
