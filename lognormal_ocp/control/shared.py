"""`optimise`: one control for all realisations."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from lognormal_ocp.control.controls import Controls
from lognormal_ocp.control.distributed import DistributedSearch
from lognormal_ocp.control.limits import Limits
from lognormal_ocp.control.problem import Problem, group_of
from lognormal_ocp.control.rates import Rates, with_rates
from lognormal_ocp.control.ratesearch import RateSearch
from lognormal_ocp.control.risk import Risk, RiskName
from lognormal_ocp.errors import InputError
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.entries import Entries, entries_of
from lognormal_ocp.pde.observables import Observable, observables
from lognormal_ocp.pde.quantities import Quantities
from lognormal_ocp.pde.wellmodel import WellModel
from lognormal_ocp.pde.wells import Limit
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.quadrature.sparse import SparseQuadrature
from lognormal_ocp.study.driver import Folder, Progress, Study, open_study
from lognormal_ocp.study.level import first_batch
from lognormal_ocp.study.result import Result


def optimise(
    problem: Problem,
    quantities: Quantities,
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
        problem: The `Problem`.
        quantities: As for `expectation`.
        method: Gives the rule on which the risk is minimised, and then the statistics. Their
            errors, which its tolerance bounds, include the uncertainty of the control.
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
    measure, is_sparse = Risk(risk, weight, level), isinstance(method, SparseQuadrature)
    measure.check_suits(negative_weights=is_sparse)
    with open_study(method, store, progress, comm, group_of(problem, comm)) as study:
        with together(comm):
            model = problem.model
            if model.expansion.has_seed:  # the first rounds would solve before it starts
                first_batch(method, problem.dim, has_seed=True)
            search = checked_search(problem, method, measure, lower, upper, limits, reliability)
            ones = np.ones(len(model.wells.names)) if problem.controls_wells else 1.0
            parts = observables(model, quantities, model.load_for(ones), is_sparse)
        return search(study, parts)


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
    if not isinstance(model, WellModel):
        if given:
            raise InputError("limits: need wells that have no rate of their own")
        controls = Controls(model, lower, upper)
        return lambda study, parts: DistributedSearch(study, controls, risk).run(parts)

    if lower is not None or upper is not None:
        key = "upper" if lower is None else "lower"
        raise InputError(f"{key}: is for a distributed control; give each well its own")
    if not given:
        model.load_for(None)  # refuses wells that have nothing to aim at
    if risk.kind != "mean" and not model.has_target:
        raise InputError("risk: needs a target, as the price of the rates is certain")
    checked = Limits(model, given, reliability, method) if given else None

    def search(study: Study, parts: list[Observable]) -> Result:
        def job(rates: Rates) -> Result:
            return RateSearch(study, rates, risk, checked).run(parts)

        return with_rates(study, model, parts + (checked.parts if checked else []), job)

    return search
