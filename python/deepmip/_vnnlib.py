"""Writing formulas as a query: VNN-LIB 1.0 for one copy of a model, and 2.0 for several."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from deepmip._copy import VARIABLE, Copy


def query(formulas: Sequence[str], copies: Collection[Copy], comment: str) -> str:
    """Return the query that asserts all the formulas."""
    body = "".join(f"(assert {formula})\n" for formula in formulas)
    if len(copies) > 1:
        return f"; {comment}\n{_about_several(body, sorted(copies))}"
    (copy,) = copies
    lines = [f"; {comment}"]
    for letter in "XY":
        lines += [f"(declare-const {letter}_{i} Real)" for i in range(copy.size(letter))]
        body = body.replace(copy.prefix(letter), f"{letter}_")
    return "\n".join([*lines, body])


def networks(copies: Collection[Copy]) -> dict[str, Copy]:
    """Name the networks of a query about several copies."""
    return {f"f{place}": copy for place, copy in enumerate(sorted(copies), 1)}


def _about_several(body: str, copies: Sequence[Copy]) -> str:
    if not all(copy.prefix("X") in body for copy in copies):
        raise ValueError(
            "this property says nothing about the inputs of one of its copies. Each call of "
            "variables gives a new copy of the model, so take x and y from the same call"
        )
    lines = [
        "; To cover the rounding of a runtime, verify this query with --arithmetic auto.",
        "(vnnlib-version <2.0>)",
    ]
    names: dict[str, str] = {}
    first_of: dict[object, str] = {}
    for network, copy in networks(copies).items():
        first = first_of.setdefault(copy.identity, network)
        lines.append(f"(declare-network {network}" + f" (equal-to {first})" * (first != network))
        for letter, side in (("X", "input"), ("Y", "output")):
            elements = []
            tensors = copy.tensors(letter)
            for k, tensor in enumerate(tensors):
                name = f"{network}_{letter}" + f"{k}" * (len(tensors) > 1)
                lines.append(f"  (declare-{side} {name} real {_list(tensor.shape)})")
                elements += [name + _list(i) if i else name for i in np.ndindex(tensor.shape)]
            names |= {f"{copy.prefix(letter)}{i}": name for i, name in enumerate(elements)}
        lines.append(")")
    body = body.replace("(= ", "(== ").replace("(distinct ", "(!= ")
    return "\n".join([*lines, VARIABLE.sub(lambda match: names[match[0]], body)])


def _list(numbers: Sequence[int]) -> str:
    return f"[{','.join(map(str, numbers))}]"
