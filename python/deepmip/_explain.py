"""Finding the features of a sample that fix a model's prediction."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from deepmip._data import (
    DataOptions,
    Reading,
    compare_at,
    compare_near,
    data_file,
    epsilon_flag,
    model_for,
    norm_flag,
    read_reading,
    warn_of_guessed_scale,
)
from deepmip._model import ModelLike
from deepmip._program import FilePath, calling
from deepmip._tensor import Array, without_batch
from deepmip._verify import Arithmetic

if TYPE_CHECKING:
    from fractions import Fraction

    from typing_extensions import Unpack


@dataclass(frozen=True, eq=False)
class Explanation:
    """Features that fix a prediction, whatever the others do within epsilon.

    A feature is a pixel of a picture, with all its channels, or else a value of the sample. The
    masks have the picture's height and width, or else one axis.

    Attributes:
        prediction: The class, or a regressor's values.
        needed: The mask of the features that a counterexample shows to be needed.
        undecided: The mask of those that are kept because the time ran out.
        witnesses: That counterexample, as the model gets it, by a needed feature's flat index.
        arithmetic: What the proof holds for.
        reading: How the data was read.
        seconds: The program's running time.
    """

    prediction: str
    needed: Array = field(repr=False)
    undecided: Array = field(repr=False)
    witnesses: Mapping[int, Array] = field(repr=False)
    arithmetic: Arithmetic
    reading: Reading
    seconds: float

    @property
    def kept(self) -> Array:
        """The mask of the explanation. It is minimal if none of its features is undecided."""
        return np.asarray(self.needed | self.undecided)

    def __str__(self) -> str:
        return (
            f"the prediction {self.prediction} is fixed by {self.kept.sum()} of {self.kept.size} "
            f"features: {self.needed.sum()} needed, {self.undecided.sum()} undecided"
        )


def explain(
    model: ModelLike,
    data: ArrayLike | FilePath,
    *,
    epsilon: ArrayLike | Fraction,
    row: int = 0,
    norm: float | Literal["inf"] = math.inf,
    picture: FilePath | None = None,
    example: object = None,
    **options: Unpack[DataOptions],
) -> Explanation:
    """Find a minimal set of a sample's features that fixes the model's prediction.

    Args:
        model: A `Model`, or what one is made from.
        data: As for `robustness`, so an array has a sample for each index of its first axis.
        epsilon: How far the other features may change, as for `robustness`.
        row: The sample to explain.
        norm: As for `robustness`.
        picture: Where to draw the explanation of a picture, as a PNG file.
        example: As for `robustness`.
        **options: The command's other flags. At the ``timeout``, which is 60 by default, the
            explanation reached is returned.

    Raises:
        Error: The program refused the model, the data or an option, the prediction is a tie, or
            the export of a torch module differs from it.
    """
    model = model_for(model, data, example)
    with calling("explain") as call:
        model._join(call)
        samples = data_file(call, "data.npy", data)
        call.add_file(samples)
        flags = {"epsilon": epsilon_flag(call, epsilon), "norm": norm_flag(norm), **options}
        if model._runner:
            compare_near(model, samples, {**flags, "rows": row})
        found = call.folder / "witnesses.npy"
        call.add_flags({**flags, "row": row, "picture": picture, "witnesses": found})
        report = call.run()
        witnesses = [batch.reshape(without_batch(batch.shape)) for batch in np.load(found)]
    compare_at(model, witnesses)
    reading = read_reading(report["data"])
    warn_of_guessed_scale(data, reading, options)
    return Explanation(
        prediction=report["prediction"],
        needed=_mask(report["needed"], report["shape"]),
        undecided=_mask(report["undecided"], report["shape"]),
        witnesses=dict(zip(report["needed"], witnesses, strict=True)),
        arithmetic=report["arithmetic"],
        reading=reading,
        seconds=report["seconds"],
    )


def _mask(features: Sequence[int], shape: Sequence[int]) -> Array:
    return np.isin(np.arange(math.prod(shape)), features).reshape(shape)
