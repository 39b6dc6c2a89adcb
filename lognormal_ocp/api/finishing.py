"""Completes a result with what the problem knows beyond the integrals."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lognormal_ocp.api.exact_kappa import with_exact_kappa
from lognormal_ocp.api.levels import Levels
from lognormal_ocp.parallel.world import together
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import is_field

ON_ONE_MESH = (
    "The errors are the quadrature's alone. For the mesh's and the field's too, give a coarse mesh "
    'to method.kind = "multilevel" (lo.Multilevel).'
)


def finished(result: Result, levels: Levels, comm: MPI.Intracomm) -> Result:
    """Adds what the errors cover, the exact map of kappa, and the measure for root mean squares."""
    if not levels.is_multilevel:
        result = replace(result, scope=(ON_ONE_MESH,))
    # The pair (u, v) has a norm of gradients, which no root mean square corresponds to.
    fields = [name for name in result if is_field(result[name]) and np.ndim(result[name].mean) == 1]
    if not fields:
        return result
    with together(comm):
        result, measure = with_exact_kappa(result, levels), levels.problem.domain.measure
        measured = {name: replace(result[name], _measure=measure) for name in fields}
    return replace(result, quantities={**result.quantities, **measured})
