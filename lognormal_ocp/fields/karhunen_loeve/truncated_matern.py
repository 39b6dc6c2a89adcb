"""The Matern field by its leading Karhunen-Loeve modes: so many, or enough for a share."""

import math

import numpy as np
from scipy import special

from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.karhunen_loeve.binning import SPARE, BinnedMesh
from lognormal_ocp.fields.karhunen_loeve.decomposition import Decomposition, decompose
from lognormal_ocp.fields.karhunen_loeve.lanczos import basis_shape
from lognormal_ocp.fields.karhunen_loeve.operators import ConditionalCorrelation, Correlation
from lognormal_ocp.fields.karhunen_loeve.splines import MARGIN, SplineModes
from lognormal_ocp.fields.kriging.conditioning import conditioned
from lognormal_ocp.fields.kriging.simple_kriging import Kriging
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import ZonedData
from lognormal_ocp.runtime.toolchain import memory_limit

MOST_TERMS = 2000
BALL = {1: 1, 2: math.pi / 4, 3: math.pi / 6}
"""The measure of a ball of diameter 1."""


def truncated_matern(
    covariance: Covariance,
    mean: ZonedData,
    domain: Domain,
    kriging: Kriging | None,
    terms: int | None,
    captured: float | None,
) -> Expansion:
    """With `kriging`, the modes are those of the covariance that the measurements leave."""
    terms = terms or _likely_terms(covariance, domain, captured)
    while True:
        grid, found = _decomposed(covariance, domain, kriging, terms, captured)
        if captured is None or found.captured >= captured:
            break
        if terms == MOST_TERMS:
            raise InputError(
                f"captured: {captured:g} needs more than the limit of {MOST_TERMS} terms; "
                f"{terms} capture {found.captured:.3g}"
            )
        terms = min(2 * terms, MOST_TERMS)
    found.splines[:] *= covariance.std
    modes, dim = SplineModes(found.splines, grid.coordinates), domain.dimension
    # By Weyl's law, about this many modes have longer waves.
    finest = (domain.measure * BALL[dim] / modes.terms) ** (1 / dim)
    sizes = covariance.std * np.sqrt(found.variances)
    field = Expansion(mean, modes, sizes, found.captured, finest)
    if kriging is None:
        return field
    # The splines' own values, where they reach, make a mode vanish at an exact measurement.
    points = kriging.data.points
    at_data = np.where(grid.holds(points), modes.all_at(points), covariance.std * found.at_data)
    return conditioned(field, kriging, at_data)


def _decomposed(
    covariance: Covariance, domain: Domain, kriging: Kriging | None, terms: int, share: float | None
) -> tuple[BinnedMesh, Decomposition]:
    """One rank of a solve finds the modes for all."""
    rows, comm = len(kriging.data.kappa) if kriging else 0, domain.mesh.comm
    grid, found = BinnedMesh(domain, covariance, terms, rows), None
    _check_memory(grid, terms, rows)
    if comm.rank == 0:
        operator = (
            ConditionalCorrelation(kriging, grid) if kriging else Correlation(covariance, grid)
        )
        found = decompose(operator, terms, share)
    return grid, found if found and comm.size == 1 else comm.bcast(found)  # which would copy


def _check_memory(grid: BinnedMesh, terms: int, rows: int) -> None:
    size, spline = np.count_nonzero(grid.weights), np.prod(np.add(grid.weights.shape, 2 * MARGIN))
    basis = basis_shape(terms + SPARE, int(size))[1] * size
    needed = 8 * (rows * size + max(basis, terms * (size + spline)))
    if needed > (memory := memory_limit()):
        raise InputError(
            f"terms: {terms} modes need {needed / 1e9:.1f} GB, more than this job's "
            f"{memory / 1e9:.1f}; leave out terms and captured for the whole field"
        )


def _likely_terms(covariance: Covariance, domain: Domain, captured: float | None) -> int:
    """By Weyl's law: the waves that hold the `captured` share of the spectral density."""
    dim, s = domain.dimension, covariance.smoothness
    lengths = np.array(covariance.lengths)[UnitBox(domain).axes]
    length = lengths[0] * np.prod(lengths / lengths[0]) ** (1 / len(lengths))
    x = min(float(special.betaincinv(dim / 2, s, captured)), 1 - 1e-15)
    wave_number = math.sqrt(2 * s * x / (1 - x)) / length
    terms = domain.measure * BALL[dim] * (wave_number / math.pi) ** dim
    if terms > MOST_TERMS:
        raise InputError(
            f"captured: {captured:g} needs about {terms:.2g} terms, past the limit of "
            f"{MOST_TERMS}; capture less, or check that length has the mesh's unit. Without "
            "captured, the field is whole"
        )
    return min(int(1.5 * terms) + 16, MOST_TERMS)
