"""The univariate rules have their known points, weights and degrees of exactness."""

import math
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from lognormal_ocp.quadrature.rules import FAMILIES, gauss_hermite, genz_keister, hermite, leja

ALL_LEVELS = [(name, level) for name, f in FAMILIES.items() for level in range(f.top_level + 1)]


def moments(rule, count):
    """Returns the rule's values for E[H_0], ..., E[H_{count-1}], which should be 1, 0, 0, ..."""
    points, projection = rule
    return hermite(points, count) @ projection[0]


@pytest.mark.parametrize("name", FAMILIES)
def test_weight_is_the_standard_normal(name):
    points, projection = FAMILIES[name].rule(2)
    assert [projection[0] @ points**k for k in (0, 2, 4)] == pytest.approx([1, 1, 3], abs=1e-14)


@pytest.mark.parametrize("count", [30, 100])
def test_gauss_hermite_keeps_all_nodes_and_is_exact(count):
    points, projection = gauss_hermite(count - 1)
    assert len(set(points)) == count
    assert np.all(projection[0] > 0)
    assert moments((points, projection), 2 * count) == pytest.approx(
        np.eye(2 * count)[0], abs=1e-12
    )


@pytest.mark.parametrize(
    ("level", "size", "degree"), [(1, 3, 5), (2, 9, 15), (3, 19, 29), (4, 35, 51)]
)
def test_genz_keister_has_its_known_degrees(level, size, degree):
    integrals = moments(genz_keister(level), degree + 2)
    assert len(genz_keister(level)[0]) == size
    assert integrals[:-1] == pytest.approx(np.eye(degree + 1)[0], abs=1e-13)
    assert abs(integrals[-1]) > 1e-9


def test_genz_keister_matches_the_published_nine_points():
    points, projection = genz_keister(2)
    order = np.argsort(points)[4:]
    nodes = [0, 0.741095349994541, 1.732050807568877, 2.861279576057058, 4.184956017672732]
    weights = [0.2539682539682542, 0.2700743295779378, 0.09485094850948504, 0.007996325470893528]
    assert points[order] == pytest.approx(nodes, abs=1e-14)
    assert projection[0, order] == pytest.approx([*weights, 9.426945755651738e-05], abs=1e-14)


@pytest.mark.parametrize("level", [1, 5, 20, 40])
def test_leja_is_nested_and_exact(level):
    assert set(leja(level - 1)[0]) < set(leja(level)[0])
    assert moments(leja(level), 2 * level + 2) == pytest.approx(np.eye(2 * level + 2)[0], abs=1e-12)


def test_all_rules_keep_the_papers_bound_on_hermite_polynomials():
    """The bound is |Q_nu[H_l]| <= 2, equation (4.9)."""
    assert max(np.abs(moments(FAMILIES[n].rule(k), 400)).max() for n, k in ALL_LEVELS) <= 2


def test_projections_reproduce_their_polynomials():
    for name, level in ALL_LEVELS[:20] + ALL_LEVELS[100:125]:
        points, projection = FAMILIES[name].rule(level)
        identity = projection @ hermite(points, len(projection)).T
        assert identity == pytest.approx(np.eye(len(projection)), abs=1e-10)


@cache
def kronrod_polynomial(level):
    """Returns two polynomials in t = y^2, as coefficients with the lowest power first.

    The roots of the first are the level's new points, and those of the second are all its points
    but y = 0. The first is orthogonal to all lower degrees under the weight times the old points'
    polynomial. That moment system is too badly conditioned for floats, so it is solved in
    fractions.
    """
    if level == 0:
        return [Fraction(1)], [Fraction(1)]
    old, count = kronrod_polynomial(level - 1)[1], (1, 3, 5, 8)[level - 1]

    def moment(power) -> Fraction:  # E[t^(power + 1) old(t)]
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


def kronrod_points(level):
    polynomial = kronrod_polynomial(level)[0]
    roots = []
    with localcontext(prec=50):
        terms = [(k, Decimal(c.numerator) / c.denominator) for k, c in enumerate(polynomial)]
        for guess in np.roots([float(c) for c in reversed(polynomial)]).real:
            t = Decimal(guess)
            for _ in range(5):  # Newton's method makes every digit right.
                slope = sum((k * c * t ** (k - 1) for k, c in terms), Decimal(0))
                t -= sum(c * t**k for k, c in terms) / slope
            roots.append(float(t.sqrt()))
    return np.outer(sorted(roots), [-1.0, 1.0]).ravel()


def test_the_table_of_genz_and_keister_is_right_to_the_last_bit():
    derived = np.concatenate([[0.0], *map(kronrod_points, range(1, 5))])
    assert genz_keister(4)[0].tolist() == derived.tolist()
