"""The sum of a hierarchy's corrections, and the three parts of its error, for each channel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import Array, Flags, Value, ratio
from lognormal_ocp.multilevel.correction import Correction
from lognormal_ocp.multilevel.discontinuous import may_tip, with_steps
from lognormal_ocp.multilevel.extrapolation import Corrections, Tail, tail
from lognormal_ocp.multilevel.interpolation import interpolation_part
from lognormal_ocp.multilevel.meshes.hierarchy import MeshHierarchy
from lognormal_ocp.multilevel.resolution.unresolved import Unresolved
from lognormal_ocp.quadrature.method import RARE_EVENT_SOLVES, tolerance_scale

LEAST_ERROR = 3e-15
"""A sum of interpolated values is only good to about a dozen units of the last place."""
ROUNDING = 1e-8
"""Corrections below this share of a quantity may be the solver's noise, which need not fall."""


class Series:
    """A limit, from the value on level 0 and the corrections. Arrays have a row for each level."""

    def __init__(
        self, found: Corrections, degree: int, scale: Array, hidden: Array, alone: bool
    ) -> None:
        """A `hidden` error of the mesh shows in no correction. Level 0 `alone` counts as exact.

        Where the hidden error is infinite, no bound on it is known, and nothing converges yet.
        """
        self.found, nothing = found, np.zeros_like(scale)
        if len(found.means) > 1:
            is_unknown = np.isinf(hidden)
            seen = tail(found.past_level_0(), degree, ROUNDING * scale, is_unknown)
            self.tail = replace(seen, error=seen.error + np.where(is_unknown, 0, hidden))
        else:  # one mesh says nothing of its error, which may be as large as the value
            error, weights = nothing if alone else scale, np.empty((0, len(scale)))
            self.tail = Tail(nothing, error, nothing, weights, nothing, nothing > 0)
        self.mean: Array = np.where(found.is_signed, found.means.sum(axis=0), found.means[0])
        """Of a field, roughly its norm."""
        self.mean += self.tail.value
        self.by_level: Array = found.errors * np.vstack([nothing + 1, self.tail.weights])
        self.quadrature: Array = np.linalg.norm(self.by_level, axis=0)
        """The levels have independent nodes."""


class TelescopingSum:
    def __init__(
        self, levels: Sequence[Correction], ladder: MeshHierarchy, at_origin: Array, alone: bool
    ) -> None:
        """`at_origin` is level 0's summary at y = 0."""
        self.levels, self.layout = levels, levels[0].layout
        self._degree, self._inaccuracy, self._alone = ladder.degree, ladder.inaccuracy, alone
        self.is_event = self.layout.flags([bool(o.event) for o in self.layout.outputs])
        self._is_signed = self.layout.flags([not o.sketch for o in self.layout.outputs])
        self._moments = np.array([each.moments for each in levels])
        self._errors = np.array([each.leader.error for each in levels])
        self.spreads = np.sqrt(self.layout.per_channel(self._columns(0)[:, 1]))
        """The standard deviation of each level's difference."""
        self.first, self.second = self._feature(0), self._feature(1)
        self.unresolved = ladder.unresolved[len(levels) - 1]
        self._unresolved_before = ladder.unresolved[max(len(levels) - 2, 0)]
        smooth = self.limit(self.second, self.second.sizes[0])
        doubt = np.abs(smooth.tail.value) + smooth.tail.error
        tipping = may_tip(levels, self.second, doubt) if len(levels) > 1 else 0.0
        self.series = self.limit(
            with_steps(levels, self.first, self.second), self.first.sizes[0], tipping
        )
        shift = self.layout.norms(self._columns(0)[0, 0] - at_origin[: self.layout.summary_width])
        effect = shift + ratio(self.spreads[0] ** 2, 2 * self.first.sizes[0])
        self.field: Array = ladder.inaccuracy * effect
        # Where the nodal values are exact, the corrections are smaller than the sum's rounding.
        is_uncertain = self.layout.flags([not each.is_certain for each in self.layout.outputs])
        is_interpolated = is_uncertain & any(each.difference.split for each in levels)
        is_moved = (self.first.sizes[1:].any(axis=0) | is_interpolated) & ~self.is_event
        noise = LEAST_ERROR * np.abs(self.series.mean) * is_moved
        self.mesh, self.quadrature = self.series.tail.error + noise, self.series.quadrature
        self.error: Array = self.quadrature + self.mesh + self.field

    def limit(
        self,
        found: Corrections,
        scale: Array,
        hidden: Value = 0.0,
        channels: list[int] | None = None,
    ) -> Series:
        """The columns of `found` belong to all channels in turn, or else to these `channels`."""
        size = np.maximum(scale, np.abs(found.means.sum(axis=0)) * found.is_signed)
        unseen = _times(self._shares(self.unresolved)[channels or slice(None)], size)
        return Series(found, self._degree, scale, hidden + unseen, self._alone)

    def unseen_error(self, shares: Value) -> Array:
        """That of the means, for these shares of their sizes."""
        return _times(shares, np.maximum(self.first.sizes[0], np.abs(self.series.mean)))

    def affected_by(self, feature: Unresolved) -> Flags:
        return self.layout.flags([each.name in feature.outputs for each in self.layout.outputs])

    @cached_property
    def scale(self) -> Array:
        """What a tolerance refers to. A probability of 0 may be as large as its error."""
        size = np.where(self.is_event, self.quadrature**0.5, 0)
        return tolerance_scale(np.abs(self.series.mean), np.maximum(self.first.sizes[0], size))

    @cached_property
    def is_constant(self) -> Flags:
        """Those that have not varied, and are not known to be certain: perhaps rare events."""
        is_certain = self.layout.flags([each.is_certain for each in self.layout.outputs])
        is_random = self.levels[0].evaluator.traits.is_random
        return np.asarray(~self.spreads.any(axis=0) & ~is_certain & is_random)

    @property
    def is_out_of_patience(self) -> Flags:
        return np.asarray(self.is_constant & (self.levels[0].solves >= RARE_EVENT_SOLVES))

    @property
    def is_premature(self) -> Flags:
        """Those whose corrections need not fall yet, as a feature was unresolved until lately."""
        shares = self._shares([*self._unresolved_before, *self.unresolved])
        return np.asarray(self.unseen_error(shares) > np.abs(self.series.found.means[-1]))

    def variance_errors(self) -> tuple[Array, Array]:
        """What finer meshes would add to each number's variance, and the total error of all."""
        first, second = self.first, self.second
        centres = np.array([_numbers(each) for each in self.levels])
        gaps = (np.cumsum(first.means, axis=0) - centres) * self._is_signed
        changes = second.means - np.diff(gaps**2, axis=0, prepend=0)
        found = replace(second, means=changes, errors=second.errors + 2 * abs(gaps) * first.errors)
        series = self.limit(found, np.abs(changes[0]) + ROUNDING * first.sizes[0] ** 2)
        of_field = 2 * self._inaccuracy * np.abs(series.mean)
        return series.tail.value, series.quadrature + series.tail.error + of_field

    def _shares(self, features: Sequence[Unresolved]) -> Array:
        """Of each channel's size, the error that these hide from the corrections."""
        shares = np.zeros(self.layout.channel_count)
        for each in features:
            shares[self.affected_by(each)] += each.share(0)
        return shares

    def _columns(self, feature: int) -> Array:
        width = self.layout.summary_width
        return self._moments[..., feature * width : (feature + 1) * width]

    def _feature(self, feature: int) -> Corrections:
        layout, count, moments = self.layout, self.layout.channel_count, self._columns(feature)
        signed = layout.per_channel(moments[:, 0])
        means = np.where(self._is_signed, signed, layout.norms(moments[:, 0]))
        sizes = np.sqrt(layout.per_channel(moments[:, 0] ** 2 + moments[:, 1]))
        errors = self._errors[:, feature * count : (feature + 1) * count]
        part = interpolation_part(self.levels, feature)
        return Corrections(means, errors, sizes, self._is_signed, part)


def _times(shares: Value, sizes: Array) -> Array:
    """An infinite share stays so where the size is zero."""
    is_finite = np.isfinite(shares)
    return np.where(is_finite, np.where(is_finite, shares, 0) * sizes, np.inf)


def _numbers(level: Correction) -> Array:
    """Each channel's centre; zero for a field."""
    pairs = zip(level.difference.outputs, level.difference.centres, strict=True)
    return np.hstack([0.0 if output.sketch else centre for output, centre in pairs])
