"""The expansion of a Matern field that is truncated to its leading Karhunen-Loeve modes.

`MaternField.expand` calls this if the user gives `terms` or `captured`. For `captured`, the number
of modes is first estimated from the spectral density, and doubled until it is enough. The estimates
use Weyl's law: a domain of measure V in d dimensions has about V B_d (k / pi)^d modes with a wave
number below k, where B_d is the measure of a ball of diameter 1.
"""

import math

import numpy as np
from scipy import special

from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.karhunen_loeve.binning import SPARE_MODES, BinnedMesh
from lognormal_ocp.fields.karhunen_loeve.decomposition import Decomposition, decompose
from lognormal_ocp.fields.karhunen_loeve.lanczos import basis_shape
from lognormal_ocp.fields.karhunen_loeve.operators import CorrelationOperator, KrigedOperator
from lognormal_ocp.fields.karhunen_loeve.splines import SPLINE_MARGIN, SplineModes
from lognormal_ocp.fields.kriging.conditioning import conditioned
from lognormal_ocp.fields.kriging.simple_kriging import Kriging
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import ZonedData
from lognormal_ocp.runtime.memory import memory_limit

MAX_TERMS = 2000
"""The largest number of modes of a truncated Matern field. A heuristic limit on time and memory."""
BALL_MEASURE = {1: 1, 2: math.pi / 4, 3: math.pi / 6}
"""The measure of a ball of diameter 1, for each dimension."""


def truncated_matern(
    covariance: Covariance,
    mean: ZonedData,
    domain: Domain,
    kriging: Kriging | None,
    terms: int | None,
    captured: float | None,
) -> Expansion:
    """Returns the expansion in the leading Karhunen-Loeve modes on a domain.

    Args:
        covariance: The field's covariance before any measurement.
        mean: The field's mean, which already includes the effect of the measurements.
        domain: The mesh. All ranks that share it call this together.
        kriging: The system of the measurements, or None. With it, the returned modes are those of
            the conditional covariance.
        terms: The number of modes, or None if `captured` is given.
        captured: The share of the variance that the modes must capture, or None.
    """
    terms = terms or _likely_terms(covariance, domain, captured)
    while True:
        grid, decomposition = _decomposed(covariance, domain, kriging, terms, captured)
        if captured is None or decomposition.captured >= captured:
            break
        if terms == MAX_TERMS:
            raise InputError(
                f"captured: {captured:g} needs more than the limit of {MAX_TERMS} terms; "
                f"{terms} capture {decomposition.captured:.3g}"
            )
        terms = min(2 * terms, MAX_TERMS)
    std = covariance.std
    decomposition.splines[:] *= std
    modes, dim = SplineModes(decomposition.splines, grid.coordinates), domain.dimension
    # This is the half wavelength of the last mode, by Weyl's law.
    finest = (domain.measure * BALL_MEASURE[dim] / modes.terms) ** (1 / dim)
    sizes = std * np.sqrt(decomposition.variances)
    field = Expansion(mean, modes, sizes, decomposition.captured, finest)
    if kriging is None:
        return field
    # The splines do not hold the conditional modes yet. They hold Nystrom's extensions f of the
    # conditional eigenvectors, taken with the unconditioned correlation. `conditioned` makes the
    # modes from them, by subtracting the kriging prediction from `at_data`, the values of f at the
    # m measurements, of the shape (terms, m). Inside the grid these are read off the splines, so
    # that the difference vanishes at an exact measurement in spite of the interpolation error.
    # Outside the grid the splines are not valid, and the decomposition gives the values.
    points = kriging.data.points
    at_data = np.where(grid.contains(points), modes.all_at(points), std * decomposition.at_data)
    return conditioned(field, kriging, at_data)


def _decomposed(
    covariance: Covariance, domain: Domain, kriging: Kriging | None, terms: int, share: float | None
) -> tuple[BinnedMesh, Decomposition]:
    """Returns the grid and the modes on it. One rank computes them for all that share the mesh.

    With a `share` of the variance to capture, `terms` is only the largest number of modes.
    """
    measurements, comm = len(kriging.data.kappa) if kriging else 0, domain.mesh.comm
    grid = BinnedMesh(domain, covariance, terms, measurements)
    _check_memory(grid, terms, measurements)
    if comm.rank != 0:
        return grid, comm.bcast(None)
    operator = KrigedOperator(kriging, grid) if kriging else CorrelationOperator(covariance, grid)
    modes = decompose(operator, terms, share)
    # A broadcast copies the modes, which a single rank can spare.
    return grid, modes if comm.size == 1 else comm.bcast(modes)


def _check_memory(grid: BinnedMesh, terms: int, measurements: int) -> None:
    """Refuses a number of modes for which the Lanczos basis or the splines exceed the memory."""
    points = int(np.count_nonzero(grid.weights))
    coefficients = np.prod(np.add(grid.weights.shape, 2 * SPLINE_MARGIN))
    _, vectors = basis_shape(terms + SPARE_MODES, points)
    # Each number takes 8 bytes. The basis has shrunk to the modes when the splines are made.
    needed = 8 * (measurements * points + max(vectors * points, terms * (points + coefficients)))
    if needed > (memory := memory_limit()):
        raise InputError(
            f"terms: {terms} modes need {needed / 1e9:.1f} GB, more than this job's "
            f"{memory / 1e9:.1f}; leave out terms and captured for the untruncated field"
        )


def _likely_terms(covariance: Covariance, domain: Domain, captured: float | None) -> int:
    """Returns a generous estimate of the number of modes that capture a share of the variance.

    The share of the Matern spectral density below a wave number is an incomplete beta function. Its
    inverse gives that wave number, and Weyl's law the number of modes.
    """
    dim, s = domain.dimension, covariance.smoothness
    lengths = np.array(covariance.lengths)[UnitBox(domain).axes]
    length = lengths[0] * np.prod(lengths / lengths[0]) ** (1 / len(lengths))
    # The cap keeps 1 - x above zero.
    x = min(float(special.betaincinv(dim / 2, s, captured)), 1 - 1e-15)
    wave_number = math.sqrt(2 * s * x / (1 - x)) / length
    terms = domain.measure * BALL_MEASURE[dim] * (wave_number / math.pi) ** dim
    if terms > MAX_TERMS:
        raise InputError(
            f"captured: {captured:g} needs about {terms:.2g} terms, past the limit of "
            f"{MAX_TERMS}; capture less, or check that length has the mesh's unit. Without "
            "captured, the field is untruncated"
        )
    # The margin is a heuristic. Too small a number would cost a second decomposition.
    return min(int(1.5 * terms) + 16, MAX_TERMS)
