"""Models with what is asked of them, and the checks that an answer about them must pass."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepmip import _torch, _vnnlib
from deepmip._compare import read_points
from deepmip._copy import Copy
from deepmip._model import Model, Models, as_model, identity
from deepmip._program import Call, EngineOptions, FilePath, calling
from deepmip._property import Property
from deepmip._tensor import Array

# In the text of a Property, which has an assertion on each line: a disjunction that reads an input.
_PARTS = re.compile(rb"^\(assert \(or .*X", re.MULTILINE)


class Instance:
    """A query and the model for each of its networks.

    Args:
        models: One model, or one for each name.
        query: The text of a query, or the path of one.
    """

    def __init__(self, models: Model | Mapping[str, Model], query: bytes | FilePath) -> None:
        self._models = models
        self._query = query

    @classmethod
    def of(cls, models: Models, prop: Property | FilePath, example: object) -> Instance:
        """Join the arguments of `verify` or `check`."""
        if not isinstance(prop, Property):
            return cls(wrapped(models, example), prop)
        query = prop.to_vnnlib().encode()
        if len(prop._copies) == 1:
            return cls(wrapped(models, example), query)
        return cls(_for_copies(models, _vnnlib.networks(prop._copies), example), query)

    @property
    def has_module(self) -> bool:
        """Whether a model is the export of a torch module."""
        models = [self._models] if isinstance(self._models, Model) else self._models.values()
        return any(model._runner for model in models)

    def join(self, call: Call) -> None:
        """Give a call the models and the query."""
        if isinstance(self._models, Model):
            self._models._join(call)
        else:
            choices = [model._flags for model in self._models.values()]
            if not choices or any(other != choices[0] for other in choices):
                raise ValueError(
                    "expected networks that all have the same input_shape, output and so on"
                )
            for name, model in self._models.items():
                call.add_flags({"network": f"{name}={model._file(call, name)}"})
            for flags in choices[0]:
                call.add_flags(flags)
        if isinstance(self._query, bytes):
            call.add_query(self._query)
        else:
            call.add_file(self._query)

    def confirm_region(self, options: EngineOptions, *, known_empty: bool | None = None) -> None:
        """See that the region holds inputs, and that each export is right at points of it.

        Args:
            options: Those of the call.
            known_empty: Whether the whole region is empty, if that has been looked into.
        """
        if known_empty is False and not self.has_module and not self._may_have_parts():
            return
        with calling("probe region") as call:
            report = self._probe(call, options)
            if known_empty or report["empty"]:
                raise ValueError(
                    "the region is empty: no input meets the conditions on the inputs, so any "
                    "claim about it would hold, whatever the model computes"
                )
            if self.has_module:
                inputs = sum(network["inputs"] for network in report["networks"])
                self._compare(report["networks"], list(read_points(call.folder / "points", inputs)))
        for part in report.get("empty_parts", ()):
            warnings.warn(
                "a part of the property holds only because its region is empty: no input can "
                f"meet {part if len(part) <= 200 else part[:200] + ' ...'}",
                stacklevel=3,
            )

    def confirm_counterexample(self, inputs: Sequence[float], options: EngineOptions) -> None:
        """See that each torch module computes at a counterexample what its export does."""
        if self.has_module:
            with calling("probe region") as call:
                networks = self._probe(call, options)["networks"]
            self._compare(networks, [np.array(inputs, np.float64)])

    def _may_have_parts(self) -> bool:
        """Tell whether the query may have alternatives with regions of their own."""
        return not isinstance(self._query, bytes) or bool(_PARTS.search(self._query))

    def _probe(self, call: Call, options: EngineOptions) -> dict[str, Any]:
        self.join(call)
        limits = {name: options.get(name) for name in ("timeout", "threads", "memory")}
        call.add_flags({"points": call.folder / "points" if self.has_module else None, **limits})
        return call.run()

    def _compare(self, networks: Sequence[Mapping[str, Any]], points: Sequence[Array]) -> None:
        start = 0
        for network in networks:
            end = start + network["inputs"]
            self._model_named(network["model"])._compare([point[start:end] for point in points])
            start = end

    def _model_named(self, name: str) -> Model:
        if isinstance(self._models, Model):
            return self._models
        # The network of a VNN-LIB 1.0 query has no name, and takes the only model.
        return self._models[name or next(iter(self._models))]


def wrapped(models: Models, example: object) -> Model | dict[str, Model]:
    """Make a Model of each source."""
    if not isinstance(models, Mapping):
        return as_model(models, example)
    return {
        name: as_model(model, example if _torch.is_module(model) else None)
        for name, model in models.items()
    }


def _for_copies(given: Models, copies: Mapping[str, Copy], example: object) -> dict[str, Model]:
    """Choose the model for each network of a property that is not equal to an earlier one."""
    firsts: dict[object, tuple[str, Copy]] = {}
    for name, copy in copies.items():
        _, first = firsts.setdefault(copy.identity, (name, copy))
        if _torch.is_module(copy.source) and first.model._content != copy.model._content:
            raise ValueError(
                "the module or its example changed between two calls of variables: to relate "
                "two states of a module, make a deepmip.Model of each"
            )
    if len(firsts) == 1 and not isinstance(given, Mapping):
        return {next(iter(copies)): as_model(given, example)}
    for model in given.values() if isinstance(given, Mapping) else [given]:
        if identity(model) not in firsts:
            raise ValueError(
                "each part of this property is about the model that its variables came from, "
                "and the model given here is none of those"
            )
    # A bare module counts as it is now, as it does in a property about one model.
    return {name: as_model(copy.source, copy.example) for name, copy in firsts.values()}
