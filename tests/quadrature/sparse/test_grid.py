"""The sparse grid's nodes, weights and projection agree with their naive definitions."""

from itertools import combinations_with_replacement, product

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

from lognormal_ocp import Chaos
from lognormal_ocp.quadrature.indices import ROOT, IndexSet, parents, raised
from lognormal_ocp.quadrature.rules import FAMILIES
from lognormal_ocp.quadrature.sparse.grid import SparseGrid


def grid_of(indices, dim, rule="gauss-hermite"):
    grid = SparseGrid(FAMILIES[rule], dim)
    for index in indices:
        grid.extend([index], grid.cost(index))
    return grid, grid.new_nodes(indices).toarray()


def neighbours(members, dim):
    candidates = {raised(index, j) for index in members for j in range(dim)} - set(members)
    return sorted(nu for nu in candidates if all(p in members for p in parents(nu)))


def random_set(picks, dim, top=4):
    """Returns a downward closed set in which each of `picks` has chosen one admissible index."""
    members = [ROOT]
    for pick in picks:
        allowed = [nu for nu in neighbours(members, dim) if max(k for _, k in nu) <= top]
        members.append(allowed[pick % len(allowed)])
    return members


@pytest.mark.parametrize(("level", "count"), [(1, 21), (2, 221), (3, 1581), (4, 8761)])
def test_isotropic_grids_have_heiss_and_winschels_sizes(level, count):
    indices = [
        tuple((j, dims.count(j)) for j in sorted(set(dims)))
        for order in range(level + 1)
        for dims in combinations_with_replacement(range(10), order)
    ]
    grid, nodes = grid_of(indices, 10)
    assert len(np.unique(nodes, axis=0)) == grid.size == count


@given(st.lists(st.integers(0, 99), max_size=12), st.sampled_from(list(FAMILIES)))
def test_mean_equals_the_naive_sum_of_tensor_differences(picks, rule):
    def f(y):
        return np.cos(0.3 + y @ [0.5, 0.3, 0.2]) + y[..., 0] * y[..., 1] ** 2

    def tensor(levels):
        rules = [FAMILIES[rule].rule(level) for level in levels]
        weights = np.prod(list(product(*(projection[0] for _, projection in rules))), axis=1)
        return weights @ f(np.array(list(product(*(points for points, _ in rules)))))

    members, naive = random_set(picks, 3), 0
    for index in members:
        levels = np.array([dict(index).get(j, 0) for j in range(3)])
        steps = [step for step in product([0, 1], repeat=3) if min(levels - step) >= 0]
        naive += sum((-1) ** sum(step) * tensor((levels - step).tolist()) for step in steps)
    grid, nodes = grid_of(members, 3, rule)
    values = f(nodes)
    assert grid.moments(values[:, None])[0, 0] == pytest.approx(naive, abs=1e-12)
    assert grid.weights @ values == pytest.approx(naive, abs=1e-12)


@given(st.lists(st.integers(0, 99), max_size=10), st.sampled_from(list(FAMILIES)))
def test_projection_returns_any_polynomial_of_its_space(picks, rule):
    grid, nodes = grid_of(random_set(picks, 3, top=3), 3, rule)
    coefficients = np.random.default_rng(0).standard_normal((grid.term_count, 2))
    values = Chaos(sparse.vstack(grid.degrees, "csr"), coefficients)(nodes)
    assert grid.coefficients(values) == pytest.approx(coefficients, abs=1e-9)


@given(st.lists(st.integers(0, 99), min_size=1, max_size=25))
def test_admissible_children_agree_with_a_full_search(picks):
    members, index_set = random_set(picks, 4), IndexSet()
    for index in members:
        index_set.add(index)
    searched = [nu for nu in neighbours(members, 4) if members[-1] in parents(nu)]
    assert sorted(index_set.children(members[-1])) == searched
