"""Runs a problem over all levels, and tells the user what the errors cover and what was missed.

`expectation` and `optimise` call `over_levels`. It joins a mesh hierarchy, the multilevel estimator
and the study's driver. A *channel* is one number of a quantity, or one entire field.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from lognormal_ocp.errors import warn
from lognormal_ocp.multilevel.estimator import NO_BUDGET, NO_MEMORY, ONE_MESH, MultilevelEstimator
from lognormal_ocp.multilevel.extrapolation import MESHES_FOR_AN_ORDER
from lognormal_ocp.multilevel.meshes import hierarchy
from lognormal_ocp.multilevel.method import Multilevel
from lognormal_ocp.pde.control import GivenControl
from lognormal_ocp.quadrature.method import Stopped
from lognormal_ocp.study.diagnostics import REMEDIES, names_of, warn_of_constants
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.study import EvaluatorFor, Study

GIVEN_GEOMETRY = "Refinement keeps the given mesh's shape, and does not see the geometry behind it."
"""The remark on a result whose finer meshes all come from the given one."""
GIVEN_TERMS = "The field's terms are taken as the model, so its part of the error is zero."
"""The remark on a result for a truncated field."""
UNLIMITED_HALVINGS = 30
"""A feature that is still unresolved after this many halvings is not a matter of memory."""


def over_levels(
    study: Study,
    models: hierarchy.ModelsByLevel,
    observables: hierarchy.ObservablesByLevel,
    control: GivenControl | None,
    whose_tolerance: str = "",
) -> Result:
    """Runs a study whose method is `Multilevel`, and says in the result what its errors cover.

    If the tolerance is not the user's, `whose_tolerance` follows its value in a warning.
    """
    method = cast(Multilevel, study.method)

    def job(evaluator_for: EvaluatorFor) -> tuple[Result, MultilevelEstimator]:
        meshes = hierarchy.MeshHierarchy(models, observables, control, method, study)
        estimator = MultilevelEstimator(meshes, method, evaluator_for)
        return study.drive(estimator), estimator

    result, estimator = study.with_evaluators(job)
    _warn_of_quantities(estimator)
    stopped, keeps_to_one_mesh = result.stopped, estimator.mesh_limit == ONE_MESH
    if stopped != "tolerance":
        estimator.policy.warn_at_the_end(estimator.total, keeps_to_one_mesh)
    if study.tolerance is None and estimator.mesh_limit == NO_MEMORY:
        warn(f"the run stopped at max_levels after {result.solves} solves, as {NO_MEMORY}")
    if study.tolerance is not None and stopped != "tolerance":
        warn(
            f"the tolerance {study.tolerance:.3g}{whose_tolerance} was not reached: the run stopped"
            f" at {stopped} after {result.solves} solves, {_cause(estimator, stopped)}"
        )
    scope = [GIVEN_GEOMETRY] if models.is_refined_uniformly else []
    if keeps_to_one_mesh:
        scope = [f"The errors leave out the mesh, as {ONE_MESH}."]
    if estimator.mesh_limit == NO_BUDGET and stopped == "max_levels":
        scope.append(f"The mesh bounds the errors, and {NO_BUDGET}.")
    d = models.base.discretisation
    if d.coefficient.is_random and not d.expansion.has_seed:  # Only an untruncated field has one.
        scope.append(GIVEN_TERMS)
    return replace(result, scope=tuple(scope))


def _warn_of_quantities(estimator: MultilevelEstimator) -> None:
    """Warns of the quantities that never varied, that diverge, or that show no order yet.

    It first gives the warnings that arose when the quantities were set up on the finest mesh.
    """
    total, diverging = estimator.total, estimator.diverging()
    for message in estimator.meshes.quantity_warnings:
        warn(message)
    warn_of_constants(total.layout, total.may_be_rare_event, total.levels[0].solves)
    if diverging.any():
        warn(
            f"{names_of(total.layout, diverging)}: does not converge as the mesh is refined, so its"
            " true error may be any size. The flux has no limit where a fixed value jumps, nor has "
            "the largest head where there is a point well; rounding may also have taken over"
        )
    has_no_order = ~total.converges & ~diverging & ~estimator.out_of_reach()
    if has_no_order.any() and estimator.mesh_limit != ONE_MESH:
        names, why = names_of(total.layout, has_no_order), "the corrections have not begun to fall"
        if (count := len(total.levels)) < MESHES_FOR_AN_ORDER:
            why = f"{count} of the {MESHES_FOR_AN_ORDER} meshes that show an order were solved"
        warn(f"{names}: the mesh's part of the error is a guess, as {why}")


def _cause(estimator: MultilevelEstimator, stopped: Stopped) -> str:
    """Returns the end of a sentence that says why the worst channel has missed the tolerance."""
    total, limit, relative = estimator.total, estimator.mesh_limit, estimator.relative_errors()
    worst = int(np.argmax(relative))
    reached = f"and {total.layout.name_of(worst)} has reached {relative[worst]:.1e}"
    if stopped in ("max_solves", "interrupted"):
        return f"{reached}; {REMEDIES[stopped]}"
    if limit == ONE_MESH:
        return f"{reached} without the mesh's error, as {ONE_MESH}"
    if limit == NO_MEMORY:
        return f"{reached}, as {NO_MEMORY}"
    if estimator.diverging()[worst]:
        return f"as {total.layout.name_of(worst)} does not converge"
    if estimator.out_of_reach()[worst] and not limit:
        # The meshes miss a feature, such as a thin wall. `share(n)` is the relative error that it
        # hides after n more levels, and is infinite while there is no bound.
        is_resolvable = all(np.isfinite(f.share(UNLIMITED_HALVINGS)) for f in total.unresolved)
        why = f": {estimator.final_mesh_limit}" if is_resolvable else ""
        return f"{reached}, as no mesh that there is room for would do{why}"
    if total.field_error[worst] > max(total.mesh_error[worst], total.quadrature_error[worst]):
        return f"{reached}, as the untruncated field cannot be drawn more exactly; give it terms"
    return f"{reached}, as {limit}" if limit else f"{reached}; loosen the tolerance"
