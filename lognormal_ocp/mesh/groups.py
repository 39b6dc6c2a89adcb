"""Finds the parts of a mesh that a user names, and makes UFL measures of them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.label import Label
from lognormal_ocp.mesh.arrays import Mesh, entity_table

type Where = str | int | Callable[[Array], ArrayLike]
"""A group's name or number, or a test on coordinates of shape (3, n)."""

MEASURES = ["dx", "ds", "dr", "dP"]
"""UFL's, by how many dimensions a region has fewer than the cells."""


@dataclass(frozen=True)
class Region:
    dim: int
    entities: Integers
    """Those on this rank."""


def key_of(table: str, where: Where) -> str:
    """Names one group's entry of a table."""
    return f"{table}.{getattr(where, '__name__', where)}"


class Groups:
    """In each method, `key` names the user's argument for messages."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._dim = mesh, mesh.topology.dim
        self.members: dict[Label, Integers] = {}
        self.why_none = ""
        """If the mesh's file has lost its groups, the cause."""
        self.tested: dict[tuple[Callable[[Array], ArrayLike], int], Region] = {}
        """What functions have selected, by the function and the dimension."""
        self._tables: dict[str, list[tuple[int, Integers]]] = {}

    @property
    def descriptions(self) -> list[str]:
        kinds = {0: "points", 1: "edges", self._dim - 1: "facets", self._dim: "cells"}
        return [f"{label} of {kinds[label.dim]}" for label in self.members]

    @cached_property
    def boundary(self) -> Region:
        self._mesh.topology.create_connectivity(self._dim - 1, self._dim)
        return Region(self._dim - 1, dolfinx.mesh.exterior_facet_indices(self._mesh.topology))

    def passing(self, dim: int, test: Callable[..., ArrayLike]) -> Integers:
        """The cells, or the entities on the boundary, whose vertices all pass a test."""
        if dim == self._dim:
            return np.asarray(dolfinx.mesh.locate_entities(self._mesh, dim, test))
        return np.asarray(np.sort(dolfinx.mesh.locate_entities_boundary(self._mesh, dim, test)))

    def find(self, key: str, where: Where, dims: Sequence[int], inside: bool = False) -> Region:
        """A region of one of the dimensions `dims`, which are in order of preference.

        A test that no facet of the boundary passes may select some `inside`, and so on downwards.
        """
        if callable(where):
            for dim in dims:
                entities = self.passing(dim, where)
                if inside and not self.count(entities):
                    entities = dolfinx.mesh.locate_entities(self._mesh, dim, where)
                if self.count(entities):
                    if isinstance(where, Hashable):
                        self.tested[where, dim] = Region(dim, entities)
                    return Region(dim, entities)
            raise InputError(f"{key}: the function selects no part of the mesh")
        label = self._label(key, where, dims)
        if not self.count(self.members[label]):
            raise InputError(f"{key}: the group {label} does not lie on the mesh's cells")
        return Region(label.dim, self.members[label].astype(np.int32))

    def measure(self, key: str, region: Region | None, inside: bool = False) -> ufl.Measure:
        """Facets have to lie on the boundary, unless they may be `inside`."""
        if region is None:
            return ufl.dx(self._mesh)
        on_facets = region.dim == self._dim - 1 and not inside
        if on_facets and self.count(np.setdiff1d(self._owned(region), self.boundary.entities)):
            raise InputError(f"{key}: the group has facets inside the domain")
        # DOLFINx takes one table for all of a form's measures, so each region adds a row to it.
        name, entities, comm = self._kind(region), self._listed(region), self._mesh.comm
        table = self._tables.setdefault(name, [])
        # A region keeps its number, or each new problem would compile its forms anew.
        same = (n for n, old in table if all(comm.allgather(np.array_equal(old, entities))))
        if not (number := next(same, 0)):
            table.append((number := len(table) + 1, entities))
        return ufl.Measure(name, self._mesh, subdomain_data=table)(number)

    def lone_measure(self, region: Region) -> ufl.Measure:
        """For a form with no other measure. Such a form is compiled once for all regions."""
        table = [(1, self._listed(region))]
        return ufl.Measure(self._kind(region), self._mesh, subdomain_data=table)(1)

    def sides(self, region: Region) -> Integers:
        """A row for each entity that this rank owns: a cell, and the entity's number within it.

        An entity inside the mesh is so seen from one side, and counts once like any other.
        """
        table = entity_table(self._mesh, region.dim)
        table = table[: self._mesh.topology.index_map(self._dim).size_local]
        cell, within = np.nonzero(np.isin(table, self._owned(region)))
        firsts = np.sort(np.unique(table[cell, within], return_index=True)[1])
        return np.column_stack([cell, within])[firsts]

    def count(self, entities: Integers) -> int:
        """Of all ranks' lists together."""
        return int(self._mesh.comm.allreduce(len(entities)))

    def _kind(self, region: Region) -> str:
        return MEASURES[self._dim - region.dim]

    def _listed(self, region: Region) -> Integers:
        """As DOLFINx takes them."""
        rows = self._owned(region) if region.dim == self._dim else self.sides(region)
        return rows.astype(np.int32).ravel()

    def _owned(self, region: Region) -> Integers:
        self._mesh.topology.create_entities(region.dim)
        count = self._mesh.topology.index_map(region.dim).size_local
        return region.entities[region.entities < count]

    def _label(self, key: str, where: str | int, dims: Sequence[int]) -> Label:
        word = str(where)
        named = [label for label in self.members if label.name == word]
        named = named or [label for label in self.members if str(label.number) == word]
        named = named or [g for g in self.members if g.name and g.name.lower() == word.lower()]
        fitting = sorted((g for g in named if g.dim in dims), key=lambda g: dims.index(g.dim))
        # Gmsh numbers each dimension's groups on their own.
        if len({label.dim for label in fitting}) > 1 and self._dim in dims:
            raise InputError(f"{key}: {where!r} fits groups of cells and of facets; rename one")
        if fitting:
            return fitting[0]
        fault = f"the group {where!r} is of the wrong kind" if named else f"no group {where!r}"
        known = ", ".join(self.descriptions) or f"no groups. {self.why_none}".rstrip(". ")
        raise InputError(f"{key}: {fault}; the mesh has {known}")
