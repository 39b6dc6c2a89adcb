"""Opens up Algorithm 1 for the two demos that look at its index sets.

This reaches below the public API, as the sets are no part of a result.
"""

from mpi4py import MPI

import numpy as np

import lognormal_ocp as lo
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.observables import observables
from lognormal_ocp.quadrature.indices import ROOT, IndexSet
from lognormal_ocp.study.driver import open_study

Z_MID = {"z": lo.Quantity("control", at=[0.5])}


def index_sets(problem, indicator, budget):
    """Lambda, and Lambda with its neighbours, each as far as `budget` solves reach.

    Both are lists of (index, its contribution to E[z(0.5)], its solves), in order of arrival.
    """
    model = problem.model
    integrand = QuantityIntegrand(model, observables(model, Z_MID), model.load)
    with open_study(
        lo.SparseQuadrature(indicator=indicator, max_solves=budget),
        None,
        None,
        MPI.COMM_WORLD,
        MPI.COMM_SELF,
    ) as study:
        _, run = study.run(integrand)
    surpluses, grid = run.surpluses, run.surpluses.grid
    chosen = [index for index in run.indicator.chosen if index in grid.numbers]

    members, with_neighbours, spent = IndexSet(), [ROOT], 1
    for index in chosen:
        for neighbour in members.admit(index, problem.dim):
            spent += grid.cost(neighbour)
            with_neighbours += [neighbour] if spent <= budget else []
        if spent > budget:
            break
    if indicator == "predicted":  # which solves no neighbours that it does not keep
        with_neighbours = chosen
    if unsolved := [index for index in with_neighbours if index not in grid.numbers]:
        nodes = grid.new_nodes(unsolved)
        surpluses.add(unsolved, nodes, np.vstack([run.values, integrand(nodes)]))
    return [
        [(index, surpluses.shifts[grid.numbers[index], 0], grid.cost(index)) for index in indices]
        for indices in (chosen, with_neighbours)
    ]
