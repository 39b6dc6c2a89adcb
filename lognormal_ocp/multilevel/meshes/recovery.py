"""Values between the nodes of a refined mesh, by interpolation on a coarser cell.

Within its own cell, a point's value has an interpolation error as large as the error at the nodes.
It depends on where the point falls in the cell, so it follows no order from mesh to mesh. But the
nodes within a cell that was halved twice carry a polynomial of degree 4, whose error is far
smaller. This is known as interpolation post-processing on macro-elements. The polynomial never
crosses a side of the given mesh's cells, along which the solution may have a kink.

A point well's load is the same functional as a point's value, so it gets the same weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import basix
import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import lagrange, midpoint, positions
from lognormal_ocp.mesh.probe import COORDINATE_ROUNDING, SLACK
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.points import Points
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.pde.space import Space

DEGREE = 4
"""The least whose error, of the order 5, is below that of an extrapolated value at a vertex."""
AT_A_NODE = 1e-7
"""A point lies on a node if its weights for the others are below this."""
CLEARANCE = 1.4
"""A macro-element serves a point if this many times its diameter separate wells from probes.

The state is singular at a well, and a polynomial that comes nearer does worse than a single cell.
"""
INSET = 1e-5
"""Nodes are sought so far within their macro-element, so that they stay on its side of a slit."""


@dataclass(frozen=True)
class MacroStencil:
    """The nodes that a macro-element's polynomial needs at one point. Each has a row."""

    nodes: Array
    inset_nodes: Array
    shapes: Array
    """The values of their basis functions at the point."""
    diameter: float
    halvings: int
    """How often the macro-element was halved to give the nodes."""


@dataclass(frozen=True)
class Landmarks:
    """The points of a problem that have to be kept apart. Each has a row."""

    wells: Array
    probes: Array
    has_field: bool
    """Whether a quantity is a field, which is read everywhere."""

    @classmethod
    def of(cls, d: Discretisation, parts: Sequence[Observable]) -> "Landmarks":
        points = [d.wells.places[name] for name, each in d.wells.given.items() if each.at]
        wells = np.vstack([np.empty((0, 3)), *points, *d.wells.singular.values()])
        probes = list(d.points.probes.values())
        has_field = any(each.output.sketch and each.rests_on != "kappa" for each in parts)
        return cls(wells, np.reshape(probes, (-1, 3)), has_field)

    def clearance(self, point: Array) -> float:
        """From a probe to the nearest well, or from a well to the nearest probe."""
        to_well, to_probe = (
            np.linalg.norm(each - point, axis=1).min(initial=np.inf)
            for each in (self.wells, self.probes)
        )
        is_well = to_well <= to_probe
        return 0.0 if is_well and self.has_field else float(max(to_well, to_probe))


class MacroElements:
    """Those of the last of some successive levels. The first levels allow only lower degrees."""

    def __init__(self, spaces: Sequence[Space], landmarks: Landmarks) -> None:
        halvings = int(np.log2(DEGREE // spaces[-1].degree))
        self._spaces, self._landmarks = spaces[-1 - halvings :], landmarks
        self._known: dict[bytes, MacroStencil | None] = {}

    def stencil(self, point: Array) -> MacroStencil | None:
        """That of the largest cell that is clear of singularities, or else of the smallest.

        It is the same on all ranks. Meshes of a user's own may leave a point out.
        """
        if (key := point.tobytes()) not in self._known:
            clearance = self._landmarks.clearance(point)
            for number, space in enumerate(self._spaces, start=1):
                self._known[key] = found = _stencil(space, len(self._spaces) - number, point)
                if found is None or CLEARANCE * found.diameter <= clearance:
                    break
        return self._known[key]

    def lies_between_nodes(self, point: Array) -> bool:
        stencil = self.stencil(point)
        return stencil is None or bool(np.sum(np.abs(stencil.shapes) > AT_A_NODE) > 1)


class RecoveredPoints(Points):
    """A point keeps its own cell's weights where no larger cell serves it."""

    def __init__(self, space: Space, elements: MacroElements) -> None:
        super().__init__(space)
        self._elements = elements
        self.asked: list[Array] = []
        """The points whose weights were asked for."""
        self.are_all_recovered = True
        """Whether all of them that lie between the nodes have got a macro-element's weights."""

    def weights(self, point: Array, cells: Integers | None = None) -> Array:
        self.asked.append(point)
        plain, comm = self.in_own_cell(point, cells), self.space.comm
        if comm.allreduce(np.count_nonzero(np.abs(plain) > AT_A_NODE)) <= 1:
            return plain
        stencil = self._elements.stencil(point)
        recovered, is_nested = _weights(self.space, stencil, cells)
        if recovered is not None and is_nested and stencil and stencil.halvings:
            self.has_recovered = True
            return recovered
        self.are_all_recovered = False
        return plain


class CoarserPoints(Points):
    """Points as the level before has read them. That tells what the interpolation changes."""

    def __init__(self, space: Space, elements: MacroElements) -> None:
        super().__init__(space)
        self._elements = elements

    def weights(self, point: Array, cells: Integers | None = None) -> Array:
        found = _weights(self.space, self._elements.stencil(point), cells)[0]
        return self.in_own_cell(point, cells) if found is None else found


@cache
def _element(cell_type: str, degree: int) -> basix.finite_element.FiniteElement:
    return lagrange(cell_type, degree).basix_element


def _stencil(coarse: Space, halvings: int, point: Array) -> MacroStencil | None:
    mesh, hits, found = coarse.mesh, coarse.locator.at(point), None
    if len(hits.cells):
        element = _element(mesh.topology.cell_name(), coarse.degree << halvings)
        shapes = element.tabulate(0, hits.reference[:1])[0, 0, :, 0]
        used = np.abs(shapes) > AT_A_NODE**2
        inset = element.points + INSET * (midpoint(mesh) - element.points)
        nodes, inset = (positions(mesh, e[used], hits.cells[:1]).T for e in (element.points, inset))
        diameter = float(np.linalg.norm(nodes - nodes[:, None], axis=2).max())
        found = MacroStencil(nodes, inset, shapes[used] / shapes[used].sum(), diameter, halvings)
    return next((each for each in mesh.comm.allgather(found) if each), None)


def _weights(
    space: Space, stencil: MacroStencil | None, cells: Integers | None
) -> tuple[Array | None, bool]:
    """The dual vector of a stencil, if it lies in `cells`; and whether its nodes are ours."""
    if stencil is None:
        return None, False
    comm, hits = space.comm, space.locator.hits(stencil.inset_nodes, cells).best()
    finders = np.full(len(stencil.shapes), comm.size)
    finders[hits.points] = comm.rank
    comm.Allreduce(MPI.IN_PLACE, finders, MPI.MIN)
    if finders.max() == comm.size:
        return None, False
    weights, is_nested = np.zeros(space.size), True
    if (mine := np.flatnonzero(finders[hits.points] == comm.rank)).size:
        rows, dofs = hits.points[mine], space.cell_dofs[hits.cells[mine]]
        shapes = space.V.element.basix_element.tabulate(0, hits.reference[mine])[0, :, :, 0]
        nearest = space.sites.x.T[dofs[np.arange(len(dofs)), shapes.argmax(axis=1)]]
        slack = SLACK * np.ptp(space.sites.x.T[dofs], axis=1).max()
        slack += COORDINATE_ROUNDING * np.abs(nearest).max()
        is_nested = bool(np.abs(nearest - stencil.nodes[rows]).max() <= slack)
        shapes = shapes.round() if is_nested else shapes  # which undoes the inset
        np.add.at(weights, dofs, stencil.shapes[rows, None] * shapes)
    return weights, not space.flagged([not is_nested])
