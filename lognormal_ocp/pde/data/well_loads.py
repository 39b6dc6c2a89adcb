"""All wells on one mesh: the load of each at a rate of 1."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.data.dirichlet import DirichletCondition, check_free
from lognormal_ocp.pde.data.wells import Well
from lognormal_ocp.pde.points import Points

MOST_CONTROLLED = 200
AT_A_WELL = "lies at the well"
"""Part of a warning that holds for one mesh, and not for a run that refines it."""
NEAR = 0.5
"""A probe is at a well if it takes this share of its value from the nodes that the well loads."""


class WellLoads:
    """`names`, `loads`, `bounds` and `prices` are those of the controlled wells."""

    def __init__(self, points: Points, wells: Mapping[str, Well], held: DirichletCondition) -> None:
        self._points, self.given = points, wells
        self._space = space = points.space
        self.names = [name for name, each in wells.items() if each.rate is None]
        if len(self.names) > MOST_CONTROLLED:
            raise InputError(
                f"wells: {len(self.names)} have no rate, and so are controlled; the limit is "
                f"{MOST_CONTROLLED}"
            )
        self.places: dict[str, Array] = {}
        """Of each well: its point, or the centroid of its group."""
        self.singular: dict[str, Array] = {}
        """Of each well in which the state has no limit as the mesh is refined: rows of points."""
        rows = [sparse.csr_array((0, space.size))]
        rows += [sparse.csr_array(self._load(name, held)[None]) for name in wells]
        self._all = sparse.vstack(rows, format="csr")
        self.loads = self._all[np.flatnonzero([each.rate is None for each in wells.values()])]
        self.fixed: Array = np.array([each.rate or 0.0 for each in wells.values()]) @ self._all
        """The load of all fixed wells."""
        controlled = [wells[name] for name in self.names]
        self.prices = np.array([each.price for each in controlled], dtype=float)
        self.bounds = (
            np.array([-np.inf if each.lower is None else each.lower for each in controlled], float),
            np.array([np.inf if each.upper is None else each.upper for each in controlled], float),
        )

    def by_name(self, rates: Array) -> dict[str, float]:
        return dict(zip(self.names, (rates + 0.0).tolist(), strict=True))  # without -0.0

    def warn_if_at_well(self, key: str, probe: Array) -> None:
        if not self.singular:
            return
        space, weights = self._space, np.abs(self._space.accumulate(probe.copy()))
        shares = space.sum((self._all != 0) @ weights)
        for name, share in zip(self.given, shares, strict=True):
            if share >= NEAR and name in self.singular:
                warn(
                    f"{key}: {AT_A_WELL} {name}, where the head depends on the mesh and has "
                    "no limit; move it a few cells away, or spread the well over a group of cells"
                )

    def _load(self, name: str, held: DirichletCondition) -> Array:
        space, well, key = self._space, self.given[name], f"wells.{name}"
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
        check_free(space, key, np.abs(load) > 1e-12, held)
        if dim < space.dimension - 1:
            nodes = np.concatenate(space.comm.allgather(space.sites.x.T[load != 0]))
            self.singular[name] = nodes if well.at is None else self.places[name][None]
        return load
