"""The small quadratic programmes, against every choice of active constraints."""

from itertools import combinations

import numpy as np
import pytest

from lognormal_ocp.solvers.quadratic import least_quadratic


def by_enumeration(H, g, rows, limits):
    found = []
    for count in range(len(g) + 1):
        for some in map(list, combinations(range(len(rows)), count)):
            if np.linalg.matrix_rank(rows[some]) == count if count else True:
                system = np.block([[H, rows[some].T], [rows[some], np.zeros((count, count))]])
                x = np.linalg.solve(system, np.r_[-g, limits[some]])[: len(g)]
                found += [x] * bool(np.all(rows @ x <= limits + 1e-10))
    return min(found, key=lambda x: x @ H @ x / 2 + g @ x, default=None)


def test_random_programmes_in_any_units():
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(150):
        root, g, A, b = (random.standard_normal(shape) for shape in ((2, 3), 3, (2, 3), 2))
        H = root.T @ root + 10 ** random.uniform(-8, 0) * np.eye(3)
        lower = random.uniform(-1, 0, 3)
        upper = lower + random.choice([0, 1, 2], 3)
        rows, limits = np.vstack([A, -np.eye(3), np.eye(3)]), np.r_[b, -lower, upper]
        exact, unit = by_enumeration(H, g, rows, limits), 10 ** random.uniform(-6, 6, 3)
        scaled = H / unit / unit[:, None], g / unit, (lower * unit, upper * unit), A / unit, b
        found = least_quadratic(*scaled)
        outcomes.add(exact is None)
        assert (found is None) == (exact is None)
        if found:
            assert found[0] / unit == pytest.approx(exact, abs=1e-7)
            assert np.all((lower * unit <= found[0]) & (found[0] <= upper * unit))
    assert outcomes == {True, False}
