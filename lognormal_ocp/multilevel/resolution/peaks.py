"""How much of some continuous data a mesh loses by interpolating them, as with a narrow peak."""

from dataclasses import dataclass

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.mesh.arrays import even_points, jacobians, midpoint
from lognormal_ocp.mesh.sites import Data, Sites
from lognormal_ocp.pde.space import Space

POINTS_IN_ALL = 2**16
"""They find a peak as narrow as 1/500 of a square, or 1/80 of a cube."""
FEWEST_POINTS, MOST_POINTS = 2, 1024
"""In one cell."""


@dataclass(frozen=True)
class Defect:
    """The data less their interpolant."""

    norm: float
    """In L2, which a narrow peak dominates even where it holds little of the integral."""
    share: float
    """Its norm in L1, over that of the data."""

    @classmethod
    def of(cls, space: Space, key: str, data: Data) -> "Defect":
        mesh, count = space.mesh, POINTS_IN_ALL // space.domain.cells
        points = even_points(mesh, int(np.clip(count, FEWEST_POINTS, MOST_POINTS)))
        cells = np.arange(mesh.topology.index_map(space.dimension).size_local)
        try:
            values = Sites.in_cells(mesh, points, cells).values(key, data, needed=False)
        except (InputError, LookupError, ArithmeticError):  # a table of the nodes' values, say
            values = np.full(len(cells) * len(points), np.nan)
        shapes = space.V.element.basix_element.tabulate(0, points)[0, :, :, 0]
        interpolated = space.sites.values(key, data)[space.cell_dofs[cells]] @ shapes.T
        # Data that have values only at the nodes lose nothing.
        values = values.reshape(interpolated.shape)
        values = np.where(np.isfinite(values), values, interpolated)
        gaps, volumes = np.abs(values - interpolated), jacobians(mesh, midpoint(mesh), cells)[:, 0]
        integrals = np.mean([gaps**2, gaps, np.abs(values)], axis=2) @ volumes
        square, lost, whole = space.sum(integrals).tolist()
        return cls(square**0.5, lost / whole if whole else 0.0)
