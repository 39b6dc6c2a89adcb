"""Inflow and leakage: what enters the domain through a group, as terms of the weak form.

An *inflow* g is a Neumann condition. A *leakage* is an inflow of c (head - u), as from a river
whose bed has the conductance c; it may act on cells, on the boundary, or on a line inside. Both are
Robin terms g - c u, where an inflow has no c, and a leakage has g = c head.
"""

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
from lognormal_ocp.mesh.groups import Region, entry_key
from lognormal_ocp.mesh.sites import ByGroup, Data, Sites
from lognormal_ocp.pde.data.jumps import cut_cells
from lognormal_ocp.pde.space import Function, Space

type Leakage = Mapping[str, Data]
"""The leakage of one group as users give it, with the keys "conductance" and "head"."""


@dataclass(frozen=True)
class RobinTerm:
    """An inflow of g - conductance u, per unit of the region's measure. Messages call it `key`."""

    space: Space
    key: str
    region: Region
    g: Expr
    conductance: Expr | None = None
    head: Expr | None = None

    def form(self) -> ufl.Form:
        """Returns the term's part of the residual a(u, v) - (f, v)."""
        outflow = (0 if self.conductance is None else self.conductance * self.space.u) - self.g
        measure = self.space.domain.regions.measure(self.key, self.region, inside=True)
        return cast(ufl.Form, outflow * self.space.v * measure)

    def heads(self) -> Array:
        """Returns a leakage's head, of shape (cells, dofs per cell), valid on the region only."""
        if isinstance(self.head, fem.Function):
            return np.asarray(self.head.x.array[self.head.function_space.dofmap.list])
        assert isinstance(self.head, fem.Constant)
        return np.broadcast_to(self.head.value, self.space.cell_dofs.shape)

    def inflow_through(self, part: Region) -> tuple[float, Array]:
        """Returns the number b and the dual vector c such that b - c . u flows in through a `part`.

        The number is summed over the ranks, whereas the dual vector is this rank's part.
        """
        space, measure = self.space, self.space.domain.regions.lone_measure(part)
        total = space.comm.allreduce(float(space.vector(self.g * space.v * measure).sum()))
        if self.conductance is None:
            return total, np.zeros(space.size)
        return total, space.vector(self.conductance * space.v * measure)


def robin_terms(
    space: Space, inflow: ByGroup[Data], leakage: ByGroup[Leakage]
) -> Iterator[RobinTerm]:
    """Yields a term for each group in the user's tables of `inflow` and `leakage`."""
    find, dim = space.domain.regions.find, space.dimension
    for where, data in inflow.items():
        key, region = entry_key("inflow", where), find("inflow", where, [dim - 1], inside=True)
        yield RobinTerm(space, key, region, _snapshot(space, key, data, region))
    for where, table in leakage.items():
        # The three highest dimensions are allowed. That leaves out the points of a solid, where UFL
        # cannot integrate the discontinuous functions that `linear/stiffness.py` uses.
        region = find("leakage", where, range(dim + 1)[::-1][:3], inside=True)
        key = entry_key("leakage", where)
        check_keys(key, table, ["conductance", "head"], all_needed=True)
        conductance = _snapshot(space, f"{key}.conductance", table["conductance"], region, 0)
        head = _snapshot(space, f"{key}.head", table["head"], region)
        yield RobinTerm(space, key, region, conductance * head, conductance, head)


def intersection(region: Region, other: Region) -> Region:
    """Returns the entities that are in both regions. There are none if their dimensions differ."""
    both = np.intersect1d(region.entities, other.entities if other.dim == region.dim else [])
    return Region(region.dim, both.astype(np.int32))


def cells_at(space: Space, region: Region) -> Integers:
    """Returns this rank's cells that have one of the region's entities."""
    return np.flatnonzero(np.isin(entity_table(space.mesh, region.dim), region.entities).any(1))


def _snapshot(space: Space, key: str, data: Data, region: Region, minimum: float = -np.inf) -> Expr:
    """Returns a copy of the data on a region, which later changes by the user do not affect.

    It is a Constant if possible, and otherwise a DG function, which keeps a jump between cells.
    Values below the `minimum` are refused, and data that seem to jump get a warning.
    """
    cells = cells_at(space, region)
    on_region = space.touches(region)[space.cell_dofs[cells]].ravel()
    sites = Sites.in_cells(space.mesh, space.V.element.interpolation_points, cells)
    values = np.where(on_region, sites.values(key, data, on_region), 0)
    lowest, highest = space.extremes(values[on_region])
    if lowest < minimum:
        raise InputError(f"{key}: must not be below {minimum:g}, but is {lowest:g}")
    if lowest == highest:
        return fem.Constant(space.mesh, lowest)
    if not isinstance(data, ufl.Coefficient):
        nodal = space.sites.values(key, data, needed=False)
        if cut_cells(space, key, data, nodal, cells) is not None:
            warn(f"{key}: jumps, but is taken at the nodes; give each side a group of its own")
    function: Function = fem.Function(fem.functionspace(space.mesh, ("DG", space.degree)))
    function.x.array[function.function_space.dofmap.list[cells].ravel()] = values
    return function
