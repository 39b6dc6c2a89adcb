"""`expectation`: the means, variances and errors of a problem's quantities of interest.

By default the control is *adapted*: each realisation y of the field gets its own optimal control,
as in the paper. On one mesh, the problem and its quantities become an integrand, which the method
integrates in a `Study`. Under `Multilevel`, `multilevel/run.py` does that on a mesh hierarchy.
"""

from mpi4py import MPI

from lognormal_ocp.api.finishing import finished
from lognormal_ocp.api.levels import ByLevel, Levels
from lognormal_ocp.api.observables import observables
from lognormal_ocp.api.open_study import Folder, Progress, open_study
from lognormal_ocp.api.problem import Problem
from lognormal_ocp.api.quantity import Quantities
from lognormal_ocp.multilevel.run import over_levels
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.control import GivenControl
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.quadrature.capabilities import capabilities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.study.diagnostics import warn_at_the_end
from lognormal_ocp.study.result import Result
from lognormal_ocp.wells.rates import follow_from_responses, with_rates


def expectation(
    problem: ByLevel[Problem],
    quantities: ByLevel[Quantities],
    method: Method,
    *,
    control: GivenControl | None = None,
    store: Folder | None = None,
    progress: Progress | bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Returns the statistics of a problem's quantities, under the adapted or a given control.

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
        progress: True shows the progress. A function is called with each new row of the history.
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
    levels = Levels(problem, quantities, method, comm)
    with open_study(method, store, progress, comm, levels.group) as study:
        if levels.is_multilevel:
            return finished(over_levels(study, levels, levels.observables, control), levels, comm)
        model, d = levels.base, levels.base.discretisation
        with together(study.scheduler.comm):
            on_mesh = d.actuators.read(control)
            smooth = capabilities(method).interpolates  # A sparse rule needs smooth values.
            requested = observables(model, levels.quantities(0), on_mesh, smooth)
            integrand = QuantityIntegrand(model, requested, on_mesh)
        # `d.wells.names` are the controlled wells. Affine quantities follow from their responses.
        if d.wells.names and on_mesh.is_adapted and follow_from_responses(requested):
            # The store then keeps the state's response to each well, for any beta and any bounds.
            result, estimator = with_rates(
                study, model, requested, lambda rates: rates.integrate(study, requested, None)
            )
        else:
            result, estimator = study.run(integrand)
        result = finished(result, levels, comm)
    warn_at_the_end(estimator, result.stopped, method.tolerance)
    return result
