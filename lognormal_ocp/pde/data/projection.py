"""Turns a source, a target or a control into a function of the state's finite element space.

Continuous data f are interpolated. Data that jump (see `jumps.py`), or are given by cell group,
become their L2 projection f_h instead, which solves (f_h, v) = (f, v) for all test functions v.
So the load is that of the data themselves, wherever a jump lies in its cell.
"""

from dataclasses import dataclass, field

import basix
import numpy as np
import ufl

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import even_points, jacobians
from lognormal_ocp.mesh.groups import Region, entry_key
from lognormal_ocp.mesh.sites import Data, Sites, Zones
from lognormal_ocp.pde.data.jumps import cut_cells
from lognormal_ocp.pde.space import Space

CUT_CELL_POINT_BUDGET = 2**24
"""The number of integration points that all cells cut by a jump share, to limit the cost."""
POINTS_PER_CUT_CELL = 64, 4096
"""The least and the largest number of points in one such cell. They override the budget."""
MAX_POINTS_PER_EVALUATION = 2**20
"""The data are evaluated at no more than about this many points at once, to bound the memory."""
MAX_MASS_ITERATIONS = 500
"""A safeguard for the conjugate gradients on a mass matrix, which need far fewer steps."""


@dataclass(frozen=True)
class Discretised:
    """Data f as a finite element function f_h."""

    values: Array
    """The local array of f_h."""
    lost: float = 0.0
    """|f - f_h|^2 for a projection, and 0 for an interpolant. A cost in f includes this part."""
    totals: dict[str, float] = field(default_factory=dict)
    """For data by cell group, the integral over each group, by its key."""


def discretised(
    space: Space, key: str, data: Data, region: Region | None, measure: ufl.Measure
) -> Discretised:
    """Interpolates or projects the data of the argument `key`.

    They count only in the cells of the `region`, whose `measure` this is. None means all cells.
    """
    nodal = space.sites.values(key, data)
    cells: Integers = np.arange(space.owned_cell_count)
    if region is not None:
        cells = np.intersect1d(region.entities, cells)
    totals: dict[str, float] = {}
    # The `integrals` are (f, v_i) for each basis function, and (f, f) as one more entry at the end.
    if isinstance(data, Zones):  # These are data by cell group. `of_cell` gives each cell's group.
        integrals = np.zeros(space.size + 1)
        for number, (where, part) in enumerate(data.table.items()):
            name, zone = entry_key(key, where), cells[data.of_cell[cells] == number]
            cut = cut_cells(space, name, part, space.sites.values(name, part, needed=False), zone)
            in_zone = _integrals(space, name, part, zone, zone[:0] if cut is None else cut)
            integrals += in_zone
            totals[name] = space.comm.allreduce(float(in_zone[:-1].sum()))
    elif (cut := cut_cells(space, key, data, nodal, cells)) is not None:
        integrals = _integrals(space, key, data, cells, cut)
    else:
        return Discretised(nodal)
    load, squared_norm = space.accumulate(integrals[:-1]), float(space.sum(integrals[-1:])[0])
    values = solve_mass(space, measure, load)
    lost = max(squared_norm - _dot(space, values, load), 0)
    # Outside the region the values do not count, but users see them, so they are interpolated.
    shown = np.where(space.touches(region), values, nodal) if region else values
    return Discretised(shown, lost, totals)


def _integrals(space: Space, key: str, data: Data, cells: Integers, cut: Integers) -> Array:
    """Returns this rank's part of (f, v_i) for each basis function, followed by that of (f, f).

    The `cut` cells take many points of equal weight, and the other `cells` a Gauss rule.
    """
    gauss = basix.make_quadrature(space.mesh.basix_cell(), 2 * space.degree + 2)
    integrals = _apply_rule(space, key, data, gauss, np.setdiff1d(cells, cut))
    if cut_count := space.comm.allreduce(len(cut)):
        count = 2 ** int(np.log2(np.clip(CUT_CELL_POINT_BUDGET // cut_count, *POINTS_PER_CUT_CELL)))
        fine_rule = even_points(space.mesh, count), np.full(count, gauss[1].sum() / count)
        integrals += _apply_rule(space, key, data, fine_rule, cut)
    return integrals


def _apply_rule(
    space: Space, key: str, data: Data, rule: tuple[Array, Array], cells: Integers
) -> Array:
    """Returns the `_integrals` over some `cells`, by one `rule` of reference points and weights."""
    points, weights = rule
    basis = space.basis_at(points)
    integrals = np.zeros(space.size + 1)
    # Every rank takes the same number of chunks, since all of them compile UFL data together.
    chunks = 1 + max(space.comm.allgather(len(cells))) * len(points) // MAX_POINTS_PER_EVALUATION
    for chunk in np.array_split(cells, chunks):
        f = Sites.in_cells(space.mesh, points, chunk).values(key, data).reshape(-1, len(points))
        weighted = f * weights * jacobians(space.mesh, points, chunk)
        np.add.at(integrals, space.cell_dofs[chunk], weighted @ basis)
        integrals[-1] += np.sum(weighted * f)
    return integrals


def solve_mass(space: Space, measure: ufl.Measure, load: Array) -> Array:
    """Solves M x = load for the mass matrix of a `measure`, where both are local arrays.

    The caller must have summed the load over the ranks. The method is conjugate gradients with the
    Jacobi preconditioner, under which a mass matrix is well conditioned on any mesh. The solution
    is zero outside the measure's support.
    """
    mass = space.matrix(space.u * space.v * measure)
    diagonal = space.accumulate(mass.diagonal())
    jacobi = np.divide(1, diagonal, out=np.zeros(space.size), where=diagonal > 0)
    x, residual, direction = np.zeros(space.size), load.copy(), jacobi * load
    first_rho = rho = _dot(space, residual, direction)
    for _ in range(MAX_MASS_ITERATIONS):
        if rho <= 1e-30 * first_rho:  # As rho is a square, the residual is at rounding level.
            break
        image = space.accumulate(mass @ direction)
        step = rho / _dot(space, direction, image)
        x += step * direction
        residual -= step * image
        previous_rho, rho = rho, _dot(space, residual, jacobi * residual)
        direction = jacobi * residual + rho / previous_rho * direction
    return x


def _dot(space: Space, a: Array, b: Array) -> float:
    """Returns the dot product of two local arrays over all ranks, without counting ghosts."""
    return float(space.sum(np.array([a[: space.owned] @ b[: space.owned]]))[0])
