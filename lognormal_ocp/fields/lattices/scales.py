"""The Matern correlation as a sum of Gaussian ones, each of which a lattice field can carry.

    rho(r) = E exp(-r^2 / (2 scale^2)),  scale^2 = u / s,  u ~ Gamma(s)

The trapezoidal rule in log u gives the scales and their variances. Distances are in lengths.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lognormal_ocp.fields.lattices.lattice import FAINT, Lattice, taps_for
from lognormal_ocp.integrand import Array

ERROR = {1: 2e-4, 2: 1.5e-3, 3: 3e-3}
"""By dimension, what one lattice may miss of the correlation. A tap more costs least in 1D."""
RULE_ERROR, SPECTRAL_ERROR = 2.5e-3, 1e-2
"""Of the trapezoidal rule: in the correlation, and relative to the spectral density."""
MOST_NUGGET = {1: 1e-3, 2: 5e-3, 3: 1e-2}
"""The variance of the scales that are too fine to follow. Meshes are finest in 1D."""
NEGLIGIBLE, NEGLIGIBLE_IN_KRIGING = 1e-8, 1e-14
DETAIL = {1: 1000, 2: 100, 3: 40}
"""Scales are followed to this fraction of the length, or of a quarter of the domain if less."""
SHARPNESS = 1, 200, 10_000
"""By tier, what divides the errors of the lattices and of the rule."""


@dataclass(frozen=True)
class Needs:
    """What the field will be asked."""

    dim: int
    diameter: float
    closest: float
    """No two points of any mesh will be closer."""
    closest_data: float
    """Nor two measurements; infinite with fewer than two."""
    sharpness: float


def matern_lattices(smoothness: float, needs: Needs) -> list[Lattice]:
    """From coarse to fine, with the variance 1 in all."""
    # Kriging differentiates a smooth field, so that its faintest scales matter as much as any.
    kriged = smoothness > 0.5 and math.isfinite(needs.closest_data)
    finest_kriged = needs.closest_data / 4 if kriged else math.inf
    scales, variances = _mixture(smoothness, _step(smoothness, needs, kriged), needs.sharpness)
    tails = np.cumsum(variances[::-1])[::-1]
    in_domain = variances * np.minimum(needs.diameter / scales, 1) ** 2
    # A domain that is small against the length sees little variance, and needs that right too.
    weights = np.maximum(variances, in_domain / max(in_domain.sum(), NEGLIGIBLE))
    is_seen = (scales > min(1, needs.diameter / 4) / DETAIL[needs.dim]) & (tails > NEGLIGIBLE)
    closest = needs.closest / needs.sharpness**0.25
    for_mesh = (scales > closest) & (is_seen | (tails > MOST_NUGGET[needs.dim]))
    for_data = (scales > finest_kriged) & (tails > NEGLIGIBLE_IN_KRIGING)
    count, lattices = int(np.count_nonzero((for_mesh | for_data)[:-1])), []
    for j in range(count):
        taps = taps_for(ERROR[needs.dim] / needs.sharpness / weights[j])
        taps = max(taps, _taps_in_kriging(smoothness, needs)) if for_data[j] else taps
        lattices.append(Lattice.of_bells(variances[j], scales[j], taps, j))
    # Still smaller boxes would tell no more points apart, and only magnify their rounding.
    nugget = max(scales[count], min(closest, needs.closest_data) / 16)
    lattices.append(Lattice.of_bells(tails[count], nugget, 1, count))
    # What nearly normal coefficients miss goes with the cube of their variance.
    faint = FAINT / math.sqrt(needs.sharpness)
    return [replace(each, is_faint=each.std**2 < faint) for each in lattices]


def _taps_in_kriging(smoothness: float, needs: Needs) -> int:
    """What a bell's cut and lattice add has to stay below the field's own fine scales."""
    return taps_for(SPECTRAL_ERROR / needs.sharpness * 3.0**-smoothness)


def _step(smoothness: float, needs: Needs, kriged: bool) -> float:
    """The rule's error on the density of log Gamma(a) is twice its Fourier transform."""
    steps = 3 * 0.97 ** np.arange(150)

    def error(a: float) -> Array:
        return np.asarray(
            2 * np.exp(special.loggamma(a + 2j * np.pi / steps).real - math.lgamma(a))
        )

    suits = error(smoothness) < RULE_ERROR / needs.sharpness
    if kriged:
        suits &= error(smoothness + needs.dim / 2) < SPECTRAL_ERROR / needs.sharpness
    return float(steps[suits][0])


def _mixture(smoothness: float, step: float, sharpness: float) -> tuple[Array, Array]:
    """Scales from the largest that matters to far below any mesh, and their variances."""
    frequency = 2 * math.pi / step
    # In this phase the rule has no error at r = 0, where neighbouring cells would feel it.
    phase = (special.loggamma(smoothness + 1j * frequency).imag + math.pi / 2) / frequency
    top = math.log(max(special.gammainccinv(smoothness, 1e-6 / sharpness), 1))
    logs = phase + step * (math.floor((top - phase) / step + 0.5) - np.arange(round(120 / step)))
    variances = step * np.exp(smoothness * logs - np.exp(logs) - math.lgamma(smoothness))
    variances[-1] /= -math.expm1(-smoothness * step)  # with the geometric series of all finer ones
    kept = np.cumsum(variances) > RULE_ERROR / 5 / sharpness
    return np.sqrt(np.exp(logs[kept]) / smoothness), variances[kept] / variances[kept].sum()
