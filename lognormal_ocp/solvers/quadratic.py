"""Small dense quadratic programmes, as for the rates of wells.

Lawson and Hanson's way: in the metric of the Hessian, the answer is the feasible point nearest to
the free minimum, and non-negative least squares tells which constraints it touches.
"""

import numpy as np
from scipy import linalg, optimize

from lognormal_ocp.integrand import Array, Flags

type Bounds = tuple[Array, Array]

FLATTEST = 1e-14
"""The least curvature that is believed, against the largest."""


def least_quadratic(
    H: Array, g: Array, bounds: Bounds, A: Array | None = None, b: Array | None = None
) -> tuple[Array, Flags] | None:
    """Minimises x H x / 2 + g x within the bounds and under A x <= b; None if no x may be taken.

    Also tells which rows of A press on the answer. Negative curvature is turned over.
    """
    size = len(g)
    A, b = (np.empty((0, size)), np.empty(0)) if A is None or b is None else (A, b)
    unit = np.maximum(np.abs(np.diag(H)), 1e-300) ** -0.5
    curvatures, axes = np.linalg.eigh(unit * H * unit[:, None])
    curvatures = np.maximum(np.abs(curvatures), FLATTEST * np.abs(curvatures).max())
    H, g, A, lower, upper = axes * curvatures @ axes.T, g * unit, A * unit, *np.divide(bounds, unit)

    rows, limits = np.vstack([A, -np.eye(size), np.eye(size)]), np.concatenate([b, -lower, upper])
    to_x = axes / np.sqrt(curvatures)
    touched = _touched(rows @ to_x, rows @ (to_x @ (to_x.T @ -g)) - limits)
    active, low, high = np.split(touched, [len(b), len(b) + size])
    low |= lower == upper
    x = _on_constraints(H, g, A[active], b[active], np.select([low, high], [lower, upper], np.nan))
    x = np.clip(x, lower, upper)
    if np.any(A @ x - b > 1e-9 * (np.abs(A) @ np.abs(x) + np.abs(b))):
        return None
    return np.select([low, high], bounds, np.clip(x * unit, *bounds)), active


def _touched(rows: Array, excess: Array) -> Flags:
    """The constraints rows s + excess <= 0 that the shortest such s touches."""
    lengths, touched = np.linalg.norm(rows, axis=1), np.zeros(len(rows), dtype=bool)
    used = np.isfinite(excess) & (lengths > 0)
    distances = excess[used] / lengths[used]
    if np.any(distances > 0):
        matrix = np.vstack([-rows[used].T / lengths[used], distances / distances.max()])
        last = np.eye(len(matrix))[-1]
        touched[used] = optimize.nnls(matrix, last, maxiter=30 * sum(matrix.shape))[0] > 0
    return touched


def _on_constraints(H: Array, g: Array, A: Array, b: Array, pinned: Array) -> Array:
    """The minimum under A x = b, with x as `pinned` wherever that is a number."""
    free, x = np.isnan(pinned), np.nan_to_num(pinned)
    if not len(b):
        x[free] = np.linalg.solve(H[free][:, free], -(g + H @ x)[free])
    elif free.any():
        x[free] = np.linalg.lstsq(A[:, free], b - A @ x)[0]
        along = linalg.null_space(A[:, free])
        slope = along.T @ (g + H @ x)[free]
        x[free] -= along @ np.linalg.solve(along.T @ H[free][:, free] @ along, slope)
    return x
