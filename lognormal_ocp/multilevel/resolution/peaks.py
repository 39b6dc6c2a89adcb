"""Measures how much of a source or a target f a mesh loses by interpolating it.

A narrow peak can lie between the nodes of several meshes in a row. So the *defect* f - I_h f, with
the interpolant I_h f, is sampled at many points inside the cells. `checks.py` takes the data as
unresolved while that defect does not fall from level to level.
"""

from dataclasses import dataclass

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.mesh.arrays import even_points, jacobians, midpoint
from lognormal_ocp.mesh.sites import Data, Sites
from lognormal_ocp.pde.space import Space

PEAK_SEARCH_POINTS = 2**16
"""All cells share this many sample points, but get from 2 to 1024 each.

They find a peak as narrow as 1/500 of a square, or 1/80 of a cube.
"""


@dataclass(frozen=True)
class InterpolationDefect:
    """Two measures of f - I_h f."""

    norm: float
    """Its L2 norm, which a narrow peak dominates even if the peak has little of the integral."""
    share: float
    """Its L1 norm, divided by that of f."""


def interpolation_defect(space: Space, key: str, data: Data) -> InterpolationDefect:
    """Returns the defect of some `data` in a space. `key` names the data in messages."""
    mesh = space.mesh
    points = even_points(mesh, int(np.clip(PEAK_SEARCH_POINTS // space.domain.cells, 2, 1024)))
    cells = np.arange(mesh.topology.index_map(space.dimension).size_local)
    try:
        values = Sites.in_cells(mesh, points, cells).values(key, data, needed=False)
    except (InputError, LookupError, ArithmeticError):  # The data may be a table of nodal values.
        values = np.full(len(cells) * len(points), np.nan)
    # The basis has the shape (points, degrees of freedom of a cell).
    basis = space.V.element.basix_element.tabulate(0, points)[0, :, :, 0]
    interpolated = space.sites.values(key, data)[space.cell_dofs[cells]] @ basis.T
    # Data that have values only at the mesh nodes lose nothing.
    values = values.reshape(interpolated.shape)
    values = np.where(np.isfinite(values), values, interpolated)
    gaps, volumes = np.abs(values - interpolated), jacobians(mesh, midpoint(mesh), cells)[:, 0]
    integrals = np.mean([gaps**2, gaps, np.abs(values)], axis=2) @ volumes
    squared_norm, lost, total = space.sum(integrals).tolist()
    return InterpolationDefect(squared_norm**0.5, lost / total if total else 0.0)
