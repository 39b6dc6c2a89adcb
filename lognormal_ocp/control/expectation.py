"""The statistics of a problem's quantities."""

from mpi4py import MPI

from lognormal_ocp.control.problem import Problem, group_of
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.observables import observables
from lognormal_ocp.pde.quantities import Quantities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.study.driver import Folder, Progress, open_study, warn_if_short
from lognormal_ocp.study.result import Result


def expectation(
    problem: Problem,
    quantities: Quantities,
    method: Method,
    *,
    control: Data | Array | None = None,
    store: Folder | None = None,
    progress: Progress | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """The statistics of `quantities` under the adapted control, or under a given `control`.

    All ranks of `comm` call this and get the same result. With `store`, a folder, solved nodes are
    kept on disk, and later calls for the same problem reuse them.
    """
    with open_study(method, store, progress, comm, group_of(problem)) as study:
        with together(comm):
            parts, load = observables(problem.model, quantities), problem.model.load_for(control)
            integrand = QuantityIntegrand(problem.model, parts, load)
        result, _ = study.run(integrand)
    warn_if_short(result, method)
    return result
