"""The truncated Hermite expansion, or polynomial chaos, of a quantity w(y).

This is the sparse polynomial approximation of Chen and Ghattas (arXiv:1903.05547),

    S_Lambda w(y) = sum_{nu in Lambda} w_nu H_nu(y),                                          (3.7)

where H_nu is a product of orthonormal Hermite polynomials. A *term* is one summand. A sparse grid
computes the coefficients w_nu (`sparse/grid.py`), and users get the expansion as a surrogate with
moments, Sobol' indices and samples that cost no further solves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.errors import InputError, as_count
from lognormal_ocp.integrand import Array, Flags, Value, ratio
from lognormal_ocp.quadrature.rules import hermite

MAX_BASIS_ENTRIES = 2**22
"""The most values of the polynomials H_nu that are kept in memory at a time."""


def hermite_basis(degrees: sparse.csr_array, y: Array) -> Array:
    """Returns H_nu(y) = prod_j H_{nu_j}(y_j), equation (3.2), in the shape (terms, points).

    `degrees` has the shape (terms, dim), with a multi-index nu in each row. `y` is (points, dim).
    """
    values = np.ones((degrees.shape[0], len(y)))
    if degrees.nnz:
        active, column = np.unique(degrees.indices, return_inverse=True)
        degree = degrees.data.astype(int)
        table = hermite(y[:, active].T, degree.max() + 1)
        factor_counts = np.diff(degrees.indptr)
        # Pass number i multiplies in the i-th factor with nu_j > 0 of each term that has one.
        for factor in range(factor_counts.max()):
            terms = np.flatnonzero(factor_counts > factor)
            entries = degrees.indptr[terms] + factor
            values[terms] *= table[degree[entries], column[entries]]
    return values


@dataclass(frozen=True, eq=False, repr=False)
class Chaos:
    """A polynomial surrogate of a scalar, an array or a field, as `result[name].chaos`.

    It is the sum of w_nu H_nu(y) over a set of multi-indices nu, the paper's equation (3.7). Call
    it with y of shape (dim,) or (n, dim).

    Attributes:
        degrees: The multi-indices nu, as a sparse matrix with a row per term and a column per
            parameter.
        coefficients: The w_nu, with a row per term. They multiply products H_nu of orthonormal
            Hermite polynomials.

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
    """For a field, the matrix G of its norm, |u|^2 = u . G u."""

    def __repr__(self) -> str:
        shape = f", of shape {self.coefficients.shape[1:]}" if self.coefficients.ndim > 1 else ""
        return f"<Chaos: {len(self)} terms in {self.degrees.shape[1]} parameters{shape}>"

    def __len__(self) -> int:
        return len(self.coefficients)

    def __call__(self, y: ArrayLike) -> Value:
        """Evaluates the surrogate at one point of shape (dim,), or at many of shape (n, dim)."""
        points, dim = np.asarray(y, dtype=float), self.degrees.shape[1]
        if points.ndim not in (1, 2) or points.shape[-1] != dim:
            raise InputError(f"y: needs the shape ({dim},) or (n, {dim}), not {points.shape}")
        rows = np.atleast_2d(points)
        chunks = np.array_split(rows, 1 + len(rows) * len(self) // MAX_BASIS_ENTRIES)
        bases = (hermite_basis(self.degrees, chunk) for chunk in chunks)
        values = np.concatenate([np.tensordot(H, self.coefficients, (0, 0)) for H in bases])
        return values if points.ndim == 2 else values[0]

    @property
    def mean(self) -> Value:
        """The mean, which is the constant term w_0."""
        return self.coefficients[~self._varying].sum(axis=0)

    @property
    def variance(self) -> Value:
        """The variance of each entry: by Parseval's identity (3.5), sum_{nu != 0} w_nu^2."""
        terms = self.coefficients
        return cast(Value, np.einsum("t,t...,t...->...", 1.0 * self._varying, terms, terms))

    @cached_property
    def norms(self) -> Array:
        """The norm of each coefficient: Euclidean for an array, the field's own for a field."""
        flat = self.coefficients.reshape(len(self), -1)
        weighted = flat if self._gram is None else flat @ self._gram
        return np.asarray(np.sqrt(np.maximum(np.vecdot(flat, weighted), 0)))

    def truncate(self, terms: int) -> "Chaos":
        """Returns the best N-term approximation, which keeps the terms of the largest norm.

        By the paper's bound (3.8), these terms leave the least L2 error.

        Args:
            terms: The number N of terms to keep.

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
        """The first-order Sobol' indices: each parameter's share of the variance on its own."""
        return self._variance_shares(np.diff(self.degrees.indptr) == 1)

    @property
    def sobol_total(self) -> Array:
        """The total Sobol' indices: each parameter's share, with all its interactions."""
        return self._variance_shares(self._varying)

    def sample(self, count: int = 100_000, seed: int = 0) -> Array:
        """Returns the surrogate's values at random points, with a row for each.

        Args:
            count: The number of samples.
            seed: The seed of the random points.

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
        # Only the parameters that occur are drawn, 2048 points at a time to bound the memory.
        sizes = np.diff([*range(0, count, 2048), count])
        return np.concatenate([active(random.standard_normal((size, dim))) for size in sizes])

    def quantile(self, level: ArrayLike, count: int = 100_000, seed: int = 0) -> Value:
        """Returns quantiles, which are estimated from samples of the surrogate.

        Args:
            level: A probability, or several.
            count: The number of samples.
            seed: The seed of the random points.

        Example:
            >>> import lognormal_ocp as lo
            >>> method = lo.SparseQuadrature(max_solves=9)
            >>> chaos = lo.integrate(lambda y: 2 * y[0] + y[1], 2, method).chaos
            >>> print(chaos.quantile([0.05, 0.95]).round(1))
            [-3.7  3.7]
        """
        return cast(Value, np.quantile(self.sample(count, seed), np.asarray(level, float), axis=0))

    def density(self, values: ArrayLike, count: int = 100_000, seed: int = 0) -> Array:
        """Returns a scalar's probability density, as a kernel estimate from samples.

        Args:
            values: The values of the scalar at which the density is wanted.
            count: The number of samples.
            seed: The seed of the random points.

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
        """A flag for each term that is not constant, as its row of `degrees` has an entry."""
        return np.asarray(np.diff(self.degrees.indptr) > 0)

    def _variance_shares(self, counted: Flags) -> Array:
        """Returns, for each parameter, the share of the variance in its `counted` terms.

        `counted` has a flag per term. The result has the shape (dim, *shape of the value), but a
        field has one share per parameter, which is measured in its norm.
        """
        amplitudes = self.coefficients if self._gram is None else self.norms
        squares = amplitudes.reshape(len(self), -1) ** 2
        parts = (self.degrees[counted] > 0).T.astype(float) @ squares[counted]
        return ratio(parts, squares[self._varying].sum(axis=0)).reshape(-1, *amplitudes.shape[1:])


def made_constant(chaos: Chaos, entries: Flags) -> Chaos:
    """Returns a chaos in which the flagged `entries` of the value keep only their constant term."""
    varying = np.diff(chaos.degrees.indptr).reshape(-1, *[1] * (chaos.coefficients.ndim - 1)) > 0
    return replace(chaos, coefficients=np.where(varying & entries, 0, chaos.coefficients))
