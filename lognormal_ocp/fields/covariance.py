"""The Matern covariance function, on which all kinds of `MaternField` are built.

    cov(x, x') = std^2 2^(1-s) / Gamma(s) t^s K_s(t),    t = sqrt(2 s) r

Here s is the smoothness, K_s is the modified Bessel function of the second kind, and r is the
distance between x and x' in *isotropic coordinates*. These rotate space about the z axis and divide
each rotated axis by its correlation length. The scaling of t is that of Rasmussen and Williams,
"Gaussian Processes for Machine Learning" (2006).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from lognormal_ocp.integrand import Array


@dataclass(frozen=True)
class Covariance:
    """The parameters of an anisotropic Matern covariance."""

    std: float
    smoothness: float
    lengths: tuple[float, float, float]
    """The correlation length along each of the rotated axes."""
    angle: float = 0.0
    """The angle in degrees by which the axes are rotated anticlockwise about z."""

    def isotropic(self, x: Array) -> Array:
        """Maps points or differences of points, of the shape (3, ...), to isotropic coordinates."""
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        rotation = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        return np.tensordot(rotation / np.array(self.lengths)[:, None], x, axes=1)

    def correlation(self, distance: Array) -> Array:
        """Returns the correlation at each `distance` between points in isotropic coordinates."""
        s = self.smoothness
        t = math.sqrt(2 * s) * distance
        # `kve` is K_s(t) exp(t). The term -t in the logarithm undoes that scaling.
        with np.errstate(all="ignore"):
            logarithm = (1 - s) * math.log(2) - special.gammaln(s) + s * np.log(t) - t
            values = np.exp(logarithm) * special.kve(s, t)
        # The formula breaks down at very small t, where its limit is 1, and at very large t, where
        # its limit is 0.
        return np.where(np.isfinite(values), values, t < 1)
