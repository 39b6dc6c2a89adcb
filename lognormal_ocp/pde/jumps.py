"""Finds where data jump: between cells, or within them. It goes by values, not by code."""

from collections.abc import Callable
from numbers import Real

from mpi4py import MPI

import basix
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.mesh.arrays import even_points, midpoint
from lognormal_ocp.mesh.sites import Data, Sites
from lognormal_ocp.pde.space import Space

FEWEST_POINTS, MOST_POINTS, POINTS_IN_ALL = 4, 64, 2**20
"""At which each cell is searched, besides its nodes; and all of them."""
INSET = 1e-6
"""Nodes are moved so far into a cell, so that a jump along its side does not count as within it."""
NOTICEABLE, BLATANT = 0.02, 0.25
"""Shares of the data's range in a cell: no quadratic function would be missed by that much."""
HALVINGS, MOST_SEGMENTS = 30, 10_000


def cut_cells(space: Space, key: str, data: Data, nodal: Array, cells: Integers) -> Integers | None:
    """Those of `cells` that a jump may cut; or None, if the data are continuous in all of them."""
    if not _may_jump(data):
        return None
    survey = Survey(space, key, data, cells)
    if space.flagged([not np.isfinite(survey.values).all()]):
        return None  # only the nodes have values
    if not space.flagged([survey.differs_from(nodal) or survey.jumps_within()]):
        _warn_of_idle_conditions(survey, space, key, data)
        return None
    _warn_of_small_features(survey, space, key)
    return cells[survey.is_rough]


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

    def differs_from(self, nodal: Array) -> bool:
        at_nodes = nodal[self._space.cell_dofs[self.cells]]
        gaps = np.abs(self.values[:, : at_nodes.shape[1]] - at_nodes)
        return bool(np.any(gaps > NOTICEABLE * self.widest + self._noise))

    def jumps_within(self) -> bool:
        if isinstance(self._data, Expr):
            # Compiled code knows only its own points. A kink is missed by less than a jump.
            blatant = np.any(self.roughness > BLATANT * self.widest + self._noise)
            return bool(blatant and extract_type(self._data, ufl.classes.Conditional))
        rough = np.flatnonzero(self.is_rough)
        rough = rough[np.argsort(-self.roughness[rough])[:MOST_SEGMENTS]]
        if not (len(rough) and callable(self._data)):
            return False
        x, misfits = self.sites.x.reshape(3, *self.values.shape), self.misfits[rough]
        ends = x[:, rough, misfits.argmin(axis=1)], x[:, rough, misfits.argmax(axis=1)]
        return bool(np.any(_steepest_gaps(self._data, *ends) > NOTICEABLE * self.widest))

    def _largest(self, values: Array) -> float:
        return float(self._space.comm.allreduce(np.nan_to_num(values).max(initial=0), MPI.MAX))


def _steepest_gaps(f: Callable[[Array], object], a: Array, b: Array) -> Array:
    """Halves each segment towards its larger change. Only a jump leaves any in the end."""
    with np.errstate(all="ignore"):
        at_a, at_b = np.asarray(f(a), float), np.asarray(f(b), float)
        for _ in range(HALVINGS):
            middle = (a + b) / 2
            value = np.asarray(f(middle), float)
            first = np.abs(value - at_a) > np.abs(at_b - value)
            a, at_a = np.where(first, a, middle), np.where(first, at_a, value)
            b, at_b = np.where(first, middle, b), np.where(first, value, at_b)
    return np.asarray(np.abs(at_b - at_a))


def _warn_of_small_features(survey: Survey, space: Space, key: str) -> None:
    """About a jump with no whole cell nearby on one of its sides."""
    low, high = survey.values.min(axis=1), survey.values.max(axis=1)
    highest_floor, lowest_top = (
        _nearby(space, survey.cells, low),
        -_nearby(space, survey.cells, -high),
    )
    middle = (low + high) / 2
    is_cut = (survey.roughness > BLATANT * survey.ranges) & (
        survey.ranges > BLATANT * survey.widest
    )
    small = np.flatnonzero(
        is_cut & survey.is_rough & ((highest_floor < middle) | (lowest_top > middle))
    )
    places = survey.sites.x.reshape(3, *survey.values.shape)[:, small[:1]].mean(axis=2).T
    for place in np.concatenate(space.comm.allgather(places))[:1, : space.mesh.geometry.dim]:
        warn(
            f"{key}: has a feature that is smaller than the cells, near "
            f"({', '.join(f'{x:.6g}' for x in place)}); it is integrated, but only roughly, and "
            "the mesh cannot see its shape. Refine there"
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
        found = sorted(extract_type(data, ufl.classes.Conditional), key=str)
        conditions = [ufl.conditional(each.ufl_operands[0], 1, 0) for each in found]
    for condition in conditions:
        holds = survey.sites.values(key, condition) > 0
        if len(space.flagged([bool(holds.any()), not holds.all()])) < 2:
            return warn(
                f"{key}: a comparison comes out the same at every point that was tried; if it "
                "marks a region far smaller than the cells, the mesh cannot see it. Refine there"
            )
    return None
