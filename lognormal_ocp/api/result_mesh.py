"""The mesh on which a result's fields lie: the problem's own, or a multilevel run's finest."""

from dataclasses import replace

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.results.field_file import GlobalMesh
from lognormal_ocp.pde.description import Description
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.space import Space
from lognormal_ocp.pde.transfer import interpolation
from lognormal_ocp.study.result import Result, fields_of
from lognormal_ocp.study.statistics import is_field


def mesh_of(problem: Description, d: Discretisation, result: Result) -> tuple[GlobalMesh, Result]:
    """With the result, whose shared control is carried to that mesh. All ranks call this."""
    if not isinstance(result, Result):
        raise InputError(f"result: needs a whole Result, not a {type(result).__name__}")
    space, acts_on, found = d.space, d.actuators.region, result.optimisation
    sizes = [np.shape(each.mean)[-1] for each in result.quantities.values() if is_field(each)]
    if result.levels and sizes:
        if space.domain.cells == result.levels[0]["cells"]:
            space = space_with(space, sizes[0])
        if acts_on and problem.on is not None:
            acts_on = space.domain.regions.find("on", problem.on, [acts_on.dim])
        if found and found.rates is None and len(found.control) != space.total:
            is_ours = len(found.control) == d.space.total
            control = interpolation(d.space, space) @ found.control if is_ours else None
            found = None if control is None else replace(found, control=control)
    result = replace(result, optimisation=found)
    for name, values in fields_of(result).items():
        if values.shape[-1] != space.total:
            raise InputError(f"result: {name} belongs to another mesh or degree")
    return GlobalMesh(space, acts_on), result


def space_with(space: Space, total: int) -> Space:
    """That of the refinement with so many degrees of freedom; or else the given one."""
    # Each refinement has a little less than 2^d times those of the last.
    times = round(np.log2(max(total, 1) / space.total) / space.dimension)
    for each in (times, times + 1) if total > space.total else ():
        if each and (finer := Space(space.domain.refined(each), space.degree)).total >= total:
            return finer if finer.total == total else space
    return space
