"""One-dimensional rules for the standard normal weight, level by level.

H_k is the orthonormal Hermite polynomial of degree k. A level's *projection* takes values at its
points to coefficients of H_0, H_1, ...; the first row is therefore its quadrature weights.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from lognormal_ocp.errors import InputError, as_count, check_choice, warn
from lognormal_ocp.integrand import Array

# The positive points of Genz and Keister's rules, level by level. A test derives them in fractions.
KRONROD_POINTS = [
    1.7320508075688772,
    0.7410953499945409, 2.861279576057058, 4.184956017672732,
    1.230423634027306, 2.5960831150492023, 3.2053337944991944, 5.187016039913656, 6.36339449433637,
    0.2489922975799606, 2.2336260616769414, 3.6353185190372783, 4.736433085952297,
    5.69817776848811, 7.122106700804617, 7.980771798590561, 9.016939789890303,
]  # fmt: skip
MOST_POINTS = 100
"""In a level of a user's rule; the outer weights of more are far below rounding."""
MOST_AMPLIFICATION = 1e4
"""Of noise, by one dimension's projection. An index multiplies those of its dimensions."""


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
    points = np.append(0.0, np.outer(KRONROD_POINTS[: (0, 1, 4, 9, 17)[level]], [-1.0, 1.0]))
    weights = _interpolation(points)[0]
    # H_k is projected without aliasing while H_k^2 is integrated exactly.
    return points, hermite(points, (1, 5, 15, 29, 51)[level] // 2 + 1) * weights


def _interpolation(points: Array) -> Array:
    """Hermite coefficients of the Lagrange polynomials, by a Gauss rule: nothing is inverted."""
    gauss, projection = gauss_hermite(len(points) - 1)
    others = [(point, np.delete(points, i)) for i, point in enumerate(points)]
    lagrange = [np.prod((gauss[:, None] - rest) / (point - rest), axis=1) for point, rest in others]
    return np.asarray(projection @ np.transpose(lagrange))


@cache
def _leja_points(level: int) -> Array:
    """Each level adds the pair +-y that maximises sqrt(density) prod |y - earlier point|."""
    if level == 0:
        return np.zeros(1)
    old = _leja_points(level - 1)
    fences = np.append(np.sort(old[old >= 0]), old.max() + 10)
    peak = partial(optimize.brentq, lambda y: np.sum(1 / (y - old)) - y / 2, xtol=1e-15)
    peaks = np.array([peak(a + 1e-9, b - 1e-9) for a, b in pairwise(fences)])
    best = peaks[np.argmax(np.log(abs(peaks[:, None] - old)).sum(axis=1) - peaks**2 / 4)]
    return np.append(old, [-best, best])


class Rule(Protocol):
    """A sequence of 1D rules of your own, for `SparseQuadrature(rule=...)`.

    It gives only points. The weights are those that integrate the polynomial through them.
    Levels are used up to 100 points, and with a warning only while they are well conditioned.

    Attributes:
        top_level: The highest level that there is.

    Example:
        >>> import numpy as np, lognormal_ocp as lo
        >>> class Integers:
        ...     top_level = 3
        ...
        ...     def points(self, level):
        ...         return np.arange(-level, level + 1)
        >>> method = lo.SparseQuadrature(rule=Integers())
        >>> round(lo.integrate(lambda y: y[0] ** 4, 1, method).mean, 9)
        3.0
    """

    @property
    def top_level(self) -> int:
        """The highest level that there is."""

    def points(self, level: int, /) -> ArrayLike:
        """The point 0 for `level` 0, and more for each next. Equal points are solved once."""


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


def family_of(rule: str | Rule) -> Family:
    if isinstance(rule, str):
        check_choice("rule", rule, FAMILIES)
        return FAMILIES[rule]
    if isinstance(rule, type) or not (hasattr(rule, "points") and hasattr(rule, "top_level")):
        raise InputError(
            f"rule: needs a name, or an object with top_level and points, not {rule!r}"
        )
    levels = list(_sound_levels(rule))
    if len(levels) < 2:
        raise InputError("rule: level 1 cannot be used; try points like -1 and 1")
    return Family(levels.__getitem__, len(levels) - 1)


def _sound_levels(rule: Rule) -> Iterator[tuple[Array, Array]]:
    earlier: list[Array] = []
    for level in range(as_count("rule.top_level", rule.top_level) + 1):
        points = np.ravel(rule.points(level)).astype(float)
        if len(points) > MOST_POINTS:
            return
        _check_points(points, earlier)
        projection = _interpolation(points)
        if not (growth := np.abs(projection).sum(axis=1).max()) < MOST_AMPLIFICATION:
            warn(
                f"the rule is used only below level {level}, which amplifies noise {growth:.0e} "
                "times; n points should spread like Gauss-Hermite's, to about +-2 sqrt(n)"
            )
            return
        earlier.append(points)
        yield points, projection


def _check_points(points: Array, earlier: list[Array]) -> None:
    if not earlier:
        if points.tolist() != [0]:
            raise InputError(f"rule: level 0 must be the point 0 alone, not {points}")
    elif not np.isfinite(points).all() or len(set(points)) < len(points):
        raise InputError(f"rule: the points of level {len(earlier)} must be finite and distinct")
    elif len(points) <= len(earlier[-1]) or np.isin(points, np.concatenate(earlier)).all():
        raise InputError(f"rule: level {len(earlier)} needs more points than the last, some new")
