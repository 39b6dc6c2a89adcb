"""Recovers values between the nodes of a refined mesh, by interpolation on a coarser cell.

Within its own cell, a point's value has an interpolation error as large as the error at the mesh
nodes. It depends on where the point falls in the cell, so it follows no order from mesh to mesh.
But a *macro-element*, a coarser cell that was halved twice, contains the mesh nodes x_i of a
polynomial of degree 4. With its Lagrange basis p_i, the value

    u(x) = sum_i p_i(x) u_h(x_i)

has a far smaller interpolation error. This is known as interpolation post-processing; the choice of
the cell near a well is our own heuristic. The polynomial never crosses a side of the given mesh's
cells, along which the solution may have a kink.

`hierarchy.py` gives each level past 0 these weights for its *probes*, the points at which the state
is read. A point well's load is the same functional as a point's value, so it gets them too. In this
file a node is always a mesh node.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import basix
import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import lagrange, midpoint, positions
from lognormal_ocp.mesh.probe import COORDINATE_RELATIVE_ERROR, IN_CELL_TOLERANCE
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.points import Points
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.pde.space import Space

RECOVERY_DEGREE = 4
"""The lowest degree whose error, of order 5, is below that of an extrapolated value at a vertex."""
MAX_WEIGHT_OFF_NODE = 1e-7
"""A point lies on a node if its weights for all other nodes are below this."""
MIN_WELL_CLEARANCE = 1.4
"""A macro-element is used only if wells and probes are this many of its diameters apart.

The state is singular at a well, and a polynomial that comes nearer does worse than a single cell.
"""
NODE_INSET = 1e-5
"""Nodes are sought this share inside their macro-element, to stay on its side of a slit."""


@dataclass(frozen=True)
class MacroStencil:
    """The nodes that a macro-element's polynomial needs at one point, with a row for each."""

    nodes: Array
    inset_nodes: Array
    """The nodes, moved slightly towards the middle of the macro-element."""
    basis_values: Array
    """The values p_i(x) of the nodes' basis functions at the point."""
    diameter: float
    halvings: int
    """How often the macro-element was halved to give the nodes."""


class WellsAndProbes:
    """The places of a problem's wells and probes, whose distances limit the macro-elements."""

    def __init__(self, d: Discretisation, observables: Sequence[Observable]) -> None:
        point_wells = [d.wells.places[name] for name, well in d.wells.given.items() if well.at]
        # `singular` adds the points of all other wells at which the exact state is infinite.
        self._wells = np.vstack([np.empty((0, 3)), *point_wells, *d.wells.singular.values()])
        self._probes = np.reshape(list(d.points.probes.values()), (-1, 3))
        self._has_field = any(o.output.sketch and o.affine_in != "kappa" for o in observables)
        """Whether a quantity is a field (only fields have a sketch) other than kappa itself."""

    def clearance(self, point: Array) -> float:
        """Returns a probe's distance to the nearest well, or a well's to the nearest probe.

        A quantity that is a field is read everywhere, and so leaves a well no clearance.
        """
        to_well = np.linalg.norm(self._wells - point, axis=1).min(initial=np.inf)
        to_probe = np.linalg.norm(self._probes - point, axis=1).min(initial=np.inf)
        is_well = to_well <= to_probe
        return 0.0 if is_well and self._has_field else float(max(to_well, to_probe))


class MacroElements:
    """The macro-elements for the last of the levels' `spaces`. Early levels have lower degrees."""

    def __init__(self, spaces: Sequence[Space], places: WellsAndProbes) -> None:
        halvings = int(np.log2(RECOVERY_DEGREE // spaces[-1].degree))
        self._spaces = spaces[-1 - halvings :]
        self._places = places
        self._stencils: dict[bytes, MacroStencil | None] = {}

    def stencil(self, point: Array) -> MacroStencil | None:
        """Returns the stencil of the largest cell that is clear of wells, or else of the smallest.

        It is the same on all ranks. It is None if a mesh of the user's own leaves the point out.
        """
        if (key := point.tobytes()) not in self._stencils:
            clearance = self._places.clearance(point)
            for number, space in enumerate(self._spaces, start=1):
                self._stencils[key] = stencil = _stencil(space, len(self._spaces) - number, point)
                if stencil is None or MIN_WELL_CLEARANCE * stencil.diameter <= clearance:
                    break
        return self._stencils[key]

    def lies_between_nodes(self, point: Array) -> bool:
        stencil = self.stencil(point)
        return stencil is None or bool(np.sum(abs(stencil.basis_values) > MAX_WEIGHT_OFF_NODE) > 1)


class RecoveredPoints(Points):
    """Points that take their weights from a macro-element, or else from their own cell."""

    def __init__(self, space: Space, elements: MacroElements) -> None:
        super().__init__(space)
        self._elements = elements
        self.requested: list[Array] = []
        """The points whose weights were asked for."""
        self.are_all_recovered = True
        """Whether all of them that lie between the nodes have got a macro-element's weights."""

    def weights(self, point: Array, cells: Integers | None = None) -> Array:
        self.requested.append(point)
        plain = self.in_own_cell(point, cells)
        # A point on a node has a single weight, and needs no interpolation.
        if self.space.comm.allreduce(np.count_nonzero(np.abs(plain) > MAX_WEIGHT_OFF_NODE)) <= 1:
            return plain
        stencil = self._elements.stencil(point)
        recovered, is_nested = _weights(self.space, stencil, cells)
        if recovered is not None and is_nested and stencil and stencil.halvings:
            self.has_recovered = True
            return recovered
        self.are_all_recovered = False
        return plain


class CoarserPoints(RecoveredPoints):
    """Points on this mesh that keep the macro-elements of the level before, nested or not.

    Compared with `RecoveredPoints`, they show what the new interpolation adds to a correction.
    """

    def weights(self, point: Array, cells: Integers | None = None) -> Array:
        weights, _ = _weights(self.space, self._elements.stencil(point), cells)
        return self.in_own_cell(point, cells) if weights is None else weights


@cache
def _element(cell_type: str, degree: int) -> basix.finite_element.FiniteElement:
    return lagrange(cell_type, degree).basix_element


def _stencil(coarse: Space, halvings: int, point: Array) -> MacroStencil | None:
    """Returns the stencil of the `coarse` cell around a point, `halvings` levels later."""
    # The hits are this rank's cells that hold the point, with its reference coordinates in each.
    mesh, hits = coarse.mesh, coarse.locator.at(point)
    stencil = None
    if len(hits.cells):
        element = _element(mesh.topology.cell_name(), coarse.degree * 2**halvings)
        basis = element.tabulate(0, hits.reference[:1])[0, 0, :, 0]
        used = np.abs(basis) > MAX_WEIGHT_OFF_NODE**2
        inset = element.points + NODE_INSET * (midpoint(mesh) - element.points)
        nodes, inset = (positions(mesh, x[used], hits.cells[:1]).T for x in (element.points, inset))
        diameter = float(np.linalg.norm(nodes - nodes[:, None], axis=2).max())
        stencil = MacroStencil(nodes, inset, basis[used] / basis[used].sum(), diameter, halvings)
    return next(filter(None, mesh.comm.allgather(stencil)), None)


def _weights(
    space: Space, stencil: MacroStencil | None, cells: Integers | None
) -> tuple[Array | None, bool]:
    """Returns a stencil's weights for this rank's degrees of freedom, and whether it is nested.

    It is nested if all its nodes are nodes of the `space`. The weights are None if any of them lies
    outside the `cells`.
    """
    if stencil is None:
        return None, False
    comm, hits = space.comm, space.locator.hits(stencil.inset_nodes, cells).best()
    # `hits.points` numbers the nodes that this rank has found. Each is handled by the lowest rank
    # that has found it, and `comm.size` marks a node that none has.
    owners = np.full(len(stencil.nodes), comm.size)
    owners[hits.points] = comm.rank
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    if owners.max() == comm.size:
        return None, False
    weights, is_nested = np.zeros(space.size), True
    if (owned := np.flatnonzero(owners[hits.points] == comm.rank)).size:
        rows, dofs = hits.points[owned], space.cell_dofs[hits.cells[owned]]
        basis = space.V.element.basix_element.tabulate(0, hits.reference[owned])[0, :, :, 0]
        nearest = space.sites.x.T[dofs[np.arange(len(dofs)), basis.argmax(axis=1)]]
        tolerance = IN_CELL_TOLERANCE * np.ptp(space.sites.x.T[dofs], axis=1).max()
        tolerance += COORDINATE_RELATIVE_ERROR * np.abs(nearest).max()
        is_nested = bool(np.abs(nearest - stencil.nodes[rows]).max() <= tolerance)
        basis = basis.round() if is_nested else basis  # Rounding to 0 or 1 undoes the inset.
        np.add.at(weights, dofs, stencil.basis_values[rows, None] * basis)
    return weights, not space.on_any_rank(not is_nested)
