"""Other packages' rules. Each function yields (nodes, weights), from small to large."""

import numpy as np
from scipy import sparse, special
from scipy.stats import qmc


def tasmanian(level_costs, budget):
    """Gauss-Hermite grids on the sets sum_j level_costs[j] nu_j <= L, for rising L."""
    import Tasmanian

    costs = np.maximum(np.round(100 * level_costs / level_costs.min()), 1).astype(int)
    size = 0
    # Tasmanian's depth is a whole number of the smallest cost. An unused dimension, kept at level
    # 0 and a tenth as costly as the first, makes the steps between the sets finer.
    for depth in range(10, 2000):
        active = np.flatnonzero(costs <= 10 * depth)
        if (
            len(active) > 50
            and 2 * np.sum(costs[active, None] + costs[active] <= 10 * depth) > 2 * budget
        ):
            return  # the pairs alone are past the budget
        grid = Tasmanian.makeGlobalGrid(
            len(active) + 1, 0, depth, "level", "gauss-hermite",
            liAnisotropicWeights=[*costs[active], 10],
            liLevelLimits=[-1] * len(active) + [0],
        )  # fmt: skip
        if grid.getNumPoints() > budget:
            return
        if grid.getNumPoints() != size:
            size, weights = grid.getNumPoints(), grid.getQuadratureWeights()
            yield (
                _padded(2**0.5 * grid.getPoints()[:, :-1], active, len(costs)),
                weights / weights.sum(),
            )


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
