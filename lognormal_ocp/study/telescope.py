"""The sum of a hierarchy's corrections, and the three parts of its error, for each channel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from lognormal_ocp.integrand import Array, Flags, Ladder, Value, ratio
from lognormal_ocp.quadrature.extrapolation import SAFETY, Corrections, Tail, tail
from lognormal_ocp.quadrature.method import PATIENCE, yardstick
from lognormal_ocp.study.correction import Correction
from lognormal_ocp.study.steps import may_tip, with_steps

NEARER = 0.7
"""A mesh that misplaces at most this share of what the last one did has come nearer."""
ROUNDING = 1e-8
"""Corrections below this share of a quantity may be the solver's noise, which need not fall."""


class Series:
    """A limit, from the value on level 0 and the corrections. Arrays have a row for each level."""

    def __init__(
        self, found: Corrections, degree: int, scale: Array, hidden: Array, alone: bool
    ) -> None:
        """A `hidden` error of the mesh shows in no correction. Level 0 `alone` counts as exact."""
        self.found, nothing = found, np.zeros_like(scale)
        if len(found.means) > 1:
            finer = Corrections(found.means[1:], found.errors[1:], found.sizes[1:], found.is_signed)
            seen = tail(finer, 0.5 ** (degree + 1), ROUNDING * scale)
            self.tail = replace(seen, error=seen.error + hidden)
        else:  # one mesh says nothing of its error, which may be as large as the value
            error, weights = nothing if alone else scale, np.empty((0, len(scale)))
            self.tail = Tail(nothing, error, nothing, weights, nothing, nothing > 0)
        self.mean: Array = np.where(found.is_signed, found.means.sum(axis=0), found.means[0])
        """Of a field, roughly its norm."""
        self.mean += self.tail.value
        self.by_level: Array = found.errors * np.vstack([nothing + 1, self.tail.weights])
        self.quadrature: Array = np.linalg.norm(self.by_level, axis=0)
        """The levels have independent nodes."""


class Telescope:
    def __init__(
        self, levels: Sequence[Correction], ladder: Ladder, at_origin: Array, alone: bool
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
        self._stuck = _stuck_share(ladder.misplaced[: len(levels)])
        smooth = self.limit(self.second, self.second.sizes[0])
        doubt = np.abs(smooth.tail.value) + smooth.tail.error
        tipping = may_tip(levels, self.second, doubt) if len(levels) > 1 else 0.0
        self.series = self.limit(
            with_steps(levels, self.first, self.second), self.first.sizes[0], tipping
        )
        shift = self.layout.norms(self._columns(0)[0, 0] - at_origin[: self.layout.summary_width])
        effect = shift + ratio(self.spreads[0] ** 2, 2 * self.first.sizes[0])
        self.field: Array = ladder.inaccuracy * effect
        self.mesh, self.quadrature = self.series.tail.error, self.series.quadrature
        self.error: Array = self.quadrature + self.mesh + self.field

    def limit(self, found: Corrections, scale: Array, hidden: Value = 0.0) -> Series:
        return Series(found, self._degree, scale, hidden + self._stuck * scale, self._alone)

    @cached_property
    def scale(self) -> Array:
        """What a tolerance refers to. A probability of 0 may be as large as its error."""
        size = np.where(self.is_event, self.quadrature**0.5, 0)
        return yardstick(np.abs(self.series.mean), np.maximum(self.first.sizes[0], size))

    @cached_property
    def is_constant(self) -> Flags:
        """Those that have not varied, and are not known to be certain: perhaps rare events."""
        is_certain = self.layout.flags([each.is_certain for each in self.layout.outputs])
        is_random = self.levels[0].spread.traits.is_random
        return np.asarray(~self.spreads.any(axis=0) & ~is_certain & is_random)

    @property
    def is_out_of_patience(self) -> Flags:
        return np.asarray(self.is_constant & (self.levels[0].solves >= PATIENCE))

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

    def _columns(self, feature: int) -> Array:
        width = self.layout.summary_width
        return self._moments[..., feature * width : (feature + 1) * width]

    def _feature(self, feature: int) -> Corrections:
        layout, count, moments = self.layout, self.layout.channel_count, self._columns(feature)
        signed = layout.per_channel(moments[:, 0])
        means = np.where(self._is_signed, signed, layout.norms(moments[:, 0]))
        sizes = np.sqrt(layout.per_channel(moments[:, 0] ** 2 + moments[:, 1]))
        errors = self._errors[:, feature * count : (feature + 1) * count]
        return Corrections(means, errors, sizes, self._is_signed)


def _stuck_share(misplaced: Sequence[float]) -> float:
    """A border that has come nearer on each of the last levels shows in their corrections."""
    has_stuck = any(new > NEARER * old for old, new in pairwise(misplaced[-3:]))
    return SAFETY * misplaced[-1] * has_stuck


def _numbers(level: Correction) -> Array:
    """Each channel's centre; zero for a field."""
    pairs = zip(level.difference.outputs, level.difference.centres, strict=True)
    return np.hstack([0.0 if output.sketch else centre for output, centre in pairs])
