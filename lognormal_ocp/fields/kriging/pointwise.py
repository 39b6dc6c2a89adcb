"""The variance of a Matern field at points, in closed form.

    truncated:  the sum of its squared modes
    whole:      std^2 (1 - |L^-1 c(x)|^2)

The second is the kriging variance: c(x) holds the correlations of x with the measurements, and
L L^T is their own matrix. Without measurements it is std^2.
"""

import numpy as np

from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.kriging.conditioning import KrigedRemainder
from lognormal_ocp.fields.modes import Modes, picking
from lognormal_ocp.integrand import Array
from lognormal_ocp.runtime.tasks import counted

MODES_AT_A_TIME = 16
"""Their values take about as much memory as one block of solves does."""


def matern_variance(field: Expansion, std: float, x: Array) -> Array:
    """At points of the shape (3, n). `std` is the field's without measurements."""
    if field.remainder is None:
        assert isinstance(field.mode, Modes)
        return _sum_of_squares(field.mode, x)
    explained = np.zeros(x.shape[1])
    if isinstance(field.remainder, KrigedRemainder):
        kriging = field.remainder.kriging
        for some, correlations in kriging.correlations(x).chunks():
            explained[some] = np.sum(kriging.whitened(correlations) ** 2, axis=0)
    return np.asarray(std**2 * np.maximum(1 - explained, 0))


def _sum_of_squares(modes: Modes, x: Array) -> Array:
    sums, total, numbers = modes.at(x), np.zeros(x.shape[1]), np.arange(modes.terms)
    for start in counted("summing the field's variance", range(0, modes.terms, MODES_AT_A_TIME)):
        values = sums(picking(numbers[start : start + MODES_AT_A_TIME], modes.terms))
        total += np.einsum("ij,ij->j", values, values)
    return total
