"""Where the state is held, and whether that determines it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.pde.description import Dirichlet
from lognormal_ocp.pde.space import Space


@dataclass(frozen=True)
class Held:
    flags: Flags
    values: Array
    """Zero where the state is free."""
    regions: list[Region]
    by_default: bool


def held_values(space: Space, dirichlet: Dirichlet | None) -> Held:
    groups, values = space.domain.regions, np.zeros(space.size)
    if dirichlet is None:
        return Held(space.touches(groups.boundary), values, [groups.boundary], by_default=True)
    flags, regions = np.zeros(space.size, dtype=bool), []
    table = dirichlet if isinstance(dirichlet, Mapping) else dict.fromkeys(dirichlet, 0.0)
    for where, data in table.items():
        regions.append(groups.find("dirichlet", where, range(space.dimension)[::-1], inside=True))
        on_group = space.touches(regions[-1])
        values[on_group] = space.sites.values(f"dirichlet.{where}", data, on_group)[on_group]
        flags |= on_group
    return Held(flags, values, regions, by_default=False)


def check_free(space: Space, key: str, acts: Flags, held: Held) -> None:
    """What acts only where the state is held would do nothing."""
    if not space.flagged([np.any(acts & ~held.flags)]):
        default = ", as the whole boundary is without dirichlet; give that, or dirichlet = []"
        raise InputError(f"{key}: the state is held all over it{default * held.by_default}")


def check_anchored(space: Space, held: Held, leaks: Flags) -> None:
    """Diffusion alone fixes the state only up to a constant on each piece of the mesh."""
    anchored, dofs = space.whole(held.flags | leaks), space.cell_dofs
    if not anchored.any() and held.by_default:
        raise InputError(
            "dirichlet: the mesh is a closed surface, with no boundary to hold the state at. "
            "If it is the skin of a solid, put the volume in a physical group and save it again"
        )
    links = sparse.coo_array((np.ones(dofs.size), (dofs[:, 0].repeat(dofs.shape[1]), dofs.ravel())))
    count, piece = connected_components(space.whole_matrix(links), directed=False)
    if not np.bincount(piece, anchored).all():
        raise InputError(
            "dirichlet: the state must be held somewhere on every connected piece of the mesh, "
            "or have leakage there"
        )
    if count > 1:
        warn(f"nothing flows between the mesh's {count} pieces, which share no points")
