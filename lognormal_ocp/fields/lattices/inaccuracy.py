"""An estimate of the relative error that the lattice synthesis of a Matern field causes in a mean.

`untruncated_matern.py` approximates the field by a sum of lattice fields (see `lattice.py`), whose
covariance is not exactly Matern's. It states the result of this file as `Expansion.inaccuracy`,
which the multilevel method adds to its error.

The estimate is our own heuristic. To second order, the effect of randomness on a mean is linear in
the covariance, and a quantity depends on the covariance through the variances of spatial averages
of kappa. Those are known without sampling, both for the lattices and for the exact field, so the
two are compared. In this file the field has the variance 1, and the unit of distance is the
correlation length.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lognormal_ocp.fields.lattices.lattice import Lattice, kronecker, weyl_points
from lognormal_ocp.integrand import Array

type Correlation = Callable[[Array], Array]
"""Takes distances, and returns the exact correlation at each."""

INACCURACY_FACTOR = 1.5
"""With this factor, the estimate bounds the error of a flux, head or cost in over 90% of cases."""
MIN_INACCURACY = 1e-6
"""This is always added, for the errors of the tabulated kernels and normal quantiles."""
WINDOW_POINTS = {1: 96, 2: 32, 3: 16}
"""For each dimension, the points along each axis of the window, the box that is averaged over."""
MAX_WINDOW_SIDE = 8
"""The largest side of the window. In a wider one the points would hardly be correlated."""
DIVISIONS = 1, 2, 4
"""Averages are taken over the sub-boxes that result from cutting each axis into 1, 2 or 4 parts."""
TEST_POINTS = 32
"""The number of points at which the variance of a conditioned field is tested. A heuristic."""
TESTED_MEASUREMENTS = 32
"""The test of a conditioned field uses this many measurements, the nearest to the box's middle."""
MIN_VARIANCE = 1e-7
"""Errors are taken relative to at least this variance.

A smaller one is below the accuracy of the kernels' tables, and no quantity of interest depends on
it alone.
"""


def error_in_averages(
    lattices: Sequence[Lattice], correlation: Correlation, extent: Array, closest: float
) -> float:
    """Returns the estimated relative error for a field without measurements.

    Args:
        lattices: The lattice fields from coarse to fine. The last is the nugget, which stands
            for all the finest scales.
        correlation: The correlation function that their sum should have.
        extent: The mesh lies in the box from 0 to this corner.
        closest: The smallest distance between the points of any mesh.
    """
    widest = max(MAX_WINDOW_SIDE, WINDOW_POINTS[len(extent)] * closest)
    in_boxes = _error_in_boxes(lattices, correlation, np.minimum(extent, widest))
    in_nugget = _error_of_nugget(lattices[-1], extent, closest)
    return INACCURACY_FACTOR * in_boxes + in_nugget + MIN_INACCURACY


def _error_of_nugget(nugget: Lattice, extent: Array, closest: float) -> float:
    """Returns the variance that the nugget adds to an average over one correlation length.

    The nugget stands for all the finest scales, and is constant on small boxes. The window's points
    are too far apart to detect these.
    """
    # `density` is the number of boxes per unit of length. Boxes below `closest` do no harm.
    side = 1 / nugget.density
    shares = np.minimum(side / np.minimum(extent, 1), 1)
    return float(nugget.std**2 * shares.prod()) if side > closest else 0.0


def _error_in_boxes(lattices: Sequence[Lattice], correlation: Correlation, window: Array) -> float:
    """Returns the largest relative error in the variances of box averages and their differences.

    `window` holds the sides of the box that is divided into sub-boxes, down to single points.
    """
    count = WINDOW_POINTS[len(window)]
    axes = [(np.arange(count) + 0.5) / count * side for side in window]
    masks = np.array([_pair_weights(count, parts) for parts in (*DIVISIONS, count)])
    exact = _contrasts(_exact_variances(correlation, axes, masks))
    built = _contrasts(np.sum([_variances(lattice, axes, masks) for lattice in lattices], axis=0))
    return float(np.max(np.abs(built - exact) / np.maximum(exact, MIN_VARIANCE)))


def error_after_kriging(
    lattices: Sequence[Lattice], correlation: Correlation, extent: Array, data: Array, noise: Array
) -> float:
    """Returns the 90% quantile of the relative error in the conditional variance at test points.

    `data` holds the measured points, in the shape (dim, m), and `noise` the standard deviations of
    their errors. The other arguments are as for `error_in_averages`.
    """
    # The test points lie among the measurements that are nearest to the middle of the box.
    middle = extent[:, None] / 2
    distances = np.linalg.norm(data - middle, axis=0)
    nearest, others = np.split(np.argsort(distances, stable=True), [TESTED_MEASUREMENTS])
    reach = np.minimum(middle, distances[others[0]] if len(others) else math.inf)
    test_points = middle + reach * (2 * weyl_points(TEST_POINTS)[: len(extent)] - 1)
    x, m = np.hstack([data[:, nearest], test_points]), len(nearest)
    exact = correlation(np.linalg.norm(x[:, :, None] - x[:, None], axis=0))
    # A lattice field's correlation matrix is the product of its `overlaps` along the axes.
    matrices = (g.std**2 * math.prod(g.overlaps(*axis) for axis in enumerate(x)) for g in lattices)
    errors = sum(matrices) - exact
    exact[:m, :m] += np.diag(noise[nearest] ** 2)
    weights = np.linalg.solve(exact[:m, :m], exact[:m, m:])
    # Each column forms the kriging error at one test point from the values at all points.
    residuals = np.vstack([-weights, np.eye(TEST_POINTS)])
    error, variance = (np.sum(residuals * (c @ residuals), axis=0) for c in (errors, exact))
    return float(np.quantile(np.abs(error) / np.maximum(variance, MIN_VARIANCE), 0.9))


def _pair_weights(count: int, parts: int) -> Array:
    """Returns a weight for each pair of `count` points along an axis that is cut into `parts`.

    Summing the covariances with these weights gives the mean variance of the parts' averages.
    """
    part = np.arange(count) * parts // count
    return np.asarray((part[:, None] == part) * parts / count**2)


def _variances(lattice: Lattice, axes: Sequence[Array], masks: Array) -> Array:
    """Returns the mean variance of one lattice field's box averages, for each mask of weights.

    `axes` holds the n coordinates along each axis, and `masks` stacks results of `_pair_weights` in
    the shape (masks, n, n).
    """
    along = [np.tensordot(masks, lattice.overlaps(*axis)) for axis in enumerate(axes)]
    return np.asarray(lattice.std**2 * np.prod(along, axis=0))


def _exact_variances(correlation: Correlation, axes: Sequence[Array], masks: Array) -> Array:
    """Returns the same as `_variances`, for the exact correlation.

    Pairs of points are grouped by their lag, since Bessel functions are slow.
    """
    lags = np.abs(np.subtract(*np.indices(masks.shape[1:]))).ravel()
    by_lag = correlation(np.linalg.norm(np.meshgrid(*(x - x[0] for x in axes)), axis=0))[..., None]
    weights = (np.bincount(lags, mask.ravel())[None] for mask in masks)
    return np.array([kronecker([row] * len(axes), by_lag).item() for row in weights])


def _contrasts(variances: Array) -> Array:
    """Returns the variances, followed by their excess over that of the whole window's average.

    The whole window's variance is the first entry of `variances`. A flux depends on the
    averages themselves, and a head on how they differ within the window.
    """
    return np.append(variances, variances[1:] - variances[0])
