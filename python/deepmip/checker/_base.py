"""The two ways in which a check fails, the limit on memory, and the allowance for rounding.

All arithmetic is float64, rounded to nearest. In any order, a sum of n products is then off by
little more than n / 2**53 times its mass, which is the sum of the magnitudes of those products.
`gamma` is over twice that factor, so it also covers the rounding of the mass itself and of a few
further operations. A product that underflows is off by less than 2**-1074. No value exceeds `HUGE`,
so `TINY` covers all such errors together. A bound that overflows becomes infinite.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

TINY = 2.0**-600
HUGE = 2.0**300
MAX_VALUES = 2**18  # in one graph
MAX_NUMBERS = 2**27  # held by one budget, which makes 1 GiB


class RejectedError(Exception):
    """The certificate is damaged, or does not prove the query."""


class UnsupportedError(Exception):
    """This checker cannot tell whether the certificate proves the query."""


def require(condition: object, reason: str) -> None:
    """Reject the certificate unless the condition holds."""
    if not condition:
        raise RejectedError(reason)


@dataclass
class Budget:
    """A count of memory, in numbers of eight bytes. It is charged before the memory is taken."""

    held: int = 0

    def copy(self) -> "Budget":
        """Return a budget for memory that is freed before this one is charged again."""
        return Budget(self.held)

    def spend(self, numbers: int) -> None:
        self.held += numbers
        if self.held > MAX_NUMBERS:
            raise UnsupportedError("the check needs more memory than this checker allows itself")


def gamma(terms: int) -> float:
    """Bound the rounding of a sum of that many products, relative to its mass."""
    return (terms + 16) * 2.0**-52


def above(total: Floats | float, mass: Floats | float, terms: int) -> Floats:
    """Bound the exact result of a sum from above, given what float64 has made of it."""
    bound = total + (gamma(terms) * mass + TINY)
    return np.where(np.isfinite(bound), bound, np.inf)


def magnitude(lower: Floats, upper: Floats) -> Floats:
    return np.maximum(np.abs(lower), np.abs(upper))


def largest(coefficients: Floats, lower: Floats, upper: Floats) -> Floats:
    """Bound each column's linear function from above in a box."""
    total = upper @ np.maximum(coefficients, 0) + lower @ np.minimum(coefficients, 0)
    return above(total, magnitude(lower, upper) @ np.abs(coefficients), len(lower))


def add(*bounds: Floats | float) -> Floats:
    """Add upper bounds, and round upward."""
    return above(sum(bounds), sum(np.abs(bound) for bound in bounds), len(bounds))
