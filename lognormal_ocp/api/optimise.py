"""`optimise`: the *shared* control, which is one control for all realisations of the field.

This module checks the arguments and chooses the search: `optimisation/` has the one for a
distributed control, and `wells/` the one for the rates of wells. `validation.py` adds the steps of
a multilevel run.
"""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lognormal_ocp.api import validation
from lognormal_ocp.api.finishing import finished
from lognormal_ocp.api.levels import ByLevel, Levels
from lognormal_ocp.api.observables import limit_observables, observables
from lognormal_ocp.api.open_study import Folder, Progress, open_study
from lognormal_ocp.api.problem import Problem
from lognormal_ocp.api.quantity import Quantities, Quantity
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
from lognormal_ocp.wells.rates import RateControls, with_rates
from lognormal_ocp.wells.search import RateSearch
from lognormal_ocp.wells.tables import read_entries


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
    """Returns the one control that minimises a risk of the cost, and the statistics under it.

    Args:
        problem: The `Problem`, or for `Multilevel` a function of the level, as in `expectation`.
        quantities: The quantities whose statistics are wanted, by name, as in `expectation`.
        method: Gives the rule on which the risk is minimised, and then the statistics. Their
            errors, which its tolerance bounds, include the uncertainty of the control.
            `Multilevel` minimises on the given mesh, and takes the statistics under exactly that
            control, and the reliability, on all levels.
        lower: Data that bound the control from below, at the mesh's nodes.
        upper: Data that bound the control from above, at the mesh's nodes.
        risk: "mean", "mean-variance", or "cvar", which needs positive weights.
        weight: For "mean-variance": the objective is the mean plus this times the variance.
        level: For "cvar": the objective is the mean of the costs above this quantile.
        limits: For controlled wells: a dict of name: `Limit`, or a table as for the wells. Without
            a target, the objective is then the sum of price times |rate|.
        reliability: The probability with which all limits hold together, if the field is random.
        store: A folder in which solved nodes and the last iterate are kept, for later calls.
        progress: True shows the progress. A function gets each new row of either history.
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
    risk_measure = Risk(risk, weight, level)
    levels = Levels(problem, quantities, method, comm)
    base, model, d = levels.problem, levels.base, levels.base.discretisation
    with open_study(method, store, progress, comm, levels.group) as study:
        with together(comm):
            rule = validation.searching_method(method, base, risk_measure, reliability)
            risk_measure.check_suits(negative_weights=capabilities(rule).interpolates)
            # An untruncated field has a seed parameter. A rule that cannot take it must fail early.
            if d.expansion.has_seed:
                first_batch(rule, d.dim, has_seed=True)
            search = checked_search(base, rule, risk_measure, lower, upper, limits, reliability)
            # The observables need some given control, to learn that it will not depend on y.
            control = d.actuators.read(np.ones(len(d.wells.names)) if d.wells.names else 1.0)
            smooth = capabilities(method).interpolates
            requested = observables(model, levels.quantities(0), control, smooth)
        if not levels.is_multilevel:
            return finished(search(study, requested), levels, comm)

        on_one_mesh = replace(study, method=rule, budget=rule.max_solves, tolerance=None)
        result = search(on_one_mesh, observables(model, {"cost": Quantity("cost")}, control))
        assert result.optimisation
        if result.stopped == "interrupted":
            return Result({}, 0, 0, "interrupted", [], {}, result.optimisation)
        result = validation.statistics_on_all_levels(study, levels, result.optimisation)
        result = finished(result, levels, comm)
        if reliability and d.coefficient.is_random and result.stopped != "interrupted":
            by_name = read_entries(Limit, limits, base.domain)
            return validation.reliability_on_all_levels(study, levels, result, by_name, reliability)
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
    """Checks the arguments of `optimise` without a solve, and returns the search that suits them.

    The search takes a study and the observables to report, and returns the optimised result.
    """
    model, d = problem.model, problem.model.discretisation
    named_limits = read_entries(Limit, limits, problem.domain)
    if reliability is not None and not named_limits:
        raise InputError("reliability: is the probability that the limits hold, and there are none")
    if not problem.controls_wells:
        if named_limits:
            raise InputError("limits: need wells that have no rate of their own")
        controls = DistributedControls(model, lower, upper)
        return lambda study, requested: DistributedSearch(study, controls, risk).run(requested)

    if lower is not None or upper is not None:
        key = "upper" if lower is None else "lower"
        raise InputError(f"{key}: is for a distributed control; give each well its own")
    if not named_limits:
        d.actuators.read(None)  # This refuses controlled wells if there is no target either.
    if risk.kind != "mean" and not d.has_target:
        raise InputError("risk: needs a target, as the price of the rates is certain")
    at_limits = limit_observables(model, named_limits)
    constraints = Limits(d, named_limits, at_limits, reliability, method) if named_limits else None

    def search(study: Study, requested: list[Observable]) -> Result:
        def optimise_rates(rates: RateControls) -> Result:
            return RateSearch(study, rates, risk, constraints).run(requested)

        return with_rates(study, model, requested + at_limits, optimise_rates)

    return search
