"""A field given its measurements: the kriging mean, plus a sample less its own kriged part.

    kappa(x) = mean(x) + c(x) K^-1 (data - mean(D)) + Z(x) - c(x) K^-1 (Z(D) + noise e)

Z is the field without its mean, D are the data's points, and e is standard normal.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from lognormal_ocp.fields.expansion import Draw, Expansion, Remainder, Seeds, sharper_then
from lognormal_ocp.fields.kriging.correlations import kept_bytes
from lognormal_ocp.fields.kriging.plausibility import warn_if_unlikely
from lognormal_ocp.fields.kriging.simple_kriging import Kriging
from lognormal_ocp.fields.modes import Modes, Sums
from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.scattered import values_at
from lognormal_ocp.mesh.sites import Shifted, ZonedData
from lognormal_ocp.mesh.zones import on_zones


def kriging_mean(given: ZonedData, kriging: Kriging, domain: Domain) -> Shifted:
    mean = on_zones(domain, "mean", given, covering=True)
    at_data = values_at(domain.mesh, "mean", mean, kriging.data.points)
    warn_if_unlikely(kriging, at_data)
    weights = kriging.weights(kriging.data.kappa - at_data)

    def shift(x: Array) -> Array:
        values = np.empty(x.shape[1])
        for some, correlations in kriging.correlations(x).chunks():
            values[some] = weights @ correlations
        return values

    return Shifted(mean, shift)


def conditioned(field: Expansion, kriging: Kriging, at_data: Array | None = None) -> Expansion:
    """The modes and the remainder, less their kriged parts.

    `at_data` has a row for each mode, for modes that cannot be evaluated at all of the data.
    """
    modes = field.mode
    assert isinstance(modes, Modes)
    if at_data is None:
        at_data = modes.all_at(kriging.data.points)
    rest = field.remainder and KrigedRemainder(
        field.remainder, kriging, _weights_of(field.remainder, kriging)
    )
    sharper = sharper_then(field, partial(conditioned, kriging=kriging))
    return replace(
        field, mode=KrigedModes(modes, kriging, at_data), remainder=rest, sharper=sharper
    )


class KrigedModes(Modes):
    def __init__(self, modes: Modes, kriging: Kriging, at_data: Array) -> None:
        self.terms, self._modes, self._kriging = modes.terms, modes, kriging
        self._weights = kriging.weights(at_data)

    def at(self, x: Array, /) -> Sums:
        unconditioned, correlations = self._modes.at(x), self._kriging.correlations(x)

        def sums(weights: Nodes) -> Array:
            values = unconditioned(weights)
            values -= correlations.sums(weights @ self._weights)
            return values

        return sums

    def bytes(self, points: int, /) -> float:
        """This counts the Cholesky factor and the correlations, for the remainder too."""
        rows = len(self._kriging.data.kappa)
        kriging = 8 * rows**2 + kept_bytes(rows, points)
        return self._modes.bytes(points) + self._weights.nbytes + kriging


@dataclass(frozen=True)
class KrigedRemainder:
    """It also carries the noise of the measurements."""

    remainder: Remainder
    kriging: Kriging
    weights: Draw
    """K^-1 (Z(D) + noise e), for each seed."""

    def at(self, x: Array, /) -> Draw:
        at_x, correlations = self.remainder.at(x), self.kriging.correlations(x)

        def draw(seeds: Seeds) -> Array:
            values = at_x(seeds)
            values -= correlations.sums(self.weights(seeds))
            return values

        return draw

    def bytes(self, points: int, /) -> float:
        """The modes count the correlations."""
        return self.remainder.bytes(points + len(self.kriging.data.kappa))


def _weights_of(remainder: Remainder, kriging: Kriging) -> Draw:
    """Two meshes and each probe ask for the same seeds in turn, so the last answer is kept."""
    at_data, noise = remainder.at(kriging.data.points), kriging.data.noise

    @lru_cache(1)
    def weights(block: bytes) -> Array:
        measured = at_data(seeds := np.frombuffer(block, np.uint64))
        for row, seed in zip(measured, seeds, strict=True) if noise.any() else ():
            row += noise * np.random.default_rng(seed).standard_normal(len(row))
        return kriging.weights(measured)

    return lambda seeds: weights(seeds.astype(np.uint64).tobytes()).copy()
