"""Multilevel runs of a problem, and the sentences that say what an error covers."""

from collections.abc import Callable
from dataclasses import replace

from lognormal_ocp.api.problem import Problem
from lognormal_ocp.errors import warn
from lognormal_ocp.multilevel.diagnostics import warn_after_levels
from lognormal_ocp.multilevel.estimator import NO_TOLERANCE, ONE_MESH
from lognormal_ocp.multilevel.meshes.hierarchy import MeshHierarchy, ObservablesByLevel
from lognormal_ocp.pde.linear.model import Given
from lognormal_ocp.study.driver import Study
from lognormal_ocp.study.result import Result

ON_ONE_MESH = (
    "The errors are the quadrature's alone. For the mesh's and the field's too, give a coarse mesh "
    'to method.kind = "multilevel" (lo.Multilevel).'
)
GIVEN_GEOMETRY = "Refinement keeps the given mesh's shape, and does not see the geometry behind it."
GIVEN_TERMS = "The field's terms are taken as the model, so its part of the error is zero."


def over_levels(
    study: Study,
    base: Problem,
    by_level: Callable[[int], Problem] | None,
    parts: ObservablesByLevel,
    control: Given | None,
    whose_tolerance: str = "",
) -> Result:
    ladders: list[MeshHierarchy] = []

    def new_ladder() -> MeshHierarchy:
        ladders[:] = [MeshHierarchy(base, by_level, parts, control, study)]
        return ladders[0]

    result, hierarchy = study.climb(new_ladder)
    for doubt in ladders[0].doubts:
        warn(doubt)
    warn_after_levels(hierarchy, result.stopped, study.tolerance, whose_tolerance)
    if hierarchy.obstacle == ONE_MESH:
        scope = [f"The errors leave out the mesh, as {ONE_MESH}."]
    else:
        scope = [] if by_level else [GIVEN_GEOMETRY]
    if hierarchy.obstacle == NO_TOLERANCE and result.stopped == "max_levels":
        scope.append(f"The mesh bounds the errors, and {NO_TOLERANCE}.")
    if base.model.is_random and not base.model.expansion.has_seed:
        scope.append(GIVEN_TERMS)
    return replace(result, scope=tuple(scope))
