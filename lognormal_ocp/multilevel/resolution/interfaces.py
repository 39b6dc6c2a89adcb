"""How far a mesh misplaces the borders that do not follow its cells.

A jump of kappa, or the edge of a group that a function selects, moves to the nearest side of a
cell. That can be the same side on several meshes in a row, so their differences need not show it.
"""

import warnings
from collections.abc import Callable

import basix
import numpy as np
from dolfinx import mesh as meshes
from numpy.typing import ArrayLike

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import even_points, jacobians, midpoint
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.mesh.sites import Data, Shifted, Sites, Zones
from lognormal_ocp.pde.data.jumps import cut_cells, jumps
from lognormal_ocp.pde.discretisation import Discretisation

MOST_MODES, MOST_POINTS, POINTS_IN_ALL = 16, 1024, 2**21
SLIVER = 3e-3
"""So little of a cell passes a test like `isclose` by its tolerance alone."""


def jumping_parts(d: Discretisation) -> set[int]:
    """The numbers of the modes that jump, with -1 for the mean."""
    field = d.expansion
    own = (
        0
        if getattr(field.mode, "is_continuous", False) or field.remainder
        else min(field.terms, MOST_MODES)
    )
    parts = {number: _part(d, number) for number in range(-1, own)}
    return {
        number
        for number, data in parts.items()
        if not isinstance(data, Zones) and jumps(d.space, "field", data)
    }


def interface_errors(d: Discretisation, jumping: list[int]) -> dict[str, Array]:
    """By a name for each kind of border: those of the conductivity, or of the groups' sizes.

    Each has the net share, and then the gross one, in which the cells' errors do not cancel.
    """
    tests = d.space.domain.regions.tested
    of_groups = sum(_of_group(d, test, region) for (test, _), region in tests.items())
    of_jumps = sum((_of_jump(d, _part(d, number)) for number in jumping), np.zeros(2))
    return {
        "a jump of kappa, as at a wall or the border of a zone,": of_jumps,
        "the edge of a group that a function selects": np.full(2, of_groups),
    }


def _part(d: Discretisation, number: int) -> Data:
    data = d.expansion.bound_mean if number < 0 else d.expansion.mode(number)
    return data.base if isinstance(data, Shifted) else data


def _of_jump(d: Discretisation, data: Data) -> Array:
    space, mesh, points = d.space, d.space.mesh, d.coefficient.points
    cells = np.arange(mesh.topology.index_map(space.dimension).size_local)
    with warnings.catch_warnings(action="ignore"):
        cut = cut_cells(space, "field", data, space.sites.values("field", data), cells)
    if cut is None or not space.flagged([len(cut)]):
        return np.zeros(2)
    rule = basix.make_quadrature(mesh.basix_cell(), 2 * space.degree)[1]
    volumes = jacobians(mesh, midpoint(mesh), cells)[:, 0]

    def integrals(where: Array, weights: Array, some: Integers) -> Array:
        """Of k and of 1 / k, with a column for each cell."""
        values = Sites.in_cells(mesh, where, some).values("field", data).reshape(-1, len(where))
        return np.asarray(np.exp([values, -values]) @ (weights / weights.sum()) * volumes[some])

    weights = rule if len(points) > 1 else np.ones(1)
    fine = even_points(mesh, _points_for(space.comm.allreduce(len(cut))))
    gaps = integrals(fine, np.ones(len(fine)), cut) - integrals(points, weights, cut)
    net, gross, whole = (
        space.sum(each.sum(axis=1)) for each in (gaps, abs(gaps), integrals(points, weights, cells))
    )
    return np.asarray(np.max(np.abs([net, gross]) / whole, axis=1))


def _of_group(d: Discretisation, test: Callable[[Array], ArrayLike], region: Region) -> float:
    """It lacks what passes the `test` in the cells, or outer facets, where some corners fail."""
    space, mesh = d.space, d.space.mesh
    if not 0 < region.dim >= space.dimension - 1:
        return 0.0
    mesh.topology.create_connectivity(region.dim, space.dimension)
    owned = np.arange(mesh.topology.index_map(region.dim).size_local, dtype=np.int32)
    entities = owned if region.dim == space.dimension else space.domain.regions.boundary.entities
    nodes = meshes.entities_to_geometry(mesh, region.dim, np.asarray(entities, np.int32))
    corners, passes = mesh.geometry.x[nodes], np.asarray(test(mesh.geometry.x.T))[nodes]
    sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1) ** region.dim
    is_member = np.isin(entities, region.entities)
    is_cut = passes.any(axis=1) & ~is_member
    count = _points_for(space.comm.allreduce(np.count_nonzero(is_cut)))
    mixtures = _even_mixtures(nodes.shape[1], count)
    inner = np.asarray(test((mixtures @ corners[is_cut]).reshape(-1, 3).T), dtype=bool)
    shares = inner.reshape(-1, count).mean(axis=1)
    lacking = (shares * (shares > SLIVER)) @ sizes[is_cut]
    lacking, whole = space.sum(np.array([lacking, sizes[is_member].sum()]))
    return float(lacking / whole) if whole else 0.0


def _even_mixtures(corners: int, count: int) -> Array:
    """Rows of weights that sum to 1. They are the gaps between the coordinates of a lattice."""
    steps = np.append(1 / count, np.pi ** (np.arange(1, corners - 1) / corners))
    cuts = np.sort(np.outer(np.arange(count) + 0.5, steps[: corners - 1]) % 1, axis=1)
    return np.diff(cuts, axis=1, prepend=0, append=1)


def _points_for(cells: int) -> int:
    return int(np.clip(POINTS_IN_ALL // max(cells, 1), 16, MOST_POINTS))
