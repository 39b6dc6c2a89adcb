"""Finds the parts of a mesh that a user refers to, and makes UFL measures of them.

A *group* is a set of cells, facets, edges or vertices with a name or a number, as a mesh file
defines it. A user may also select such entities by a function of the coordinates. Either way the
result is a `Region`. Each `Domain` keeps a `Groups` object as its attribute `regions`.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Label
from lognormal_ocp.mesh.arrays import Mesh, entity_table

type Where = str | int | Callable[[Array], ArrayLike]
"""A group's name or number, or a predicate on coordinates of shape (3, n)."""

MEASURE_BY_CODIMENSION = ["dx", "ds", "dr", "dP"]
"""UFL's names for the measures on entities with 0, 1, 2 and 3 dimensions fewer than the cells."""


@dataclass(frozen=True)
class Region:
    """A set of mesh entities of one dimension."""

    dim: int
    entities: Integers
    """The local numbers of those of the entities that are on this rank."""


def entry_key(table: str, where: Where) -> str:
    """Returns the name by which messages call a group's entry in a table, as in "source.clay"."""
    return f"{table}.{getattr(where, '__name__', where)}"


class Groups:
    """The groups of one mesh. Most methods are collective over the mesh's communicator.

    An argument `key` is the name of the user's argument, with which an error message begins.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._dim = mesh.topology.dim
        self.members: dict[Label, Integers] = {}
        """Each group's entities on this rank."""
        self.why_no_groups = ""
        """The reason why the mesh's file has lost its groups, if that is known."""
        self.predicate_regions: dict[tuple[Callable[[Array], ArrayLike], int], Region] = {}
        """The regions that hashable predicates have selected so far, by predicate and dimension."""
        self._subdomain_data: dict[str, list[tuple[int, Integers]]] = {}
        """For each of UFL's measures, the number and the entities of every region that uses it."""

    @property
    def descriptions(self) -> list[str]:
        """A description of each group, for messages."""
        nouns = {0: "points", 1: "edges", self._dim - 1: "facets", self._dim: "cells"}
        return [f"{label} of {nouns[label.dim]}" for label in self.members]

    @cached_property
    def boundary(self) -> Region:
        """All exterior facets."""
        self._mesh.topology.create_connectivity(self._dim - 1, self._dim)
        return Region(self._dim - 1, dolfinx.mesh.exterior_facet_indices(self._mesh.topology))

    def locate(self, dim: int, predicate: Callable[..., ArrayLike]) -> Integers:
        """Returns the cells, or the boundary entities, whose vertices all satisfy a predicate."""
        if dim == self._dim:
            return dolfinx.mesh.locate_entities(self._mesh, dim, predicate)
        return np.sort(dolfinx.mesh.locate_entities_boundary(self._mesh, dim, predicate))

    def find(self, key: str, where: Where, dims: Sequence[int], inside: bool = False) -> Region:
        """Returns the region that `where` means. `dims` are its allowed dimensions, best first.

        A predicate selects facets, edges and vertices on the boundary. If it selects none there and
        `inside` is true, it may select interior ones, before the next dimension is tried.
        """
        if callable(where):
            for dim in dims:
                entities = self.locate(dim, where)
                if inside and not self.count(entities):
                    entities = dolfinx.mesh.locate_entities(self._mesh, dim, where)
                if self.count(entities):
                    if isinstance(where, Hashable):
                        self.predicate_regions[where, dim] = Region(dim, entities)
                    return Region(dim, entities)
            raise InputError(f"{key}: the function selects no part of the mesh")
        label = self._find_label(key, where, dims)
        if not self.count(self.members[label]):
            raise InputError(f"{key}: the group {label} does not lie on the mesh's cells")
        return Region(label.dim, self.members[label].astype(np.int32))

    def measure(self, key: str, region: Region | None, inside: bool = False) -> ufl.Measure:
        """Returns the UFL measure of a region, or of the whole domain for None.

        Interior facets are refused unless `inside` is true. They are then integrated over once.
        """
        if region is None:
            return ufl.dx(self._mesh)
        boundary_only = region.dim == self._dim - 1 and not inside
        if boundary_only and self.count(np.setdiff1d(self._owned(region), self.boundary.entities)):
            raise InputError(f"{key}: the group has facets inside the domain")
        # All measures of one type in a form must share their subdomain data, so each region adds an
        # entry to one list.
        name, entities = self._integration_domain(region)
        table = self._subdomain_data.setdefault(name, [])
        # A known region keeps its number, since a new number would compile the forms again.
        for number, known_entities in table:
            if all(self._mesh.comm.allgather(np.array_equal(known_entities, entities))):
                return ufl.Measure(name, self._mesh, subdomain_data=table)(number)
        table.append((len(table) + 1, entities))
        return ufl.Measure(name, self._mesh, subdomain_data=table)(len(table))

    def lone_measure(self, region: Region) -> ufl.Measure:
        """Returns a region's measure for a form that has no other measure.

        The region always gets the number 1, so such a form is compiled once for all regions.
        """
        name, entities = self._integration_domain(region)
        return ufl.Measure(name, self._mesh, subdomain_data=[(1, entities)])(1)

    def cell_local_indices(self, region: Region) -> Integers:
        """Returns a row (cell, local index in that cell) for each entity that this rank owns.

        An interior entity is listed with only one of its cells, so that it counts once.
        """
        num_owned_cells = self._mesh.topology.index_map(self._dim).size_local
        table = entity_table(self._mesh, region.dim)[:num_owned_cells]
        cell, local_index = np.nonzero(np.isin(table, self._owned(region)))
        first = np.sort(np.unique(table[cell, local_index], return_index=True)[1])
        return np.column_stack([cell, local_index])[first]

    def count(self, entities: Integers) -> int:
        """Returns the sum of the lengths of `entities` over all ranks, so ghosts count again."""
        return int(self._mesh.comm.allreduce(len(entities)))

    def _integration_domain(self, region: Region) -> tuple[str, Integers]:
        """Returns the name of a region's measure, and its entities as DOLFINx takes them.

        These are a flat array of cells, or of pairs (cell, local index) for a lower dimension.
        """
        rows = self._owned(region) if region.dim == self._dim else self.cell_local_indices(region)
        return MEASURE_BY_CODIMENSION[self._dim - region.dim], rows.astype(np.int32).ravel()

    def _owned(self, region: Region) -> Integers:
        """Returns the region's entities that this rank owns, without the ghosts."""
        self._mesh.topology.create_entities(region.dim)
        num_owned = self._mesh.topology.index_map(region.dim).size_local
        return region.entities[region.entities < num_owned]

    def _find_label(self, key: str, where: str | int, dims: Sequence[int]) -> Label:
        """Looks a group up by its exact name, else by its number, else by its name in any case.

        Among several matches, the one whose dimension comes first in `dims` is taken.
        """
        word = str(where)
        matches = [label for label in self.members if label.name == word]
        matches = matches or [label for label in self.members if str(label.number) == word]
        matches = matches or [g for g in self.members if g.name and g.name.lower() == word.lower()]
        allowed = [label for dim in dims for label in matches if label.dim == dim]
        # Gmsh numbers the groups of each dimension separately, so a number can be ambiguous.
        if len({label.dim for label in allowed}) > 1 and self._dim in dims:
            raise InputError(f"{key}: {where!r} fits groups of cells and of facets; rename one")
        if allowed:
            return allowed[0]
        fault = f"the group {where!r} is of the wrong kind" if matches else f"no group {where!r}"
        known = ", ".join(self.descriptions) or f"no groups. {self.why_no_groups}".rstrip(". ")
        raise InputError(f"{key}: {fault}; the mesh has {known}")
