"""The endless sine series on the unit box, past its leading modes.

The next waves are summed one by one, onto a lattice whose bells interpolate them. Beyond those the
variances follow a power of the wave number, as do those of walled lattice fields of halving scales.
These hold a little of each long wave too, which that wave's own term gives up.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from lognormal_ocp.fields.expansion import Seeds
from lognormal_ocp.fields.lattices.lattice import (
    STEPS,
    Lattice,
    Patch,
    bell,
    bell_scale,
    kronecker,
    taps_for,
)
from lognormal_ocp.fields.lattices.lattice_sum import LatticeRemainder, normals
from lognormal_ocp.fields.lattices.leading import MODES
from lognormal_ocp.fields.lattices.scales import ERROR, MOST_NUGGET
from lognormal_ocp.integrand import Array, Integers

WAVES = {1: 256, 2: 768, 3: 1800}
"""By dimension, those that are summed one by one."""
TAPS = {1: 12, 2: 8, 3: 6}
"""Of the bells that interpolate them."""
FAINT_TAIL = 1e-4
"""If the other waves have less of the variance, the shortest of these take it over."""
PROBES = 0.1 + 0.8 * (np.outer(STEPS, np.arange(1, 33)) % 1)
"""The points at which the variance is tested. Towards the walls it vanishes."""


def whole_sine(
    decay: float, amplitude: float, waves: Integers, box: Callable[[Array], Array], closest: float
) -> tuple[Array, LatticeRemainder, float]:
    """The sizes of the modes and of the remainder, the remainder, and its inaccuracy.

    `waves` has a row of half waves for each of the first WAVES. No two points in the unit `box`
    will be closer than `closest`.
    """
    count, dim = waves.shape
    variances = np.arange(1.0, count + 1) ** (-2 * decay)
    total, beyond = special.zeta(2 * decay), special.zeta(2 * decay, count + 1)
    fine: list[Lattice] = []
    if beyond < FAINT_TAIL * total:
        variances[count // 2 :] += beyond / (count - count // 2)
        misplaced = beyond / 10  # the shortest waves have that variance only in the mean over x
    else:
        fine = _power_law(decay, waves, beyond / total, closest)
        fine = [each.times(math.sqrt(total / 2**dim)) for each in fine]
        for each in fine:
            scale = bell_scale(each.taps) / each.density
            variances = np.maximum(variances - each.std**2 * 2**dim * _shares(scale, waves), 0)
        held = variances.sum() + 2**dim * sum(_mean_variance(each, dim) for each in fine)
        misplaced = abs(held - total) + ERROR[dim] / 2 * beyond
    carrier, patches = _carrier(waves[MODES:], np.sqrt(variances[MODES:]))
    sizes = np.sqrt(np.append(variances[:MODES], special.zeta(2 * decay, MODES + 1)))
    lattices = [each.times(amplitude) for each in (carrier, *fine)]
    inaccuracy = _inaccuracy(carrier, waves, variances, misplaced)
    return amplitude * sizes, LatticeRemainder(lattices, box, patches), inaccuracy


def _shares(scale: float, waves: Integers) -> Array:
    """What each wave has of the variance that a walled lattice field has away from its walls."""
    along = math.sqrt(2 * math.pi) * scale * np.exp(-((math.pi * scale * waves) ** 2) / 2)
    return np.asarray(along.prod(axis=1))


def _inside(scale: float, dim: int) -> float:
    """What the walls leave of a lattice field's variance, in the mean over the box."""
    return (1 - math.sqrt(math.pi / 2) * scale) ** dim


def _mean_variance(lattice: Lattice, dim: int) -> float:
    return lattice.std**2 * _inside(bell_scale(lattice.taps) / lattice.density, dim)


def _power_law(decay: float, waves: Integers, beyond: float, closest: float) -> list[Lattice]:
    """For a series of variance 1, of which all but `waves` have the share `beyond`."""
    dim = waves.shape[1]
    # A coarser lattice would add nothing to the first wave that is left.
    coarsest = math.sqrt(2 * (decay * dim + 1)) / (math.pi * np.linalg.norm(waves[-1]))
    scales, ratio = coarsest / 2.0 ** np.arange(64), 2 ** (-dim * (2 * decay - 1))
    tails = ratio ** np.arange(64)
    # The shares of all waves sum to less than 1, by what the walls take.
    lost = [1 - _inside(s, dim) + _shares(s, waves).sum() for s in scales]
    tails *= beyond / (1 - (1 - ratio) * tails @ lost)
    last = int(np.count_nonzero((scales[:-1] > closest) & (tails[:-1] > MOST_NUGGET[dim] / 2)))
    variances = np.append((1 - ratio) * tails[:last], tails[last])
    taps = [*(taps_for(ERROR[dim] / variance) for variance in variances[:-1]), 2]
    free = (Lattice.of_bells(*each, 0) for each in zip(variances, scales, taps, strict=False))
    return [
        replace(each, density=round(each.density), offset=np.zeros(3), has_walls=True)
        for each in free
    ]


def _carrier(waves: Integers, sizes: Array) -> tuple[Lattice, Callable[[Seeds], list[Patch]]]:
    """A lattice with two cells to the shortest half wave, and its coefficients for any seeds."""
    dim, most = waves.shape[1], int(waves.max())
    lattice = Lattice(1.0, 2 * most, bell(TAPS[dim]), np.zeros(3), has_walls=True)
    turns = np.pi * np.arange(1, most + 1) / (2 * most)
    sines = np.sin(np.outer(np.arange(1, 2 * most), turns)) / lattice.gain(turns)
    places = tuple(waves.T - 1)

    def patches(seeds: Seeds) -> list[Patch]:
        spectrum = np.zeros((*[most] * dim, len(seeds)))
        spectrum[places] = sizes[:, None] * normals(len(sizes), seeds, dim)
        values = kronecker([sines] * dim, spectrum)
        return [Patch([1] * dim, values.reshape(*[len(sines)] * dim, -1))]

    return lattice, patches


def _inaccuracy(carrier: Lattice, waves: Integers, variances: Array, misplaced: float) -> float:
    """The relative error in the variance that nine points of ten stay below.

    The carrier's error is known at each. The shorter waves have `misplaced` so much everywhere.
    """
    half_waves = np.arange(1, waves.max() + 1)
    turns = np.pi * half_waves / carrier.density
    gains, (exact, built) = carrier.gain(turns)[:, None], np.ones((2, len(waves), PROBES.shape[1]))
    for axis, rows in enumerate(waves.T - 1):
        indices, heights = carrier.stencil(axis, PROBES[axis])
        sines = np.sum(np.sin(np.multiply.outer(turns, indices)) * heights, axis=2) / gains
        built *= 2 * sines[rows] ** 2
        exact *= 2 * np.sin(np.pi * np.outer(half_waves, PROBES[axis]))[rows] ** 2
    errors = np.abs(variances[MODES:] @ (built - exact)[MODES:]) + misplaced
    return float(np.quantile(errors / (variances @ exact), 0.9))
