"""By what share the lattices that stand for a Matern field miss its effect on a mean.

To second order that effect is linear in the covariance, and a quantity feels the covariance through
the variances of averages. Those are known exactly, of the lattices and of the field. Lattices have
the variance 1 in all here, and distances are in lengths.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lognormal_ocp.fields.lattices.lattice import STEPS, Lattice, kronecker
from lognormal_ocp.integrand import Array, Integers

type Correlation = Callable[[Array], Array]

MARGIN = 1.5
"""With it, the estimate bounds the error of a flux, a head or a cost in over nine cases of ten."""
FLOOR = 1e-6
"""For the tables of the kernels and of the normal numbers."""
POINTS = {1: 96, 2: 32, 3: 16}
"""By dimension, along each axis of the window in which averages are taken."""
WIDEST = 8
"""In lengths. The points of a wider window would be too far apart to see the covariance."""
BLOCKS = 1, 2, 4
"""Along each axis of the window."""
PROBES, NEAREST = 32, 32
"""The points at which a conditioned variance is tested, and the measurements that count there."""
FAINTEST = 1e-7
"""A smaller variance is lost in the kernels' tables, and no quantity of note rests on it alone."""


def error_in_averages(
    lattices: Sequence[Lattice], correlation: Correlation, extent: Array, closest: float
) -> float:
    """In the box from 0 to `extent`, for meshes whose points are no closer than `closest`."""
    widest = max(WIDEST, POINTS[len(extent)] * closest)
    in_blocks = _error_in_blocks(lattices, correlation, np.minimum(extent, widest))
    return MARGIN * in_blocks + _error_of_nugget(lattices[-1], extent, closest) + FLOOR


def _error_of_nugget(nugget: Lattice, extent: Array, closest: float) -> float:
    """What its boxes add to an average over a length. The window's points are too far apart."""
    box = 1 / nugget.density
    shares = np.minimum(box / np.minimum(extent, 1), 1)
    return float(nugget.std**2 * shares.prod()) if box > closest else 0.0


def _error_in_blocks(lattices: Sequence[Lattice], correlation: Correlation, window: Array) -> float:
    """The largest relative error in the variances of block averages, and of their differences."""
    count = POINTS[len(window)]
    axes = [(np.arange(count) + 0.5) / count * side for side in window]
    masks = np.array([_pairs_in_blocks(count, blocks) for blocks in (*BLOCKS, count)])
    exact = _contrasts(_exact_variances(correlation, axes, masks))
    built = _contrasts(np.sum([_variances(each, axes, masks) for each in lattices], axis=0))
    return float(np.max(np.abs(built - exact) / np.maximum(exact, FAINTEST)))


def error_after_kriging(
    lattices: Sequence[Lattice],
    correlation: Correlation,
    extent: Array,
    data: Array,
    noise: float | Array,
) -> float:
    """The relative error in the variance at a point, given `data` whose errors have std `noise`."""
    nearest, probes = _around_middle(data, extent)
    x, known = np.hstack([data[:, nearest], probes]), len(nearest)
    exact = correlation(np.linalg.norm(x[:, :, None] - x[:, None], axis=0))
    built = sum(
        each.std**2 * math.prod(each.overlaps(*axis) for axis in enumerate(x)) for each in lattices
    )
    errors = built - exact
    exact[:known, :known] += np.diag(np.broadcast_to(noise, data.shape[1])[nearest] ** 2)
    weights = np.linalg.solve(exact[:known, :known], exact[:known, known:])
    residuals = np.vstack([-weights, np.eye(PROBES)])
    missed, left = (np.sum(residuals * (each @ residuals), axis=0) for each in (errors, exact))
    return float(np.quantile(np.abs(missed) / np.maximum(left, FAINTEST), 0.9))


def _pairs_in_blocks(count: int, blocks: int) -> Array:
    """Weights for pairs of points on an axis, which give the mean variance of block averages."""
    block = np.arange(count) * blocks // count
    return np.asarray((block[:, None] == block) * blocks / count**2)


def _variances(lattice: Lattice, axes: Sequence[Array], masks: Array) -> Array:
    along = [np.tensordot(masks, lattice.overlaps(*axis)) for axis in enumerate(axes)]
    return np.asarray(lattice.std**2 * np.prod(along, axis=0))


def _exact_variances(correlation: Correlation, axes: Sequence[Array], masks: Array) -> Array:
    """Pairs are gathered by their lag, as Bessel functions are slow."""
    lags = np.abs(np.subtract(*np.indices(masks.shape[1:]))).ravel()
    by_lag = correlation(np.linalg.norm(np.meshgrid(*(x - x[0] for x in axes)), axis=0))[..., None]
    weights = (np.bincount(lags, mask.ravel())[None] for mask in masks)
    return np.array([kronecker([each] * len(axes), by_lag).item() for each in weights])


def _contrasts(variances: Array) -> Array:
    """A flux feels the averages themselves, and a head how they differ from the window's."""
    return np.append(variances, variances[1:] - variances[0])


def _around_middle(data: Array, extent: Array) -> tuple[Integers, Array]:
    """The measurements nearest to the middle of the box, and points of the box among them."""
    middle = extent[:, None] / 2
    apart = np.linalg.norm(data - middle, axis=0)
    order = np.argsort(apart, stable=True)
    reach = apart[order[NEAREST]] if len(order) > NEAREST else math.inf
    spread = 2 * (np.outer(STEPS[: len(extent)], np.arange(1, PROBES + 1)) % 1) - 1
    return order[:NEAREST], middle + np.minimum(middle, reach) * spread
