"""The wells of a problem on one mesh, as loads on the right side of the state equation.

A well at the point x with the rate q adds q v(x) for each test function v. A well on a group adds q
times the mean of v over that group. A well is *fixed* if the user gave its rate, and otherwise
*controlled*. A load is a *dual vector*: this rank's part of its values on the basis functions.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.data.dirichlet import DirichletCondition, check_free
from lognormal_ocp.pde.data.wells import Well
from lognormal_ocp.pde.points import Points

MAX_CONTROLLED_WELLS = 200
"""The limit on controlled wells, each of which costs one more right side at every sample."""
AT_A_WELL_WARNING = "lies at the well"
"""These words mark a warning that applies to one mesh, and that a multilevel run filters out."""
MIN_SHARE_AT_WELL = 0.5
"""A point is at a well if it takes this share of its value from mesh nodes that the well loads."""


class WellLoads:
    """The load of each well at a rate of 1, and the prices and bounds of the controlled wells."""

    def __init__(
        self, points: Points, wells: Mapping[str, Well], dirichlet: DirichletCondition
    ) -> None:
        self._points = points
        self.given = wells
        """All wells as the user gave them, by name."""
        self.names = [name for name, well in wells.items() if well.rate is None]
        """The names of the controlled wells, in the order of `loads`, `prices` and `bounds`."""
        if len(self.names) > MAX_CONTROLLED_WELLS:
            count = f"{len(self.names)} have no rate, and so are controlled"
            raise InputError(f"wells: {count}; the limit is {MAX_CONTROLLED_WELLS}")
        self.places: dict[str, Array] = {}
        """The position of each well: its point, or the centroid of its group."""
        self.singular: dict[str, Array] = {}
        """For each well at which the exact state is infinite, its points, with a row for each."""
        rows = [sparse.csr_array((0, points.space.size))]  # This lets `vstack` take no wells.
        rows += [sparse.csr_array(self._unit_load(name, dirichlet)[None]) for name in wells]
        self._all_loads = sparse.vstack(rows, format="csr")
        self.loads = self._all_loads[np.flatnonzero([well.rate is None for well in wells.values()])]
        """The dual vector of each controlled well at a rate of 1, with a row for each."""
        self.fixed: Array = np.array([w.rate or 0.0 for w in wells.values()]) @ self._all_loads
        """The dual vector of all fixed wells together, at their rates."""
        controlled = [wells[name] for name in self.names]
        self.prices = np.array([well.price for well in controlled], dtype=float)
        lower = [-np.inf if well.lower is None else well.lower for well in controlled]
        upper = [np.inf if well.upper is None else well.upper for well in controlled]
        self.bounds = np.array(lower, dtype=float), np.array(upper, dtype=float)

    def by_name(self, rates: Array) -> dict[str, float]:
        """Returns the rates of the controlled wells as a dict. Adding 0.0 turns -0.0 into 0.0."""
        return dict(zip(self.names, (rates + 0.0).tolist(), strict=True))

    def warn_if_at_well(self, key: str, point_weights: Array) -> None:
        """Warns if the point value with this dual vector is read where the state is singular."""
        if not self.singular:
            return
        space = self._points.space
        shares = space.sum((self._all_loads != 0) @ np.abs(space.accumulate(point_weights.copy())))
        for name, share in zip(self.given, shares, strict=True):
            if share >= MIN_SHARE_AT_WELL and name in self.singular:
                reason = "where the head depends on the mesh and has no limit"
                advice = "move it a few cells away, or spread the well over a group of cells"
                warn(f"{key}: {AT_A_WELL_WARNING} {name}, {reason}; {advice}")

    def _unit_load(self, name: str, dirichlet: DirichletCondition) -> Array:
        """Returns a well's dual vector, and enters the well in `places` and `singular`."""
        space, well, key = self._points.space, self.given[name], f"wells.{name}"
        if well.at is not None:
            self.places[name], dim = self._points.place(f"{key}.at", well.at), 0
            load = self._points.weights(self.places[name])
        else:
            assert well.on is not None
            groups = space.domain.regions
            region = groups.find(f"{key}.on", well.on, range(space.dimension, -1, -1), inside=True)
            load, dim = space.vector(space.v * groups.lone_measure(region)), region.dim
            load /= space.comm.allreduce(load.sum())
            self.places[name] = space.sum(space.sites.x @ load)
        check_free(space, key, np.abs(load) > 1e-12, dirichlet)  # Smaller entries are rounding.
        if dim < space.dimension - 1:  # The well is a point in 2D or 3D, or a line in 3D.
            mesh_nodes = np.concatenate(space.comm.allgather(space.sites.x.T[load != 0]))
            self.singular[name] = mesh_nodes if well.at is None else self.places[name][None]
        return load
