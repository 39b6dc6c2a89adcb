"""A user's points on one mesh: where they lie, and the weights that give a value there."""

from collections.abc import Sequence
from decimal import Decimal

from mpi4py import MPI

import numpy as np

from lognormal_ocp.errors import InputError, check_number, keep
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import geometry_element
from lognormal_ocp.pde.space import Space

LEAST_SLACK = 1e-5
"""A point may lie outside by this share of the mesh's extent, as meshes are rounded too."""
MOST_SLACK = 1e-3
"""A point with few digits may lie outside by their rounding, up to this share of the extent."""
NEGLIGIBLE = 1e-14
"""A weight below this is rounding, as at the other nodes of a cell for a point on one of them."""


class Points:
    """All ranks of the space call each method together."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.extent = float(np.linalg.norm(np.ptp(space.domain.box, axis=0)))
        self.probes: dict[str, Array] = {}
        """The points at which the state is read, by the key that names each in messages."""
        self.has_recovered = False
        """Whether any point has got other weights than those of its own cell."""

    def place(self, key: str, at: Sequence[float]) -> Array:
        """The three coordinates of the mesh's point that a user means by `at`.

        On a surface x and y are enough. A point that is outside by no more than its rounding
        moves to the nearest one of the mesh.
        """
        space, axes = self.space, self.space.mesh.geometry.dim
        if not space.dimension <= len(at) <= 3 or any(at[axes:]):
            raise InputError(f"{key}: this mesh needs {axes} coordinates, not {list(at)}")
        point = np.array(at[:axes], dtype=float)
        if not len(found := self._above_and_below(point)):
            point = self._moved_inside(key, point)
            found = self._above_and_below(point)
        if len(point) == axes:
            return np.append(point, [0.0] * 3)[:3]
        if not len(found) or np.ptp(found, axis=0).max() > LEAST_SLACK * self.extent:
            raise InputError(
                f"{key}: this mesh needs {axes} coordinates, as {list(at)} fits several of its "
                "points"
            )
        return np.append(point, found[0, len(point) :])

    def weights(self, point: Array, cells: Integers | None = None) -> Array:
        """The dual vector of the value at a point; zero if the point is in none of `cells`."""
        return self.in_own_cell(point, cells)

    def in_own_cell(self, point: Array, cells: Integers | None = None) -> Array:
        """That of the finite element function's value."""
        space, locator = self.space, self.space.locator
        hits = locator.at(point) if cells is None else locator.hits(point[None], cells)
        weights = np.zeros(space.size)
        if speaks(space.comm, len(hits.cells) > 0):
            shapes = space.V.element.basix_element.tabulate(0, hits.reference[:1])[0, 0, :, 0]
            weights[space.cell_dofs[hits.cells[0]]] = np.where(abs(shapes) < NEGLIGIBLE, 0, shapes)
        return weights

    def cell_size(self, point: Array) -> float:
        """The diameter of the largest cell that holds a point."""
        geometry, hits = self.space.mesh.geometry, self.space.locator.at(point)
        nodes = geometry.x[geometry.dofmaps[0][hits.cells]]
        size = np.linalg.norm(nodes[:, None] - nodes[:, :, None], axis=-1).max(initial=0)
        return float(self.space.comm.allreduce(size, MPI.MAX))

    def _above_and_below(self, point: Array) -> Array:
        """Rows of the mesh's points that have these leading coordinates."""
        mesh, hits = self.space.mesh, self.space.locator.at(point)
        found = np.empty((0, 3))
        if len(hits.cells):
            shapes = geometry_element(mesh).tabulate(0, hits.reference)[0, :, :, 0]
            nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][hits.cells]]
            found = np.einsum("ck,ckx->cx", shapes, nodes)
        return np.concatenate(mesh.comm.allgather(found))

    def _moved_inside(self, key: str, point: Array) -> Array:
        nearest = self._nearest(point)
        distance = float(np.linalg.norm(nearest - point))
        slack = np.clip(_rounding(point), LEAST_SLACK * self.extent, MOST_SLACK * self.extent)
        if distance <= slack:
            # On a curved cell the nearest point is found to first order, so it is sought again.
            return self._nearest(self._nearest(nearest))
        axes = self.space.domain.box.T[: self.space.mesh.geometry.dim]
        box = " x ".join(f"[{low:.10g}, {high:.10g}]" for low, high in axes)
        raise InputError(
            f"{key}: the point {point.tolist()} is outside the mesh, whose bounding box is {box}, "
            f"at a distance of {distance:.3g} from it"
        )

    def _nearest(self, point: Array) -> Array:
        offers = np.array(self.space.comm.allgather(self.space.locator.nearest(point)))
        return np.asarray(offers[np.linalg.norm(offers - point, axis=1).argmin()])


def speaks(comm: MPI.Intracomm, has_found: bool) -> bool:
    """Whether this is the first of the ranks that have found something."""
    return bool(comm.allreduce(comm.rank if has_found else comm.size, MPI.MIN) == comm.rank)


def _rounding(point: Array) -> float:
    """How far a point may have moved if it was rounded to the decimals that it has."""
    exponents = (Decimal(repr(each)).normalize().as_tuple().exponent for each in point.tolist())
    return float(10.0 ** min(0, *map(int, exponents)) / 2 * np.sqrt(len(point)))


def keep_point(frozen: object) -> None:
    """Its coordinates `at` become a tuple."""
    if (at := vars(frozen)["at"]) is not None:
        keep(frozen, at=tuple(np.atleast_1d(at).tolist()))
        for coordinate in vars(frozen)["at"]:
            check_number("at", coordinate)
