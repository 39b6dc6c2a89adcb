"""The statistics of a problem's quantities."""

from dataclasses import replace

from mpi4py import MPI

from lognormal_ocp.api.finishing import finished
from lognormal_ocp.api.problem import Problem, group_of
from lognormal_ocp.multilevel.meshes.hierarchy import ByLevel, base_of, check_single, parts_of
from lognormal_ocp.multilevel.method import Multilevel
from lognormal_ocp.multilevel.run import ON_ONE_MESH, over_levels
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.linear.model import Given
from lognormal_ocp.pde.quantities.observables import observables
from lognormal_ocp.pde.quantities.solution import Quantities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.quadrature.sparse.adaptive import SparseQuadrature
from lognormal_ocp.study.diagnostics import warn_at_the_end
from lognormal_ocp.study.driver import Folder, Progress, open_study
from lognormal_ocp.study.result import Result
from lognormal_ocp.wells.model import WellModel
from lognormal_ocp.wells.rates import follow_from_responses, with_rates


def expectation(
    problem: ByLevel[Problem],
    quantities: ByLevel[Quantities],
    method: Method,
    *,
    control: Given | None = None,
    store: Folder | None = None,
    progress: Progress | bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """The statistics of a problem's quantities, under the adapted control or under a given one.

    Args:
        problem: The `Problem`. For `Multilevel` also a function that takes the level 0, 1, ... and
            gives the problem on that level's mesh, where data are bound to a DOLFINx mesh.
        quantities: By name: each a `Quantity`, or a function of a `Solution` that returns a UFL
            functional, a number or an array. An array with an entry for each of `state.x.array`
            is a field. Like the problem, they may come from a function of the level.
        method: `Multilevel`, or on the given mesh `SparseQuadrature`, `MonteCarlo`,
            `QuasiMonteCarlo` or a `Method` of your own.
        control: Data, or a field of a result, that acts at every y in place of the optimal control.
            For controlled wells, a dict of their rates.
        store: A folder in which solved nodes are kept, for later calls with the same problem.
        progress: True shows it. A function is called with each new row of the history.
        comm: The ranks that share the work. All of them call this, and get the same result.

    Example:
        >>> import lognormal_ocp as lo
        >>> domain = lo.Domain.unit("interval", 8)
        >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=1.0)
        >>> highest = {"head": lambda s: s.state.x.array.max()}
        >>> method = lo.SparseQuadrature(tolerance=1e-7)
        >>> result = lo.expectation(problem, highest, method, control=8.0)
        >>> round(result.mean, 6)  # exp(1/8)
        1.133148
    """
    if isinstance(method, Multilevel):
        base, by_level = base_of(problem, comm)
        with open_study(method, store, progress, comm, group_of(base, comm)) as study:
            result = over_levels(study, base, by_level, parts_of(quantities), control)
            return finished(result, base, problem, quantities, comm)
    problem, quantities = check_single("problem", problem), check_single("quantities", quantities)
    with open_study(method, store, progress, comm, group_of(problem, comm)) as study:
        with together(comm):
            model, load = problem.model, problem.model.load_for(control)
            parts = observables(model, quantities, load, isinstance(method, SparseQuadrature))
            integrand = QuantityIntegrand(model, parts, load)
        if isinstance(model, WellModel) and load.adapted and follow_from_responses(parts):
            result, level = with_rates(
                study, model, parts, lambda r: r.integrate(study, parts, None)
            )
        else:
            result, level = study.run(integrand)
        result = finished(result, problem, problem, quantities, comm)
    warn_at_the_end(level, result.stopped, method.tolerance)
    return replace(result, scope=(ON_ONE_MESH,))
