"""Hermite chaos: f(y) ~ sum_k c_k H_k(y), with H_k a product of orthonormal Hermite polynomials."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.errors import InputError, as_count
from lognormal_ocp.integrand import Array, Flags, Value, ratio
from lognormal_ocp.quadrature.rules import hermite

BASIS_ENTRIES = 2**22
"""The most basis values that are held at a time."""


def basis(degrees: sparse.csr_array, y: Array) -> Array:
    """The value of each term (rows) at each point (columns); `y` has a row per point."""
    values = np.ones((degrees.shape[0], len(y)))
    if degrees.nnz:
        active, column = np.unique(degrees.indices, return_inverse=True)
        degree = degrees.data.astype(int)
        table = hermite(y[:, active].T, degree.max() + 1)
        lengths = np.diff(degrees.indptr)
        for factor in range(lengths.max()):
            terms = np.flatnonzero(lengths > factor)
            entries = degrees.indptr[terms] + factor
            values[terms] *= table[degree[entries], column[entries]]
    return values


@dataclass(frozen=True, eq=False, repr=False)
class Chaos:
    """A polynomial surrogate of a scalar, an array or a field, as `result[name].chaos`.

    Call it with y of shape (dim,) or (n, dim).

    Attributes:
        degrees: A sparse matrix with a row per term and a column per parameter.
        coefficients: A row per term, for products of orthonormal Hermite polynomials.

    Example:
        >>> import lognormal_ocp as lo
        >>> method = lo.SparseQuadrature(max_solves=9)
        >>> chaos = lo.integrate(lambda y: 2 * y[0] + y[1], 2, method).chaos
        >>> print(chaos([1, 1]).round(9), chaos.sobol_first.round(9))
        3.0 [0.8 0.2]
    """

    degrees: sparse.csr_array
    coefficients: Array
    _gram: sparse.csr_array | None = None

    def __repr__(self) -> str:
        shape = f", of shape {self.coefficients.shape[1:]}" * (self.coefficients.ndim > 1)
        return f"<Chaos: {len(self)} terms in {self.degrees.shape[1]} parameters{shape}>"

    def __len__(self) -> int:
        return len(self.coefficients)

    def __call__(self, y: ArrayLike) -> Value:
        """The surrogate at one point, of shape (dim,), or at many, of shape (n, dim)."""
        points, dim = np.asarray(y, dtype=float), self.degrees.shape[1]
        if points.ndim not in (1, 2) or points.shape[-1] != dim:
            raise InputError(f"y: needs the shape ({dim},) or (n, {dim}), not {points.shape}")
        rows = np.atleast_2d(points)
        blocks = np.array_split(rows, 1 + len(rows) * len(self) // BASIS_ENTRIES)
        bases = (basis(self.degrees, block) for block in blocks)
        values = np.concatenate([np.tensordot(each, self.coefficients, (0, 0)) for each in bases])
        return values if points.ndim == 2 else values[0]

    @property
    def mean(self) -> Value:
        """The constant term."""
        return self.coefficients[~self._varying].sum(axis=0)

    @property
    def variance(self) -> Value:
        """Parseval's sum, for each entry of the value."""
        terms = self.coefficients
        return cast(Value, np.einsum("t,t...,t...->...", 1.0 * self._varying, terms, terms))

    @cached_property
    def norms(self) -> Array:
        """The norm of each coefficient: Euclidean for an array, the field's own for a field."""
        flat = self.coefficients.reshape(len(self), -1)
        weighted = flat if self._gram is None else flat @ self._gram
        return np.asarray(np.sqrt(np.maximum(np.vecdot(flat, weighted), 0)))

    def truncate(self, terms: int) -> "Chaos":
        """The best approximation with few terms: those of the largest norm.

        Args:
            terms: How many are kept.

        Example:
            >>> import lognormal_ocp as lo
            >>> method = lo.SparseQuadrature(max_solves=9)
            >>> chaos = lo.integrate(lambda y: 2 * y[0] + y[1], 2, method).chaos
            >>> print(chaos.truncate(1).variance.round(9))
            4.0
        """
        kept = np.sort(np.argsort(-self.norms, kind="stable")[: as_count("terms", terms)])
        return Chaos(self.degrees[kept], self.coefficients[kept], self._gram)

    @property
    def sobol_first(self) -> Array:
        """The share of the variance that each parameter causes alone."""
        return self._shares(np.diff(self.degrees.indptr) == 1)

    @property
    def sobol_total(self) -> Array:
        """The share of the variance in which each parameter takes part."""
        return self._shares(self._varying)

    def sample(self, count: int = 100_000, seed: int = 0) -> Array:
        """The surrogate's values at random points.

        Args:
            count: The number of samples.
            seed: Fixes their points.

        Example:
            >>> import lognormal_ocp as lo
            >>> method = lo.SparseQuadrature(max_solves=9)
            >>> chaos = lo.integrate(lambda y: 2 * y[0] + y[1], 2, method).chaos
            >>> chaos.sample(100).shape
            (100,)
        """
        count = as_count("count", count)
        active = Chaos(self.degrees[:, np.unique(self.degrees.indices)], self.coefficients)
        random, dim = np.random.default_rng(seed), active.degrees.shape[1]
        sizes = np.diff([*range(0, count, 2048), count])
        return np.concatenate([active(random.standard_normal((size, dim))) for size in sizes])

    def quantile(self, level: ArrayLike, count: int = 100_000, seed: int = 0) -> Value:
        """Quantiles, from samples of the surrogate.

        Args:
            level: A probability, or several.
            count: The number of samples.
            seed: Fixes their points.

        Example:
            >>> import lognormal_ocp as lo
            >>> method = lo.SparseQuadrature(max_solves=9)
            >>> chaos = lo.integrate(lambda y: 2 * y[0] + y[1], 2, method).chaos
            >>> print(chaos.quantile([0.05, 0.95]).round(1))
            [-3.7  3.7]
        """
        return cast(Value, np.quantile(self.sample(count, seed), np.asarray(level, float), axis=0))

    def density(self, values: ArrayLike, count: int = 100_000, seed: int = 0) -> Array:
        """The probability density of a scalar: a kernel estimate from samples.

        Args:
            values: Where it is wanted.
            count: The number of samples.
            seed: Fixes their points.

        Example:
            >>> import lognormal_ocp as lo
            >>> method = lo.SparseQuadrature(max_solves=9)
            >>> chaos = lo.integrate(lambda y: 2 * y[0] + y[1], 2, method).chaos
            >>> print(chaos.density([0.0]).round(2))
            [0.18]
        """
        from scipy.stats import gaussian_kde  # slow to load

        if self.coefficients.ndim != 1 or not self.variance:
            raise InputError("only a scalar with a variance above zero has a density")
        return np.asarray(gaussian_kde(self.sample(count, seed))(values))

    @property
    def _varying(self) -> Flags:
        return np.asarray(np.diff(self.degrees.indptr) > 0)

    def _shares(self, counted: Flags) -> Array:
        """One row per parameter. An array has a share for each entry; a field has one, by norm."""
        amplitudes = self.coefficients if self._gram is None else self.norms
        energy = amplitudes.reshape(len(self), -1) ** 2
        parts = (self.degrees[counted] > 0).T.astype(float) @ energy[counted]
        total = energy[self._varying].sum(axis=0)
        return ratio(parts, total).reshape(-1, *amplitudes.shape[1:])


def flattened(chaos: Chaos, entries: Flags) -> Chaos:
    """With only the constant term in these `entries` of the value."""
    varying = np.diff(chaos.degrees.indptr).reshape(-1, *[1] * (chaos.coefficients.ndim - 1)) > 0
    return replace(chaos, coefficients=np.where(varying & entries, 0, chaos.coefficients))
