"""Measures the *interface error*: how far a mesh displaces the borders that lie inside its cells.

A jump of kappa, or the edge of a group that a function selects, moves to the nearest side of a
cell. That can be the same side on several meshes in a row, so their differences need not show it.
Here the cells that such an interface cuts are sampled at many points, and the result is compared
with what the mesh makes of them. `checks.py` follows that error from level to level. The measure is
our own heuristic.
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

MAX_SEARCHED_MODES = 16
"""Only this many leading modes of a field are searched for jumps, which bounds the cost."""
MAX_INTERFACE_POINTS = 2**21
"""The cut cells share this many sample points, but get from 16 to 1024 each."""
MIN_SELECTED_SHARE = 3e-3
"""A smaller share of a cell is ignored, as it may pass a test like `isclose` by its tolerance."""


def jumping_parts(d: Discretisation) -> set[int]:
    """Returns the numbers of the field's modes that jump, with -1 for its mean.

    Data by zone are left out, as they follow the cells. Only the leading modes are searched, and
    none if they are known to be continuous, or if the field is untruncated (has a `remainder`).
    """
    field = d.expansion
    is_continuous = getattr(field.mode, "is_continuous", False) or field.remainder
    searched = 0 if is_continuous else min(field.terms, MAX_SEARCHED_MODES)
    parts = {number: _field_part(d, number) for number in range(-1, searched)}
    functions = {number: data for number, data in parts.items() if not isinstance(data, Zones)}
    return {number for number, data in functions.items() if jumps(d.space, "field", data)}


def interface_errors(d: Discretisation, jumping: list[int]) -> dict[str, Array]:
    """Returns the relative errors of the conductivity and of the groups' sizes, by their cause.

    `jumping` comes from `jumping_parts`. Each array has two entries: the net error, and the gross
    one, in which the errors of different cells do not cancel.
    """
    # These groups were selected by a user's function of x. The key is (function, dimension).
    selected = d.space.domain.regions.predicate_regions
    of_groups = sum(_group_error(d, test, region) for (test, _), region in selected.items())
    of_jumps = sum((_jump_errors(d, _field_part(d, number)) for number in jumping), np.zeros(2))
    return {
        "a jump of kappa, as at a wall or the border of a zone,": of_jumps,
        "the edge of a group that a function selects": np.full(2, of_groups),
    }


def _field_part(d: Discretisation, number: int) -> Data:
    """Returns a mode of the field, or its mean for -1, without any added continuous function."""
    data = d.expansion.bound_mean if number < 0 else d.expansion.mode(number)
    return data.base if isinstance(data, Shifted) else data


def _jump_errors(d: Discretisation, data: Data) -> Array:
    """Returns the net and the gross relative error of the mesh's integral of k = exp(data).

    The integral of 1 / k is taken too, and the larger error counts.
    """
    space, mesh, rule_points = d.space, d.space.mesh, d.coefficient.points
    cells = np.arange(mesh.topology.index_map(space.dimension).size_local)
    with warnings.catch_warnings(action="ignore"):
        cut = cut_cells(space, "field", data, space.sites.values("field", data), cells)
    if cut is None or not space.on_any_rank(len(cut)):  # None means that the data are continuous.
        return np.zeros(2)
    volumes = jacobians(mesh, midpoint(mesh), cells)[:, 0]

    def integrals(points: Array, weights: Array, where: Integers) -> Array:
        """Returns two rows, the integrals of k and of 1 / k, with a column for each cell."""
        values = Sites.in_cells(mesh, points, where).values("field", data).reshape(-1, len(points))
        return np.asarray(np.exp([values, -values]) @ (weights / weights.sum()) * volumes[where])

    # The mesh takes k at the `rule_points` of each cell: at one point, or at those of a Gauss rule.
    _, gauss_weights = basix.make_quadrature(mesh.basix_cell(), 2 * space.degree)
    rule_weights = gauss_weights if len(rule_points) > 1 else np.ones(1)
    samples = even_points(mesh, _points_per_cell(space.comm.allreduce(len(cut))))
    sampled = integrals(samples, np.ones(len(samples)), cut)
    gaps = sampled - integrals(rule_points, rule_weights, cut)
    net, gross = space.sum(gaps.sum(axis=1)), space.sum(abs(gaps).sum(axis=1))
    total = space.sum(integrals(rule_points, rule_weights, cells).sum(axis=1))
    return np.asarray(np.max(np.abs([net, gross]) / total, axis=1))


def _group_error(d: Discretisation, test: Callable[[Array], ArrayLike], region: Region) -> float:
    """Returns the size of what a group lacks, relative to the size that it has.

    The group has the cells, or the outer facets, whose corners all pass the user's `test`. So it
    lacks what passes in those where only some corners do. A group of lower dimension gets 0.
    """
    space, mesh = d.space, d.space.mesh
    if region.dim < max(space.dimension - 1, 1):
        return 0.0
    mesh.topology.create_connectivity(region.dim, space.dimension)
    owned = np.arange(mesh.topology.index_map(region.dim).size_local, dtype=np.int32)
    entities = owned if region.dim == space.dimension else space.domain.regions.boundary.entities
    vertices = meshes.entities_to_geometry(mesh, region.dim, np.asarray(entities, np.int32))
    corners, passes = mesh.geometry.x[vertices], np.asarray(test(mesh.geometry.x.T))[vertices]
    sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1) ** region.dim
    is_member = np.isin(entities, region.entities)
    is_cut = passes.any(axis=1) & ~is_member
    count = _points_per_cell(space.comm.allreduce(np.count_nonzero(is_cut)))
    samples = _barycentric_points(vertices.shape[1], count) @ corners[is_cut]
    shares = np.asarray(test(samples.reshape(-1, 3).T), dtype=bool).reshape(-1, count).mean(axis=1)
    lacking = (shares * (shares > MIN_SELECTED_SHARE)) @ sizes[is_cut]
    lacking, total = space.sum(np.array([lacking, sizes[is_member].sum()]))
    return float(lacking / total) if total else 0.0


def _barycentric_points(corners: int, count: int) -> Array:
    """Returns `count` evenly spread rows of weights for some corners. Each row sums to 1.

    The weights are the gaps between the sorted coordinates of a lattice point in the unit cube.
    """
    # Powers of pi serve as irrational steps, so that the lattice never repeats.
    steps = np.append(1 / count, np.pi ** (np.arange(1, corners - 1) / corners))
    cuts = np.sort(np.outer(np.arange(count) + 0.5, steps[: corners - 1]) % 1, axis=1)
    return np.diff(cuts, axis=1, prepend=0, append=1)


def _points_per_cell(cut_count: int) -> int:
    return int(np.clip(MAX_INTERFACE_POINTS // max(cut_count, 1), 16, 1024))
