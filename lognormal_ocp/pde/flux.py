"""The water balance: what flows in through a group, and what the given data bring.

Where the state is held, the inflow is what its equations leave over. So all flows, sources and
wells add up to zero but for the solver's error, on any mesh.
"""

from collections.abc import Callable

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.mesh.groups import Region, Where
from lognormal_ocp.pde.model import Model, Solved


def flux(model: Model, key: str, through: Where) -> "Flux":
    """A function may select cells where it was given for facets, so each dimension is tried."""
    groups, dims = model.space.domain.regions, range(model.space.dimension, -1, -1)
    for dim in dims[dims.index(groups.find(key, through, dims, inside=True).dim) :]:
        if (found := Flux(model, groups.find(key, through, [dim], inside=True))).is_open:
            return found
        if not callable(through):
            break
    raise InputError(f"{key}: this group is not held, and has neither inflow nor leakage")


class Flux:
    def __init__(self, model: Model, region: Region) -> None:
        self._space = space = model.space
        parts = [
            each.through(space, common)
            for each in model.exchanges
            if space.domain.regions.count((common := _common(region, each.region)).entities)
        ]
        self._given = sum(given for given, _ in parts)
        leakage = sum((weights for _, weights in parts), np.zeros(space.size))
        self._leaks = np.flatnonzero(leakage)
        self._leakage = leakage[self._leaks]
        shares = _held_shares(model, region)
        self._residual = _residual(model, shares) if space.flagged([shares.any()]) else None
        self.is_open = bool(parts or self._residual)

    def __call__(self, solved: Solved) -> Array:
        mine = -(solved.state[:, self._leaks] * self._leakage).sum(axis=1)
        if self._residual:
            mine += self._residual(solved)
        return self._space.sum(mine) + solved.load.form_share * self._given


def _common(region: Region, other: Region) -> Region:
    both = np.intersect1d(region.entities, other.entities if other.dim == region.dim else [])
    return Region(region.dim, both.astype(np.int32))


def _held_shares(model: Model, region: Region) -> Array:
    """Of each held node's residual. Where groups meet, they share it by their numbers of facets."""
    space = model.space
    ours, everyones = np.zeros((2, space.size))
    for dim in sorted({each.dim for each in model.held.regions}):
        lists = [each.entities for each in model.held.regions if each.dim == dim]
        held = Region(dim, np.unique(np.concatenate(lists)))
        ours += space.incidence(_common(held, region))
        everyones += space.incidence(held)
    return ratio(ours, everyones)


def _residual(model: Model, shares: Array) -> Callable[[Solved], Array]:
    """This rank's part of shares . (K u - right side)."""
    m, pattern = model.matrices, model.matrices.stiffness.pattern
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


def budget(model: Model) -> dict[str, float]:
    """What each source, inflow and fixed well brings in, by its key."""
    space, source = model.space, model.source
    items = dict(source.totals)
    if not items and space.flagged([source.values.any()]):
        volumes = space.vector(space.v * model.forms.dx)
        items["source"] = space.comm.allreduce(float(volumes @ source.values))
    for each in model.exchanges:
        if each.conductance is None:
            items[each.key] = each.through(space, each.region)[0]
    wells = model.wells.given.items()
    return items | {f"wells.{n}": float(well.rate) for n, well in wells if well.rate is not None}
