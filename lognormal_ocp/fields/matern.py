"""The Matern field, by its Karhunen-Loeve expansion on the mesh."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from lognormal_ocp.errors import InputError, check_not_negative, check_number, keep_count
from lognormal_ocp.fields.binning import Grid
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.karhunen_loeve import decompose
from lognormal_ocp.fields.splines import SplineModes
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.reprs import Settings

MOST_TERMS = 2000
BALL = {1: 1, 2: math.pi / 4, 3: math.pi / 6}
"""The measure of a ball of diameter 1."""


@dataclass(frozen=True, kw_only=True, repr=False)
class MaternField(Settings):
    """A stationary field with correlation 2^(1-s) / Gamma(s) t^s K_s(t), t = sqrt(2 s) r / length.

    Args:
        std: The standard deviation of kappa.
        length: The correlation length, in the mesh's unit.
        smoothness: s; 0.5 gives the exponential covariance.
        terms: The number of Karhunen-Loeve modes.
        captured: In place of `terms`: the share of the variance that they must capture.
        mean: The mean of kappa: a number, a function of x or a UFL expression.

    Example:
        >>> import lognormal_ocp as lo
        >>> field = lo.MaternField(std=1, length=1, smoothness=0.5, captured=0.9)
        >>> problem = lo.Problem(lo.Domain.unit("interval", 32), field, beta=1e-4, target=1.0)
        >>> problem.dim, round(problem.captured, 3)
        (3, 0.922)
    """

    std: float
    length: float
    smoothness: float
    terms: int | None = None
    captured: float | None = None
    mean: Data = 0.0

    def __post_init__(self) -> None:
        check_not_negative("std", self.std)
        check_number("length", self.length, above=0)
        check_number("smoothness", self.smoothness, above=0, below=50.5)
        if (self.terms is None) == (self.captured is None):
            raise InputError("terms: give either terms or captured")
        if self.terms is None:
            check_number("captured", self.captured, above=0, below=1)
        else:
            keep_count(self, "terms", most=MOST_TERMS)

    def expand(self, domain: Domain) -> Expansion:
        """The modes on a `domain`; see `Field`."""
        terms = self.terms or self._likely_terms(domain)
        covariance = Covariance(self.std, self.smoothness, (self.length,) * 3)
        while True:
            grid = Grid(domain, terms, self.length)
            comm = domain.mesh.comm
            found = decompose(covariance, grid, terms, self.captured) if comm.rank == 0 else None
            found = comm.bcast(found) if comm.size > 1 else found
            assert found is not None
            if self.captured is None or found.captured >= self.captured:
                break
            if terms == MOST_TERMS:
                raise InputError(
                    f"captured: {self.captured:g} needs more than the limit of {MOST_TERMS} terms; "
                    f"{terms} capture {found.captured:.3g}"
                )
            terms = min(2 * terms, MOST_TERMS)
        found.splines[:] *= self.std
        modes = SplineModes(found.splines, grid.coordinates)
        # By Weyl's law, about this many modes have longer waves.
        dim = domain.dimension
        finest = (domain.measure * BALL[dim] / modes.terms) ** (1 / dim)
        sizes = self.std * np.sqrt(found.variances)
        return Expansion(self.mean, modes, sizes, found.captured, finest)

    def _likely_terms(self, domain: Domain) -> int:
        """By Weyl's law: the waves that hold the `captured` share of the spectral density."""
        dim, s = domain.dimension, self.smoothness
        x = min(float(special.betaincinv(dim / 2, s, self.captured)), 1 - 1e-15)
        wave_number = math.sqrt(2 * s * x / (1 - x)) / self.length
        terms = domain.measure * BALL[dim] * (wave_number / math.pi) ** dim
        if terms > MOST_TERMS:
            raise InputError(
                f"captured: {self.captured:g} needs about {terms:.2g} terms, past the limit of "
                f"{MOST_TERMS}; capture less, or check that length has the mesh's unit"
            )
        return min(int(1.5 * terms) + 16, MOST_TERMS)
