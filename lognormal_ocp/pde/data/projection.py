"""Data as functions of the state's space: interpolated if continuous, and integrated if they jump.

Integrated data become their L2 projection, which gives every test function the load of the data.
"""

from dataclasses import dataclass, field

import basix
import numpy as np
import ufl

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import even_points, jacobians
from lognormal_ocp.mesh.groups import Region, key_of
from lognormal_ocp.mesh.sites import Data, Sites, Zones
from lognormal_ocp.pde.data.jumps import cut_cells
from lognormal_ocp.pde.space import Space

MOST_POINTS, FEWEST_POINTS, POINTS_IN_ALL = 4096, 64, 2**24
"""In a cell that a jump cuts; and in all such cells, unless that leaves too few for each."""
POINTS_AT_A_TIME = 2**20
MOST_STEPS = 500


@dataclass(frozen=True)
class Discretised:
    values: Array
    lost: float = 0.0
    """The squared norm of what a projection leaves out."""
    totals: dict[str, float] = field(default_factory=dict)
    """Of data by zone: the integral over each, by its key."""


def discretised(
    space: Space, key: str, data: Data, region: Region | None, measure: ufl.Measure
) -> Discretised:
    """The data count in the cells of a `region`, which has this `measure`."""
    nodal = space.sites.values(key, data)
    owned = np.arange(space.mesh.topology.index_map(space.dimension).size_local)
    cells = owned if region is None else np.intersect1d(region.entities, owned)
    totals: dict[str, float] = {}
    if isinstance(data, Zones):
        sums = np.zeros(space.size + 1)
        for number, (where, part) in enumerate(data.table.items()):
            name, inside = key_of(key, where), cells[data.of_cell[cells] == number]
            cut = cut_cells(space, name, part, space.sites.values(name, part, False), inside)
            own = _integrated(space, name, part, inside, inside[:0] if cut is None else cut)
            sums, totals[name] = sums + own, space.comm.allreduce(float(own[:-1].sum()))
    elif (cut := cut_cells(space, key, data, nodal, cells)) is not None:
        sums = _integrated(space, key, data, cells, cut)
    else:
        return Discretised(nodal)
    load, square = space.accumulate(sums[:-1]), float(space.sum(sums[-1:])[0])
    values = solve_mass(space, measure, load)
    lost = max(square - _dot(space, values, load), 0)
    # Outside the region the values do not count, but they are shown.
    shown = np.where(space.touches(region), values, nodal) if region else values
    return Discretised(shown, lost, totals)


def _integrated(space: Space, key: str, data: Data, cells: Integers, cut: Integers) -> Array:
    """As `_integrals`: by Gauss's rule, but by many points in the cells that a jump may `cut`."""
    affordable = POINTS_IN_ALL // max(space.comm.allreduce(len(cut)), 1)
    count = 2 ** int(np.log2(np.clip(affordable, FEWEST_POINTS, MOST_POINTS)))
    gauss = basix.make_quadrature(space.mesh.basix_cell(), 2 * space.degree + 2)
    sums = _integrals(space, key, data, gauss, np.setdiff1d(cells, cut))
    if space.flagged([len(cut)]):
        fine = even_points(space.mesh, count), np.full(count, gauss[1].sum() / count)
        sums += _integrals(space, key, data, fine, cut)
    return sums


def _integrals(
    space: Space, key: str, data: Data, rule: tuple[Array, Array], cells: Integers
) -> Array:
    """This rank's part of the data times each basis function, and then of their square."""
    points, weights = rule
    shapes = space.V.element.basix_element.tabulate(0, points)[0, :, :, 0]
    sums = np.zeros(space.size + 1)
    # As many rounds on every rank, as UFL data are compiled by all together.
    rounds = 1 + max(space.comm.allgather(len(cells))) * len(points) // POINTS_AT_A_TIME
    for part in np.array_split(cells, rounds):
        values = Sites.in_cells(space.mesh, points, part).values(key, data).reshape(-1, len(points))
        weighted = values * weights * jacobians(space.mesh, points, part)
        np.add.at(sums, space.cell_dofs[part], weighted @ shapes)
        sums[-1] += np.sum(weighted * values)
    return sums


def solve_mass(space: Space, measure: ufl.Measure, load: Array) -> Array:
    """By CG with the diagonal, for which a mass matrix is well conditioned on any mesh."""
    mass = space.matrix(space.u * space.v * measure)
    diagonal = space.accumulate(mass.diagonal())
    scale = np.divide(1, diagonal, out=np.zeros(space.size), where=diagonal > 0)
    values, residual, direction = np.zeros(space.size), load.copy(), scale * load
    first = size = _dot(space, residual, direction)
    for _ in range(MOST_STEPS):
        if size <= 1e-30 * first:
            break
        image = space.accumulate(mass @ direction)
        length = size / _dot(space, direction, image)
        values, residual = values + length * direction, residual - length * image
        before, size = size, _dot(space, residual, scale * residual)
        direction = scale * residual + size / before * direction
    return values


def _dot(space: Space, a: Array, b: Array) -> float:
    return float(space.sum(np.array([a[: space.owned] @ b[: space.owned]]))[0])
