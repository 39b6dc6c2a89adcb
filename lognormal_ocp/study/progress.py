"""How far a run has come. The driver updates this, and the terminal draws a bar from it."""

import math
from dataclasses import dataclass

MAX_PROGRESS_SHARE = 0.99
"""An error within the tolerance still has to be confirmed, so only a run's end fills the bar."""


@dataclass(frozen=True)
class ProgressState:
    """A run's budget of solves and its tolerance, with the error that it has reached."""

    budget: int
    tolerance: float | None
    relative_error: float = math.inf
    """The relative error of the quantity that is furthest from the tolerance."""

    @property
    def share_of_digits(self) -> float:
        """The number of correct digits, divided by the number that the tolerance asks for.

        It is at most `MAX_PROGRESS_SHARE`, and is 0 without a tolerance.
        """
        if self.tolerance is None or not self.relative_error < 1:
            return 0.0
        if self.relative_error <= self.tolerance:
            return MAX_PROGRESS_SHARE
        return min(math.log(self.relative_error) / math.log(self.tolerance), MAX_PROGRESS_SHARE)
