"""Binds a table of data by cell group to a mesh."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.mesh.arrays import midpoint, positions
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.groups import Where, key_of
from lognormal_ocp.mesh.sites import Data, Shifted, ZonedData, Zones


def on_zones(domain: Domain, key: str, data: ZonedData, covering: bool = False) -> Data:
    """Other data stay as they are. A table that is `covering` has to reach every cell."""
    if isinstance(data, Shifted):
        return replace(data, base=on_zones(domain, key, data.base, covering))
    if not isinstance(data, Mapping | Zones):
        return data
    table: dict[Where, Data] = data.table if isinstance(data, Zones) else dict(data.items())
    of_cell = np.full(len(domain.mesh.geometry.dofmaps[0]), -1)
    for number, where in enumerate(table):
        of_cell[domain.regions.find(key, where, [domain.dimension]).entities] = number
    zones, used = (
        Zones(table, of_cell),
        np.concatenate(domain.mesh.comm.allgather(np.unique(of_cell))),
    )
    if covering and -1 in used:
        _refuse_gap(domain, key, zones)
    for number, where in enumerate(table):
        if number not in used:
            warn(f"{key_of(key, where)}: counts nowhere, as later groups cover it; put it last")
    return zones


def _refuse_gap(domain: Domain, key: str, zones: Zones) -> None:
    mesh, bare = domain.mesh, np.flatnonzero(zones.of_cell < 0)
    place = np.hstack(mesh.comm.allgather(positions(mesh, midpoint(mesh), bare[:1])))[:, 0]
    raise InputError(
        f"{key}: its groups must cover the mesh, but leave out the cell at "
        f"({', '.join(f'{x:.9g}' for x in place[: mesh.geometry.dim])}); the mesh has "
        f"{', '.join(domain.groups) or 'no groups'}"
    )
