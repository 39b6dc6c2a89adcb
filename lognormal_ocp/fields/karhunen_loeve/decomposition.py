"""The leading Karhunen-Loeve modes of a correlation function c on a mesh.

The modes are sqrt(lambda_j) phi_j, for the largest eigenvalues of

    integral over the mesh of c(x, x') phi_j(x') dx' = lambda_j phi_j(x),

with orthonormal phi_j. No other expansion with as many terms captures more variance; see Lord,
Powell and Shardlow, "An Introduction to Computational Stochastic PDEs" (2014).

The integral is replaced by a weighted sum over a regular grid (Nystrom's method). There the
correlation is a convolution, so the Lanczos method needs only FFTs and no matrix is formed. The
grid's size follows the number of modes and not the mesh. Splines carry the modes to any point.
`truncated_matern.py` calls `decompose`, and makes an `Expansion` of the result.
"""

from dataclasses import dataclass

import numpy as np

from lognormal_ocp.fields.karhunen_loeve.binning import SPARE_MODES
from lognormal_ocp.fields.karhunen_loeve.lanczos import leading_eigenpairs
from lognormal_ocp.fields.karhunen_loeve.operators import CorrelationOperator
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.runtime.tasks import task

MULTIPLICITY_TOLERANCE = 1e-5
"""Eigenvalues whose relative difference is below this count as one multiple eigenvalue."""
SOLVER_SHARE = 0.85
"""The eigensolver's rough share of the time, for the progress display. Splines take the rest."""


@dataclass(frozen=True)
class Decomposition:
    """The leading modes of a field with the standard deviation 1 before any measurement.

    With measurements, `variances` and `captured` refer to the conditional modes, but `splines` and
    `at_data` hold these before their kriged parts are subtracted; see `KrigedOperator`.
    """

    variances: Array
    """The mean square of each mode over the mesh."""
    captured: float
    """The share of the field's variance that the modes capture together."""
    splines: Array
    """The spline coefficients on the grid and its margin, of the shape (terms, *grid)."""
    at_data: Array
    """The values at the m measurements, even those outside the grid, of the shape (terms, m)."""


def decompose(operator: CorrelationOperator, terms: int, share: float | None) -> Decomposition:
    """Computes the leading modes of a correlation operator.

    Args:
        operator: The discretised integral operator. Its `roots` are the square roots of the grid's
            weights, so their squares add up to the measure of the mesh.
        terms: The number of modes, or with a `share` the largest number.
        share: If it is given, only as many modes are kept as capture this share of the variance.
    """

    def needed(values: Array) -> int:
        """Returns the number of modes to keep, given estimates of the eigenvalues."""
        # Without a share no number is enough, and so all `terms` are kept.
        enough = np.flatnonzero(operator.captured(values) >= (share or np.inf))
        return int(enough.min(initial=terms - 1)) + 1

    def wanted(values: Array) -> int:
        """Returns the number of eigenpairs that must converge.

        Beyond the needed ones, these are all that share the last eigenvalue, and one more, but
        `SPARE_MODES` beyond `terms` at most.
        """
        starts = _cluster_starts(values)
        return int(starts[starts >= needed(values)].min(initial=terms + SPARE_MODES - 1)) + 1

    with task(f"finding {'up to ' if share else ''}{terms} modes of the field") as report:
        size, pairs = len(operator.roots), terms + SPARE_MODES
        values, vectors = leading_eigenpairs(
            operator, size, pairs, wanted, operator.negligible, lambda p: report(SOLVER_SHARE * p)
        )
        # For v scaled like this, Nystrom's extension sum_i c(x, x_i) w_i^(1/2) v_i is the mode
        # sqrt(lambda) phi, where c is the correlation and w_i the weight of the grid point x_i.
        # The infinite divisor makes the mode of a zero eigenvalue vanish.
        vectors /= np.sqrt(np.where(values > 0, values, np.inf))[:, None]
        _standardise(values, vectors)
        values, vectors = values[: needed(values)], vectors[: needed(values)]
        splines = operator.splines(vectors, lambda p: report(SOLVER_SHARE + (1 - SOLVER_SHARE) * p))
    captured = min(float(operator.captured(values)[-1]), 1.0)
    variances = values / np.sum(operator.roots**2)
    return Decomposition(variances, captured, splines, operator.at_data(vectors))


def _cluster_starts(values: Array) -> Integers:
    """Returns each index at which a new, distinct eigenvalue starts in the descending `values`."""
    return np.flatnonzero(values[1:] < (1 - MULTIPLICITY_TOLERANCE) * values[:-1]) + 1


def _standardise(values: Array, vectors: Array) -> None:
    """Makes the eigenvectors independent of rounding, in place.

    An eigenvector's sign is arbitrary, and so is the basis of a multiple eigenvalue's eigenspace.
    The choice does not change the field's distribution, but it changes which field a given y stands
    for. Each basis is therefore rotated until its products with fixed random vectors form a
    triangular matrix with a positive diagonal. Stored solves depend on exactly this rule.
    """
    random = np.random.default_rng(1)
    for members in np.split(np.arange(len(values)), _cluster_starts(values)):
        if values[members[0]] > 0:
            tests = random.standard_normal((vectors.shape[1], len(members)))
            rotation, triangle = np.linalg.qr(vectors[members] @ tests)
            vectors[members] = (rotation * np.sign(triangle.diagonal())).T @ vectors[members]
