"""Where the state is held, and whether that determines it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.mesh.groups import Region, Where
from lognormal_ocp.pde.description import Dirichlet
from lognormal_ocp.pde.space import Space


@dataclass(frozen=True)
class DirichletCondition:
    flags: Flags
    values: Array
    """Zero where the state is free."""
    regions: list[Region]
    by_default: bool


def dirichlet_condition(space: Space, dirichlet: Dirichlet | None) -> DirichletCondition:
    groups, values = space.domain.regions, np.zeros(space.size)
    if dirichlet is None:
        return DirichletCondition(
            space.touches(groups.boundary), values, [groups.boundary], by_default=True
        )
    flags, regions = np.zeros(space.size, dtype=bool), []
    for _, region, on_group, given in _dirichlet_groups(space, dirichlet):
        regions.append(region)
        values[on_group] = given
        flags |= on_group
    return DirichletCondition(flags, values, regions, by_default=False)


def dirichlet_ranges(space: Space, dirichlet: Dirichlet | None) -> dict[str, tuple[float, float]]:
    """The least and the largest value that each group is held at, for `check` to show."""
    if dirichlet is None:
        return {"the whole boundary, as dirichlet is not given": (0.0, 0.0)}
    ranges = {}
    for where, _, _, values in _dirichlet_groups(space, dirichlet):
        ends = space.comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
        ranges[str(where)] = min(low for low, _ in ends), max(high for _, high in ends)
    return ranges


def _dirichlet_groups(
    space: Space, dirichlet: Dirichlet
) -> Iterator[tuple[Where, Region, Flags, Array]]:
    """Each with its region, its degrees of freedom and the values there."""
    groups, dims = space.domain.regions, range(space.dimension)[::-1]
    table = dirichlet if isinstance(dirichlet, Mapping) else dict.fromkeys(dirichlet, 0.0)
    for where, data in table.items():
        region = groups.find("dirichlet", where, dims, inside=True)
        on_group = space.touches(region)
        values = space.sites.values(f"dirichlet.{where}", data, on_group)
        yield where, region, on_group, values[on_group]


def check_free(space: Space, key: str, acts: Flags, held: DirichletCondition) -> None:
    """What acts only where the state is held would do nothing."""
    if not space.flagged([np.any(acts & ~held.flags)]):
        default = ", as the whole boundary is without dirichlet; give that, or dirichlet = []"
        raise InputError(f"{key}: the state is held all over it{default * held.by_default}")


def check_anchored(space: Space, held: DirichletCondition, leaks: Flags) -> None:
    """Diffusion alone fixes the state only up to a constant on each piece of the mesh."""
    anchored, dofs = space.to_global(held.flags | leaks), space.cell_dofs
    if not anchored.any() and held.by_default:
        raise InputError(
            "dirichlet: the mesh is a closed surface, with no boundary to hold the state at. "
            "If it is the skin of a solid, put the volume in a physical group and save it again"
        )
    links = sparse.coo_array((np.ones(dofs.size), (dofs[:, 0].repeat(dofs.shape[1]), dofs.ravel())))
    count, piece = connected_components(space.global_matrix(links), directed=False)
    if not np.bincount(piece, anchored).all():
        raise InputError(
            "dirichlet: the state must be held somewhere on every connected piece of the mesh, "
            "or have leakage there"
        )
    if held.by_default and space.flagged([leaks.any()]):
        warn(
            "there is leakage but no dirichlet, so the whole boundary is held at 0; write "
            "dirichlet = [] to let no water cross it, or name the groups that are held"
        )
    if count > 1:
        warn(f"nothing flows between the mesh's {count} pieces, which share no points")


def dirichlet_point_warning(
    space: Space, held: DirichletCondition, leakage: Array, has_user_form: bool
) -> str | None:
    """Returns a warning about Dirichlet values on a point, or on a line in 3D, if there are any.

    Such a set has no capacity, in the sense of potential theory, so the continuous problem ignores
    it. On a mesh it acts like a hole of the cells' size, and its effect fades under refinement; in
    2D only like 1 / log(1 / h).

    One point that alone fixes the state's constant is only a datum, and gets no warning. If it has
    to carry a flow too, the corrections of a multilevel run show that by not falling.
    """
    thin = [each for each in held.regions if each.dim < space.dimension - 1]
    if not thin:
        return None
    is_alone = held.flags.copy()
    for facets in (each for each in held.regions if each.dim == space.dimension - 1):
        is_alone &= ~space.touches(facets)
    if not space.flagged([is_alone.any()]):  # they are the corners or edges of held sides
        return None
    is_anchored = has_user_form or space.flagged([leakage.any()])
    if not is_anchored and np.count_nonzero(space.to_global(held.flags)) == 1:
        return None
    return (
        f"dirichlet: {'a line in 3D' if thin[0].dim else 'a point'} cannot hold a head. Its effect "
        "depends on the cells' size and fades as they are refined, so no mesh would do; hold the "
        "rim of a small hole, or give a group of cells a large leakage"
    )
