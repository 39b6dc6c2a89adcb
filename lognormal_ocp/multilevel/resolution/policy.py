"""What the features that the meshes leave unresolved mean for a run: when to warn, and to stop."""

import math

import numpy as np

from lognormal_ocp.errors import warn
from lognormal_ocp.integrand import Flags
from lognormal_ocp.multilevel.resolution.unresolved import Unresolved
from lognormal_ocp.multilevel.telescoping_sum import TelescopingSum


class UnresolvedFeatures:
    """It names each feature to the user at most once."""

    def __init__(self, tolerance: float | None) -> None:
        self._tolerance, self._named = tolerance, set[str]()

    def out_of_reach(self, now: TelescopingSum, levels_left: int) -> Flags:
        """The channels for which even the finest mesh that fits would be of little use."""
        flags = np.zeros(now.layout.channel_count, dtype=bool)
        for each in now.unresolved:
            if each.share(levels_left) >= each.share(0) / 2:
                flags |= self._barred(now, each, levels_left)
        return flags

    def warn_ahead(self, now: TelescopingSum, halvings: int) -> None:
        """Of those that will bar a claim even so many levels on."""
        for each in now.unresolved if self._tolerance else []:
            if self._barred(now, each, halvings).any():
                self._name(each)

    def warn_at_the_end(self, now: TelescopingSum, keeps_to_one_mesh: bool) -> None:
        """Of those that make half of an error. A mesh that the user chose gets only the gravest."""
        for each in now.unresolved:
            is_large = now.affected_by(each) & (now.unseen_error(each.share(0)) > now.error / 2)
            matters = is_large.any() or (self._tolerance and self._barred(now, each, 0).any())
            if math.isinf(each.share(0)) or (matters and not keeps_to_one_mesh):
                self._name(each)

    def _barred(self, now: TelescopingSum, feature: Unresolved, halvings: int) -> Flags:
        wanted = (self._tolerance or 0) * now.scale
        return now.affected_by(feature) & (now.unseen_error(feature.share(halvings)) > wanted)

    def _name(self, feature: Unresolved) -> None:
        if feature.cause not in self._named:
            self._named.add(feature.cause)
            warn(feature.cause)
