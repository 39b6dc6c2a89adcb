"""Univariate quadrature rules for the standard normal weight, level by level.

In the notation of Chen and Ghattas (arXiv:1903.05547), the rule of level l has m(l) points:

    Q_l[psi] = sum_{k=1}^{m(l)} psi(y_k) w_k,    with m(0) = 1 and m(l) >= l + 1.             (4.2)

Here a level is a pair of its points and its *projection*. That matrix takes the values psi(y_k) to
the coefficients of the orthonormal Hermite polynomials H_0, H_1, ..., and has a row per degree.
Since H_0 = 1, its first row holds the weights w_k. `sparse/grid.py` forms tensor products of the
differences between levels. The rules are exact to degree l at least, as (4.8) assumes.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from lognormal_ocp.errors import InputError, as_count, check_choice, warn
from lognormal_ocp.integrand import Array

GENZ_KEISTER_POINTS = [
    1.7320508075688772,
    0.7410953499945409, 2.861279576057058, 4.184956017672732,
    1.230423634027306, 2.5960831150492023, 3.2053337944991944, 5.187016039913656, 6.36339449433637,
    0.2489922975799606, 2.2336260616769414, 3.6353185190372783, 4.736433085952297,
    5.69817776848811, 7.122106700804617, 7.980771798590561, 9.016939789890303,
]  # fmt: skip
"""The positive points of the Genz-Keister rules, by level. A test derives them in fractions."""
MAX_RULE_POINTS = 100
"""The most points in a level of a user's rule. With more, the outer weights are below rounding."""
MAX_NOISE_AMPLIFICATION = 1e4
"""The most by which a level of a user's rule may amplify the noise of the values. A multi-index
amplifies it by the product of these factors over its dimensions."""


def hermite(y: Array, count: int) -> Array:
    """Returns the orthonormal Hermite polynomials H_0 .. H_{count-1} at y, on a new first axis."""
    values = np.ones((max(count, 2), *y.shape))
    values[1] = y
    for k in range(2, count):
        values[k] = (y * values[k - 1] - math.sqrt(k - 1) * values[k - 2]) / math.sqrt(k)
    return values[:count]


@cache
def gauss_hermite(level: int) -> tuple[Array, Array]:
    """Returns the l + 1 points and the projection of level l, which is exact to degree 2 l + 1."""
    points, weights = special.roots_hermitenorm(level + 1)
    points = (points - points[::-1]) / 2  # Exact symmetry lets all odd counts share the point 0.
    return points, hermite(points, level + 1) * (weights / weights.sum())


@cache
def leja(level: int) -> tuple[Array, Array]:
    """Returns the 2 l + 1 nested points and the projection of level l of the symmetric Leja rule.

    The points are a symmetric variant of the weighted Leja sequence of Narayan and Jakeman (2014).
    """
    points = _leja_points(level)
    return points, _interpolatory_projection(points)


@cache
def genz_keister(level: int) -> tuple[Array, Array]:
    """Returns the points and the projection of one of Genz and Keister's (1996) nested rules.

    The levels have 1, 3, 9, 19 and 35 points, and are exact to the degrees 1, 5, 15, 29 and 51.
    """
    # The levels use the first 0, 1, 4, 9 and 17 positive points, their negatives, and zero.
    points = np.append(0.0, np.outer(GENZ_KEISTER_POINTS[: (0, 1, 4, 9, 17)[level]], [-1.0, 1.0]))
    weights = _interpolatory_projection(points)[0]
    # H_k is projected without aliasing while H_k^2 is integrated exactly.
    return points, hermite(points, (1, 5, 15, 29, 51)[level] // 2 + 1) * weights


def _interpolatory_projection(points: Array) -> Array:
    """Returns the matrix from values at the points to the Hermite coefficients of the interpolant.

    A Gauss rule projects each Lagrange polynomial, so that no matrix has to be inverted.
    """
    gauss, projection = gauss_hermite(len(points) - 1)
    splits = [(point, np.delete(points, i)) for i, point in enumerate(points)]
    lagrange = [np.prod((gauss[:, None] - others) / (y - others), axis=1) for y, others in splits]
    return np.asarray(projection @ np.transpose(lagrange))


@cache
def _leja_points(level: int) -> Array:
    """Returns the points of the level below, and the pair +-y that maximises Leja's objective.

    The objective is sqrt(density(y)) prod_k |y - y_k| over the earlier points y_k. It has one peak
    between neighbouring points and one past the last, where its logarithm has the slope zero.
    """
    if level == 0:
        return np.zeros(1)
    old = _leja_points(level - 1)
    # The last peak lies within 10 of the last point. The slope has a pole at each old point, so
    # the search keeps 1e-9 away from them.
    brackets = np.append(np.sort(old[old >= 0]), old.max() + 10)
    find_peak = partial(optimize.brentq, lambda y: np.sum(1 / (y - old)) - y / 2, xtol=1e-15)
    peaks = np.array([find_peak(a + 1e-9, b - 1e-9) for a, b in pairwise(brackets)])
    best = peaks[np.argmax(np.log(abs(peaks[:, None] - old)).sum(axis=1) - peaks**2 / 4)]
    return np.append(old, [-best, best])


class Rule(Protocol):
    """A sequence of 1D rules of your own, for `SparseQuadrature(rule=...)`.

    It gives only points. The weights are those that integrate the polynomial through them.
    Levels with more than 100 points are not used. The first level that is badly conditioned ends
    the sequence too, with a warning.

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
        """Returns the points of a `level`: 0 alone for level 0, and more for each next level.

        A point that several levels share is solved once.
        """


class Family:
    """A sequence of rules Q_l, seen as the telescoping sum Q_l = Delta_0 + ... + Delta_l, (4.3).

    A point or a polynomial degree is *owned* by the first level that has it, and is *new* there.

    Attributes:
        rule: Takes a level, and returns its points and its projection.
        top_level: The highest level that `rule` has.
    """

    def __init__(self, rule: Callable[[int], tuple[Array, Array]], top_level: int) -> None:
        self.rule, self.top_level = rule, top_level
        self._owners: dict[float, tuple[int, int]] = {}
        """For each point, the level that owns it, and its position among that level's new ones."""
        self._new_points: list[Array] = []

    def new_points(self, level: int) -> Array:
        """Returns the points of this level that no lower level has."""
        for next_level in range(len(self._new_points), level + 1):
            new = [point for point in self.rule(next_level)[0] if point not in self._owners]
            self._owners.update({point: (next_level, i) for i, point in enumerate(new)})
            self._new_points.append(np.array(new))
        return self._new_points[level]

    def new_degrees(self, level: int) -> range:
        """Returns the degrees that this level projects onto, and the level below does not."""
        return range(len(self.rule(level - 1)[1]) if level else 0, len(self.rule(level)[1]))

    def difference(self, level: int) -> tuple[list[tuple[int, int]], Array]:
        """Returns the points and the matrix of the projection of level l > 0 minus that of l - 1.

        The first row of the matrix is the difference quadrature Delta_l = Q_l - Q_{l-1}, (4.4).
        Each column belongs to a point of either level. That point is listed as the level that owns
        it, and its position among that level's `new_points`.
        """
        self.new_points(level)  # This records the owners.
        (fine, projection), (coarse, coarse_projection) = self.rule(level), self.rule(level - 1)
        column = {point: i for i, point in enumerate(dict.fromkeys([*fine, *coarse]))}
        matrix = np.zeros((len(projection), len(column)))
        matrix[:, : len(fine)] = projection
        matrix[: len(coarse_projection), [column[point] for point in coarse]] -= coarse_projection
        return [self._owners[point] for point in column], matrix


FAMILIES = {
    "gauss-hermite": Family(gauss_hermite, top_level=99),
    "genz-keister": Family(genz_keister, top_level=4),
    "leja": Family(leja, top_level=40),
}
"""The built-in rules, by the names that `SparseQuadrature(rule=...)` takes."""


def family_of(rule: str | Rule) -> Family:
    """Returns the family for a built-in rule's name, or checks a user's rule and makes one."""
    if isinstance(rule, str):
        check_choice("rule", rule, FAMILIES)
        return FAMILIES[rule]
    if isinstance(rule, type) or not (hasattr(rule, "points") and hasattr(rule, "top_level")):
        expected = "a name, or an object with top_level and points"
        raise InputError(f"rule: needs {expected}, not {rule!r}")
    levels = _usable_levels(rule)
    if len(levels) < 2:
        raise InputError("rule: level 1 cannot be used; try points like -1 and 1")
    return Family(levels.__getitem__, len(levels) - 1)


def _usable_levels(rule: Rule) -> list[tuple[Array, Array]]:
    """Returns each level's points and projection, until one is too large or badly conditioned.

    A badly conditioned level gives a warning, and invalid points raise an InputError.
    """
    levels: list[tuple[Array, Array]] = []
    for level in range(as_count("rule.top_level", rule.top_level) + 1):
        points = np.ravel(rule.points(level)).astype(float)
        if len(points) > MAX_RULE_POINTS:
            break
        _check_points(points, [earlier for earlier, _ in levels])
        projection = _interpolatory_projection(points)
        if not (growth := np.abs(projection).sum(axis=1).max()) < MAX_NOISE_AMPLIFICATION:
            warn(
                f"the rule is used only below level {level}, which amplifies noise {growth:.0e} "
                "times; n points should spread like Gauss-Hermite's, to about +-2 sqrt(n)"
            )
            break
        levels.append((points, projection))
    return levels


def _check_points(points: Array, earlier: list[Array]) -> None:
    """Checks that a level's `points` can follow those of the `earlier` levels."""
    if not earlier:
        if points.tolist() != [0]:
            raise InputError(f"rule: level 0 must be the point 0 alone, not {points}")
    elif not np.isfinite(points).all() or len(set(points)) < len(points):
        raise InputError(f"rule: the points of level {len(earlier)} must be finite and distinct")
    elif len(points) <= len(earlier[-1]) or np.isin(points, np.concatenate(earlier)).all():
        raise InputError(f"rule: level {len(earlier)} needs more points than the last, some new")
