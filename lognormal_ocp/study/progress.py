"""How far a run has come, for a display of its progress."""

import math
from dataclasses import dataclass

NEARLY_DONE = 0.99
"""An error within the tolerance still has to be confirmed, so only the end fills the bar."""


@dataclass(frozen=True)
class ProgressState:
    budget: int
    tolerance: float | None
    relative_error: float = math.inf
    """Of the quantity that is furthest from the tolerance."""

    @property
    def share_of_digits(self) -> float:
        """The correct digits over those that the tolerance asks for."""
        if self.tolerance is None or not self.relative_error < 1:
            return 0.0
        if self.relative_error <= self.tolerance:
            return NEARLY_DONE
        return min(math.log(self.relative_error) / math.log(self.tolerance), NEARLY_DONE)
