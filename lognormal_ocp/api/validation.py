"""The steps that `optimise` takes under `Multilevel`, before and after the optimisation itself.

The shared control, which is one for all realisations, is optimised on the given mesh alone, with a
single-level rule. It is then validated on all levels: its statistics, and the probability that it
keeps the limits (its *reliability*), are estimated for the continuous problem.
"""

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
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.quadrature.capabilities import capabilities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.quadrature.sampling import QuasiMonteCarlo
from lognormal_ocp.quadrature.sparse.adaptive import SparseQuadrature
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.study import Study
from lognormal_ocp.wells.limits import Limit, all_limits_hold

MIN_SEARCH_NODES = 512
"""Under a tolerance, the least size of the rule on which the control is optimised. A heuristic.

The method's `max_solves` overrides it, as it does `MIN_TAIL_NODES`.
"""
MIN_TAIL_NODES = 100
"""That rule also has this many samples in the tail that decides a CVaR or a reliability."""
RELIABILITY_ERROR_SHARE = 0.2
"""The reliability is estimated to this share of the smaller of its required value p and 1 - p."""
ON_THE_GIVEN_MESH = (
    "The control is the best on the given mesh, and its objective and their errors are that "
    "mesh's. The table is for exactly this control."
)
"""The note on what the errors of such a result cover."""
ON_ALL_LEVELS = "The reliability is that of all levels, with their total error."
"""The note on a reliability that was estimated with finer meshes."""
ON_LEVEL_0 = "The reliability is that of fresh samples on the given mesh; no finer one was tried."
"""The note on a reliability whose estimate stayed on the given mesh."""


def searching_method(
    method: Method, problem: Problem, risk: Risk, reliability: float | None
) -> Method:
    """Returns the single-level method on whose rule the control is optimised.

    That is the user's `method`, unless it refines the mesh. The rule then does not depend on the
    value of the tolerance, so a run with a tighter one keeps the control and the stored solves.
    """
    if not capabilities(method).refines_mesh:
        return method
    tail = risk.tail  # This is the share of the outcomes on which the risk depends.
    if isinstance(reliability, float) and 0 < reliability < 1:  # `Limits` refuses other values.
        tail = min(tail, 1 - reliability)
    enough = 2 ** math.ceil(math.log2(max(MIN_SEARCH_NODES, MIN_TAIL_NODES / tail)))
    count = min(enough, method.max_solves) if method.tolerance else method.max_solves
    # A sparse rule has negative weights, which suit no tail. It also needs an integrand that is
    # smooth in all parameters, which it is not in the seed of an untruncated field.
    has_seed = problem.model.discretisation.expansion.has_seed
    if has_seed or risk.kind == "cvar" or reliability is not None:
        return QuasiMonteCarlo(max_solves=count, seed=cast(Multilevel, method).seed)
    return SparseQuadrature(max_solves=count)


def statistics_on_all_levels(study: Study, levels: Levels, optimum: Optimisation) -> Result:
    """Returns the multilevel statistics of the quantities under the control of an `optimum`."""
    try:
        result = over_levels(study, levels, levels.observables, optimum.control)
    except Interrupted:
        return Result({}, 0, 0, "interrupted", [], {}, optimum)
    return replace(result, optimisation=optimum, scope=(ON_THE_GIVEN_MESH, *result.scope))


def reliability_on_all_levels(
    study: Study, levels: Levels, result: Result, limits: Mapping[str, Limit], required: float
) -> Result:
    """Returns the result with the continuous problem's reliability in place of the given mesh's.

    It warns if that reliability falls short of the `required` one by more than the errors.
    """

    def all_hold(level: int, model: Model, control: object) -> list[Observable]:
        return [all_limits_hold(limits, limit_observables(model, limits))]

    optimum = result.optimisation
    assert optimum
    assert optimum.reliability
    # The tolerance is relative to the reliability.
    tolerance = RELIABILITY_ERROR_SHARE * min(required, 1 - required) / required
    method = replace(cast(Multilevel, study.method), tolerance=tolerance)
    study = replace(study, method=method, tolerance=tolerance)
    try:
        test = over_levels(study, levels, all_hold, optimum.control, " of the reliability's test")
    except Interrupted:
        return replace(result, stopped="interrupted")
    if test.stopped == "interrupted":
        return replace(result, stopped="interrupted")
    is_refined = len(test.levels or ()) > 1
    if test.mean + test.error + optimum.reliability.error / 2 < required:
        finding = f"the limits hold in only {test.mean:.1%} of the samples"
        finding += f", and not in {100 * required:g}%"
        if is_refined:
            warn(f"on finer meshes {finding}; refine the given mesh, on which the rates are found")
        else:
            warn(f"in a new test on the given mesh {finding}; the rates rest on too few samples")
    scope = (*result.scope, ON_ALL_LEVELS if is_refined else ON_LEVEL_0)
    optimum = replace(optimum, reliability=test["reliability"])
    return replace(result, optimisation=optimum, scope=scope)
