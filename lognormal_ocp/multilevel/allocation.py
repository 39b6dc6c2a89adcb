"""Decides where the next step of a multilevel run goes: to one of its levels, or to a new one.

The choice is greedy. It takes what lowers the errors by the largest share for its work, as in Giles
and Waterhouse, "Multilevel quasi-Monte Carlo path simulation" (2009). The comparison with a new
level, and all constants, are our own heuristics. `estimator.py` asks anew before each step.

Arrays have an entry for each *channel*: each number among the quantities, and each entire field. A
channel's *priority* is the factor by which its error counts against those of the others. It is 1
over its present total error, or 0 once the channel is finished. That total is the sum of the errors
from the quadrature, the mesh and the drawing of the field (`telescoping_sum.py`).
"""

from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import Array, Flags, ratio
from lognormal_ocp.multilevel.correction import Correction
from lognormal_ocp.multilevel.extrapolation import MESHES_FOR_AN_ORDER, RATIO_UNCERTAINTY
from lognormal_ocp.multilevel.telescoping_sum import TelescopingSum

IRREDUCIBLE_SHARE = 0.9
"""The tolerance is out of reach once the errors that no work can lower make up this share of it."""
IRREDUCIBLE_MARGIN = 1.25
"""The run then stops when its total error is within this factor of those errors."""
DENOISING_WORK_SHARE = 1 / 8
"""Before a new level is added, each noisy correction gets up to this share of that level's work."""


class Allocation:
    """The advice for one step. `can_refine` flags the channels that a finer mesh could help."""

    def __init__(
        self, total: TelescopingSum, tolerance: float | None, can_refine: Flags, level_work: float
    ) -> None:
        self._total = total
        self._can_refine = can_refine
        self._level_work = level_work
        """The work of setting up a new level, and of solving its first nodes."""
        wanted = (tolerance or 0) * total.scale  # The scale is about the size of the mean.
        irreducible = total.field_error + np.where(can_refine, 0, total.mesh_error)
        relaxed = np.maximum(wanted, IRREDUCIBLE_MARGIN * irreducible)
        self._goal = np.where(irreducible < IRREDUCIBLE_SHARE * wanted, wanted, relaxed)
        """The error at which the work on a channel ends."""
        self._needs_order = ~total.converges & can_refine
        """The channels that only a finer level can show to converge."""
        needs_work = (total.error > self._goal) | self._needs_order
        self.unfinished: Flags = needs_work & ~total.is_taken_as_constant
        """The channels that need work. One that has never varied in very many solves does not."""
        self._priorities = ratio(self.unfinished.astype(float), total.error)

    def favours_new_level(self) -> bool:
        """Returns whether a new level is needed, or would gain more for its work than any nodes.

        It is needed to see an order at all, or where the mesh's error is surely too large.
        """
        total, mesh_error = self._total, self._total.mesh_error
        is_too_coarse = mesh_error + total.field_error > self._goal
        # Noisy corrections inflate the mesh error, so it must stand out. The 2 is a heuristic.
        is_too_coarse &= mesh_error > 2 * total.quadrature_error
        if (self._needs_order | (is_too_coarse & self._can_refine)).any():
            return True
        # A new level would leave the `next_share` of the mesh error. What it would remove beyond
        # the goal is no gain.
        excess = total.error - self._goal
        removed = np.minimum(mesh_error * (1 - total.limit.tail.next_share), excess)
        gain = (removed * self._priorities)[self._can_refine].sum() / self._level_work
        return bool(gain > max(*self._gains, 0))

    def noisy_level(self) -> Correction | None:
        """Returns one of the last three levels, if more nodes there may make a new level needless.

        Quadrature errors can spoil the ratios of the last corrections, and are cheap to lower.
        """
        levels, corrections = self._total.levels, self._total.limit.corrections
        # The arrays are (levels, channels). Half of an error is about one standard error, and
        # `is_signed` leaves out the fields, which are not extrapolated.
        is_noisy = corrections.errors / 2 > RATIO_UNCERTAINTY * np.abs(corrections.means)
        is_noisy &= corrections.is_signed & self.unfinished
        if len(levels) > MESHES_FOR_AN_ORDER:
            for level in levels[-3:]:
                is_cheap = level.solves * level.work < DENOISING_WORK_SHARE * self._level_work
                if is_cheap and level.can_advance and is_noisy[level.number].any():
                    return level
        return None

    def best_level(self) -> Correction | None:
        """Returns the level on which more nodes gain most, or None if they gain nothing on any."""
        return None if max(self._gains) <= 0 else self._total.levels[int(np.argmax(self._gains))]

    def priorities_on(self, level: Correction) -> Array:
        """Returns the priorities of a level's own errors, which the extrapolation may amplify."""
        limit, row = self._total.limit, level.number
        return self._priorities * ratio(limit.errors_by_level[row], limit.corrections.errors[row])

    @cached_property
    def _gains(self) -> list[float]:
        """For each level, the sum of the shares by which a unit of work there lowers the errors."""
        limit, priorities = self._total.limit, self._priorities
        # The levels' errors e_l add as squares, so level l accounts for e_l^2 / e of their total e.
        shares = ratio(limit.errors_by_level**2, limit.quadrature_error) * priorities
        return [
            float(share.sum() * level.gain(priorities)) if level.can_advance else 0.0
            for level, share in zip(self._total.levels, shares, strict=True)
        ]
