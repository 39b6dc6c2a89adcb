"""The small quadratic programmes agree with a search over every set of active constraints."""

from itertools import combinations

import numpy as np
import pytest

from lognormal_ocp.solvers.quadratic import minimise_quadratic


def by_enumeration(H, g, rows, limits):
    """Returns the best feasible point that makes some constraints equations, or None."""
    feasible = []
    for count in range(len(g) + 1):
        for active in map(list, combinations(range(len(rows)), count)):
            if not count or np.linalg.matrix_rank(rows[active]) == count:
                system = np.block([[H, rows[active].T], [rows[active], np.zeros((count, count))]])
                x = np.linalg.solve(system, np.r_[-g, limits[active]])[: len(g)]
                if np.all(rows @ x <= limits + 1e-10):
                    feasible.append(x)
    return min(feasible, key=lambda x: x @ H @ x / 2 + g @ x, default=None)


def test_random_programmes_are_solved_in_any_units():
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(150):
        root, g, A, b = (random.standard_normal(shape) for shape in ((2, 3), 3, (2, 3), 2))
        H = root.T @ root + 10 ** random.uniform(-8, 0) * np.eye(3)
        lower = random.uniform(-1, 0, 3)
        upper = lower + random.choice([0, 1, 2], 3)
        rows, limits = np.vstack([A, -np.eye(3), np.eye(3)]), np.r_[b, -lower, upper]
        exact, unit = by_enumeration(H, g, rows, limits), 10 ** random.uniform(-6, 6, 3)
        scaled = H / unit / unit[:, None], g / unit, (lower * unit, upper * unit), A / unit, b
        answer = minimise_quadratic(*scaled)
        outcomes.add(exact is None)
        assert (answer is None) == (exact is None)
        if answer:
            assert answer[0] / unit == pytest.approx(exact, abs=1e-7)
            assert np.all((lower * unit <= answer[0]) & (answer[0] <= upper * unit))
    assert outcomes == {True, False}
