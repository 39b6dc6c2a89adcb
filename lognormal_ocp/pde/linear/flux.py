"""The water balance: what flows in through a group, and what the given data bring.

Where the state is held, the inflow is what its equations leave over. So all flows, sources and
wells add up to zero but for the solver's error, on any mesh. A leakage that all but holds the state
is treated likewise; see `stiffleakage.py`.
"""

from collections.abc import Callable

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.mesh.groups import Region, Where
from lognormal_ocp.pde.data.robin import common
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.linear.optimality import Matrices
from lognormal_ocp.pde.linear.stiff_leakage import (
    StiffLeakage,
    matrices_without_leakage,
    stiff_nodes,
)
from lognormal_ocp.pde.model import Solved


def flux_through(d: Discretisation, matrices: Matrices, key: str, through: Where) -> "Flux":
    """A function may select cells where it was given for facets, so each dimension is tried."""
    groups, dims = d.space.domain.regions, range(d.space.dimension, -1, -1)
    for dim in dims[dims.index(groups.find(key, through, dims, inside=True).dim) :]:
        if (found := Flux(d, matrices, groups.find(key, through, [dim], inside=True))).is_open:
            return found
        if not callable(through):
            break
    raise InputError(f"{key}: this group is not held, and has neither inflow nor leakage")


class Flux:
    def __init__(self, d: Discretisation, matrices: Matrices, region: Region) -> None:
        self._space = space = d.space
        parts = [
            (each, part)
            for each in d.robin_terms
            if space.domain.regions.count((part := common(region, each.region)).entities)
        ]
        shares = _dirichlet_shares(d, region)
        self.is_open = bool(parts or space.flagged([shares.any()]))
        self._terms: list[Callable[[Solved], Array]] = []
        """Each gives this rank's part of the flux, beyond what is given."""
        if self.is_open and space.flagged([(stiff := stiff_nodes(d, matrices)).any()]):
            leakage = StiffLeakage(d, region, shares, stiff)
            self._terms.append(leakage.integrals())
            shares, matrices = leakage.weights, matrices_without_leakage(d, matrices)
            parts = [(each, part) for each, part in parts if each.conductance is None]
        flows = [each.through(space, part) for each, part in parts]
        self._given = sum(given for given, _ in flows)
        self._terms.append(_outflow(sum((weights for _, weights in flows), np.zeros(space.size))))
        if space.flagged([shares.any()]):
            self._terms.append(_residual(d, matrices, shares))

    def __call__(self, solved: Solved) -> Array:
        mine = np.sum([term(solved) for term in self._terms], axis=0)
        return self._space.sum(mine) + solved.data_share * self._given


def _outflow(conductances: Array) -> Callable[[Solved], Array]:
    """The term -c u of the leakage, from the dual vector of c."""
    leaks = np.flatnonzero(conductances)
    return lambda solved: -(solved.state[:, leaks] * conductances[leaks]).sum(axis=1)


def _dirichlet_shares(d: Discretisation, region: Region) -> Array:
    """Of each held node's residual. Where groups meet, they share it by their numbers of facets."""
    space = d.space
    ours, everyones = np.zeros((2, space.size))
    for dim in sorted({each.dim for each in d.dirichlet.regions}):
        lists = [each.entities for each in d.dirichlet.regions if each.dim == dim]
        held = Region(dim, np.unique(np.concatenate(lists)))
        ours += space.incidence(common(held, region))
        everyones += space.incidence(held)
    return ratio(ours, everyones)


def _residual(d: Discretisation, m: Matrices, shares: Array) -> Callable[[Solved], Array]:
    """This rank's part of shares . (K u - right side)."""
    pattern = m.stiffness.pattern
    entries = np.flatnonzero(shares[pattern.rows])
    weights, columns = shares[pattern.rows[entries]], pattern.columns[entries]
    K = m.stiffness.some_values(entries)
    of_source, of_rates, of_control = (
        each @ shares for each in (d.masses.domain, d.wells.loads, d.masses.control)
    )
    acts = np.flatnonzero(of_control)
    given = of_source @ d.source.values + shares @ d.wells.fixed + np.sum(shares * m.forcing)

    def residual(solved: Solved) -> Array:
        wells = (solved.rates * of_rates).sum(axis=1)
        control = (solved.control[:, acts] * of_control[acts]).sum(axis=1)
        outflow = (solved.state[:, columns] * K(solved.k).T * weights).sum(axis=1)
        return np.asarray(outflow - solved.data_share * given - wells - control)

    return residual
