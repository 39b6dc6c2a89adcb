"""Solves small dense quadratic programmes, such as those for the rates of wells in `wells/`.

The method is least distance programming, from Lawson and Hanson, "Solving Least Squares Problems"
(1974). In the metric of the Hessian, the answer is the feasible point nearest to the unconstrained
minimum, and non-negative least squares finds the constraints that are active there. The answer is
then computed with those constraints as equations.
"""

import numpy as np
from scipy import linalg, optimize

from lognormal_ocp.integrand import Array, Flags

type Bounds = tuple[Array, Array]
"""The lower and the upper bound of each variable, which may be infinite."""

MIN_RELATIVE_CURVATURE = 1e-14
"""An eigenvalue of the Hessian is raised to this share of the largest, below which it is noise."""


def minimise_quadratic(
    H: Array, g: Array, bounds: Bounds, A: Array | None = None, b: Array | None = None
) -> tuple[Array, Flags] | None:
    """Minimises x . H x / 2 + g . x within the `bounds`, and subject to A x <= b.

    H has the shape (n, n), and A has (constraints, n). Returns x and a flag for each active row of
    A, or None if no x is feasible to a relative 1e-9. After H is scaled to a unit diagonal, its
    negative eigenvalues are replaced by their absolute values.
    """
    size = len(g)
    if A is None or b is None:
        A, b = np.empty((0, size)), np.empty(0)
    # The variables are measured in units that give H a diagonal of ones, unless it has a zero.
    unit = np.maximum(np.abs(np.diag(H)), 1e-300) ** -0.5
    curvatures, axes = np.linalg.eigh(unit * H * unit[:, None])
    curvatures = np.maximum(np.abs(curvatures), MIN_RELATIVE_CURVATURE * np.abs(curvatures).max())
    H, g, A = axes * curvatures @ axes.T, g * unit, A * unit
    lower, upper = np.divide(bounds, unit)

    # With x = -H^-1 g + to_x s, the objective is |s|^2 / 2 plus a constant.
    rows, limits = np.vstack([A, -np.eye(size), np.eye(size)]), np.concatenate([b, -lower, upper])
    to_x = axes / np.sqrt(curvatures)
    all_active = _active_constraints(rows @ to_x, rows @ (to_x @ (to_x.T @ -g)) - limits)
    active, at_lower, at_upper = np.split(all_active, [len(b), len(b) + size])
    at_lower |= lower == upper
    # NaN marks a variable that is at neither bound.
    fixed = np.select([at_lower, at_upper], [lower, upper], np.nan)
    x = np.clip(_minimise_on_equations(H, g, A[active], b[active], fixed), lower, upper)
    if np.any(A @ x - b > 1e-9 * (np.abs(A) @ np.abs(x) + np.abs(b))):
        return None
    return np.select([at_lower, at_upper], bounds, np.clip(x * unit, *bounds)), active


def _active_constraints(rows: Array, excess: Array) -> Flags:
    """Flags the constraints that are active at the shortest s with rows s + excess <= 0."""
    lengths, active = np.linalg.norm(rows, axis=1), np.zeros(len(rows), dtype=bool)
    used = np.isfinite(excess) & (lengths > 0)
    distances = excess[used] / lengths[used]
    if np.any(distances > 0):
        matrix = np.vstack([-rows[used].T / lengths[used], distances / distances.max()])
        last_unit = np.eye(len(matrix))[-1]
        # A constraint is active if its multiplier is positive. The limit on steps is a heuristic.
        active[used] = optimize.nnls(matrix, last_unit, maxiter=30 * sum(matrix.shape))[0] > 0
    return active


def _minimise_on_equations(H: Array, g: Array, A: Array, b: Array, fixed: Array) -> Array:
    """Returns the minimiser under A x = b, and with x = `fixed` wherever that is not NaN."""
    free, x = np.isnan(fixed), np.nan_to_num(fixed)
    if not len(b):
        x[free] = np.linalg.solve(H[free][:, free], -(g + H @ x)[free])
    elif free.any():
        x[free] = np.linalg.lstsq(A[:, free], b - A @ x)[0]
        Z = linalg.null_space(A[:, free])
        x[free] -= Z @ np.linalg.solve(Z.T @ H[free][:, free] @ Z, Z.T @ (g + H @ x)[free])
    return x
