"""The Matern field, by its Karhunen-Loeve expansion on the mesh.

The mesh's measure is binned onto a regular grid over the bounding box. There the covariance is a
convolution, so Lanczos' method needs only FFTs and no covariance matrix is formed. The grid's size
follows the number of modes and not the mesh; splines carry the modes to any point.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy import fft, ndimage, special
from scipy.sparse.linalg import LinearOperator, eigsh

from lognormal_ocp.errors import InputError, check_not_negative, check_number, keep_count
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.series import UnitBox
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.arrays import cell_quadrature
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.reprs import Settings

MOST_TERMS = 2000
SPARE = 12
"""Modes computed past the last, so that no set of equal eigenvalues is cut in two."""
BALL = {1: 1, 2: math.pi / 4, 3: math.pi / 6}
"""The measure of a ball of diameter 1."""
MARGIN = 4
"""Grid points outside the box, which keep the splines' end conditions away from the mesh."""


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
        while True:
            grid = Grid(domain, terms, self.length)
            found = self._decompose(grid, terms) if domain.mesh.comm.rank == 0 else None
            variances, splines = domain.mesh.comm.bcast(found)
            shares = np.cumsum(variances) / grid.weights.sum()
            if self.captured is None or shares[-1] >= self.captured:
                break
            if terms == MOST_TERMS:
                raise InputError(
                    f"captured: {self.captured:g} needs more than the limit of {MOST_TERMS} terms; "
                    f"{terms} capture {shares[-1]:.3g}"
                )
            terms = min(2 * terms, MOST_TERMS)
        if self.captured is not None:
            terms = int(np.searchsorted(shares, self.captured)) + 1

        def mode(j: int) -> Data:
            spline = partial(ndimage.map_coordinates, splines[j], prefilter=False, mode="mirror")
            return lambda x: self.std * spline(grid.coordinates(x) + MARGIN)

        sizes = self.std * np.sqrt(variances[:terms] / grid.weights.sum())
        # By Weyl's law, about this many modes have longer waves.
        dim = domain.dimension
        finest = (domain.measure * BALL[dim] / terms) ** (1 / dim)
        return Expansion(self.mean, mode, sizes, min(float(shares[terms - 1]), 1.0), finest)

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

    def _decompose(self, grid: "Grid", terms: int) -> tuple[Array, list[Array]]:
        """The eigenvalues, and spline coefficients of sqrt(eigenvalue) times each eigenfunction."""
        padded = [fft.next_fast_len(2 * (n + MARGIN) - 1, real=True) for n in grid.weights.shape]
        lags = [fft.fftfreq(n, 1 / n) * h for n, h in zip(padded, grid.spacing, strict=True)]
        distance = np.sqrt(sum(lag**2 for lag in np.meshgrid(*lags, indexing="ij", sparse=True)))
        covariance = Covariance(self.std, self.smoothness, (self.length,) * 3)
        spectrum = fft.rfftn(covariance.correlation(distance / self.length)).real
        inside = np.nonzero(grid.weights)
        roots = np.sqrt(grid.weights[inside])

        def convolve(vector: Array) -> Array:
            source = np.zeros(grid.weights.shape)
            source[inside] = roots * vector.ravel()
            return np.asarray(fft.irfftn(spectrum * fft.rfftn(source, padded), padded))

        # The shift spares Lanczos' method from resolving eigenvalues that are mere rounding.
        size, shift = len(roots), 1e-4 * grid.weights.sum()
        operator = LinearOperator(
            (size, size), lambda v: roots * convolve(v)[inside] + shift * v.ravel(), dtype=float
        )
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigsh(operator, terms + SPARE, which="LA", v0=start, tol=1e-13)
        values, vectors = values[::-1] - shift, vectors[:, ::-1]
        values[values < 1e-13 * values[0]] = 0
        vectors = vectors / np.sqrt(np.where(values > 0, values, np.inf))
        vectors = _standardised(values, vectors)

        window = np.ix_(*(np.arange(-MARGIN, n + MARGIN) for n in grid.weights.shape))
        modes = (convolve(vector)[window] for vector in vectors.T[:terms])
        return values[:terms], [ndimage.spline_filter(mode, mode="mirror") for mode in modes]


def _standardised(values: Array, vectors: Array) -> Array:
    """Fixes what rounding leaves open: signs, and the turn within a set of equal eigenvalues.

    Such a turn of the modes leaves the field's law unchanged.
    """
    random = np.random.default_rng(1)
    ends = np.flatnonzero(values[1:] < (1 - 1e-5) * values[:-1]) + 1
    for members in np.split(np.arange(len(values)), ends):
        if values[members[0]] > 0:
            tests = random.standard_normal((len(vectors), len(members)))
            turn, triangle = np.linalg.qr(vectors[:, members].T @ tests)
            vectors[:, members] = vectors[:, members] @ (turn * np.sign(triangle.diagonal()))
    return vectors


class Grid:
    """A regular grid over the bounding box, with the mesh's measure shared among its points."""

    def __init__(self, domain: Domain, terms: int, length: float) -> None:
        self._box = box = UnitBox(domain)
        dim = domain.dimension
        # Enough points inside the domain for the finest mode and for the correlation length.
        wanted = max(4096 * dim, min(100 * terms, 60_000), 30 * terms)
        step = min((domain.measure / wanted) ** (1 / dim), length / 3)
        step = max(step, (box.lengths.prod() / 2**19) ** (1 / len(box.axes)))
        counts = np.ceil(box.lengths / step * (1 - 1e-9)).astype(int)
        self.spacing = box.lengths / counts
        self._counts = counts[:, None]
        self.weights = domain.mesh.comm.allreduce(self._bin(domain, domain.measure / step**dim))
        self.weights[self.weights < 1e-9 * self.weights.max()] = 0
        if np.count_nonzero(self.weights) <= 2 * (terms + SPARE):
            raise InputError(f"terms: the mesh fills too little of its box for {terms} modes")

    def coordinates(self, x: Array) -> Array:
        return np.asarray(self._box(x) * self._counts)

    def _bin(self, domain: Domain, grid_points: float) -> Array:
        """Shares each quadrature point's weight among the corners of its grid cell."""
        per_side = (4 * grid_points / domain.cells) ** (1 / domain.dimension)
        most = 2000 if domain.dimension == 1 else 29
        x, weights = cell_quadrature(domain.mesh, int(np.clip(2 * per_side, 1, most)))
        place = self.coordinates(x)
        cell = np.clip(np.floor(place), 0, self._counts - 1).astype(int)
        shape = tuple(self._counts[:, 0] + 1)
        total = np.zeros(math.prod(shape))
        for corner in product([0, 1], repeat=len(shape)):
            points = cell + np.array(corner)[:, None]
            shares = np.maximum(1 - np.abs(place - points), 0).prod(axis=0)
            total += np.bincount(np.ravel_multi_index(points, shape), shares * weights, len(total))
        return total.reshape(shape)
