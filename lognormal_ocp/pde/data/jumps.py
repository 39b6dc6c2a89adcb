"""Finds out whether a user's data are discontinuous, and which cells a jump may cut.

Interpolating a jump at the mesh nodes would misplace it by up to a cell, so `projection.py`
integrates such data instead. A function of x is a black box, so we go by its values. The method
is our own heuristic:

1. Sample the data in each cell: just inside its mesh nodes, and at evenly spread points.
2. A cell is *rough* if a polynomial of low degree fits its samples badly.
3. The data jump between cells if the samples next to a mesh node differ from the value at it.
4. They jump within a cell if a change persists as a segment in a rough cell is narrowed down. In
   UFL data, they do if a conditional switches in a cell between branches that differ there.
"""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import cast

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

JUMP_SAMPLE_BUDGET = 2**20
"""The number of evenly spread samples that all cells share. The limits below override it."""
JUMP_SAMPLES_PER_CELL = 4, 64
"""The least and the largest number of those samples in one cell. A heuristic."""
MESH_NODE_INSET = 2e-5
"""Mesh nodes move this share of the way to their cell's midpoint, to be off a jump along its side.

It cannot be much smaller. FFCx rounds a basis function within 1e-6 of 1, which moves a point by
metres in UTM coordinates.
"""
MIN_JUMP_SHARE = 0.02
"""A deviation below this share of the data's range in a cell counts as smooth. A heuristic."""
CLEAR_JUMP_SHARE = 0.25
"""A deviation above this share of that range is clearly not that of smooth data. A heuristic."""
QUARTERINGS = 15
"""A segment is quartered this often, to 1e-9 of its length, where smooth data hardly change."""
MAX_SEARCHED_CELLS = 4000
"""Segments are searched in at most this many of a rank's roughest cells, to bound the cost."""


def cut_cells(space: Space, key: str, data: Data, nodal: Array, cells: Integers) -> Integers | None:
    """Returns those of the `cells` that a jump may cut, or None if the data are continuous in them.

    `nodal` is the local array of the data's values, and `key` names the data in warnings. The
    answer is empty if the data jump only between cells. It is also None if they are not finite
    between the mesh nodes. All ranks of the mesh call this together.
    """
    if not _may_jump(data):
        return None
    samples = CellSamples(space, key, data, cells)
    if space.on_any_rank(not np.isfinite(samples.values).all()):
        return None  # The data have values only at the mesh nodes, so they must be interpolated.
    if space.on_any_rank(samples.differ_from(nodal)) or space.on_any_rank(samples.jump_in_a_cell()):
        samples.warn_of_small_features()
        return cells[samples.is_rough]
    samples.warn_of_unmet_conditions()
    return None


def jumps(space: Space, key: str, data: Data) -> bool:
    """Returns whether the data jump anywhere on the mesh. Data by cell group count as jumping."""
    # `Shifted` data are a base plus a continuous function, and `Zones` are data by cell group.
    data = data.base if isinstance(data, Shifted) else data
    if isinstance(data, Zones):
        return True
    cells = np.arange(space.owned_cell_count)
    with warnings.catch_warnings(action="ignore"):
        return cut_cells(space, key, data, space.sites.values(key, data), cells) is not None


def _may_jump(data: Data) -> bool:
    """Returns False for data that are continuous by construction, and so need no search."""
    if not isinstance(data, Expr):  # A case file's expression states whether it `may_jump`.
        return bool(getattr(data, "may_jump", not isinstance(data, Real)))
    is_broken = any(f.ufl_element().sobolev_space != ufl.H1 for f in extract_coefficients(data))
    return is_broken or bool(extract_type(data, (ufl.classes.Conditional, ufl.classes.Grad)))


class CellSamples:
    """The data at many points of each of some `cells`, and the tests for jumps that use them."""

    def __init__(self, space: Space, key: str, data: Data, cells: Integers) -> None:
        self._space, self._key, self._data = space, key, data
        self._dofs = space.cell_dofs[cells]
        mesh, mesh_nodes = space.mesh, space.V.element.interpolation_points
        count = np.clip(JUMP_SAMPLE_BUDGET // space.domain.cells, *JUMP_SAMPLES_PER_CELL)
        inset_nodes = mesh_nodes + MESH_NODE_INSET * (midpoint(mesh) - mesh_nodes)
        points = np.vstack([inset_nodes, even_points(mesh, count)])
        self._sites = Sites.in_cells(mesh, points, cells)
        self._x = self._sites.x.reshape(3, len(cells), len(points))
        try:
            values = self._sites.values(key, data, needed=False)
        except (InputError, LookupError, ArithmeticError):  # It may look up nodal values, say.
            values = np.full(len(self._sites), np.nan)
        self.values = np.where(np.isinf(values), np.nan, values).reshape(len(cells), len(points))
        """The samples, with a row for each cell. A row starts with those next to the mesh nodes."""
        self._ranges = np.ptp(self.values, axis=1)
        self._widest_range = self._largest(self._ranges)
        self._noise = 1e-9 * self._largest(np.abs(self.values))
        """A difference of at most this much is taken for rounding error."""

        # The least-squares fit is quadratic, linear or constant, as the number of samples allows.
        legendre, degree = basix.PolynomialType.legendre, 2 if len(points) > 20 else 1
        basis = basix.tabulate_polynomials(legendre, mesh.basix_cell(), degree, points)
        if 2 * len(basis) > len(points):
            basis = basis[:1]
        self._residuals = np.abs(self.values - self.values @ np.linalg.pinv(basis) @ basis)
        self._roughness = self._residuals.max(axis=1)
        self.is_rough: Flags = self._roughness > MIN_JUMP_SHARE * self._ranges + self._noise

    def differ_from(self, nodal: Array) -> bool:
        """Returns whether a sample next to a mesh node of this rank is off the `nodal` value."""
        gaps = np.abs(self.values[:, : self._dofs.shape[1]] - nodal[self._dofs])
        return bool(np.any(gaps > MIN_JUMP_SHARE * self._widest_range + self._noise))

    def jump_in_a_cell(self) -> bool:
        """Returns whether the data jump inside one of this rank's cells."""
        if isinstance(self._data, Expr):
            # UFL is compiled for fixed points, so we cannot search it, but can compare branches.
            # No conditional may be skipped, since all ranks have to compile each one together.
            switches = [self._jumps_at(self._data, term) for term in _conditionals(self._data)]
            return any(switches)
        rough = np.flatnonzero(self.is_rough)
        rough = rough[np.argsort(-self._roughness[rough])[:MAX_SEARCHED_CELLS]]
        if not (len(rough) and callable(self._data)):
            return False
        # A jump separates the first mesh node from another, or else from the worst-fitted sample.
        per_cell = self._dofs.shape[1]
        other_nodes = np.tile(np.arange(1, per_cell), (len(rough), 1))
        ends = np.c_[other_nodes, self._residuals[rough].argmax(axis=1)].ravel()
        cells = rough.repeat(per_cell)
        heights = _jump_heights(self._data, self._x[:, cells, 0], self._x[:, cells, ends])
        return bool(np.any(heights > MIN_JUMP_SHARE * self._widest_range))

    def warn_of_small_features(self) -> None:
        """Warns of a jump that has no whole cell nearby on one of its sides."""
        low, high, roughness = self.values.min(axis=1), self.values.max(axis=1), self._roughness
        # A whole cell on the jump's upper side has a higher minimum, and on its lower side a lower
        # maximum. That test is only valid for a jump that is higher than the slopes around it.
        rise, fall = self._largest_nearby(low) - low, self._largest_nearby(-high) + high
        widest_smooth_range = self._largest(self._ranges[~self.is_rough])
        # The square of the share, and the half of the roughness below, are heuristics.
        stands_out = roughness > max(widest_smooth_range, CLEAR_JUMP_SHARE**2 * self._widest_range)
        is_cut = self.is_rough & stands_out & (roughness > CLEAR_JUMP_SHARE * self._ranges)
        small = np.flatnonzero(is_cut & (np.minimum(rise, fall) < roughness / 2))
        places = np.concatenate(self._space.comm.allgather(self._x[:, small[:1]].mean(axis=2).T))
        if len(places):
            place = ", ".join(f"{x:.9g}" for x in places[0, : self._space.mesh.geometry.dim])
            warn(
                f"{self._key}: has a feature that is smaller than the cells, near ({place}). The "
                "mesh cannot see its shape, and a tiny one is lost in part or whole; refine there, "
                "or spread it over a few cells"
            )

    def warn_of_unmet_conditions(self) -> None:
        """Warns if a comparison in the data is false at all samples, which may miss its region."""
        # A case file's expression lists its comparisons as `conditions`.
        conditions = getattr(self._data, "conditions", ())
        if isinstance(self._data, Expr):
            conditions = [_indicator(conditional) for conditional in _conditionals(self._data)]
        if not all(self._space.on_any_rank(self._sample(test).any()) for test in conditions):
            warn(
                f"{self._key}: a comparison holds at none of the points that were tried; if it "
                "marks a region far smaller than the cells, the mesh cannot see it. Refine there"
            )

    def _jumps_at(self, data: Expr, conditional: Expr) -> bool:
        """Returns whether a conditional's branches differ all over a cell in which it switches."""
        sign = 2 * _indicator(conditional) - 1
        signs = self._sample(sign)
        branches = conditional.ufl_operands[1:]
        if_true, if_false = (ufl.replace(data, {conditional: branch}) for branch in branches)
        # The two signs cancel. They keep the mesh in the expression if both branches are numbers.
        gaps = (self._sample(sign * (if_true - if_false)) * signs)[np.ptp(signs, axis=1) > 0]
        gaps = np.where(np.isfinite(gaps), gaps, 0)
        # A gap that keeps its sign and at least half its height cannot close at the switch.
        gaps = gaps * np.sign(gaps[:, :1])
        least_gaps = gaps.min(axis=1, initial=np.inf)
        return bool(np.any(least_gaps > gaps.max(axis=1, initial=0) / 2 + self._noise))

    def _sample(self, data: Data) -> Array:
        """Returns other data at the same points, in the shape of `values`."""
        return self._sites.values("data", data, needed=False).reshape(self.values.shape)

    def _largest(self, magnitudes: Array) -> float:
        """Returns the maximum over all ranks, where NaN counts as zero."""
        return self._space.extremes(np.nan_to_num(magnitudes).max(initial=0))[1]

    def _largest_nearby(self, by_cell: Array) -> Array:
        """Returns, for each cell, the largest value within two rings of neighbouring cells."""
        for _ in range(2):
            by_cell = self._space.max_at_dofs(self._dofs, by_cell[:, None])[self._dofs].max(axis=1)
        return by_cell


def _jump_heights(f: Callable[[Array], object], a: Array, b: Array) -> Array:
    """Returns the height of a jump of f on each segment from a to b, which have the shape (3, n).

    Each step keeps the quarter of a segment over which f changes least like over the others. The
    change over the last quarter is the jump, or next to zero if f is continuous.
    """
    fractions, segments = np.linspace(0, 1, 5)[:, None], np.arange(a.shape[1])
    for _ in range(QUARTERINGS):
        x = a[:, None] + fractions * (b - a)[:, None]
        with np.errstate(all="ignore"):
            changes = np.diff(np.asarray(f(x.reshape(3, -1)), float).reshape(5, -1), axis=0)
        quarter = np.abs(changes - np.median(changes, axis=0)).argmax(axis=0)
        a, b = x[:, quarter, segments], x[:, quarter + 1, segments]
    return np.asarray(np.abs(changes[quarter, segments]))


def _conditionals(data: Expr) -> list[Expr]:
    """Returns the conditionals in a UFL expression, in the same order on all ranks."""
    return sorted(extract_type(data, ufl.classes.Conditional), key=str)


def _indicator(conditional: Expr) -> Expr:
    """Returns the expression that is 1 where a conditional's condition holds, and 0 elsewhere."""
    return cast(Expr, ufl.conditional(conditional.ufl_operands[0], 1, 0))
