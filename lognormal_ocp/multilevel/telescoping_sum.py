"""The sum of a multilevel run's corrections E[Q_l - Q_(l-1)], and the three parts of its error.

    error = quadrature error + mesh error + field error

The levels have independent nodes, so their quadrature errors add as squares. The mesh error is that
of the *tail*, which is what all finer meshes would add (`extrapolation.py`). It includes a *hidden*
error that no correction shows, from the features that the meshes leave unresolved (`resolution/`).
The field error comes from drawing an untruncated field inexactly. By our own heuristic it is

    inaccuracy * (|E[Q] - Q(y = 0)| + Var[Q] / (2 rms Q)),

the field's stated inaccuracy times the effect of randomness on Q. The same sums are taken for the
second moment E[(Q - c)^2] about a typical value c, which gives the variance.

`estimator.py` makes a new sum after each step. Arrays have an entry for each *channel*: each number
among the quantities, and each field as a whole, which a short *sketch* with its norm stands for.
`Corrections` have the shape (levels, channels). Their `sizes` are the root mean squares of
Q_l - Q_(l-1), so `sizes[0]` is that of Q_0, and `is_signed` flags the channels that are no fields.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Array, Flags, Value, ratio
from lognormal_ocp.multilevel.correction import Correction
from lognormal_ocp.multilevel.discontinuous import undecided_shares, with_jumps
from lognormal_ocp.multilevel.extrapolation import Corrections, TailEstimate, estimate_tail
from lognormal_ocp.multilevel.interpolation import interpolation_part
from lognormal_ocp.multilevel.meshes.hierarchy import MeshHierarchy
from lognormal_ocp.multilevel.resolution.unresolved import UnresolvedFeature
from lognormal_ocp.quadrature.method import RARE_EVENT_SOLVES, tolerance_scale

MIN_RELATIVE_MESH_ERROR = 3e-15
"""A sum of interpolated values is only good to about a dozen units in the last place."""
CORRECTION_NOISE_SHARE = 1e-8
"""Corrections below this share of a quantity may be the solver's noise, which need not fall."""


class ExtrapolatedSum:
    """The limit of a statistic under refinement: its `corrections` so far, plus their `tail`."""

    def __init__(self, corrections: Corrections, tail: TailEstimate) -> None:
        self.corrections = corrections
        self.tail = tail
        means = corrections.means
        self.mean: Array = np.where(corrections.is_signed, means.sum(axis=0), means[0]) + tail.value
        """The limit. For a field it is the norm on level 0, which is roughly that of the limit."""
        weights = np.vstack([np.ones_like(self.mean), tail.weights])
        self.errors_by_level: Array = corrections.errors * weights
        """A row for each level: its quadrature error, with what that does to the tail."""
        self.quadrature_error: Array = np.linalg.norm(self.errors_by_level, axis=0)


class TelescopingSum:
    """The means and the errors of all channels, from the present state of the `levels`.

    `at_origin` has level 0's values at y = 0. A run that `ignores_mesh` takes level 0 as exact.
    """

    def __init__(
        self, levels: list[Correction], meshes: MeshHierarchy, at_origin: Array, ignores_mesh: bool
    ) -> None:
        self.levels = levels
        base = levels[0]
        self.layout = layout = base.layout
        self._degree, self._inaccuracy = meshes.degree, meshes.inaccuracy
        self._ignores_mesh = ignores_mesh
        self.unresolved = meshes.unresolved[len(levels) - 1]
        # The axes are the level, the mean or the variance, and the column of a node's values. The
        # first `summary_width` columns are for the first moment, and as many again for the second.
        moments = np.array([level.moments for level in levels])
        self.stds = np.sqrt(layout.per_channel(moments[:, 1, : layout.summary_width]))
        """A row for each level: the standard deviation of Q_l - Q_(l-1)."""
        self.first, self.second = (_corrections(levels, moments, order) for order in (1, 2))
        """The corrections of the first and the second moment."""
        size = self.first.sizes[0]

        # For an event such as Q > 3, the smooth value Q takes the place of the second moment. Its
        # mesh error leaves the event undecided for a share of y, which is a hidden error.
        smooth = self.extrapolate(self.second, self.second.sizes[0]).tail
        undecided = undecided_shares(levels, self.second, abs(smooth.value) + smooth.error)
        self.limit = self.extrapolate(with_jumps(levels, self.first, self.second), size, undecided)
        self.converges = self.limit.tail.converges

        shift = layout.norms((moments[0, 0] - at_origin)[: layout.summary_width])
        self.field_error: Array = meshes.inaccuracy * (shift + ratio(self.stds[0] ** 2, 2 * size))
        # Where the nodal values are exact, the corrections are smaller than the sum's rounding.
        # A level has a `split` if points lie between mesh nodes. An output `is_certain` if it can
        # be trusted to be constant when it never varies, as a given control can.
        is_uncertain = layout.flags([not output.is_certain for output in layout.outputs])
        is_interpolated = is_uncertain & any(level.difference.split for level in levels)
        depends_on_mesh = (self.first.sizes[1:].any(axis=0) | is_interpolated) & ~base.is_event
        rounding = MIN_RELATIVE_MESH_ERROR * np.abs(self.limit.mean) * depends_on_mesh
        self.mesh_error: Array = self.limit.tail.error + rounding
        self.quadrature_error = self.limit.quadrature_error
        self.error: Array = self.quadrature_error + self.mesh_error + self.field_error

        # A probability of 0 may be as large as its error.
        min_size = np.where(base.is_event, self.quadrature_error**0.5, 0)
        self.scale = tolerance_scale(np.abs(self.limit.mean), np.maximum(size, min_size))
        """What a tolerance is relative to."""
        is_random = base.evaluator.traits.is_random
        self.may_be_rare_event: Flags = ~self.stds.any(axis=0) & is_uncertain & is_random
        """The channels that have not varied, although they are not known to be constant."""
        self.is_taken_as_constant = self.may_be_rare_event & (base.solves >= RARE_EVENT_SOLVES)
        """Those of them on which so many solves were spent that the run may end."""
        recent = [*meshes.unresolved[max(len(levels) - 2, 0)], *self.unresolved]
        last_correction = np.abs(self.limit.corrections.means[-1])
        self.is_preasymptotic: Flags = self.hidden_error(self._shares(recent)) > last_correction
        """The channels whose corrections need not fall yet, as a feature was lately unresolved."""

    def extrapolate(
        self, corrections: Corrections, size: Array, hidden: Value = 0, channels: Sequence[int] = ()
    ) -> ExtrapolatedSum:
        """Returns the limit of a statistic whose magnitude is about `size`.

        The columns of the `corrections` belong to all channels in turn, or else to the `channels`.
        The mesh error gains the `hidden` error, and that of the unresolved features. Where these
        have no bound, the statistic does not count as converging.
        """
        if len(corrections.means) == 1:
            # One mesh says nothing of its own error, which may be as large as the value.
            zero, weights = np.zeros_like(size), np.empty((0, len(size)))
            error = zero if self._ignores_mesh else size
            tail = TailEstimate(zero, error, zero, weights, zero, converges=zero > 0)
            return ExtrapolatedSum(corrections, tail)
        largest = np.maximum(size, np.abs(corrections.means.sum(axis=0)) * corrections.is_signed)
        hidden = hidden + _times(self._shares(self.unresolved)[channels or slice(None)], largest)
        is_unbounded, noise = np.isinf(hidden), CORRECTION_NOISE_SHARE * size
        tail = estimate_tail(corrections.past_level_0(), self._degree, noise, is_unbounded)
        return ExtrapolatedSum(corrections, tail.plus_error(np.where(is_unbounded, 0, hidden)))

    def hidden_error(self, shares: Value) -> Array:
        """Returns these shares of each channel's size, which is max(rms on level 0, |mean|)."""
        return _times(shares, np.maximum(self.first.sizes[0], np.abs(self.limit.mean)))

    def affected_by(self, feature: UnresolvedFeature) -> Flags:
        """Flags the channels whose error an unresolved feature may hide."""
        return self.layout.flags([output.name in feature.outputs for output in self.layout.outputs])

    def variance_tail_and_error(self) -> tuple[Array, Array]:
        """Returns what finer meshes would add to the variances, and the variances' total errors.

        On level l the variance is E[(Q_l - c_l)^2] - (E[Q_l] - c_l)^2. A field's sketch lacks the
        second term, so its error is that of the first alone.
        """
        first, second = self.first, self.second
        centres = np.array([_centres(level) for level in self.levels])
        gaps = (np.cumsum(first.means, axis=0) - centres) * first.is_signed
        changes = second.means - np.diff(gaps**2, axis=0, prepend=0)
        errors = second.errors + 2 * abs(gaps) * first.errors
        size = np.abs(changes[0]) + CORRECTION_NOISE_SHARE * first.sizes[0] ** 2
        limit = self.extrapolate(replace(second, means=changes, errors=errors), size)
        # A relative error of the standard deviation counts twice in the variance.
        field_error = 2 * self._inaccuracy * np.abs(limit.mean)
        return limit.tail.value, limit.quadrature_error + limit.tail.error + field_error

    def _shares(self, features: list[UnresolvedFeature]) -> Array:
        """Returns the error that some features hide, as a share of each channel's size."""
        shares = np.zeros(self.layout.channel_count)
        for feature in features:
            shares[self.affected_by(feature)] += feature.share(0)  # This is with 0 further levels.
        return shares


def _corrections(levels: list[Correction], moments: Array, order: int) -> Corrections:
    """Returns the corrections of the moment of `order` 1 or 2.

    `moments` has the shape (levels, 2, columns), with the means and then the variances.
    """
    layout, is_number = levels[0].layout, levels[0].is_number
    columns = slice((order - 1) * layout.summary_width, order * layout.summary_width)
    channels = slice((order - 1) * layout.channel_count, order * layout.channel_count)
    mean, variance = moments[:, 0, columns], moments[:, 1, columns]
    means = np.where(is_number, layout.per_channel(mean), layout.norms(mean))
    sizes = np.sqrt(layout.per_channel(mean**2 + variance))
    errors = np.array([level.rule.error[channels] for level in levels])
    return Corrections(means, errors, sizes, is_number, interpolation_part(levels, columns))


def _times(shares: Value, sizes: Array) -> Array:
    """Returns shares times sizes. An infinite share gives infinity even where the size is zero."""
    is_finite = np.isfinite(shares)
    return np.where(is_finite, np.where(is_finite, shares, 0) * sizes, np.inf)


def _centres(level: Correction) -> Array:
    """Returns the centre c of each channel's second moment on a level, or zero for a field."""
    pairs = zip(level.difference.outputs, level.difference.centres, strict=True)
    return np.hstack([0.0 if output.sketch else centre for output, centre in pairs])
