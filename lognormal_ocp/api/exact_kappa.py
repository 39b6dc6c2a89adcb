"""The map of a Matern kappa. It is Gaussian, so its mean and variance need no samples."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from lognormal_ocp.api.levels import Levels
from lognormal_ocp.api.quantity import Quantity
from lognormal_ocp.errors import AccuracyWarning
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.mesh.zones import on_zones
from lognormal_ocp.pde.space import Space
from lognormal_ocp.pde.transfer import interpolation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Statistics, has_chaos


@dataclass(frozen=True)
class _Map:
    """Whole arrays on one mesh."""

    space: Space
    mean: Array
    variance: Array


def with_exact_kappa(result: Result, levels: Levels) -> Result:
    """All ranks of the mesh call this. A map with a chaos keeps the moments of that chaos."""
    names = [
        name
        for name, each in levels.quantities(0).items()
        if each == Quantity("kappa") and name in result and not has_chaos(result[name])
    ]
    is_known = levels.base.discretisation.field_capabilities.variance is not None
    if not names or not is_known or result.stopped == "interrupted":
        return result
    level = len(result.levels) - 1 if result.levels else 0
    finest = _map_on(levels, level)
    std_error = _change_of_std(_map_on(levels, level - 1), finest) if level else 0.0
    exact = {name: _replaced(result[name], finest, std_error) for name in names}
    return replace(result, quantities={**result.quantities, **exact})


def _replaced(sampled: Statistics, exact: _Map, std_error: float) -> Statistics:
    """The values at the nodes are exact, so only the mesh's error between them is left."""
    parts = sampled.error_parts and sampled.error_parts | {"quadrature": 0.0, "field": 0.0}
    return replace(
        sampled,
        mean=exact.mean,
        variance=exact.variance,
        error=parts["mesh"] if parts else 0.0,
        std_error=std_error,
        error_parts=parts,
    )


def _map_on(levels: Levels, level: int) -> _Map:
    base = levels.base.discretisation
    assert base.field_capabilities.variance
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # The run gave them.
        space, mean = _space_and_mean(levels, level)
    # Every level has the modes of level 0.
    variance = base.field_capabilities.variance(base.expansion, space.sites.x)
    return _Map(space, space.to_global(space.sites.values("mean", mean)), space.to_global(variance))


def _space_and_mean(levels: Levels, level: int) -> tuple[Space, Data]:
    d = levels.base.discretisation
    if level and levels.by_level:
        d = levels.by_level(level).model.discretisation
    elif level:  # A whole problem would assemble what is not needed here.
        domain = d.space.domain.refined(level)
        return Space(domain, d.space.degree), on_zones(domain, "mean", d.expansion.mean)
    return d.space, d.expansion.bound_mean


def _change_of_std(coarse: _Map, fine: _Map) -> float:
    """Its L2 norm. It bounds what further meshes would change, if each halves that at least."""
    space = fine.space
    change = fine.variance**0.5 - interpolation(coarse.space, space) @ coarse.variance**0.5
    local = change[space.numbering]
    mass = space.matrix(space.u * space.v * space.domain.regions.measure("kappa", None))
    return float(np.sqrt(space.comm.allreduce(local @ (mass @ local))))
