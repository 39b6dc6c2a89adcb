"""The basis of the block Lanczos method, with partial reorthogonalisation. Vectors are rows."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from lognormal_ocp.integrand import Array

type Operator = Callable[[Array], Array]
"""Gives a new array, with the image of each row."""

GUARDED = 32
"""Rounding grows fastest along the first eigenvectors, so each step keeps clear of so many."""
MOST_DRIFT = 1e-7
"""Of a block from being orthogonal to the others. Eigenvectors are off by far less."""
ROUNDING = 1e-16
COLUMNS = 2048
"""The basis is turned in place, this many columns at a time."""


class Krylov:
    """`used` orthonormal rows on which the operator is known, and then the next block.

    The first rows are locked: they are eigenvectors already, and stay as they are.
    """

    def __init__(self, operator: Operator, size: int, block: int, rows: int) -> None:
        self._operator, self._block = operator, block
        self._basis, self._projected = np.empty((rows, size)), np.zeros((rows, rows))
        self.used = self.products = self._locked = 0
        self._coupled_from = 0
        """In exact arithmetic, the next block's image is orthogonal to all rows before this."""
        self._drift, self._unguarded = ROUNDING, math.inf
        """A bound for the next block, and the largest eigenvalue that makes it grow."""
        self._basis[:block] = _whitened(np.random.default_rng(0).standard_normal((block, size)))[0]

    def has_room(self) -> bool:
        return self.used + 2 * self._block <= len(self._basis)

    def extend(self) -> None:
        last, near = self._next(), slice(self._coupled_from, self.used + self._block)
        images = self._operator(self._basis[last])
        self._projected[last, near] = _remove(images, self._basis[near])
        _remove(images, self._basis[: min(self._locked, GUARDED)])
        self._coupled_from, self.used = last.start, last.stop
        self.products += self._block
        self._basis[self._next()], least = _whitened(images)
        growth = 2 + self._unguarded / least
        self._drift *= growth
        if self._drift * growth > MOST_DRIFT:
            self._reorthogonalise()
        self._projected[self._next(), last] = self._basis[self._next()] @ images.T

    def ritz_pairs(self) -> tuple[Array, Array]:
        """Their falling values, and the norms of their residuals."""
        free = slice(self._locked, self.used)
        sizes = self._projected.diagonal()[free]
        # The slower QR algorithm keeps more digits of the small eigenvalues of a graded matrix.
        driver = "ev" if sizes.min() < 1e-6 * sizes.max() else "evd"
        values, vectors = linalg.eigh(self._projected[free, free], lower=True, driver=driver)
        self._turn = vectors.T[::-1].copy()
        self._values = np.r_[self._projected.diagonal()[: self._locked], values[::-1]]
        residuals = np.linalg.norm(self._turn @ self._projected[self._next(), free].T, axis=1)
        return self._values, np.r_[np.zeros(self._locked), residuals]

    def restart(self, keep: int, lock: int) -> None:
        """Keeps the first of those Ritz pairs, and the next block."""
        self._reorthogonalise()
        self._to_ritz_vectors(keep)
        self._basis[keep : keep + self._block] = self._basis[self._next()]
        self._projected[:] = 0
        self._projected[:keep, :keep] = np.diag(self._values[:keep])
        self.used, self._coupled_from, self._locked = keep, lock, lock
        self._unguarded = float(self._values[min(lock, GUARDED)])

    def finish(self, count: int) -> Array:
        """The first of those Ritz vectors. The memory of the other rows is given back."""
        self._to_ritz_vectors(count)
        self._basis.resize((count, self._basis.shape[1]), refcheck=False)
        return self._basis

    def _next(self) -> slice:
        return slice(self.used, self.used + self._block)

    def _to_ritz_vectors(self, count: int) -> None:
        turn = self._turn[: max(count - self._locked, 0)]
        for start in range(0, self._basis.shape[1], COLUMNS):
            free = self._basis[self._locked : self.used, start : start + COLUMNS]
            free[: len(turn)] = turn @ free

    def _reorthogonalise(self) -> None:
        """The next block, and the last if it has drifted, or else it would pass that on."""
        start, fresh = self.used - self._block, self._basis[self._next()]
        if self._unguarded < math.inf:
            _remove(self._basis[start : self.used + self._block], self._basis[:start])
        else:
            start = 0
        for _ in range(8):  # once, unless the block is mostly rounding
            _remove(fresh, self._basis[start : self.used])
            fresh[:], least = _whitened(fresh)
            if least > 0.7:
                break
            start = 0
        self._drift = ROUNDING


def _remove(rows: Array, basis: Array) -> Array:
    """Takes their parts along an orthonormal basis out of the rows, and gives the parts' sizes."""
    overlaps = rows @ basis.T
    if len(basis):
        linalg.blas.dgemm(-1, basis.T, overlaps.T, 1, rows.T, overwrite_c=True)
    return overlaps


def _whitened(rows: Array) -> tuple[Array, float]:
    """Orthonormal rows, if these are well conditioned, and their least singular value."""
    squares, turn = np.linalg.eigh(rows @ rows.T)
    scales = np.sqrt(np.maximum(squares, 1e-15 * squares[-1] + np.finfo(float).tiny))
    return (turn / scales).T @ rows, float(scales[0])
