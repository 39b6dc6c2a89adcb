"""A feature of a problem that the meshes are too coarse for, so that their differences hide it."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Unresolved:
    """A feature of a problem for which the finest meshes so far are too coarse."""

    cause: str
    """A sentence for the user, which also says what mesh would do."""
    outputs: tuple[str, ...]
    """The names of those that it affects."""
    share: Callable[[int], float]
    """The error that no correction shows, over their size, after so many further levels.

    It is infinite where no bound is known.
    """

    @classmethod
    def until(cls, needed: float, cause: str, outputs: tuple[str, ...]) -> "Unresolved":
        """One that bars every claim until the cells are halved as often as `needed`."""
        return cls(cause, outputs, lambda halvings: math.inf if halvings < needed else 0.0)

    @classmethod
    def halving(cls, cause: str, outputs: tuple[str, ...], share: float) -> "Unresolved":
        """One whose present `share` is expected to halve with the cells."""
        return cls(cause, outputs, lambda halvings: share / 2**halvings)
