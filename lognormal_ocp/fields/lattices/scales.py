"""Chooses the lattice fields whose sum has the Matern correlation.

A lattice field (see `lattice.py`) has nearly a Gaussian correlation with one length scale. The
Matern correlation of smoothness s is a mixture of Gaussian ones:

    rho(r) = E exp(-r^2 / (2 scale^2)),    scale^2 = u / s,    u ~ Gamma(s)

The trapezoidal rule in log u turns this mean into a sum, whose points give the scales and whose
weights give their variances. The rule converges exponentially; see Trefethen and Weideman, "The
exponentially convergent trapezoidal rule" (2014). The scales that are too fine to matter are lumped
into a *nugget*, a last lattice field that is constant on small boxes.

`untruncated_matern.py` calls `matern_lattices`. The unit of distance is the correlation length. The
thresholds are our own heuristics, and stored solves depend on each of them.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from lognormal_ocp.fields.lattices.lattice import FAINT_SHARE, Lattice, support_for
from lognormal_ocp.integrand import Array

LATTICE_ERROR = {1: 2e-4, 2: 1.5e-3, 3: 3e-3}
"""For each dimension, the error that one lattice may cause in the correlation.

It is smallest in 1D, where wider bumps cost least.
"""
RULE_ERROR = 2.5e-3
"""The error that the trapezoidal rule may cause in the correlation."""
SPECTRAL_ERROR = 1e-2
"""The relative error that is allowed in the spectral density of a smooth, conditioned field."""
MAX_NUGGET = {1: 1e-3, 2: 5e-3, 3: 1e-2}
"""For each dimension, the share of the variance that the nugget may have if a mesh can resolve it.

It is smallest in 1D, where meshes are finest.
"""
MIN_TAIL_VARIANCE = 1e-8
"""A scale needs no lattice of its own if it and all finer ones together have less variance."""
MIN_KRIGED_TAIL_VARIANCE = 1e-14
"""Replaces `MIN_TAIL_VARIANCE` for the scales that are amplified by kriging a smooth field."""
DETAIL_RATIO = {1: 1000, 2: 100, 3: 40}
"""For each dimension, scales are resolved down to the correlation length over this ratio.

That holds even if their variance is small. In a small domain, a quarter of its diameter takes the
place of the correlation length.
"""
ACCURACY_FACTORS = 1, 200, 10_000
"""For each accuracy level of the synthesis, the factor by which the allowed errors are divided."""


def matern_lattices(
    smoothness: float, extent: Array, closest: float, closest_data: float, accuracy: float
) -> list[Lattice]:
    """Returns the lattice fields from coarse to fine, ending with the nugget.

    Their variances add up to 1. A scale gets a lattice of its own if a mesh or kriging needs it.

    Args:
        smoothness: The Matern parameter s.
        extent: The sides of the box that holds the mesh.
        closest: The smallest distance between two points of any refinement of the mesh.
        closest_data: The smallest distance between two measurements, or infinity without two.
        accuracy: One of the `ACCURACY_FACTORS`.
    """
    # Kriging a smooth field on close points in effect differentiates it, so that its fine scales
    # matter however small their variance is.
    kriged = smoothness > 0.5 and math.isfinite(closest_data)
    finest_kriged = closest_data / 4 if kriged else math.inf
    dim, diameter = len(extent), math.hypot(*extent)
    scales, variances = _mixture(smoothness, _step(smoothness, dim, accuracy, kriged), accuracy)
    # A tail is the variance of one scale together with all finer ones.
    tails = np.cumsum(variances[::-1])[::-1]
    in_domain = variances * np.minimum(diameter / scales, 1) ** 2
    # In a domain that is small against the correlation length the field varies only a little, and
    # that little must be accurate too. So each scale is also weighed by its share of it.
    weights = np.maximum(variances, in_domain / max(in_domain.sum(), MIN_TAIL_VARIANCE))
    finest_detail = min(1, diameter / 4) / DETAIL_RATIO[dim]
    is_detail = (scales > finest_detail) & (tails > MIN_TAIL_VARIANCE)
    finest_for_mesh = closest / accuracy**0.25
    for_mesh = (scales > finest_for_mesh) & (is_detail | (tails > MAX_NUGGET[dim]))
    for_data = (scales > finest_kriged) & (tails > MIN_KRIGED_TAIL_VARIANCE)
    # The finest scale is never counted, so that one is left for the nugget.
    count, lattices = int(np.count_nonzero((for_mesh | for_data)[:-1])), []
    for j in range(count):
        # The support is the number of lattice points that a bump spans along an axis.
        support = support_for(LATTICE_ERROR[dim] / accuracy / weights[j])
        if for_data[j]:
            # The errors of a bell must stay below the field's own fine scales.
            support = max(support, support_for(SPECTRAL_ERROR / accuracy * 3.0**-smoothness))
        lattices.append(Lattice.of_bells(variances[j], scales[j], support, j))
    # Still smaller boxes would separate no more points, and only magnify their rounding errors.
    nugget = max(scales[count], min(finest_for_mesh, closest_data) / 16)
    lattices.append(Lattice.of_bells(tails[count], nugget, 1, count))
    # A faint lattice gets cheaper, nearly normal coefficients. Their error grows with the cube of
    # their variance.
    faint = FAINT_SHARE / math.sqrt(accuracy)
    return [replace(lattice, is_faint=lattice.std**2 < faint) for lattice in lattices]


def _step(smoothness: float, dim: int, accuracy: float, kriged: bool) -> float:
    """Returns the largest step in log u, among a list of candidates, that is accurate enough."""
    # The candidates fall from 3 to about 0.03, by 3% each.
    steps = 3 * 0.97 ** np.arange(150)

    def error(a: float) -> Array:
        """Returns the error of each step on the density of log u, for u ~ Gamma(a).

        By Poisson's summation formula it is twice the density's Fourier transform at 2 pi / step.
        """
        log_transform = special.loggamma(a + 2j * np.pi / steps).real - math.lgamma(a)
        return np.asarray(2 * np.exp(log_transform))

    is_accurate = error(smoothness) < RULE_ERROR / accuracy
    if kriged:
        # In the spectral density, the mixture has the shape parameter s + dim / 2.
        is_accurate &= error(smoothness + dim / 2) < SPECTRAL_ERROR / accuracy
    return float(steps[is_accurate][0])


def _mixture(smoothness: float, step: float, accuracy: float) -> tuple[Array, Array]:
    """Returns the scales of the trapezoidal rule in descending order, and their variances.

    They run from the largest scale that matters to far below the cells of any mesh.
    """
    frequency = 2 * math.pi / step
    # With its points shifted by this phase, the rule has no error at r = 0. An error there would
    # distort the differences between neighbouring cells.
    phase = (special.loggamma(smoothness + 1j * frequency).imag + math.pi / 2) / frequency
    # Above `top`, log u has the probability 1e-6 / accuracy at most. The rule runs 120 below it.
    top = math.log(max(special.gammainccinv(smoothness, 1e-6 / accuracy), 1))
    logs = phase + step * (math.floor((top - phase) / step + 0.5) - np.arange(round(120 / step)))
    variances = step * np.exp(smoothness * logs - np.exp(logs) - math.lgamma(smoothness))
    # The last scale also takes the geometric series of all finer ones.
    variances[-1] /= -math.expm1(-smoothness * step)
    # The largest scales are dropped as long as their variance is a small part of the rule's error.
    kept = np.cumsum(variances) > RULE_ERROR / 5 / accuracy
    return np.sqrt(np.exp(logs[kept]) / smoothness), variances[kept] / variances[kept].sum()
