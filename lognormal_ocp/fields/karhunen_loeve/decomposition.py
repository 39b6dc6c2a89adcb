"""The leading Karhunen-Loeve modes of a covariance on a mesh.

The mesh's measure is binned onto a regular grid over the bounding box. There the covariance is a
convolution, so Lanczos' method needs only FFTs and no covariance matrix is formed. The grid's size
follows the number of modes and not the mesh; splines carry the modes to any point.
"""

from dataclasses import dataclass

import numpy as np

from lognormal_ocp.fields.karhunen_loeve.binning import SPARE
from lognormal_ocp.fields.karhunen_loeve.lanczos import leading_eigenpairs
from lognormal_ocp.fields.karhunen_loeve.operators import Correlation
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.runtime.tasks import task

EQUAL = 1e-5
"""Eigenvalues count as equal if they differ by less than this share."""
SEARCH_SHARE = 0.85
"""Of the time, roughly. The rest goes into the splines."""


@dataclass(frozen=True)
class Decomposition:
    variances: Array
    """Each mode's mean square over the mesh, for a std of 1."""
    captured: float
    splines: Array
    """The coefficients of each mode, on the grid and its margin."""
    at_data: Array
    """Their values at the measurements, which may lie beyond the splines."""


def decompose(operator: Correlation, terms: int, share: float | None) -> Decomposition:
    """The first `terms` modes, or as few of them as capture a `share` of the variance."""

    def needed(values: Array) -> int:
        enough = np.flatnonzero(operator.captured(values) >= (share or np.inf))
        return int(enough.min(initial=terms - 1)) + 1

    def wanted(values: Array) -> int:
        """Also those that equal the last one needed, and the first that does not."""
        later = _ends_of_equals(values)
        return int(later[later >= needed(values)].min(initial=terms + SPARE - 1)) + 1

    with task(f"finding {'up to ' * bool(share)}{terms} modes of the field") as reached:
        values, vectors = leading_eigenpairs(
            operator,
            len(operator.roots),
            terms + SPARE,
            wanted,
            operator.negligible,
            lambda done: reached(SEARCH_SHARE * done),
        )
        vectors /= np.sqrt(np.where(values > 0, values, np.inf))[:, None]
        _standardise(values, vectors)
        values, vectors = values[: needed(values)], vectors[: needed(values)]
        splines = operator.splines(
            vectors, lambda done: reached(SEARCH_SHARE + (1 - SEARCH_SHARE) * done)
        )
    captured = min(float(operator.captured(values)[-1]), 1.0)
    variances = values / np.sum(operator.roots**2)
    return Decomposition(variances, captured, splines, operator.at_data(vectors))


def _ends_of_equals(values: Array) -> Integers:
    return np.flatnonzero(values[1:] < (1 - EQUAL) * values[:-1]) + 1


def _standardise(values: Array, vectors: Array) -> None:
    """Fixes what rounding leaves open: signs, and the turn within a set of equal eigenvalues.

    Such a turn of the modes leaves the field's law unchanged. Stored runs rest on this very rule.
    """
    random = np.random.default_rng(1)
    for members in np.split(np.arange(len(values)), _ends_of_equals(values)):
        if values[members[0]] > 0:
            tests = random.standard_normal((vectors.shape[1], len(members)))
            turn, triangle = np.linalg.qr(vectors[members] @ tests)
            vectors[members] = (turn * np.sign(triangle.diagonal())).T @ vectors[members]
