"""One-dimensional rules for the standard normal weight, level by level.

H_k is the orthonormal Hermite polynomial of degree k. A level's *projection* takes values at its
points to coefficients of H_0, H_1, ...; the first row is therefore its quadrature weights.
"""

import math
from collections.abc import Callable
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import optimize, special

from lognormal_ocp.integrand import Array


def hermite(y: Array, count: int) -> Array:
    """H_0 .. H_{count-1} at y, along a new first axis."""
    values = np.ones((max(count, 2), *y.shape))
    values[1] = y
    for k in range(2, count):
        values[k] = (y * values[k - 1] - math.sqrt(k - 1) * values[k - 2]) / math.sqrt(k)
    return values[:count]


@cache
def gauss_hermite(level: int) -> tuple[Array, Array]:
    points, weights = special.roots_hermitenorm(level + 1)
    points = (points - points[::-1]) / 2  # exactly symmetric, so that odd levels share 0
    return points, hermite(points, level + 1) * (weights / weights.sum())


@cache
def leja(level: int) -> tuple[Array, Array]:
    points = _leja_points(level)
    return points, _interpolation(points)


@cache
def genz_keister(level: int) -> tuple[Array, Array]:
    points = np.concatenate([[0.0], *(_kronrod_points(k) for k in range(1, level + 1))])
    weights = _interpolation(points)[0]
    # H_k is projected without aliasing while H_k^2 is integrated exactly.
    return points, hermite(points, (1, 5, 15, 29, 51)[level] // 2 + 1) * weights


def _interpolation(points: Array) -> Array:
    """Hermite coefficients of the Lagrange polynomials, by a Gauss rule: nothing is inverted."""
    gauss, projection = gauss_hermite(len(points) - 1)
    lagrange = [
        np.prod((gauss[:, None] - others) / (point - others), axis=1)
        for i, point in enumerate(points)
        for others in [np.delete(points, i)]
    ]
    return np.asarray(projection @ np.transpose(lagrange))


@cache
def _leja_points(level: int) -> Array:
    """Each level adds the pair +-y that maximises sqrt(density) prod |y - earlier point|."""
    if level == 0:
        return np.zeros(1)
    old = _leja_points(level - 1)
    fences = np.append(np.sort(old[old >= 0]), old.max() + 10)
    peaks = np.array(
        [
            optimize.brentq(lambda y: np.sum(1 / (y - old)) - y / 2, a + 1e-9, b - 1e-9, xtol=1e-15)
            for a, b in pairwise(fences)
        ]
    )
    best = peaks[np.argmax(np.log(abs(peaks[:, None] - old)).sum(axis=1) - peaks**2 / 4)]
    return np.append(old, [-best, best])


@cache
def _kronrod_polynomial(level: int) -> tuple[list[Fraction], list[Fraction]]:
    """Polynomials in t = y^2, lowest power first: for the new points, and for all but y = 0.

    The new one is orthogonal to all lower degrees under the weight times the old points'
    polynomial. That moment system is hopeless in floats, so it is solved in fractions.
    """
    if level == 0:
        return [Fraction(1)], [Fraction(1)]
    old, count = _kronrod_polynomial(level - 1)[1], (1, 3, 5, 8)[level - 1]

    def moment(power: int) -> Fraction:  # E[t^(power + 1) old(t)]
        terms = (c * math.prod(range(1, 2 * (power + k + 1), 2)) for k, c in enumerate(old))
        return sum(terms, Fraction(0))

    rows = np.array([[moment(i + k) for k in range(count + 1)] for i in range(count)])
    for i in range(count):
        pivot = next(r for r in range(i, count) if rows[r, i])
        rows[[i, pivot]] = rows[[pivot, i]]
        row = rows[i] / rows[i, i]
        rows -= np.outer(rows[:, i], row)
        rows[i] = row
    new = [*-rows[:, -1], Fraction(1)]
    return new, list(np.convolve(np.array(old), np.array(new)))


def _kronrod_points(level: int) -> Array:
    polynomial = _kronrod_polynomial(level)[0]
    roots = []
    with localcontext(prec=50):
        terms = [(k, Decimal(c.numerator) / c.denominator) for k, c in enumerate(polynomial)]
        for guess in np.roots([float(c) for c in reversed(polynomial)]).real:
            t = Decimal(guess)
            for _ in range(5):  # Newton's method, to make every digit right
                slope = sum((k * c * t ** (k - 1) for k, c in terms), Decimal(0))
                t -= sum(c * t**k for k, c in terms) / slope
            roots.append(float(t.sqrt()))
    return np.outer(sorted(roots), [-1.0, 1.0]).ravel()


class Family:
    """A sequence of rules, seen as differences between successive levels.

    A point, and likewise a polynomial degree, is *owned* by the first level that has it.
    """

    def __init__(self, rule: Callable[[int], tuple[Array, Array]], top_level: int) -> None:
        self.rule, self.top_level = rule, top_level
        self._owner: dict[float, tuple[int, int]] = {}
        self._own_points: list[Array] = []

    def own_points(self, level: int) -> Array:
        while len(self._own_points) <= level:
            next_level = len(self._own_points)
            new = [point for point in self.rule(next_level)[0] if point not in self._owner]
            self._owner.update({point: (next_level, i) for i, point in enumerate(new)})
            self._own_points.append(np.array(new))
        return self._own_points[level]

    def own_degrees(self, level: int) -> range:
        return range(len(self.rule(level - 1)[1]) if level else 0, len(self.rule(level)[1]))

    def difference(self, level: int) -> tuple[list[tuple[int, int]], Array]:
        """The projection of `level` minus that of the level below.

        Returns each column's point, as its owner and its place among the owner's, and the matrix.
        """
        self.own_points(level)
        (fine, projection), (coarse, below) = self.rule(level), self.rule(level - 1)
        column = {point: i for i, point in enumerate(dict.fromkeys([*fine, *coarse]))}
        matrix = np.zeros((len(projection), len(column)))
        matrix[:, : len(fine)] = projection
        matrix[: len(below), [column[point] for point in coarse]] -= below
        return [self._owner[point] for point in column], matrix


FAMILIES = {
    "gauss-hermite": Family(gauss_hermite, top_level=99),
    "genz-keister": Family(genz_keister, top_level=4),
    "leja": Family(leja, top_level=40),
}
