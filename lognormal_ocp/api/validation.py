"""A shared control under `Multilevel`: it is found on the given mesh, and judged on all levels."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

from lognormal_ocp.api.levels import Levels
from lognormal_ocp.api.observables import limit_observables
from lognormal_ocp.api.problem import Problem
from lognormal_ocp.errors import Interrupted, warn
from lognormal_ocp.multilevel.method import Multilevel
from lognormal_ocp.multilevel.run import over_levels
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.quadrature.capabilities import capabilities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.quadrature.sampling import QuasiMonteCarlo
from lognormal_ocp.quadrature.sparse.adaptive import SparseQuadrature
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.study import Study
from lognormal_ocp.wells.limits import Limit, margin

SEARCH_NODES, TAIL_NODES = 512, 100
"""Under a tolerance: the least of the search's rule, and of those in a tail that decides it."""
SHARE_OF_FAILURES = 0.2
"""The reliability is tested to this share of the probability that a limit may be broken."""
ON_THE_GIVEN_MESH = (
    "The control is the best on the given mesh, and its objective and their errors are that "
    "mesh's. The table is for exactly this control."
)
ON_ALL_LEVELS = "The reliability is that of all levels, with their total error."
ON_LEVEL_0 = "The reliability is that of fresh samples on the given mesh; no finer one was tried."


def searching_method(
    method: Method, problem: Problem, risk: Risk, reliability: float | None
) -> Method:
    """The tolerance has no say in it, so a tighter one keeps the control and the stored solves."""
    if not capabilities(method).refines_mesh:
        return method
    is_share = isinstance(reliability, float) and 0 < reliability < 1  # `Limits` refuses others
    tail = min(risk.tail, 1 - reliability if reliability and is_share else 1)
    enough = 2 ** math.ceil(math.log2(max(SEARCH_NODES, TAIL_NODES / tail)))
    count = min(enough, method.max_solves) if method.tolerance else method.max_solves
    if (
        problem.model.discretisation.expansion.has_seed
        or risk.kind == "cvar"
        or reliability is not None
    ):
        return QuasiMonteCarlo(max_solves=count, seed=cast(Multilevel, method).seed)
    return SparseQuadrature(max_solves=count)


def statistics_on_all_levels(study: Study, levels: Levels, found: Optimisation) -> Result:
    try:
        result = over_levels(study, levels, levels.observables, found.control)
    except Interrupted:
        return Result({}, 0, 0, "interrupted", [], {}, found)
    return replace(result, optimisation=found, scope=(ON_THE_GIVEN_MESH, *result.scope))


def reliability_on_all_levels(
    study: Study, levels: Levels, result: Result, limits: Mapping[str, Limit], wanted: float
) -> Result:
    """With the reliability of the continuous problem, in place of the given mesh's."""
    found = result.optimisation
    assert found
    assert found.reliability
    tolerance = SHARE_OF_FAILURES * min(wanted, 1 - wanted) / wanted
    study = replace(
        study,
        method=replace(cast(Multilevel, study.method), tolerance=tolerance),
        tolerance=tolerance,
    )
    try:
        test = over_levels(
            study,
            levels,
            lambda level, model, control: [margin(limits, limit_observables(model, limits))],
            found.control,
            whose_tolerance=" of the reliability's test",
        )
    except Interrupted:
        return replace(result, stopped="interrupted")
    if test.stopped == "interrupted":
        return replace(result, stopped="interrupted")
    is_refined = len(test.levels or ()) > 1
    if test.mean + test.error + found.reliability.error / 2 < wanted:
        short = f"the limits hold in only {test.mean:.1%} of the samples"
        short += f", and not in {100 * wanted:g}%"
        warn(
            f"on finer meshes {short}; refine the given mesh, on which the rates are found"
            if is_refined
            else f"in a new test on the given mesh {short}; the rates rest on too few samples"
        )
    scope = (*result.scope, ON_ALL_LEVELS if is_refined else ON_LEVEL_0)
    found = replace(found, reliability=test["reliability"])
    return replace(result, optimisation=found, scope=scope)
