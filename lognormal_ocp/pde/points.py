"""A user's points on one mesh: where they lie, and the weights that give a function's value there.

Point values of quantities and the loads of point wells both come from these weights. They form a
*dual vector*: the sum over the ranks of its product with a function's local array is the value.
The space's `locator` gives *hits*: the cells that contain a point, and its reference coordinates.
"""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from lognormal_ocp.errors import InputError, check_number, set_frozen_fields
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import geometry_element
from lognormal_ocp.pde.space import Space

MIN_SNAP_DISTANCE = 1e-5
"""Any point may lie outside by this share of the mesh's extent, as meshes are rounded too."""
MAX_SNAP_DISTANCE = 1e-3
"""A point with few digits may lie outside by their rounding, up to this share of the extent."""
MIN_POINT_WEIGHT = 1e-14
"""A smaller weight is rounding error. A point on a mesh node has such weights at the others."""


class Points:
    """Locates points in the mesh of a `space`. All ranks of the mesh call each method together."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.extent = float(np.linalg.norm(np.ptp(space.domain.box, axis=0)))
        """The diagonal of the mesh's bounding box."""
        self.probes: dict[str, Array] = {}
        """The points at which the state is read, by the key that names each in messages."""
        self.has_recovered = False
        """Whether a subclass has given any point other weights than those of its own cell."""

    def place(self, key: str, at: Sequence[float]) -> Array:
        """Returns the three coordinates of the point of the mesh that a user means by `at`.

        On a surface, x and y are enough. A point that is outside by no more than its rounding
        moves to the nearest point of the mesh.
        """
        axes = self.space.mesh.geometry.dim
        if not self.space.dimension <= len(at) <= 3 or any(at[axes:]):
            raise InputError(f"{key}: this mesh needs {axes} coordinates, not {list(at)}")
        point = np.array(at[:axes], dtype=float)
        if not len(matches := self._matching_points(point)):
            point = self._moved_inside(key, point)
            matches = self._matching_points(point)
        if len(point) == axes:  # Otherwise the mesh has to supply the missing coordinates.
            return np.pad(point, (0, 3 - axes))
        if not len(matches) or np.ptp(matches, axis=0).max() > MIN_SNAP_DISTANCE * self.extent:
            reason = f"as {list(at)} fits several of its points"
            raise InputError(f"{key}: this mesh needs {axes} coordinates, {reason}")
        return np.append(point, matches[0, len(point) :])

    def weights(self, point: Array, cells: Integers | None = None) -> Array:
        """Returns the dual vector of the value at a point, or zero if it is outside the `cells`.

        `multilevel/meshes/recovery.py` overrides this with weights of a higher order.
        """
        return self.in_own_cell(point, cells)

    def in_own_cell(self, point: Array, cells: Integers | None = None) -> Array:
        """Returns the `weights` that are the values of the basis functions at the point."""
        space, locator = self.space, self.space.locator
        hits = locator.at(point) if cells is None else locator.hits(point[None], cells)
        weights = np.zeros(space.size)
        # Only the first rank that finds the point gives it weights, so that it counts once.
        finders = np.flatnonzero(space.comm.allgather(len(hits.cells)))
        if space.comm.rank in finders[:1]:
            basis = space.basis_at(hits.reference[:1])[0]
            basis[np.abs(basis) < MIN_POINT_WEIGHT] = 0
            weights[space.cell_dofs[hits.cells[0]]] = basis
        return weights

    def cell_size(self, point: Array) -> float:
        """Returns the diameter of the largest cell that contains a point, or 0 if none does."""
        geometry, hits = self.space.mesh.geometry, self.space.locator.at(point)
        corners = geometry.x[geometry.dofmaps[0][hits.cells]]
        distances = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=-1)
        return self.space.extremes(distances.max(initial=0))[1]  # The maximum over the ranks.

    def _matching_points(self, point: Array) -> Array:
        """Returns the points of the mesh that begin with these coordinates, with a row for each."""
        mesh, hits = self.space.mesh, self.space.locator.at(point)
        matches = np.empty((0, 3))
        if len(hits.cells):
            basis = geometry_element(mesh).tabulate(0, hits.reference)[0, :, :, 0]
            corners = mesh.geometry.x[mesh.geometry.dofmaps[0][hits.cells]]
            matches = np.einsum("ck,ckx->cx", basis, corners)
        return np.concatenate(mesh.comm.allgather(matches))

    def _moved_inside(self, key: str, point: Array) -> Array:
        """Returns the nearest point of the mesh, if rounding can explain the distance to it."""
        nearest = self._nearest(point)
        distance = float(np.linalg.norm(nearest - point))
        limits = MIN_SNAP_DISTANCE * self.extent, MAX_SNAP_DISTANCE * self.extent
        if distance <= np.clip(_rounding_distance(point), *limits):
            # On a curved cell the nearest point is found to first order, so it is sought again.
            return self._nearest(self._nearest(nearest))
        axes = self.space.domain.box.T[: self.space.mesh.geometry.dim]
        box = " x ".join(f"[{low:.10g}, {high:.10g}]" for low, high in axes)
        raise InputError(
            f"{key}: the point {point.tolist()} is outside the mesh, whose bounding box is {box}, "
            f"at a distance of {distance:.3g} from it"
        )

    def _nearest(self, point: Array) -> Array:
        """Returns the nearest point of the entire mesh, on all ranks."""
        by_rank = np.array(self.space.comm.allgather(self.space.locator.nearest(point)))
        return np.asarray(by_rank[np.linalg.norm(by_rank - point, axis=1).argmin()])


def _rounding_distance(point: Array) -> float:
    """Returns how far a point may have moved if it was rounded to the decimals that it has."""
    exponents = (Decimal(repr(x)).normalize().as_tuple().exponent for x in point.tolist())
    return float(10.0 ** min(0, *map(int, exponents)) / 2 * np.sqrt(len(point)))


def keep_point(frozen: object) -> None:
    """Checks the coordinates `at` of a frozen dataclass, and turns them into a tuple."""
    if (at := vars(frozen)["at"]) is not None:
        set_frozen_fields(frozen, at=tuple(np.atleast_1d(at).tolist()))
        for coordinate in vars(frozen)["at"]:
            check_number("at", coordinate)
