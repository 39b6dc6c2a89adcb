"""`optimise`: one control for all realisations."""

from mpi4py import MPI

import numpy as np

from lognormal_ocp.control.controls import Controls
from lognormal_ocp.control.distributed import DistributedSearch
from lognormal_ocp.control.problem import Problem, group_of
from lognormal_ocp.control.risk import Risk, RiskName
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.observables import observables
from lognormal_ocp.pde.quantities import Quantities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.quadrature.sparse import SparseQuadrature
from lognormal_ocp.study.driver import Folder, Progress, open_study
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
    is_sparse = isinstance(method, SparseQuadrature)
    measure.check_suits(negative_weights=is_sparse)
    with open_study(method, store, progress, comm, group_of(problem, comm)) as study:
        with together(comm):
            if problem.model.expansion.has_seed:  # the first rounds would solve before it starts
                first_batch(method, problem.dim, has_seed=True)
            controls = Controls(problem.model, lower, upper)
            any_load = controls.load(np.ones(len(controls.entries)))
            parts = observables(problem.model, quantities, any_load, is_sparse)
        return DistributedSearch(study, controls, measure).run(parts)
