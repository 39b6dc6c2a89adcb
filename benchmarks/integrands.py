"""Varied integrands with known moments. No constant of the package was chosen on them."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

STEP = 2**-16
LINE = np.arange(-14 + STEP / 2, 14, STEP)
DENSITY = stats.norm.pdf(LINE) * STEP
uniform = special.ndtr


@dataclass
class KnownIntegrand:
    """A function of standard normal parameters, with its first two moments."""

    f: object
    """The function, which takes a row of y for each node."""
    dim: int
    mean: float
    square: float
    """The mean of f^2."""

    @property
    def std(self):
        return np.sqrt(self.square - self.mean**2)

    def __add__(self, other):
        """Returns the sum, in which each of the two has parameters of its own."""
        return KnownIntegrand(
            lambda y: self.f(y[:, : self.dim]) + other.f(y[:, self.dim :]),
            self.dim + other.dim,
            self.mean + other.mean,
            self.square + 2 * self.mean * other.mean + other.square,
        )


def ridge(g, direction):
    """Returns the integrand g(direction . y)."""
    values = 1.0 * g(np.linalg.norm(direction) * LINE)
    return KnownIntegrand(
        lambda y: g(y @ np.array(direction)), len(direction), DENSITY @ values, DENSITY @ values**2
    )


def product(g, constants):
    """Returns the integrand prod_j g(y_j, constants[j])."""
    mean, square = (np.prod([DENSITY @ g(LINE, c) ** p for c in constants]) for p in (1.0, 2.0))
    return KnownIntegrand(
        lambda y: g(y, np.array(constants)).prod(axis=1), len(constants), mean, square
    )


def radial(g, dim):
    """Returns the integrand g(|y|)."""
    r = LINE[LINE > 0]
    weights, values = stats.chi(dim).pdf(r) * STEP, 1.0 * g(r)
    return KnownIntegrand(
        lambda y: g(np.linalg.norm(y, axis=1)), dim, weights @ values, weights @ values**2
    )


def integrands():
    j = np.arange(1.0, 81)
    return {
        "smooth: erf, 80": ridge(lambda s: special.erf(s - 0.4), 0.6 * j**-1.6),
        "smooth: a Bessel function, 8": ridge(special.j0, 1.5 / j[:8]),
        "smooth: a logarithm of the length, 5": radial(lambda r: np.log(3 + r**2), 5),
        "smooth: a product of sigmoids, 10": product(
            lambda y, c: 1 + np.tanh(c * y + 0.3), 0.8 / j[:10]
        ),
        "smooth: Bratley's product, 4": product(lambda y, c: uniform(y) + c, [0, 0.5, 1, 2]),
        "smooth: a damped wave, 2": ridge(lambda s: np.exp(-s / 2) * np.cos(2 * s) + 1, [0.9, 0.3]),
        "kink: a cone, 3": radial(lambda r: r, 3),
        "kink: a put, 20": ridge(lambda s: np.maximum(1.1 - np.exp(s), 0), 0.3 * j[:20] ** -1.2),
        "kinks: a dead band, 4": ridge(lambda s: np.maximum(abs(s) - 0.6, 0), [1, 0.5, 0.25, 0.1]),
        "kinks: a product of ramps, 5": product(
            lambda y, c: 1 + c * np.clip(y, -0.5, 1), 1 / j[:5]
        ),
        "kinks: abs(sin), 2": ridge(lambda s: abs(np.sin(s + 1)), [0.7, 0.2]),
        "jump: a switch of regime, 6": ridge(lambda s: np.where(s > 0.7, 2 * s, 1), 1 / j[:6] ** 2),
        "jump: inside a disc, 2": radial(lambda r: r < 1.3, 2),
        "hidden: y^2 sin(y)^2 for two, behind 3": ridge(np.cosh, [0.5, 0.2, 0.1])
        + product(lambda y, c: c * (y * np.sin(y)) ** 2, [1, 0.5]),
        "hidden: expm1 for three, behind 5": ridge(lambda s: 3 + np.sin(s), 0.6 / j[:5])
        + product(lambda y, c: np.expm1(c * y), [0.6, 0.5, 0.4]),
        "hidden: log(1 + y^2) for two, behind 15": ridge(np.exp, 0.4 * j[:15] ** -2.5)
        + product(lambda y, c: c * np.log1p(y**2), [1, 0.2]),
        "hidden: y^4 - y^2 for two": product(lambda y, c: c * y**2 * (y**2 - 1), [1, 0.5]),
        "heavy tail: log-logistic of shape 6, 5": ridge(
            lambda s: (uniform(s) / uniform(-s)) ** (1 / 6), [0.8, 0.4, 0.4, 0.16, 0.12]
        ),
        "heavy tail: a cubed lognormal flux, 25": ridge(lambda s: np.exp(3 * s), 0.35 / j[:25]),
        "heavy tail: exp of the length, 3": radial(np.exp, 3),
        "heavy tail: y exp(y), 4": ridge(lambda s: s * np.exp(s), 0.8 / j[:4]),
        "rare: failure at 2.7, 10": ridge(lambda s: s < -2.7, 0.8 / j[:10]),
        "rare: an overflow, 2": radial(lambda r: np.maximum(r - 3, 0), 2),
        "rare: two valves stick, 2": product(lambda y, c: 1.0 * (y < c), [-1.3, -1.6]),
        "rare: a crash beside a smooth gain, 6": ridge(np.exp, 0.3 / j[:3])
        + ridge(lambda s: -4.0 * (s < -2.2), [0.9, 0.4, 0.2]),
    }
