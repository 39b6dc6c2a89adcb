"""The affine map from a mesh's bounding box to the unit box [0, 1]^d.

Sine and wavelet fields define their modes on the unit box, and the Karhunen-Loeve method lays its
grid over it. Other code uses it to find out along which axes a mesh extends.
"""

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain


class UnitBox:
    """Maps points to coordinates that run from 0 to 1 across the bounding box of a mesh.

    Axes along which the mesh has no extent, such as z for a plane mesh, are left out. `axes` lists
    the numbers of the others, and `low` and `lengths` hold the box's start and size along them.
    """

    def __init__(self, domain: Domain) -> None:
        low, high = domain.box
        # An extent below 1e-9 of the largest one is taken for a rounding error.
        self.axes = np.flatnonzero(high - low > 1e-9 * (high - low).max())
        self.low, self.lengths = low[self.axes], (high - low)[self.axes]

    def __call__(self, x: Array) -> Array:
        """Maps points of the shape (3, n) to unit coordinates of the shape (len(axes), n)."""
        return np.asarray((x[self.axes] - self.low[:, None]) / self.lengths[:, None])
