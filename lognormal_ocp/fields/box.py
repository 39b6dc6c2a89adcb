"""Coordinates from 0 to 1 across a mesh."""

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain


class UnitBox:
    """The bounding box, along the axes on which it has an extent."""

    def __init__(self, domain: Domain) -> None:
        low, high = domain.box
        self.axes = np.flatnonzero(high - low > 1e-9 * (high - low).max())
        self.low, self.lengths = low[self.axes], (high - low)[self.axes]

    def __call__(self, x: Array) -> Array:
        return np.asarray((x[self.axes] - self.low[:, None]) / self.lengths[:, None])
