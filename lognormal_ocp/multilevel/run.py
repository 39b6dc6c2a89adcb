"""Multilevel runs of a problem, and the sentences that say what an error covers."""

from dataclasses import replace
from typing import cast

from lognormal_ocp.errors import warn
from lognormal_ocp.multilevel.diagnostics import warn_after_levels
from lognormal_ocp.multilevel.estimator import NO_TOLERANCE, ONE_MESH, MultilevelEstimator
from lognormal_ocp.multilevel.meshes.hierarchy import (
    MeshHierarchy,
    ModelsByLevel,
    ObservablesByLevel,
)
from lognormal_ocp.multilevel.method import Multilevel
from lognormal_ocp.pde.control import Given
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.study import EvaluatorFor, Study

GIVEN_GEOMETRY = "Refinement keeps the given mesh's shape, and does not see the geometry behind it."
GIVEN_TERMS = "The field's terms are taken as the model, so its part of the error is zero."


def over_levels(
    study: Study,
    models: ModelsByLevel,
    parts: ObservablesByLevel,
    control: Given | None,
    whose_tolerance: str = "",
) -> Result:
    """Runs a study whose method is `Multilevel`, and says in the result what its errors cover."""
    method = cast(Multilevel, study.method)

    def job(evaluator_for: EvaluatorFor) -> tuple[Result, MultilevelEstimator, MeshHierarchy]:
        meshes = MeshHierarchy(models, parts, control, method, study)
        estimator = MultilevelEstimator(meshes, method, evaluator_for)
        return study.drive(estimator), estimator, meshes

    result, hierarchy, meshes = study.with_evaluators(job)
    for doubt in meshes.doubts:
        warn(doubt)
    warn_after_levels(hierarchy, result.stopped, study.tolerance, whose_tolerance)
    if hierarchy.obstacle == ONE_MESH:
        scope = [f"The errors leave out the mesh, as {ONE_MESH}."]
    else:
        scope = [GIVEN_GEOMETRY] if models.is_refined_uniformly else []
    if hierarchy.obstacle == NO_TOLERANCE and result.stopped == "max_levels":
        scope.append(f"The mesh bounds the errors, and {NO_TOLERANCE}.")
    base = models.base.discretisation
    if base.coefficient.is_random and not base.expansion.has_seed:
        scope.append(GIVEN_TERMS)
    return replace(result, scope=tuple(scope))
