"""Binds a table of data by cell group, such as {"sand": 1, "clay": 0.01}, to the cells of a mesh.

A *zone* is the set of cells on which one entry of such a table applies. Where groups overlap, the
later entry wins. The result is a `Zones` object, which `Sites.values` can evaluate.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.mesh.arrays import midpoint, positions
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.groups import Where, entry_key
from lognormal_ocp.mesh.sites import Data, Shifted, ZonedData, Zones


def on_zones(domain: Domain, key: str, data: ZonedData, covering: bool = False) -> Data:
    """Returns a table by cell group as `Zones` on this domain, and any other data unchanged.

    `Zones` of another mesh are bound anew. With `covering`, every cell must be in one of the
    table's groups. An entry that later ones cover completely gets a warning. `key` names the data
    in messages. `Shifted` data are a sum of any data and a function, and have the former bound.
    """
    if isinstance(data, Shifted):
        return replace(data, base=on_zones(domain, key, data.base, covering))
    if not isinstance(data, Mapping | Zones):
        return data
    mesh = domain.mesh
    table: dict[Where, Data] = data.table if isinstance(data, Zones) else dict(data.items())
    zone_of_cell = np.full(len(mesh.geometry.dofmaps[0]), -1)  # -1 stands for no zone.
    for zone, where in enumerate(table):
        zone_of_cell[domain.regions.find(key, where, [domain.dimension]).entities] = zone
    used_zones = np.concatenate(mesh.comm.allgather(np.unique(zone_of_cell)))
    if covering and -1 in used_zones:
        uncovered = positions(mesh, midpoint(mesh), np.flatnonzero(zone_of_cell < 0)[:1])
        example = np.hstack(mesh.comm.allgather(uncovered))[: mesh.geometry.dim, 0]
        raise InputError(
            f"{key}: its groups must cover the mesh, but leave out the cell at "
            f"({', '.join(f'{x:.9g}' for x in example)}); the mesh has "
            f"{', '.join(domain.groups) or 'no groups'}"
        )
    for zone, where in enumerate(table):
        if zone not in used_zones:
            warn(f"{entry_key(key, where)}: counts nowhere, as later groups cover it; put it last")
    return Zones(table, zone_of_cell)
