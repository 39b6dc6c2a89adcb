"""The exact variance of a Matern field at given points.

The map of kappa uses it in place of a sampled estimate, through `MaternField.field_capabilities`.

    truncated field:     sum_j mode_j(x)^2
    untruncated field:   std^2 (1 - |L^-1 c(x)|^2)

The second formula is the kriging variance: c(x) holds the correlations of x with the measurements,
and L L^T is the matrix K of `Kriging`. Without measurements it is std^2.
"""

from typing import cast

import numpy as np

from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.modes import Modes, unit_weights
from lognormal_ocp.integrand import Array
from lognormal_ocp.runtime.tasks import counted

MODES_AT_A_TIME = 16
"""The values of this many modes take about as much memory as kappa does for 16 simultaneous solves.
"""


def matern_variance(field: Expansion, std: float, x: Array) -> Array:
    """Returns the variance of a Matern field's expansion at points of the shape (3, n).

    `std` is the field's standard deviation before any measurement.
    """
    if field.remainder is None:
        return _sum_of_squares(cast(Modes, field.mode), x)
    explained = np.zeros(x.shape[1])
    # Only the remainder of a conditioned field has a kriging system.
    if kriging := getattr(field.remainder, "kriging", None):
        for chunk, correlations in kriging.correlations(x).chunks():
            explained[chunk] = np.sum(kriging.whitened(correlations) ** 2, axis=0)
    return np.asarray(std**2 * np.maximum(1 - explained, 0))


def _sum_of_squares(modes: Modes, x: Array) -> Array:
    """Returns the sum of the squared modes at each point, without storing all of their values."""
    sums, total, numbers = modes.at(x), np.zeros(x.shape[1]), np.arange(modes.terms)
    for start in counted("summing the field's variance", range(0, modes.terms, MODES_AT_A_TIME)):
        values = sums(unit_weights(numbers[start : start + MODES_AT_A_TIME], modes.terms))
        total += np.einsum("ij,ij->j", values, values)
    return total
