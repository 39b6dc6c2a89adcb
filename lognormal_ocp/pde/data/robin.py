"""Inflow and leakage: what enters the domain through a group, as terms of the weak form."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError, check_keys, warn
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import entity_table
from lognormal_ocp.mesh.groups import Region, key_of
from lognormal_ocp.mesh.sites import ByGroup, Data, Sites
from lognormal_ocp.pde.data.jumps import cut_cells
from lognormal_ocp.pde.space import Function, Space

type Leakage = Mapping[str, Data]
"""Has a conductance and a head."""


@dataclass(frozen=True)
class RobinTerm:
    """An inflow of given - conductance u, per unit of the region's measure."""

    key: str
    region: Region
    given: Expr
    conductance: Expr | None = None
    head: Expr | None = None

    def term(self, space: Space) -> ufl.Form:
        """Its part of a(u, v) - (f, v)."""
        outflow = (0 if self.conductance is None else self.conductance * space.u) - self.given
        measure = space.domain.regions.measure(self.key, self.region, inside=True)
        return cast(ufl.Form, outflow * space.v * measure)

    def leakage(self, space: Space) -> Array:
        return self.through(space, self.region)[1]

    def heads(self, space: Space) -> Array:
        """Of a leakage: a row for each cell, with the values at those of its nodes that leak."""
        if isinstance(self.head, fem.Function):
            return np.asarray(self.head.x.array[self.head.function_space.dofmap.list])
        assert isinstance(self.head, fem.Constant)
        return np.broadcast_to(self.head.value, space.cell_dofs.shape)

    def through(self, space: Space, part: Region) -> tuple[float, Array]:
        """The inflow through a `part` of the region is a number, less a dual vector times u."""
        measure = space.domain.regions.lone_measure(part)
        total = space.comm.allreduce(float(space.vector(self.given * space.v * measure).sum()))
        if self.conductance is None:
            return total, np.zeros(space.size)
        return total, space.vector(self.conductance * space.v * measure)


def robin_terms(
    space: Space, inflow: ByGroup[Data], leakage: ByGroup[Leakage]
) -> Iterator[RobinTerm]:
    find, dim = space.domain.regions.find, space.dimension
    for where, data in inflow.items():
        key, region = key_of("inflow", where), find("inflow", where, [dim - 1], inside=True)
        yield RobinTerm(key, region, _coefficient(space, key, data, region))
    for where, table in leakage.items():
        # UFL has no integral over points of a solid for the functions that `Stiffness` uses.
        region = find("leakage", where, range(dim + 1)[::-1][:3], inside=True)
        check_keys(key := key_of("leakage", where), table, ["conductance", "head"], all_needed=True)
        conductance = _coefficient(space, f"{key}.conductance", table["conductance"], region, 0)
        head = _coefficient(space, f"{key}.head", table["head"], region)
        yield RobinTerm(key, region, conductance * head, conductance, head)


def common(region: Region, other: Region) -> Region:
    both = np.intersect1d(region.entities, other.entities if other.dim == region.dim else [])
    return Region(region.dim, both.astype(np.int32))


def cells_at(space: Space, region: Region) -> Integers:
    """Those that have one of the region's entities."""
    return np.flatnonzero(np.isin(entity_table(space.mesh, region.dim), region.entities).any(1))


def _coefficient(
    space: Space, key: str, data: Data, region: Region, least: float = -np.inf
) -> Expr:
    """The data as they are now, at each cell's own nodes, so that a jump between cells stays."""
    cells = cells_at(space, region)
    needed = space.touches(region)[space.cell_dofs[cells]].ravel()
    sites = Sites.in_cells(space.mesh, space.V.element.interpolation_points, cells)
    values = np.where(needed, sites.values(key, data, needed), 0)
    ends = values[needed].min(initial=np.inf), -values[needed].max(initial=-np.inf)
    lowest, highest = np.min(space.comm.allgather(ends), axis=0) * [1, -1]
    if lowest < least:
        raise InputError(f"{key}: must not be below {least:g}, but is {lowest:g}")
    if lowest == highest:
        return fem.Constant(space.mesh, lowest)
    nodal = space.sites.values(key, data, needed=False)
    if (
        not isinstance(data, ufl.Coefficient)
        and cut_cells(space, key, data, nodal, cells) is not None
    ):
        warn(f"{key}: jumps, but is taken at the nodes; give each side a group of its own")
    function: Function = fem.Function(fem.functionspace(space.mesh, ("DG", space.degree)))
    function.x.array[function.function_space.dofmap.list[cells].ravel()] = values
    return function
