"""The Matern covariance, which is isotropic once space is turned and stretched."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from lognormal_ocp.integrand import Array


@dataclass(frozen=True)
class Covariance:
    std: float
    smoothness: float
    lengths: tuple[float, float, float]
    angle: float = 0.0
    """By which the axes are turned anticlockwise about z, in degrees."""

    def isotropic(self, x: Array) -> Array:
        """Points or lags of the shape (3, ...), along the turned axes and in their lengths."""
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        return np.tensordot(turn / np.array(self.lengths)[:, None], x, axes=1)

    def correlation(self, distance: Array) -> Array:
        """At a `distance` between `isotropic` points."""
        s = self.smoothness
        t = math.sqrt(2 * s) * distance
        with np.errstate(all="ignore"):
            logarithm = (1 - s) * math.log(2) - special.gammaln(s) + s * np.log(t) - t
            values = np.exp(logarithm) * special.kve(s, t)
        return np.where(np.isfinite(values), values, t < 1)
