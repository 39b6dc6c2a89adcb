"""The record of a *feature* that the meshes are too coarse for, such as a thin wall or a peak.

Successive meshes may all miss it alike, so that their differences hide the error that it causes.
`checks.py` finds such features, the telescoping sum adds their bounds to its mesh error, and
`policy.py` warns of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

type OutputNames = tuple[str, ...]
"""The names of some of a run's quantities."""


@dataclass(frozen=True)
class UnresolvedFeature:
    """A feature of a problem for which the finest meshes so far are too coarse."""

    cause: str
    """A sentence for the user, which also says what mesh would do."""
    outputs: OutputNames
    """The quantities that it affects."""
    share: Callable[[int], float]
    """Takes a number of further levels, and gives the hidden error that would then remain.

    The error is a share of the quantity's size, which is its root mean square on level 0, or the
    absolute value of its mean if that is more. It is infinite where no bound is known.
    """

    @classmethod
    def until(cls, needed: float, cause: str, outputs: OutputNames) -> Self:
        """Returns a feature that has no bound until the cells are halved as often as `needed`."""
        return cls(cause, outputs, lambda halvings: math.inf if halvings < needed else 0.0)

    @classmethod
    def halving(cls, cause: str, outputs: OutputNames, relative_error: float) -> Self:
        """Returns a feature that now hides this error, and half as much with each further level."""
        return cls(cause, outputs, lambda halvings: relative_error / 2**halvings)
