"""Conditions the expansion of a Matern field on measurements.

A conditional sample is the kriging mean, plus an unconditioned sample less its own kriging
prediction. This is conditioning by kriging (Journel and Huijbregts, "Mining Geostatistics", 1978):

    kappa(x) = mean(x) + c(x) K^-1 (data - mean(D)) + Z(x) - c(x) K^-1 (Z(D) + noise e)

Here Z is the field without its mean, D are the measured points, c(x) holds their correlations with
x, K is the matrix of `Kriging`, and e is standard normal. The formula is linear in Z, so it is
applied to each mode separately, and to the *remainder*, the fine scales of an untruncated field.
`MaternField.expand` calls `kriging_for`, `kriging_mean` and `conditioned`, in this order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from lognormal_ocp.errors import warn
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.expansion import Draw, Expansion, FilterableRemainder, Seeds, map_sharper
from lognormal_ocp.fields.kriging.correlations import Correlations, kept_bytes
from lognormal_ocp.fields.kriging.measurements import Measurements
from lognormal_ocp.fields.kriging.plausibility import warn_if_far, warn_if_unlikely
from lognormal_ocp.fields.kriging.simple_kriging import Kriging
from lognormal_ocp.fields.lattices.lattice_sum import cache_last
from lognormal_ocp.fields.modes import Modes, ModeSums
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.scattered import values_at
from lognormal_ocp.mesh.sites import Shifted, ZonedData
from lognormal_ocp.mesh.zones import on_zones

MAX_RELATIVE_NOISE = 1e8
"""A measurement with a larger ratio of noise to `std` is dropped. Its weight is below rounding."""


def kriging_for(covariance: Covariance, data: Measurements, domain: Domain) -> Kriging | None:
    """Returns the kriging system of the informative measurements, or None if there are none.

    It warns if there are none, or if some lie far from the mesh.
    """
    is_informative = data.noise <= MAX_RELATIVE_NOISE * covariance.std
    if not is_informative.any():
        warn("the measurements change nothing, as std is negligible against their noise")
        return None
    kriging = Kriging(covariance, data.only(is_informative))
    warn_if_far(kriging, domain)
    return kriging


def kriging_mean(prior_mean: ZonedData, kriging: Kriging, domain: Domain) -> Shifted:
    """Returns the conditional mean, and warns if the measurements do not fit the `prior_mean`.

    The result is the sum of the prior mean and the function c(x) K^-1 (data - mean(D)).
    """
    mean = on_zones(domain, "mean", prior_mean, covering=True)
    at_data = values_at(domain.mesh, "mean", mean, kriging.data.points)
    warn_if_unlikely(kriging, at_data)
    weights = kriging.weights(kriging.data.kappa - at_data)
    return Shifted(mean, lambda x: kriging.correlations(x).per_column(lambda c: weights @ c))


def conditioned(field: Expansion, kriging: Kriging, at_data: Array | None = None) -> Expansion:
    """Returns the expansion with the kriging prediction subtracted from its modes and remainder.

    Args:
        field: The expansion of a Matern field. Its mean is left as it is.
        kriging: The kriging system of the measurements.
        at_data: The modes' values at the measurements, of the shape (terms, m). It is needed only
            if the modes cannot be evaluated at all of these points.
    """
    modes, remainder = cast(Modes, field.mode), cast(FilterableRemainder | None, field.remainder)
    modes = KrigedModes(modes, kriging, at_data)
    if remainder:
        remainder = KrigedRemainder(remainder, kriging, _weights_of(remainder, kriging))
    sharper = map_sharper(field, partial(conditioned, kriging=kriging))
    return replace(field, mode=modes, remainder=remainder, sharper=sharper)


class KrigedModes(Modes):
    """The modes mode_j(x) - c(x) K^-1 mode_j(D). The arguments are as for `conditioned`."""

    def __init__(self, modes: Modes, kriging: Kriging, at_data: Array | None) -> None:
        self.terms, self._modes, self._kriging = modes.terms, modes, kriging
        at_data = modes.all_at(kriging.data.points) if at_data is None else at_data
        self._weights = kriging.weights(at_data)
        """A row K^-1 mode_j(D) for each mode."""

    def at(self, x: Array, /) -> ModeSums:
        correlations = self._kriging.correlations(x)
        return partial(_less_kriged, self._modes.at(x), correlations, lambda y: y @ self._weights)

    def bytes(self, points: int, /) -> float:
        """Estimates the memory, with the Cholesky factor and the correlations.

        The remainder uses those two as well, and does not count them again.
        """
        measurements = len(self._kriging.data.kappa)
        kriging = 8 * measurements**2 + kept_bytes(measurements, points)
        return self._modes.bytes(points) + self._weights.nbytes + kriging


@dataclass(frozen=True)
class KrigedRemainder:
    """The remainder Z(x) - c(x) K^-1 (Z(D) + noise e), which includes the measurements' noise."""

    remainder: FilterableRemainder
    kriging: Kriging
    weights: Draw
    """Returns a row K^-1 (Z(D) + noise e) for each seed."""

    def at(self, x: Array, /) -> Draw:
        correlations = self.kriging.correlations(x)
        return partial(_less_kriged, self.remainder.at(x), correlations, self.weights)

    def bytes(self, points: int, /) -> float:
        """Estimates the memory without the correlations, which `KrigedModes` counts."""
        return self.remainder.bytes(points + len(self.kriging.data.kappa))

    def low_pass_filtered(self, domain: Domain, degree: int, /) -> "KrigedRemainder":
        """Filters Z(x) only. The kriging weights remain those of the unfiltered field."""
        return replace(self, remainder=self.remainder.low_pass_filtered(domain, degree))


def _weights_of(remainder: FilterableRemainder, kriging: Kriging) -> Draw:
    """Returns the function that gives K^-1 (Z(D) + noise e) for each seed.

    It caches its last answer, since the two meshes of a level and each quantity at a point ask for
    the same seeds in turn. The answer has the shape (seeds, measurements).
    """
    at_data, noise = remainder.at(kriging.data.points), kriging.data.noise

    @cache_last
    def weights(seeds: Seeds) -> Array:
        measured = at_data(seeds)
        if noise.any():
            for row, seed in zip(measured, seeds, strict=True):
                row += noise * np.random.default_rng(seed).standard_normal(len(row))
        return kriging.weights(measured)

    return weights


def _less_kriged[T](
    field: Callable[[T], Array], correlations: Correlations, weights: Callable[[T], Array], y: T
) -> Array:
    """Returns Z(x) - c(x) K^-1 Z(D) in the shape (samples, points), for parameters or seeds y.

    `field` gives Z(x), and `weights` gives K^-1 Z(D) in the shape (samples, measurements).
    """
    values = field(y)
    values -= correlations.sums(weights(y))
    return values
