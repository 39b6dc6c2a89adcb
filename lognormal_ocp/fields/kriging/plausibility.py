"""Warnings about measurements that the field could hardly have, or that lie far from the mesh.

Under the prior, the residuals r = (data - mean) / std are normal with the covariance K of
`Kriging`. So the whitened residuals w = L^-1 r are independent and standard normal, whatever the
correlations, and three tests have exact levels:

    offset   1' K^-1 r / sqrt(1' K^-1 1)    standard normal; the best test for a common shift
    outlier  (K^-1 r)_i / sqrt(K^-1_ii)     standard normal; row i less what the others predict
    scatter  w' w                           chi-square, with a degree of freedom for each row

The levels add up to 1%, which bounds the share of sound tables that get a warning.
"""

import math

import numpy as np
from scipy import special

from lognormal_ocp.errors import warn
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.kriging.simple_kriging import Kriging
from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.io.tables.table import listed
from lognormal_ocp.mesh.domain import Domain

OFFSET_LEVEL = 0.007
"""The largest share, as a wrong mean or unit is the commonest slip and few rows must reveal it."""
OUTLIER_LEVEL = 0.0015
"""For all rows together, by Bonferroni's inequality. A slipped digit is far past any threshold."""
SCATTER_LEVEL = 0.0015
"""Only the upper tail counts: a `std` that is too large errs on the safe side."""
LEAST_CORRELATION = 0.01
"""A measurement that correlates less with every point of the mesh changes next to nothing."""
MARGIN = 0.5
"""Boreholes around a site lie within this share of its extent, even where they have no effect."""
SURFACE = 0.02
"""Samples may lie above the mesh by this share of its height, as its top is only approximate."""


def warn_if_unlikely(kriging: Kriging, prior_mean: Array) -> None:
    """Tests all measurements together. `prior_mean` is the field's mean at each."""
    data, std = kriging.data, kriging.covariance.std
    if not std:
        return
    count, places = len(data.kappa), data.places
    white = kriging.whitened((data.kappa - prior_mean) / std)
    # Shifting one row moves `white` along its column of L^-1, and shifting all, along their sum.
    shifts = kriging.whitened(np.eye(count))
    common = shifts.sum(axis=1)
    shifts /= np.linalg.norm(shifts, axis=0)
    row = int(np.abs(white @ shifts).argmax())
    single, others = shifts[:, row], np.ones(count, dtype=bool)
    # A lone row is its own offset, and has no others to be compared with.
    least = max(_threshold(OUTLIER_LEVEL / count), abs(_score(white, common)))
    if count > 1 and abs(white @ single) > least:
        warn(
            f"the measurement in {places[row]} is {abs(white @ single):.3g} standard deviations "
            "from what the field and the other rows predict; check it, or give more noise"
        )
        # Without their parts along that row's shift, these are the other rows' own.
        white, common = (each - (each @ single) * single for each in (white, common))
        others[row] = False
    if abs(offset := _score(white, common)) > _threshold(OFFSET_LEVEL):
        warn(_about_offset(data.kappa[others].mean(), prior_mean[others].mean(), offset))
    elif white @ white > special.chdtri(others.sum(), SCATTER_LEVEL):
        warn(
            f"the measurements scatter {math.sqrt(white @ white / others.sum()):.3g} times as much "
            "as the field allows; raise std or noise, shorten length or lower smoothness, or check "
            "the mean and that all rows have one unit"
        )


def warn_if_far(kriging: Kriging, domain: Domain) -> None:
    """Names the rows whose coordinates are likely to be wrong."""
    data, covariance, box = kriging.data, kriging.covariance, UnitBox(domain)
    gaps = data.points - data.points.clip(*domain.box[:, :, None])
    distances = np.linalg.norm(covariance.isotropic(gaps), axis=0)
    has_no_effect = covariance.correlation(distances) < LEAST_CORRELATION
    is_beyond_margin = (np.abs(box(data.points) - 0.5) > 0.5 + MARGIN).any(axis=0)
    # In a plane the last axis may point north, where a row outside the mesh is no sign of a slip.
    is_depth = _look_like_depths(data.points, box) & (has_no_effect | (box.axes[-1] == 2))
    if not (is_far := (has_no_effect & is_beyond_margin) | is_depth).any():
        return
    count, places = is_far.sum(), listed(data.only(is_far).places)
    subject = "all measurements are" if is_far.all() else f"{count} measurements ({places}) are"
    subject = f"the measurement in {places} is" if count == 1 else subject
    advice = "check the coordinates' unit, digits and order, and that no row is a total"
    if is_depth.any():
        advice = f"{'xyz'[box.axes[-1]]} counts upward, so depths need a minus sign"
    nearest = np.linalg.norm(gaps[:, is_far], axis=0).min()
    warn(f"{subject} far from the mesh, {nearest:.3g} or more; {advice}")


def _look_like_depths(points: Array, box: UnitBox) -> Flags:
    """Above the mesh along its last axis, but inside it with the other sign."""
    above, mirrored = box(points)[-1], box(-points)[-1]
    return np.asarray((above > 1 + SURFACE) & (mirrored >= 0) & (mirrored <= 1))


def _score(white: Array, direction: Array) -> float:
    return float(white @ direction / np.linalg.norm(direction))


def _threshold(level: float) -> float:
    """A standard normal number is larger in magnitude with this probability."""
    return float(-special.ndtri(level / 2))


def _about_offset(measured: float, prior: float, score: float) -> str:
    with np.errstate(over="ignore"):
        k_measured, k_prior = np.exp([measured, prior])
    return (
        f"the measurements disagree with the field's mean by {abs(score):.3g} standard deviations: "
        f"their kappa is {measured:.3g} on average (k = {k_measured:.3g}), and mean is {prior:.3g} "
        f"(k = {k_prior:.3g}). mean is the natural logarithm of k, and 0 unless it is given; check "
        "it, the unit of k, and whether the model needs a conductivity or a transmissivity"
    )
