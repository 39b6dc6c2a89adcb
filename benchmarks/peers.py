"""Other packages' rules. Each function yields (nodes, weights), from small to large."""

from functools import cache

import numpy as np
from scipy import sparse, special
from scipy.stats import qmc


def tasmanian(level_costs, budgets):
    """For each budget, the largest Gauss-Hermite grid on a set sum_j level_costs[j] nu_j <= L."""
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

    # Grids are slow to make, so the search starts from a count of all their points. Tasmanian
    # needs fewer, as it leaves out those of weight zero.
    counts = np.eye(1, 6000)[0]
    for cost in costs[costs < len(counts)]:
        before = counts.copy()
        for level in range(1, (len(counts) - 1) // cost + 1):
            counts[level * cost :] += (level + level % 2) * before[: -level * cost]
    counts = counts.cumsum()[::10]
    for budget in budgets:
        depth = int(np.searchsorted(counts, budget, side="right")) - 1
        while counts[depth + 1] < 3 * budget and (
            counts[depth + 1] == counts[depth] or len(grid(depth + 1)[1]) <= budget
        ):
            depth += 1
        if depth >= 10:
            yield grid(int(np.searchsorted(counts, counts[depth])))


def chaospy(active, dim, budget):
    """Isotropic sparse Gauss-Hermite grids in the leading `active` dimensions."""
    import chaospy

    for order in range(1, 12):
        if special.comb(2 * active + order, order) > 2 * budget:
            return
        law = chaospy.Iid(chaospy.Normal(), active)
        points, weights = chaospy.generate_quadrature(order, law, rule="gaussian", sparse=True)
        yield _padded(points.T, np.arange(active), dim), weights


def sobol(dim, budget, seed):
    """SciPy's scrambled Sobol' points, as one sequence."""
    points = special.ndtri(qmc.Sobol(dim, rng=seed).random_base2(int(np.log2(budget))) + 2.0**-31)
    for count in 2 ** np.arange(6, int(np.log2(budget)) + 1):
        yield sparse.csr_array(points[:count]), np.full(count, 1 / count)


def _padded(points, active, dim):
    nodes = sparse.csr_array(np.where(np.abs(points) < 1e-12, 0, points))
    return sparse.csr_array((nodes.data, active[nodes.indices], nodes.indptr), (len(points), dim))
