"""The part of each correction that comes from interpolating at points between the nodes.

Write Q(l, m) for a quantity on mesh l whose points are read as on level m. Then a correction is

    Q(l, l) - Q(l-1, l-1)  =  [Q(l, l-1) - Q(l-1, l-1)]  +  [Q(l, l) - Q(l, l-1)].

The first term converges as steadily as a value at a vertex, and may be extrapolated. The second is
the interpolation part. It is erratic but falls fast, so a few samples tell it well enough. The
split is our own.
"""

from collections.abc import Sequence

import numpy as np

from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.multilevel.correction import Correction
from lognormal_ocp.multilevel.extrapolation import NOTICEABLE, InterpolationPart

STANDARD_ERRORS = 2
"""They make an interval of about 90% from eight pairs of samples."""
ERRATIC_AT_DEGREE_2 = 0.25
"""The share of the first term that follows no order either. It rules out an extrapolation.

Vertices and the midpoints of edges have different errors, which a point mixes anew on each level.
"""
ERRATIC_IN_ONE_CELL = 0.5
"""The same for a point that is read off its own cell. Its correction is not split at all."""
STEEPEST = 2
"""A steeper regression would magnify the error of the correction, which it takes as known."""


def interpolation_part(levels: Sequence[Correction], feature: int) -> InterpolationPart:
    """A field is not read at a point, and its corrections are never extrapolated. It has none."""
    rows = np.array([_of_level(each, feature) for each in levels])
    is_number = levels[0].layout.flags([not each.sketch for each in levels[0].layout.outputs])
    means, errors, regular_shares = rows.swapaxes(0, 1)
    return InterpolationPart(
        means * is_number, errors * is_number, np.where(is_number, regular_shares, 1)
    )


def _of_level(level: Correction, feature: int) -> Array:
    layout, split = level.layout, level.difference.split
    if split is None:
        return np.outer([0, 0, 1], np.ones(layout.channel_count))
    columns = slice(feature * layout.summary_width, (feature + 1) * layout.summary_width)
    whole, regular = (layout.per_channel(each[:, columns]) for each in (split.whole, split.regular))
    correction = layout.per_channel(level.moments[0, columns])
    mean, error = _regression_estimate(whole - regular, whole, correction)
    has_points = np.abs(whole - regular).max(axis=0) > NOTICEABLE * np.abs(whole).max(axis=0)
    if not split.is_recovered:
        error += abs(mean) + ERRATIC_IN_ONE_CELL * np.abs(correction) * has_points
        return np.array([0 * mean, error, np.ones_like(mean)])
    error += ERRATIC_AT_DEGREE_2 * np.abs(correction - mean) * has_points * (split.degree == 2)
    sizes = [np.linalg.norm(each, axis=0) for each in (regular, whole)]
    return np.array([mean, error, np.where(sizes[1] > 0, ratio(*sizes), 1)])


def _regression_estimate(values: Array, control: Array, known_mean: Array) -> tuple[Array, Array]:
    """The mean of mirrored samples with its error, by a control variate whose mean is known."""
    values, control = (
        each.reshape(2, -1, len(known_mean)).mean(axis=0) for each in (values, control)
    )
    count, centred = len(values), control - control.mean(axis=0)
    slope = ratio(np.sum(values * centred, axis=0), np.sum(centred**2, axis=0))
    adjusted = values - np.clip(slope, -STEEPEST, STEEPEST) * (control - known_mean)
    return adjusted.mean(axis=0), STANDARD_ERRORS * adjusted.std(axis=0, ddof=2) / count**0.5
