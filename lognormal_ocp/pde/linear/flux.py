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
from lognormal_ocp.pde.linear.model import LinearModel, Solved
from lognormal_ocp.pde.linear.optimality import Matrices
from lognormal_ocp.pde.linear.stiff_leakage import (
    StiffLeakage,
    matrices_without_leakage,
    stiff_nodes,
)


def flux(model: LinearModel, key: str, through: Where) -> "Flux":
    """A function may select cells where it was given for facets, so each dimension is tried."""
    groups, dims = model.space.domain.regions, range(model.space.dimension, -1, -1)
    for dim in dims[dims.index(groups.find(key, through, dims, inside=True).dim) :]:
        if (found := Flux(model, groups.find(key, through, [dim], inside=True))).is_open:
            return found
        if not callable(through):
            break
    raise InputError(f"{key}: this group is not held, and has neither inflow nor leakage")


class Flux:
    def __init__(self, model: LinearModel, region: Region) -> None:
        self._space = space = model.space
        parts = [
            (each, part)
            for each in model.robin_terms
            if space.domain.regions.count((part := common(region, each.region)).entities)
        ]
        shares, matrices = _dirichlet_shares(model, region), model.matrices
        self.is_open = bool(parts or space.flagged([shares.any()]))
        self._terms: list[Callable[[Solved], Array]] = []
        """Each gives this rank's part of the flux, beyond what is given."""
        if self.is_open and space.flagged([(stiff := stiff_nodes(model)).any()]):
            leakage = StiffLeakage(model, region, shares, stiff)
            self._terms.append(leakage.integrals())
            shares, matrices = leakage.weights, matrices_without_leakage(model)
            parts = [(each, part) for each, part in parts if each.conductance is None]
        flows = [each.through(space, part) for each, part in parts]
        self._given = sum(given for given, _ in flows)
        self._terms.append(_outflow(sum((weights for _, weights in flows), np.zeros(space.size))))
        if space.flagged([shares.any()]):
            self._terms.append(_residual(model, matrices, shares))

    def __call__(self, solved: Solved) -> Array:
        mine = np.sum([term(solved) for term in self._terms], axis=0)
        return self._space.sum(mine) + solved.load.form_share * self._given


def _outflow(conductances: Array) -> Callable[[Solved], Array]:
    """The term -c u of the leakage, from the dual vector of c."""
    leaks = np.flatnonzero(conductances)
    return lambda solved: -(solved.state[:, leaks] * conductances[leaks]).sum(axis=1)


def _dirichlet_shares(model: LinearModel, region: Region) -> Array:
    """Of each held node's residual. Where groups meet, they share it by their numbers of facets."""
    space = model.space
    ours, everyones = np.zeros((2, space.size))
    for dim in sorted({each.dim for each in model.held.regions}):
        lists = [each.entities for each in model.held.regions if each.dim == dim]
        held = Region(dim, np.unique(np.concatenate(lists)))
        ours += space.incidence(common(held, region))
        everyones += space.incidence(held)
    return ratio(ours, everyones)


def _residual(model: LinearModel, m: Matrices, shares: Array) -> Callable[[Solved], Array]:
    """This rank's part of shares . (K u - right side)."""
    pattern = m.stiffness.pattern
    entries = np.flatnonzero(shares[pattern.rows])
    weights, columns = shares[pattern.rows[entries]], pattern.columns[entries]
    K = m.stiffness.some_values(entries)
    of_source, of_rates, of_control = (
        each @ shares for each in (m.mass, model.wells.loads, m.control)
    )
    acts, forcing = np.flatnonzero(of_control), np.sum(shares * m.forcing)

    def residual(solved: Solved) -> Array:
        load = solved.load
        given = of_source @ load.source + shares @ load.wells + load.form_share * forcing
        adapted = ((solved.rates - load.rates) * of_rates).sum(axis=1)
        control = (solved.control[:, acts] * of_control[acts]).sum(axis=1)
        outflow = (solved.state[:, columns] * K(solved.k).T * weights).sum(axis=1)
        return np.asarray(outflow - given - adapted - control)

    return residual


def budget(model: LinearModel) -> dict[str, float]:
    """What each source, inflow and fixed well brings in, by its key."""
    space, source = model.space, model.source
    items = dict(source.totals)
    if not items and space.flagged([source.values.any()]):
        volumes = space.vector(space.v * model.forms.dx)
        items["source"] = space.comm.allreduce(float(volumes @ source.values))
    for each in model.robin_terms:
        if each.conductance is None:
            items[each.key] = each.through(space, each.region)[0]
    wells = model.wells.given.items()
    return items | {f"wells.{n}": float(well.rate) for n, well in wells if well.rate is not None}
