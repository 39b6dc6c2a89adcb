"""The index sets of the paper's Algorithm 1, for `convergence.py` and `levels.py`."""

from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

import lognormal_ocp as lo

Z_MID = {"z": lo.Quantity("control", at=[0.5])}


def index_sets(problem, indicator, budget):
    """Returns a run's sets, and Lambda with its neighbours as far as `budget` solves reach."""
    method = lo.SparseQuadrature(indicator=indicator, max_solves=budget)
    sets = lo.expectation(problem, Z_MID, method).index_sets
    if indicator == "predicted":  # This indicator keeps every index that it solves.
        return sets, sets.chosen
    with_neighbours, spent = [], 0
    for index in sets.with_neighbours():
        spent += cost(index)
        if spent > budget:
            break
        with_neighbours.append(index)
    return sets, with_neighbours


def cost(index):
    """Returns the number of new nodes that an index needs.

    The Gauss-Hermite rule of level l has l + 1 points, and shares only the point 0 with the others.
    """
    return int(np.prod([level + level % 2 for _, level in index]))


def surpluses(problem, sets):
    """Returns a function that gives the surplus D_nu[z(0.5)] of an index nu.

    The neighbours that "a-priori" leaves unsolved get it from its definition, by new solves.
    """
    solved = dict(zip(sets.solved, sets.contributions["z"], strict=True))
    x = problem.target.function_space.tabulate_dof_coordinates()[:, 0]
    middle = np.abs(x - 0.5).argmin()

    @cache
    def z_mid(entries):
        y = np.zeros(problem.dim)
        y[[j for j, _ in entries]] = [value for _, value in entries]
        return problem.solve(y).control.x.array[middle]

    def difference(j, level):
        """Yields ((dimension, point), weight) of the rule of `level` minus the one below."""
        for count, sign in (level + 1, 1), (level, -1):
            points, weights = hermegauss(count)
            for point, weight in zip(points, weights / weights.sum(), strict=True):
                yield (j, point), sign * weight

    def surplus(index):
        total = 0.0
        for factors in product(*(difference(j, level) for j, level in index)):
            entries = tuple(entry for entry, _ in factors if entry[1])
            total += np.prod([weight for _, weight in factors]) * (z_mid(entries) - z_mid(()))
        return total

    return lambda index: solved[index] if index in solved else surplus(index)
