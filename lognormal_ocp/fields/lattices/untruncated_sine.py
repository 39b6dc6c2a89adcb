"""The expansion of a `SineField` with infinitely many terms.

    kappa(x) = mean(x) + amplitude sum_j y_j j^-decay prod_a sin(pi k_ja x_a),    x in the unit box

The first 32 terms are modes with parameters of their own. All later terms form the *remainder*,
which is drawn from a seed as a sum of *lattice fields* (see `lattice.py`), by our own construction:

    1. The next few hundred waves are summed exactly onto one lattice, the *carrier*, whose
       bumps interpolate them.
    2. The variances of the still shorter waves, the *tail*, follow a power of the wave number.
       So do those of lattice fields with halving scales, which stand for the tail. They are
       reflected in the sides of the box, so that they vanish there as the sines do.
    3. Those lattice fields also contain a little of each long wave, whose own term is reduced by
       as much.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.expansion import Expansion, Seeds
from lognormal_ocp.fields.lattices.lattice import Lattice, bell, kronecker, support_for, weyl_points
from lognormal_ocp.fields.lattices.lattice_sum import LatticeRemainder, Prescribed, normals
from lognormal_ocp.fields.lattices.leading import LEADING_MODES
from lognormal_ocp.fields.lattices.scales import LATTICE_ERROR, MAX_NUGGET
from lognormal_ocp.fields.sines import Sines
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.sites import ZonedData

SUMMED_WAVES = {1: 256, 2: 768, 3: 1800}
"""For each dimension, the number of waves before the tail, including the modes. A heuristic."""
CARRIER_SUPPORT = {1: 12, 2: 8, 3: 6}
"""For each dimension, the number of lattice points that a bump of the carrier spans along an axis.
"""
MIN_TAIL_SHARE = 1e-4
"""A tail with a smaller share of the variance gets no lattices.

Its variance is added to the shorter half of the summed waves instead.
"""
TEST_X = 0.1 + 0.8 * weyl_points(32)
"""The points at which the variance is tested. They avoid the box's sides, where it vanishes."""


def untruncated_sine(
    decay: float, amplitude: float, mean: ZonedData, waves: Integers, box: UnitBox, closest: float
) -> Expansion:
    """Returns the expansion of the infinite series.

    Args:
        decay: The exponent with which the terms shrink.
        amplitude: The size of the first term.
        mean: The field's mean.
        waves: The numbers k of half waves of the terms before the tail, of the shape (count, dim).
        box: Maps points to the unit box.
        closest: The smallest distance between any two evaluation points, in the unit box.
    """
    count, dim = waves.shape
    variances = np.arange(1.0, count + 1) ** (-2 * decay)
    total, tail = special.zeta(2 * decay), special.zeta(2 * decay, count + 1)
    fine: list[Lattice] = []
    if tail < MIN_TAIL_SHARE * total:
        variances[count // 2 :] += tail / (count - count // 2)
        # These waves have the tail's variance only in the mean over x, and not at each point.
        # The tenth that counts as an error is a heuristic.
        tail_error = tail / 10
    else:
        # A product of sines has the mean square 2^-dim.
        std = math.sqrt(total / 2**dim)
        fine = [lattice.times(std) for lattice in _power_law(decay, waves, tail / total, closest)]
        # This is step 3. The `scale` of a lattice field is its correlation length.
        for lattice in fine:
            duplicated = lattice.std**2 * 2**dim * _shares(lattice.scale, waves)
            variances = np.maximum(variances - duplicated, 0)
        in_lattices = sum(lattice.std**2 * _inside(lattice.scale, dim) for lattice in fine)
        built = variances.sum() + 2**dim * in_lattices
        tail_error = abs(built - total) + LATTICE_ERROR[dim] / 2 * tail
    carrier, prescribe = _carrier(waves[LEADING_MODES:], np.sqrt(variances[LEADING_MODES:]))
    remainder_variance = special.zeta(2 * decay, LEADING_MODES + 1)
    # The last size is that of the seed parameter, which draws the remainder.
    sizes = amplitude * np.sqrt(np.append(variances[:LEADING_MODES], remainder_variance))
    lattices = [lattice.times(amplitude) for lattice in (carrier, *fine)]
    modes = Sines(sizes, waves[:LEADING_MODES], box)
    remainder = LatticeRemainder(lattices, box, prescribe)
    inaccuracy = _inaccuracy(carrier, waves, variances, tail_error)
    return Expansion(mean, modes, sizes, 1.0, remainder=remainder, inaccuracy=inaccuracy)


def _shares(scale: float, waves: Integers) -> Array:
    """Returns the share of each wave in a reflected lattice field of this scale.

    The shares refer to the variance that the field has far from the sides of the box.
    """
    along = math.sqrt(2 * math.pi) * scale * np.exp(-((math.pi * scale * waves) ** 2) / 2)
    return np.asarray(along.prod(axis=1))


def _inside(scale: float, dim: int) -> float:
    """Returns a reflected lattice field's mean variance, relative to its value far inside."""
    return (1 - math.sqrt(math.pi / 2) * scale) ** dim


def _power_law(decay: float, waves: Integers, tail_share: float, closest: float) -> list[Lattice]:
    """Returns reflected lattice fields of halving scales that stand for the tail.

    The whole series has the variance 1 here, of which the terms after `waves` have `tail_share`.
    """
    dim = waves.shape[1]
    # A coarser lattice would add nothing to the first wave of the tail.
    coarsest = math.sqrt(2 * (decay * dim + 1)) / (math.pi * np.linalg.norm(waves[-1]))
    # Of 64 candidate scales, each has `ratio` times the variance of the one before. An entry of
    # `tails` is the variance of one scale together with all finer ones.
    scales, ratio = coarsest / 2.0 ** np.arange(64), 2 ** (-dim * (2 * decay - 1))
    tails = ratio ** np.arange(64)
    # Only the part of a lattice field beyond the summed waves counts towards the tail. The
    # reflection at the sides takes away a further part.
    lost = [1 - _inside(s, dim) + _shares(s, waves).sum() for s in scales]
    tails *= tail_share / (1 - (1 - ratio) * tails @ lost)
    # The last lattice takes the variance of all finer scales too.
    last = int(np.count_nonzero((scales[:-1] > closest) & (tails[:-1] > MAX_NUGGET[dim] / 2)))
    variances = np.append((1 - ratio) * tails[:last], tails[last])
    # A support is the number of lattice points that a bump spans. The last lattice gets only 2.
    supports = [*(support_for(LATTICE_ERROR[dim] / variance) for variance in variances[:-1]), 2]
    return [_reflected(variances[j], scales[j], supports[j]) for j in range(last + 1)]


def _reflected(variance: float, scale: float, support: int) -> Lattice:
    """Returns a lattice field of bells that has points on the box's sides, and vanishes there."""
    lattice = Lattice.of_bells(variance, scale, support, 0)
    return replace(lattice, density=round(lattice.density), offset=np.zeros(3), is_reflected=True)


def _carrier(waves: Integers, sizes: Array) -> tuple[Lattice, Callable[[Seeds], list[Prescribed]]]:
    """Returns the lattice that carries these waves, and the function that gives its coefficients.

    The lattice has two cells for the shortest half wave. Its coefficients are the sum of the waves
    at its points, with random amplitudes whose standard deviations are `sizes`.
    """
    dim, k_max = waves.shape[1], int(waves.max())
    lattice = Lattice(1.0, 2 * k_max, bell(CARRIER_SUPPORT[dim]), np.zeros(3), is_reflected=True)
    frequencies = np.pi * np.arange(1, k_max + 1) / (2 * k_max)
    # The division undoes the damping of each wave by the bumps.
    sines = np.sin(np.outer(np.arange(1, 2 * k_max), frequencies)) / lattice.transfer(frequencies)
    # The wave numbers start at 1, and so do the lattice's inner points, which are prescribed.
    wave_indices = tuple(waves.T - 1)

    def prescribe(seeds: Seeds) -> list[Prescribed]:
        spectrum = np.zeros((*[k_max] * dim, len(seeds)))
        spectrum[wave_indices] = sizes[:, None] * normals(len(sizes), seeds, dim)
        values = kronecker([sines] * dim, spectrum)
        return [Prescribed([1] * dim, values.reshape(*[len(sines)] * dim, -1))]

    return lattice, prescribe


def _inaccuracy(carrier: Lattice, waves: Integers, variances: Array, tail_error: float) -> float:
    """Returns the relative error in the variance that 90% of the test points stay below.

    The carrier's error is computed at each point. `tail_error` is added for the tail everywhere.
    `variances` has an entry for each row of `waves`.
    """
    half_waves = np.arange(1, waves.max() + 1)
    frequencies = np.pi * half_waves / carrier.density
    transfer = carrier.transfer(frequencies)[:, None]
    # These get each wave's square at each test point, scaled by 2 per axis to the mean 1.
    exact, built = np.ones((2, len(waves), TEST_X.shape[1]))
    for axis, rows in enumerate(waves.T - 1):
        indices, heights = carrier.stencil(axis, TEST_X[axis])
        sines = np.sum(np.sin(np.multiply.outer(frequencies, indices)) * heights, axis=2)
        built *= 2 * (sines / transfer)[rows] ** 2
        exact *= 2 * np.sin(np.pi * np.outer(half_waves, TEST_X[axis]))[rows] ** 2
    errors = np.abs(variances[LEADING_MODES:] @ (built - exact)[LEADING_MODES:]) + tail_error
    return float(np.quantile(errors / (variances @ exact), 0.9))
