"""Quadrature rules of other packages. Each function yields (nodes, weights), smallest first."""

import heapq
from functools import cache

import numpy as np
from scipy import sparse, special
from scipy.stats import qmc

from lognormal_ocp.quadrature.indices import ROOT, IndexSet
from lognormal_ocp.quadrature.rules import FAMILIES
from lognormal_ocp.quadrature.sparse.grid import SparseGrid


def tasmanian(level_costs, budgets):
    """Yields for each budget the largest Gauss-Hermite grid on a set sum_j costs_j nu_j <= L."""
    import Tasmanian

    costs = np.round(100 * level_costs / level_costs.min()).astype(int)

    @cache
    def grid(depth):
        # A depth is a multiple of the smallest cost. An unused dimension with a tenth of that
        # cost, kept at level 0, makes the steps between the sets finer.
        active = np.flatnonzero(costs <= 10 * depth)
        made = Tasmanian.makeGlobalGrid(
            len(active) + 1, 0, depth, "level", "gauss-hermite",
            liAnisotropicWeights=[*costs[active], 10],
            liLevelLimits=[-1] * len(active) + [0],
        )  # fmt: skip
        weights = made.getQuadratureWeights()
        return _padded(
            2**0.5 * made.getPoints()[:, :-1], active, len(costs)
        ), weights / weights.sum()

    # Its grids are slow to make in hundreds of dimensions, so the depths are chosen beforehand.
    sizes = _sizes(costs, budgets[-1])
    for budget in budgets:
        if fitting := [depth for depth, size in sizes.items() if size <= budget]:
            yield grid(max(fitting))


def _sizes(costs, budget):
    """Returns, for each depth at which the set grows, the number of nodes with a weight."""
    grid, members = SparseGrid(FAMILIES["gauss-hermite"], len(costs)), IndexSet()
    queue, sizes = [(0, ROOT)], {}
    while max(sizes.values(), default=0) <= budget:
        depth, batch = -(-queue[0][0] // 10), []
        while queue[0][0] <= 10 * depth and len(batch) <= budget:
            batch.append(heapq.heappop(queue)[1])
            for index in members.admit(batch[-1], len(costs)):
                heapq.heappush(queue, (sum(costs[j] * level for j, level in index), index))
        grid.extend(batch, sum(map(grid.cost, batch)))
        sizes[depth] = np.sum(np.abs(grid.weights) > 1e-14)
    return {depth: size for depth, size in sizes.items() if depth}


def chaospy(active, dim, budget):
    """Yields isotropic sparse Gauss-Hermite grids in the leading `active` dimensions."""
    import chaospy

    for order in range(1, 12):
        if special.comb(2 * active + order, order) > 2 * budget:
            return
        law = chaospy.Iid(chaospy.Normal(), active)
        points, weights = chaospy.generate_quadrature(order, law, rule="gaussian", sparse=True)
        yield _padded(points.T, np.arange(active), dim), weights


def sobol(dim, budget, seed):
    """Yields ever longer starts of one of SciPy's scrambled Sobol' sequences."""
    points = special.ndtri(qmc.Sobol(dim, rng=seed).random_base2(int(np.log2(budget))) + 2.0**-31)
    for count in 2 ** np.arange(6, int(np.log2(budget)) + 1):
        yield sparse.csr_array(points[:count]), np.full(count, 1 / count)


def _padded(points, active, dim):
    """Returns the points as nodes in `dim` dimensions, which are zero but in the `active` ones."""
    nodes = sparse.csr_array(np.where(np.abs(points) < 1e-12, 0, points))
    return sparse.csr_array((nodes.data, active[nodes.indices], nodes.indptr), (len(points), dim))
