"""The part of each correction that comes from interpolating at points between the mesh nodes.

Write Q(l, m) for a quantity on mesh l whose points are interpolated as on level m. A correction is

    Q(l, l) - Q(l-1, l-1)  =  [Q(l, l-1) - Q(l-1, l-1)]  +  [Q(l, l) - Q(l, l-1)].

The first term is the *regular part*. It converges as steadily as a value at a vertex, and may be
extrapolated. The second is the *interpolation part*. It is erratic but falls fast, so a few samples
give it well enough. The split is our own heuristic.

`meshes/difference.py` solves those samples, and `telescoping_sum.py` passes the estimate from here
to the extrapolation. A *channel* is one number among the quantities, or one entire field.
"""

from collections.abc import Sequence

import numpy as np

from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.multilevel.correction import Correction
from lognormal_ocp.multilevel.extrapolation import MIN_INTERPOLATION_SHARE, InterpolationPart

SPLIT_STANDARD_ERRORS = 2
"""This many standard errors make an interval of about 90% from eight pairs of samples."""
ERRATIC_SHARE_AT_DEGREE_2 = 0.25
"""At degree 2, this share of the regular part follows no order either, which bars extrapolation.

Vertices and the midpoints of edges have different errors, which a point mixes anew on each level.
"""
ERRATIC_SHARE_IN_ONE_CELL = 0.5
"""If a point is interpolated in its own cell, this share of the correction follows no order."""
MAX_REGRESSION_SLOPE = 2
"""A steeper regression would magnify the error of the correction, which it takes as known."""


def interpolation_part(levels: Sequence[Correction], columns: slice) -> InterpolationPart:
    """Returns the interpolation part of the moment that lies in these columns of a level's values.

    Its arrays have the shape (levels, channels). A field has no such part, as it is not read at a
    point and its corrections are never extrapolated.
    """
    means, errors, shares = np.array([_of_level(level, columns) for level in levels]).swapaxes(0, 1)
    is_number = levels[0].is_number
    return InterpolationPart(means * is_number, errors * is_number, np.where(is_number, shares, 1))


def _of_level(level: Correction, columns: slice) -> Array:
    """Returns three rows by channel: the part's mean, its error, and the regular share.

    That share is the root mean square of the regular part over that of the full correction. The
    level's `split` has samples of both, and is None if all points lie on mesh nodes.
    """
    layout, split = level.layout, level.difference.split
    if split is None:
        return np.outer([0, 0, 1], np.ones(layout.channel_count))
    full, regular = (layout.per_channel(rows[:, columns]) for rows in (split.full, split.regular))
    correction = layout.per_channel(level.moments[0, columns])
    mean, error = _control_variate_estimate(full - regular, full, correction)
    has_points = abs(full - regular).max(axis=0) > MIN_INTERPOLATION_SHARE * abs(full).max(axis=0)
    # If some point was interpolated in its own cell, and not on a coarser one (`recovery.py`), the
    # correction is not split, and the estimate is only an error.
    if not split.is_recovered:
        error += abs(mean) + ERRATIC_SHARE_IN_ONE_CELL * np.abs(correction) * has_points
        return np.array([0 * mean, error, np.ones_like(mean)])
    if level.difference.fine.discretisation.space.degree == 2:
        error += ERRATIC_SHARE_AT_DEGREE_2 * np.abs(correction - mean) * has_points
    regular_size, full_size = np.linalg.norm(regular, axis=0), np.linalg.norm(full, axis=0)
    return np.array([mean, error, np.where(full_size > 0, ratio(regular_size, full_size), 1)])


def _control_variate_estimate(values: Array, variate: Array, known: Array) -> tuple[Array, Array]:
    """Returns the mean of the `values` X and its error, by a control variate C with a `known` mean.

    The estimate is the mean of X - b (C - E[C]), with the slope b of the regression of X on C; see
    Glasserman, "Monte Carlo Methods in Financial Engineering". The second half of the rows is
    antithetic to the first, so each pair counts as one sample. A column belongs to each channel.
    """
    values, variate = (rows.reshape(2, -1, len(known)).mean(axis=0) for rows in (values, variate))
    centred = variate - variate.mean(axis=0)
    slope = ratio(np.sum(values * centred, axis=0), np.sum(centred**2, axis=0))
    samples = values - slope.clip(-MAX_REGRESSION_SLOPE, MAX_REGRESSION_SLOPE) * (variate - known)
    # The mean and the slope were both fitted, which takes two degrees of freedom.
    error = SPLIT_STANDARD_ERRORS * samples.std(axis=0, ddof=2) / len(samples) ** 0.5
    return samples.mean(axis=0), error
