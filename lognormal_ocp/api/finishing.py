"""What a problem knows of a result's fields, beyond what their integration has found."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lognormal_ocp.api.exact_kappa import with_exact_kappa
from lognormal_ocp.api.problem import Problem
from lognormal_ocp.multilevel.meshes.hierarchy import ByLevel
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.quantities.solution import Quantities
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import is_field


def finished(
    result: Result,
    base: Problem,
    problem: ByLevel[Problem],
    quantities: ByLevel[Quantities],
    comm: MPI.Intracomm,
) -> Result:
    """`base` is the `problem` on level 0."""
    # The pair (u, v) has a norm of gradients, which no root mean square corresponds to.
    fields = [
        n for n, each in result.quantities.items() if is_field(each) and np.ndim(each.mean) == 1
    ]
    if not fields:
        return result
    with together(comm):
        given = quantities(0) if callable(quantities) else quantities
        result = with_exact_kappa(result, base, problem if callable(problem) else None, given)
        measured = {name: replace(result[name], _measure=base.domain.measure) for name in fields}
    return replace(result, quantities={**result.quantities, **measured})
