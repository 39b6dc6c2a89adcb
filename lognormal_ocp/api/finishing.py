"""The last step of `expectation` and `optimise`: adds to a result what quadrature does not give.

That is a note on what the errors cover, the domain's measure, and the exact statistics of the field
kappa. A Matern field is Gaussian with a known covariance, so its mean and variance need no samples.
"""

import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lognormal_ocp.api.levels import Levels
from lognormal_ocp.api.quantity import Quantity
from lognormal_ocp.errors import AccuracyWarning
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.zones import on_zones
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.space import Space
from lognormal_ocp.pde.transfer import interpolation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Statistics, has_chaos, is_field

ON_ONE_MESH = (
    "The errors are the quadrature's alone. For the mesh's and the field's too, give a coarse mesh "
    'to method.kind = "multilevel" (lo.Multilevel).'
)
"""The note on what the errors of a run on one mesh cover."""


def finished(result: Result, levels: Levels, comm: MPI.Intracomm) -> Result:
    """Returns the completed result. All ranks of `comm` call this together."""
    if not levels.is_multilevel:
        result = replace(result, scope=(ON_ONE_MESH,))
    # The measure turns an L2 error into a root mean square. The pair (u, v), whose mean has two
    # axes, gets none, since its norm is one of gradients.
    fields = [name for name in result if is_field(result[name]) and np.ndim(result[name].mean) == 1]
    if not fields:
        return result
    with together(comm):
        statistics = {**result.quantities, **_exact_kappa_statistics(result, levels)}
        for name in fields:
            statistics[name] = replace(statistics[name], _measure=levels.problem.domain.measure)
    return replace(result, quantities=statistics)


def _exact_kappa_statistics(result: Result, levels: Levels) -> dict[str, Statistics]:
    """Returns exact statistics for the quantities that are the field kappa, if they are known.

    A quantity that has a polynomial chaos is left out, so that it keeps the moments of that chaos.
    """
    names = [name for name, q in levels.quantities(0).items() if q == Quantity("kappa")]
    names = [name for name in names if name in result and not has_chaos(result[name])]
    is_known = levels.base.discretisation.field_capabilities.variance is not None
    if not names or not is_known or result.stopped == "interrupted":
        return {}
    finest = len(result.levels) - 1 if result.levels else 0
    space, mean, variance = _kappa_moments(levels, finest)
    # `std_error` is the error of the standard deviation.
    std_error = _last_change_of_std(levels, finest, space, variance) if finest else 0.0
    statistics = {}
    for name in names:
        # The values at the mesh nodes are exact, so only the mesh's error between them is left.
        # Only a multilevel result splits its error into parts by their cause.
        parts = result[name].error_parts
        parts = parts and parts | {"quadrature": 0.0, "field": 0.0}
        exact = replace(result[name], mean=mean, variance=variance, std_error=std_error)
        statistics[name] = replace(exact, error=parts["mesh"] if parts else 0.0, error_parts=parts)
    return statistics


def _kappa_moments(levels: Levels, level: int) -> tuple[Space, Array, Array]:
    """Returns a level's space, and the mean and the variance of kappa on it, as global arrays."""
    base = levels.base.discretisation
    assert base.field_capabilities.variance
    # The run has already given the warnings that building this level repeats.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        # `by_level` is the user's function of the level, or None if we refine the mesh.
        if level and not levels.by_level:  # A refined `Problem` would do much needless work.
            space = Space(base.space.domain.refined(level), base.space.degree)
            mean = on_zones(space.domain, "mean", base.expansion.mean)
        else:
            d = levels.by_level(level).model.discretisation if level and levels.by_level else base
            space, mean = d.space, d.expansion.bound_mean
    # Every level has the modes of level 0.
    variance = base.field_capabilities.variance(base.expansion, space.sites.x)
    return space, space.to_global(space.sites.values("mean", mean)), space.to_global(variance)


def _last_change_of_std(levels: Levels, level: int, space: Space, variance: Array) -> float:
    """Returns the L2 norm of the change in kappa's standard deviation from the level before.

    It bounds what all finer meshes would change, if each of them at least halves the change.
    """
    coarse, _, coarse_variance = _kappa_moments(levels, level - 1)
    change = (variance**0.5 - interpolation(coarse, space) @ coarse_variance**0.5)[space.numbering]
    mass = space.matrix(space.u * space.v * space.domain.regions.measure("kappa", None))
    return float(np.sqrt(space.comm.allreduce(change @ (mass @ change))))
