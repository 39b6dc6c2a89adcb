"""`optimise`: one control for all realisations."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lognormal_ocp.api.finishing import finished
from lognormal_ocp.api.levels import ByLevel, Levels
from lognormal_ocp.api.observables import limit_observables, observables
from lognormal_ocp.api.open_study import Folder, Progress, open_study
from lognormal_ocp.api.problem import Problem
from lognormal_ocp.api.quantity import Quantities, Quantity
from lognormal_ocp.api.validation import (
    reliability_on_all_levels,
    searching_method,
    statistics_on_all_levels,
)
from lognormal_ocp.errors import InputError
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.optimisation.controls import DistributedControls
from lognormal_ocp.optimisation.distributed import DistributedSearch
from lognormal_ocp.optimisation.risk import Risk, RiskName
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.data.wells import Entries
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.quadrature.capabilities import capabilities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.stepping import first_batch
from lognormal_ocp.study.study import Study
from lognormal_ocp.wells.limits import Limit, Limits
from lognormal_ocp.wells.rates import Rates, with_rates
from lognormal_ocp.wells.search import RateSearch
from lognormal_ocp.wells.tables import entries_of


def optimise(
    problem: ByLevel[Problem],
    quantities: ByLevel[Quantities],
    method: Method,
    *,
    lower: Data | None = None,
    upper: Data | None = None,
    risk: RiskName = "mean",
    weight: float | None = None,
    level: float | None = None,
    limits: Entries[Limit] | None = None,
    reliability: float | None = None,
    store: Folder | None = None,
    progress: Progress | bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """The one control that minimises a risk of the cost, and the statistics under that control.

    Args:
        problem: As for `expectation`.
        quantities: Likewise.
        method: Gives the rule on which the risk is minimised, and then the statistics. Their
            errors, which its tolerance bounds, include the uncertainty of the control.
            `Multilevel` minimises on the given mesh, and takes the statistics under exactly that
            control, and the reliability, on all levels.
        lower: Data that bound the control from below, at the mesh's nodes.
        upper: Likewise from above.
        risk: "mean", "mean-variance", or "cvar", which needs positive weights.
        weight: For "mean-variance": the objective is the mean plus this times the variance.
        level: For "cvar": the objective is the mean of the costs above this quantile.
        limits: For controlled wells: a dict of name: `Limit`, or a table as for the wells. Without
            a target, the objective is then the sum of price times |rate|.
        reliability: The probability with which all limits hold together, if the field is random.
        store: A folder in which solved nodes and the last iterate are kept, for later calls.
        progress: True shows it. A function is called with each new row of either history.
        comm: The ranks that share the work. All of them call this, and get the same result.

    Example:
        >>> import lognormal_ocp as lo
        >>> domain = lo.Domain.unit("interval", 8)
        >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=1.0)
        >>> method = lo.SparseQuadrature(max_solves=9)
        >>> result = lo.optimise(problem, {"J": lo.Quantity("cost")}, method, upper=5.0)
        >>> float(result.optimisation.control.max())
        5.0
    """
    measure = Risk(risk, weight, level)
    levels = Levels(problem, quantities, method, comm)
    base, model, d = levels.problem, levels.base, levels.base.discretisation
    with open_study(method, store, progress, comm, levels.group) as study:
        with together(comm):
            single = searching_method(method, base, measure, reliability)
            measure.check_suits(negative_weights=capabilities(single).interpolates)
            if d.expansion.has_seed:  # the first rounds would solve before it starts
                first_batch(single, d.dim, has_seed=True)
            search = checked_search(base, single, measure, lower, upper, limits, reliability)
            control = d.actuators.read(np.ones(len(d.wells.names)) if d.wells.names else 1.0)
            smooth = capabilities(method).interpolates
            parts = observables(model, levels.quantities(0), control, smooth)
        if not levels.is_multilevel:
            return finished(search(study, parts), levels, comm)
        on_one_mesh = replace(study, method=single, budget=single.max_solves, tolerance=None)
        first_result = search(on_one_mesh, observables(model, {"cost": Quantity("cost")}, control))
        assert first_result.optimisation
        if first_result.stopped == "interrupted":
            return Result({}, 0, 0, "interrupted", [], {}, first_result.optimisation)
        result = statistics_on_all_levels(study, levels, first_result.optimisation)
        result = finished(result, levels, comm)
        if reliability and d.coefficient.is_random and result.stopped != "interrupted":
            given = entries_of(Limit, limits, base.domain)
            return reliability_on_all_levels(study, levels, result, given, reliability)
        return result


def checked_search(
    problem: Problem,
    method: Method,
    risk: Risk,
    lower: Data | None = None,
    upper: Data | None = None,
    limits: Entries[Limit] | None = None,
    reliability: float | None = None,
) -> Callable[[Study, list[Observable]], Result]:
    """The search that suits the problem's kind of control. Making it takes no solve."""
    model, given = problem.model, entries_of(Limit, limits, problem.domain)
    if reliability is not None and not given:
        raise InputError("reliability: is the probability that the limits hold, and there are none")
    if not problem.controls_wells:
        if given:
            raise InputError("limits: need wells that have no rate of their own")
        controls = DistributedControls(model, lower, upper)
        return lambda study, parts: DistributedSearch(study, controls, risk).run(parts)

    if lower is not None or upper is not None:
        key = "upper" if lower is None else "lower"
        raise InputError(f"{key}: is for a distributed control; give each well its own")
    if not given:
        model.discretisation.actuators.read(None)  # refuses wells that have nothing to aim at
    if risk.kind != "mean" and not model.discretisation.has_target:
        raise InputError("risk: needs a target, as the price of the rates is certain")
    probes = limit_observables(model, given)
    checked = Limits(model.discretisation, given, probes, reliability, method) if given else None

    def search(study: Study, parts: list[Observable]) -> Result:
        def job(rates: Rates) -> Result:
            return RateSearch(study, rates, risk, checked).run(parts)

        return with_rates(study, model, parts + probes, job)

    return search
