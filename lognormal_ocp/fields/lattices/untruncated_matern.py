"""The expansion of a Matern field without truncation.

`MaternField.expand` calls this if the user gives neither `terms` nor `captured`. The field is a sum
of about ten *lattice fields*, which are bumps with random heights on regular lattices (see
`lattice.py`). It is built in three steps:

    1. `scales.py` chooses the lattices, so that their covariances add up to Matern's.
    2. `inaccuracy.py` estimates the relative error that this leaves in the effect of randomness
       on a mean.
    3. `leading.py` splits the sum into up to 32 modes, and a *remainder* that is drawn from a seed.
"""

from functools import partial

import numpy as np

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.frame import Frame, closest_among, closest_in_refinements
from lognormal_ocp.fields.lattices.inaccuracy import error_after_kriging, error_in_averages
from lognormal_ocp.fields.lattices.lattice_sum import LATTICE_LANES, LatticeRemainder, LatticeSum
from lognormal_ocp.fields.lattices.leading import CoarseLattices
from lognormal_ocp.fields.lattices.scales import ACCURACY_FACTORS, matern_lattices
from lognormal_ocp.fields.modes import Modes, ModeSums
from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.mesh.arrays import cell_quadrature
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import ZonedData

MEASURE_POINTS = 10_000
"""Integrals over the mesh aim at this many points, with from 1 to about 15 along a cell's side."""


def untruncated_matern(
    covariance: Covariance,
    mean: ZonedData,
    domain: Domain,
    data_points: Array,
    noise: float | Array = 0.0,
    accuracy_level: int = 0,
) -> Expansion:
    """Returns the untruncated field on a domain, not yet conditioned on any measurement.

    Args:
        covariance: The field's covariance.
        mean: The field's mean.
        domain: The mesh. All ranks that share it call this together.
        data_points: The measured points, of the shape (3, m), where m may be 0. The field has
            the right distribution at them too, even if they lie outside the mesh.
        noise: The standard deviations of the measurements' errors. The stated inaccuracy is that
            of the field after it has been conditioned on them.
        accuracy_level: The index into `ACCURACY_FACTORS`, by which the allowed errors are divided.
            `Expansion.sharper` gives the next one.
    """
    # The frame maps points to isotropic coordinates, whose unit is the correlation length.
    frame, std = Frame(covariance, domain, data_points), covariance.std
    extent, data = frame.extent, frame(data_points)
    closest = closest_in_refinements(domain, frame(domain.mesh.geometry.x.T))
    factor, comm = ACCURACY_FACTORS[accuracy_level], domain.mesh.comm
    lattices = matern_lattices(covariance.smoothness, extent, closest, closest_among(data), factor)
    inaccuracy = error_in_averages(lattices, covariance.correlation, extent, closest)
    if data.size and std:
        errors = np.full(data.shape[1], noise / std)
        inaccuracy += error_after_kriging(lattices, covariance.correlation, extent, data, errors)
    leading = CoarseLattices(lattices, extent)
    lattices = [lattice.times(std) for lattice in lattices]
    # A Gauss rule with n points a side has the degree 2 n - 1. The cap of 29 is a heuristic.
    per_side = (MEASURE_POINTS / domain.cells) ** (1 / domain.dimension)
    x, weights = cell_quadrature(domain.mesh, int(np.clip(2 * per_side - 1, 1, 29)))
    measure = comm.allreduce(leading.binned(frame(x), weights))
    # One rank finds the modes, so that all ranks have the same ones to the last bit.
    directions, variances = comm.bcast(leading.directions(measure) if comm.rank == 0 else None)
    # The last size is that of the seed parameter: the remainder has all variance that is left.
    sizes = std * np.sqrt(np.append(variances, max(1 - variances.sum(), 0)))
    remainder = LatticeRemainder(lattices, frame, partial(leading.complement, directions))
    modes = LatticeModes(remainder, leading, directions)
    inaccuracy = comm.bcast(min(inaccuracy, 1.0))
    arguments = covariance, mean, domain, data_points, noise, accuracy_level + 1
    sharper = partial(untruncated_matern, *arguments) if factor < ACCURACY_FACTORS[-1] else None
    # The field captures all of the variance, and has no finest wave.
    return Expansion(mean, modes, sizes, 1.0, None, remainder, inaccuracy, sharper)


class LatticeModes(Modes):
    """The leading modes of a sum of lattice fields.

    Mode j is the sum of the coarse lattice fields, with column j of `directions` as their
    coefficients; see `leading.py`.
    """

    def __init__(self, field: LatticeRemainder, leading: CoarseLattices, directions: Array) -> None:
        self._lattices, self._frame = field.lattices[: len(leading.lattices)], field.coordinates
        self._leading, self._directions, self.terms = leading, directions, directions.shape[1]

    def at(self, x: Array, /) -> ModeSums:
        lattices = LatticeSum(self._lattices, self._frame(x), is_reused=False)

        def sums(weights: Nodes) -> Array:
            # `write` takes whole blocks of samples, so the last one is filled with zero weights.
            count = weights.shape[0]
            padded = np.pad(weights.toarray(), [(0, -count % LATTICE_LANES), (0, 0)])
            columns = self._directions @ padded.T
            values = np.empty((count, x.shape[1]))
            for start in range(0, count, LATTICE_LANES):
                block = slice(start, start + LATTICE_LANES)
                lattices.write(None, self._leading.prescribed(columns[:, block]), values[block])
            return values

        return sums

    def bytes(self, points: int, /) -> float:
        # Each point has up to 3 coordinates and an index, of 8 bytes each.
        return 8.0 * (self._directions.size + 4 * points)
