"""Decides when to warn of the features that the meshes leave unresolved, and when to give up.

Such a feature hides an error from the corrections; see `unresolved.py`. The multilevel estimator
asks this module, whose rules are our own heuristics. A *channel* is one number among the
quantities, or one entire field. A feature's `share(n)` is the relative error that it would hide
after n more levels, which is infinite where no bound is known. `total` is the present sum of the
levels, and the tolerance is relative to its `scale`.
"""

import numpy as np

from lognormal_ocp.errors import warn
from lognormal_ocp.integrand import Flags
from lognormal_ocp.multilevel.resolution.unresolved import UnresolvedFeature
from lognormal_ocp.multilevel.telescoping_sum import TelescopingSum


class FeaturePolicy:
    """Weighs unresolved features against one run's tolerance, and warns of each at most once."""

    def __init__(self, tolerance: float | None) -> None:
        self._tolerance = tolerance or 0
        self._reported: set[str] = set()

    def out_of_reach(self, total: TelescopingSum, levels_left: int) -> Flags:
        """Flags the channels whose hidden error all remaining levels would hardly lower.

        It would then still exceed the tolerance, or 0 without one, and be at least half as large.
        """
        flags = np.zeros(total.layout.channel_count, dtype=bool)
        for feature in total.unresolved:
            if feature.share(levels_left) >= feature.share(0) / 2:
                flags |= self._exceeds(total, feature, levels_left)
        return flags

    def warn_ahead(self, total: TelescopingSum, halvings: int) -> None:
        """Warns of the features that will exceed the tolerance even `halvings` levels on."""
        for feature in total.unresolved:
            if self._tolerance and self._exceeds(total, feature, halvings).any():
                self._warn_once(feature)

    def warn_at_the_end(self, total: TelescopingSum, keeps_to_one_mesh: bool) -> None:
        """Warns of the features that cause half of an error, or that exceed the tolerance.

        Those without a bound always get a warning, and only they do if the user keeps to one mesh.
        """
        for feature in total.unresolved:
            is_large = total.hidden_error(feature.share(0)) > total.error / 2
            matters = total.affected_by(feature) & is_large
            if self._tolerance:
                matters |= self._exceeds(total, feature, 0)
            if np.isinf(feature.share(0)) or (matters.any() and not keeps_to_one_mesh):
                self._warn_once(feature)

    def _exceeds(self, total: TelescopingSum, feature: UnresolvedFeature, halvings: int) -> Flags:
        """Flags the channels in which a feature hides too large an error, `halvings` levels on."""
        error = total.hidden_error(feature.share(halvings))
        return total.affected_by(feature) & (error > self._tolerance * total.scale)

    def _warn_once(self, feature: UnresolvedFeature) -> None:
        if feature.cause not in self._reported:
            self._reported.add(feature.cause)
            warn(feature.cause)
