"""Finds where data jump: between cells, or within them. It goes by values, not by code."""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import cast

from mpi4py import MPI

import basix
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.mesh.arrays import even_points, midpoint
from lognormal_ocp.mesh.sites import Data, Shifted, Sites, Zones
from lognormal_ocp.pde.space import Space

FEWEST_POINTS, MOST_POINTS, POINTS_IN_ALL = 4, 64, 2**20
"""At which each cell is searched, besides its nodes; and all of them."""
INSET = 2e-5
"""Nodes are moved so far into a cell, so that a jump along its side does not count as within it.

FFCx rounds a basis function within 1e-6 of 1, which moves a point by metres in UTM coordinates.
"""
NOTICEABLE, BLATANT = 0.02, 0.25
"""Shares of the data's range in a cell: no quadratic function would be missed by that much."""
QUARTERINGS, MOST_CELLS = 15, 4000


def cut_cells(space: Space, key: str, data: Data, nodal: Array, cells: Integers) -> Integers | None:
    """Those of `cells` that a jump may cut; or None, if the data are continuous in all of them."""
    if not _may_jump(data):
        return None
    survey = Survey(space, key, data, cells)
    if space.flagged([not np.isfinite(survey.values).all()]):
        return None  # only the nodes have values
    if not space.flagged([survey.differs_from(nodal)]) and not space.flagged(
        [survey.jumps_within()]
    ):
        _warn_of_idle_conditions(survey, space, key, data)
        return None
    _warn_of_small_features(survey, space, key)
    return cells[survey.is_rough]


def jumps(space: Space, key: str, data: Data) -> bool:
    data = data.base if isinstance(data, Shifted) else data
    if isinstance(data, Zones):
        return True
    cells = np.arange(space.mesh.topology.index_map(space.dimension).size_local)
    with warnings.catch_warnings(action="ignore"):
        return cut_cells(space, key, data, space.sites.values(key, data), cells) is not None


def _may_jump(data: Data) -> bool:
    if not isinstance(data, Expr):
        return bool(getattr(data, "may_jump", not isinstance(data, Real)))
    broken = any(f.ufl_element().sobolev_space != ufl.H1 for f in extract_coefficients(data))
    return broken or bool(extract_type(data, (ufl.classes.Conditional, ufl.classes.Grad)))


class Survey:
    """The data at many points of each cell, of which the first are next to its nodes."""

    def __init__(self, space: Space, key: str, data: Data, cells: Integers) -> None:
        self._space, self._data, self.cells = space, data, cells
        mesh, nodes = space.mesh, space.V.element.interpolation_points
        count = np.clip(POINTS_IN_ALL // space.domain.cells, FEWEST_POINTS, MOST_POINTS)
        points = np.vstack([nodes + INSET * (midpoint(mesh) - nodes), even_points(mesh, count)])
        self.sites = Sites.in_cells(mesh, points, cells)
        try:
            values = self.sites.values(key, data, needed=False)
        except (InputError, LookupError, ArithmeticError):  # a table of the nodes' values, say
            values = np.full(len(self.sites), np.nan)
        self.values = np.where(np.isinf(values), np.nan, values).reshape(len(cells), len(points))
        self.ranges = np.ptp(self.values, axis=1)
        self.widest = self._largest(self.ranges)
        self._noise = 1e-9 * self._largest(np.abs(self.values))
        degree = 2 if len(points) > 20 else 1
        smooth = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, mesh.basix_cell(), degree, points
        )
        if 2 * len(smooth) > len(points):
            smooth = smooth[:1]
        self.misfits = self.values - self.values @ np.linalg.pinv(smooth) @ smooth
        self.roughness = np.abs(self.misfits).max(axis=1)
        self.is_rough: Flags = self.roughness > NOTICEABLE * self.ranges + self._noise
        self.steepest = self._largest(self.ranges[~self.is_rough])
        """The widest range in a smooth cell."""

    def differs_from(self, nodal: Array) -> bool:
        at_nodes = nodal[self._space.cell_dofs[self.cells]]
        gaps = np.abs(self.values[:, : at_nodes.shape[1]] - at_nodes)
        return bool(np.any(gaps > NOTICEABLE * self.widest + self._noise))

    def jumps_within(self) -> bool:
        if isinstance(self._data, Expr):
            # Compiled code knows only its own points, but a conditional shows its two sides.
            found = [self._switches(self._data, each) for each in _conditionals(self._data)]
            return any(found)  # only now, as all ranks compile together
        rough = np.flatnonzero(self.is_rough)
        rough = rough[np.argsort(-self.roughness[rough])[:MOST_CELLS]]
        if not (len(rough) and callable(self._data)):
            return False
        # A jump parts the first node from another, or else rings the extreme of the misfit.
        x, nodes = self.sites.x.reshape(3, *self.values.shape), self._space.cell_dofs.shape[1]
        others = np.tile(np.arange(1, nodes), (len(rough), 1))
        far = np.c_[others, np.abs(self.misfits[rough]).argmax(axis=1)]
        ends = x[:, rough.repeat(nodes), 0], x[:, rough.repeat(nodes), far.ravel()]
        return bool(np.any(_steepest_gaps(self._data, *ends) > NOTICEABLE * self.widest))

    def _switches(self, data: Expr, conditional: Expr) -> bool:
        """Whether the data differ on its two sides, all over a cell in which it changes sides."""
        side = 2 * _holds(conditional) - 1  # also keeps the mesh in a difference of numbers
        sides = self.at_points(side)
        if_so, if_not = (ufl.replace(data, {conditional: e}) for e in conditional.ufl_operands[1:])
        gaps = (self.at_points(side * (if_so - if_not)) * sides)[np.ptp(sides, axis=1) > 0]
        gaps = np.where(np.isfinite(gaps), gaps, 0)
        gaps = gaps * np.sign(gaps[:, :1])
        least = gaps.min(axis=1, initial=np.inf)
        return bool(np.any(least > gaps.max(axis=1, initial=0) / 2 + self._noise))

    def at_points(self, data: Data) -> Array:
        return self.sites.values("data", data, needed=False).reshape(self.values.shape)

    def _largest(self, values: Array) -> float:
        return float(self._space.comm.allreduce(np.nan_to_num(values).max(initial=0), MPI.MAX))


def _steepest_gaps(f: Callable[[Array], object], a: Array, b: Array) -> Array:
    """Keeps the quarter of each segment that changes least like the others. A jump stays."""
    shares, columns = np.linspace(0, 1, 5)[:, None], np.arange(a.shape[1])
    for _ in range(QUARTERINGS):
        x = a[:, None] + shares * (b - a)[:, None]
        with np.errstate(all="ignore"):
            changes = np.diff(np.asarray(f(x.reshape(3, -1)), float).reshape(5, -1), axis=0)
        odd = np.abs(changes - np.median(changes, axis=0)).argmax(axis=0)
        a, b = x[:, odd, columns], x[:, odd + 1, columns]
    return np.asarray(np.abs(changes[odd, columns]))


def _conditionals(data: Expr) -> list[Expr]:
    return sorted(extract_type(data, ufl.classes.Conditional), key=str)


def _holds(conditional: Expr) -> Expr:
    return cast(Expr, ufl.conditional(conditional.ufl_operands[0], 1, 0))


def _warn_of_small_features(survey: Survey, space: Space, key: str) -> None:
    """About a jump with no whole cell nearby on one of its sides."""
    low, high, ranges = survey.values.min(axis=1), survey.values.max(axis=1), survey.ranges
    rise = _nearby(space, survey.cells, low) - low
    fall = _nearby(space, survey.cells, -high) + high
    # Levels in other cells tell nothing of a jump that is no higher than the slopes around it.
    stands_out = survey.roughness > max(survey.steepest, BLATANT**2 * survey.widest)
    is_cut = survey.is_rough & stands_out & (survey.roughness > BLATANT * ranges)
    small = np.flatnonzero(is_cut & (np.minimum(rise, fall) < survey.roughness / 2))
    places = survey.sites.x.reshape(3, *survey.values.shape)[:, small[:1]].mean(axis=2).T
    for place in np.concatenate(space.comm.allgather(places))[:1, : space.mesh.geometry.dim]:
        warn(
            f"{key}: has a feature that is smaller than the cells, near "
            f"({', '.join(f'{x:.9g}' for x in place)}). The mesh cannot see its shape, and a tiny "
            "one is lost in part or whole; refine there, or spread it over a few cells"
        )


def _nearby(space: Space, cells: Integers, values: Array) -> Array:
    """For each cell, the largest of the cells' values within two rings of neighbours."""
    names = space.names[space.cell_dofs[cells]]
    for _ in range(2):
        at_nodes = np.full(space.total, -np.inf)
        np.maximum.at(at_nodes, names, values[:, None])
        space.comm.Allreduce(MPI.IN_PLACE, at_nodes, MPI.MAX)
        values = at_nodes[names].max(axis=1)
    return values


def _warn_of_idle_conditions(survey: Survey, space: Space, key: str, data: Data) -> None:
    conditions = getattr(data, "conditions", ())
    if isinstance(data, Expr):
        conditions = [_holds(each) for each in _conditionals(data)]
    if not all(space.flagged([survey.at_points(each).any()]) for each in conditions):
        warn(
            f"{key}: a comparison holds at none of the points that were tried; if it marks a "
            "region far smaller than the cells, the mesh cannot see it. Refine there"
        )
