"""Where the state is held, and whether that determines it."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.pde.description import Dirichlet
from lognormal_ocp.pde.space import Space


def held_values(space: Space, dirichlet: Dirichlet | None) -> tuple[Flags, Array]:
    regions, values = space.domain.regions, np.zeros(space.size)
    if dirichlet is None:
        return space.touches(regions.boundary), values
    held = np.zeros(space.size, dtype=bool)
    table = dirichlet if isinstance(dirichlet, Mapping) else dict.fromkeys(dirichlet, 0.0)
    for where, data in table.items():
        on_group = space.touches(regions.find("dirichlet", where, range(space.dimension)[::-1]))
        values[on_group] = space.sites.values(f"dirichlet.{where}", data, on_group)[on_group]
        held |= on_group
    return held, values


def check_anchored(space: Space, held: Flags, by_default: bool) -> None:
    """Diffusion alone fixes the state only up to a constant on each piece of the mesh."""
    anchored, dofs = space.whole(held), space.cell_dofs
    if not anchored.any() and by_default:
        raise InputError(
            "dirichlet: the mesh is a closed surface, with no boundary to hold the state at. "
            "If it is the skin of a solid, put the volume in a physical group and save it again"
        )
    links = sparse.coo_array((np.ones(dofs.size), (dofs[:, 0].repeat(dofs.shape[1]), dofs.ravel())))
    count, piece = connected_components(space.whole_matrix(links), directed=False)
    if not np.bincount(piece, anchored).all():
        raise InputError(
            "dirichlet: the state must be held somewhere on every connected piece of the mesh"
        )
    if count > 1:
        warn(f"nothing flows between the mesh's {count} pieces, which share no points")
