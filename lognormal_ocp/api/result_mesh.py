"""Finds the mesh on which a result's fields lie: the problem's own, or a multilevel run's finest.

A result holds only arrays. To write or plot them, their mesh is rebuilt from their length.
"""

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
    """Returns the mesh of a result's fields, and the result with its shared control on that mesh.

    `d` is the problem's own discretisation. The result loses its optimisation if the control lies
    on an unknown mesh. All ranks of the mesh call this together.
    """
    if not isinstance(result, Result):
        raise InputError(f"result: needs a whole Result, not a {type(result).__name__}")
    space, control_region, optimum = d.space, d.actuators.region, result.optimisation
    sizes = [np.shape(result[name].mean)[-1] for name in result if is_field(result[name])]
    if result.levels and sizes:
        # The problem is that of level 0, so the fields lie on one of its refinements.
        if space.domain.cells == result.levels[0]["cells"]:
            space = refined_to_size(space, sizes[0])
        if control_region and problem.on is not None:
            control_region = space.domain.regions.find("on", problem.on, [control_region.dim])
        if optimum and optimum.rates is None and len(optimum.control) != space.total:
            if len(optimum.control) == d.space.total:
                optimum = replace(optimum, control=interpolation(d.space, space) @ optimum.control)
            else:  # The control lies on a mesh that this problem does not know, and is left out.
                optimum = None
    result = replace(result, optimisation=optimum)
    for name, values in fields_of(result).items():
        if values.shape[-1] != space.total:
            raise InputError(f"result: {name} belongs to another mesh or degree")
    return GlobalMesh(space, control_region), result


def refined_to_size(space: Space, size: int) -> Space:
    """Returns the refinement of a `space` that has `size` degrees of freedom, or else the space."""
    if size <= space.total:
        return space
    # A refinement multiplies the size by a little less than 2^dimension, so this may be one short.
    estimate = round(np.log2(size / space.total) / space.dimension)
    for times in range(max(estimate, 1), estimate + 2):
        if (finer := Space(space.domain.refined(times), space.degree)).total >= size:
            return finer if finer.total == size else space
    return space
