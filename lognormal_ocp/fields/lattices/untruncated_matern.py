"""The whole Matern field: lattice fields of many scales, whose leading modes are parameters."""

import math
from functools import partial

import numpy as np

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.frame import Frame, closest_among, closest_in_refinements
from lognormal_ocp.fields.lattices.inaccuracy import error_after_kriging, error_in_averages
from lognormal_ocp.fields.lattices.lattice_sum import LANES, LatticeRemainder, LatticeSum
from lognormal_ocp.fields.lattices.leading import Leading
from lognormal_ocp.fields.lattices.scales import SHARPNESS, Needs, matern_lattices
from lognormal_ocp.fields.modes import Modes, Sums
from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.mesh.arrays import cell_quadrature
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import ZonedData

QUADRATURE_POINTS = 10_000
"""About so many, or one per cell, stand for the mesh's measure."""


def whole_matern(
    covariance: Covariance,
    mean: ZonedData,
    domain: Domain,
    also_at: Array,
    noise: float | Array = 0.0,
    tier: int = 0,
) -> Expansion:
    """It has the right law in the mesh and at the points `also_at`, of the shape (3, m).

    Its inaccuracy is that after kriging on measurements there, whose errors have the std `noise`.
    """
    frame, std = Frame(covariance, domain, also_at), covariance.std
    needs = Needs(
        dim=len(frame.extent),
        diameter=math.hypot(*frame.extent),
        closest=closest_in_refinements(domain, frame(domain.mesh.geometry.x.T)),
        closest_data=closest_among(frame(also_at)),
        sharpness=SHARPNESS[tier],
    )
    lattices = matern_lattices(covariance.smoothness, needs)
    inaccuracy = error_in_averages(lattices, covariance.correlation, frame.extent, needs.closest)
    if also_at.size and std:
        data = frame(also_at), noise / std
        inaccuracy += error_after_kriging(lattices, covariance.correlation, frame.extent, *data)
    leading = Leading(lattices, frame.extent)
    lattices = [each.times(std) for each in lattices]
    directions, variances = _directions(leading, frame, domain)
    sizes = std * np.sqrt(np.append(variances, max(1 - variances.sum(), 0)))
    rest = LatticeRemainder(lattices, frame, partial(leading.across, directions))
    sharper = partial(whole_matern, covariance, mean, domain, also_at, noise, tier + 1)
    return Expansion(
        mean,
        LatticeModes(rest, leading, directions),
        sizes,
        captured=1.0,
        remainder=rest,
        inaccuracy=domain.mesh.comm.bcast(min(inaccuracy, 1.0)),
        sharper=sharper if tier + 1 < len(SHARPNESS) else None,
    )


class LatticeModes(Modes):
    """Each has a column of `directions` as the coefficients of a field's leading lattices."""

    def __init__(self, field: LatticeRemainder, leading: Leading, directions: Array) -> None:
        self._lattices, self._frame = field.lattices[: len(leading.lattices)], field.coordinates
        self._leading, self._directions, self.terms = leading, directions, directions.shape[1]

    def at(self, x: Array, /) -> Sums:
        lattices = LatticeSum(self._lattices, self._frame(x), is_reused=False)

        def sums(weights: Nodes) -> Array:
            count = weights.shape[0]
            columns = self._directions @ np.pad(weights.toarray(), [(0, -count % LANES), (0, 0)]).T
            values = np.empty((count, x.shape[1]))
            for start in range(0, count, LANES):
                block = slice(start, start + LANES)
                lattices.write(None, self._leading.patches(columns[:, block]), values[block])
            return values

        return sums

    def bytes(self, points: int, /) -> float:
        return 8.0 * (self._directions.size + 4 * points)


def _directions(leading: Leading, frame: Frame, domain: Domain) -> tuple[Array, Array]:
    """One rank finds them, so that those of a solve have the same to the last bit."""
    per_side, comm = (QUADRATURE_POINTS / domain.cells) ** (1 / domain.dimension), domain.mesh.comm
    x, weights = cell_quadrature(domain.mesh, int(np.clip(2 * per_side - 1, 1, 29)))
    measure = comm.allreduce(leading.binned(frame(x), weights))
    directions, variances = comm.bcast(leading.directions(measure) if comm.rank == 0 else None)
    return directions, variances
