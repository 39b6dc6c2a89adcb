"""The Dirichlet condition of the state, and the checks that it makes the problem well posed.

Users give a list of groups (named parts of the mesh) on which the state is zero, or a table of
group: data. By default the state is zero on the whole boundary. Messages call it "fixed" there.
"""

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
class DirichletCondition:
    """Where the state is prescribed on one mesh, and at which values."""

    flags: Flags
    """For each local degree of freedom, whether it is prescribed."""
    values: Array
    """The prescribed values as a local array, with zero where the state is free."""
    regions: list[Region]
    ranges: dict[str, tuple[float, float]]
    """The least and the largest value on each group, for the `check` command to show."""
    by_default: bool = False
    """Whether the user gave no condition, so that it is zero on the whole boundary."""


def dirichlet_condition(space: Space, dirichlet: Dirichlet | None) -> DirichletCondition:
    """Returns the user's condition on this mesh. Where groups overlap, the later one counts."""
    groups, values = space.domain.regions, np.zeros(space.size)
    if dirichlet is None:
        flags = space.touches(groups.boundary)
        ranges = {"the whole boundary, as dirichlet is not given": (0.0, 0.0)}
        return DirichletCondition(flags, values, [groups.boundary], ranges, by_default=True)
    flags, regions, ranges = np.zeros(space.size, dtype=bool), [], {}
    table = dirichlet if isinstance(dirichlet, Mapping) else dict.fromkeys(dirichlet, 0.0)
    for where, data in table.items():
        # A group may consist of facets, edges or vertices, and may lie inside the domain.
        regions.append(groups.find("dirichlet", where, range(space.dimension)[::-1], inside=True))
        on_group = space.touches(regions[-1])
        values[on_group] = space.sites.values(f"dirichlet.{where}", data, on_group)[on_group]
        ranges[str(where)] = space.extremes(values[on_group])
        flags |= on_group
    return DirichletCondition(flags, values, regions, ranges)


def check_free(space: Space, key: str, support: Flags, dirichlet: DirichletCondition) -> None:
    """Checks that a load's `support` has a free degree of freedom, or else it would do nothing."""
    if not space.on_any_rank(np.any(support & ~dirichlet.flags)):
        message = f"{key}: the state is fixed all over it"
        if dirichlet.by_default:
            message += ", as the whole boundary is without dirichlet; give that, or dirichlet = []"
        raise InputError(message)


def check_anchored(space: Space, dirichlet: DirichletCondition, leaks: Flags) -> None:
    """Checks that each connected piece of the mesh has a Dirichlet value or leakage somewhere.

    Diffusion alone determines the state only up to a constant on each piece. `leaks` marks the
    local degrees of freedom that have leakage. This also warns of a mesh in several pieces, and of
    leakage together with the default condition.
    """
    anchored, dofs = space.to_global(dirichlet.flags | leaks), space.cell_dofs
    if not anchored.any() and dirichlet.by_default:
        raise InputError(
            "dirichlet: the mesh is a closed surface, with no boundary to fix the state on. "
            "If it is the skin of a solid, put the volume in a physical group and save it again"
        )
    # This graph links the first degree of freedom of each cell to the cell's others.
    links = sparse.coo_array((np.ones(dofs.size), (dofs[:, 0].repeat(dofs.shape[1]), dofs.ravel())))
    count, piece_of_dof = connected_components(space.global_matrix(links), directed=False)
    if not np.bincount(piece_of_dof, anchored).all():
        raise InputError(
            "dirichlet: the state must be fixed somewhere on every connected piece of the mesh, "
            "or have leakage there"
        )
    if dirichlet.by_default and space.on_any_rank(leaks.any()):
        warn(
            "there is leakage but no dirichlet, so the whole boundary is fixed at 0; write "
            "dirichlet = [] to let no water cross it, or name the groups that are fixed"
        )
    if count > 1:
        warn(f"nothing flows between the mesh's {count} pieces, which share no points")


def dirichlet_point_warning(
    space: Space, dirichlet: DirichletCondition, leakage: Array, has_user_form: bool
) -> str | None:
    """Returns a warning about Dirichlet values on a point, or on a line in 3D, if there are any.

    Such a set has no capacity, in the sense of potential theory, so the continuous problem ignores
    it. On a mesh it acts like a hole of the cells' size, and its effect fades under refinement; in
    2D only like 1 / log(1 / h).

    One point that alone fixes the state's constant is only a datum, and gets no warning. If it has
    to carry a flow too, the corrections of a multilevel run show that by not falling.
    `leakage` is a local array that is non-zero where there is any.
    """
    thin = [region for region in dirichlet.regions if region.dim < space.dimension - 1]
    if not thin:
        return None
    is_off_facets = dirichlet.flags.copy()
    for region in dirichlet.regions:
        if region.dim == space.dimension - 1:
            is_off_facets &= ~space.touches(region)
    if not space.on_any_rank(is_off_facets.any()):  # They are corners or edges of Dirichlet facets.
        return None
    is_anchored = has_user_form or space.on_any_rank(leakage.any())
    if not is_anchored and np.count_nonzero(space.to_global(dirichlet.flags)) == 1:
        return None
    return (
        f"dirichlet: {'a line in 3D' if thin[0].dim else 'a point'} cannot fix a head. Its effect "
        "depends on the cells' size and fades as they are refined, so no mesh would do; fix the "
        "rim of a small hole, or give a group of cells a large leakage"
    )
