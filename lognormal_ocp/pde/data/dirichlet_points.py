"""Dirichlet values on a point, or on a line in 3D, which the continuous problem ignores.

Such a set has no capacity, in the sense of potential theory. On a mesh it acts like a hole of the
cells' size, so its effect fades under refinement; in 2D only like 1 / log(1 / h).
"""

import numpy as np

from lognormal_ocp.pde.data.dirichlet import DirichletCondition
from lognormal_ocp.pde.forms import Forms


def dirichlet_point_warning(forms: Forms, held: DirichletCondition) -> str | None:
    """One point that alone anchors the state is only a datum, and is left alone.

    If it has to carry a flow too, a multilevel run's corrections show that by not falling.
    """
    space = forms.space
    thin = [each for each in held.regions if each.dim < space.dimension - 1]
    if not thin:
        return None
    is_alone = held.flags.copy()
    for facets in (each for each in held.regions if each.dim == space.dimension - 1):
        is_alone &= ~space.touches(facets)
    if not space.flagged([is_alone.any()]):  # they are the corners or edges of held sides
        return None
    is_anchored = forms.own_form or space.flagged([forms.leakage.any()])
    if not is_anchored and np.count_nonzero(space.to_global(held.flags)) == 1:
        return None
    return (
        f"dirichlet: {'a line in 3D' if thin[0].dim else 'a point'} cannot hold a head. Its effect "
        "depends on the cells' size and fades as they are refined, so no mesh would do; hold the "
        "rim of a small hole, or give a group of cells a large leakage"
    )
