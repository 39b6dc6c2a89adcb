"""Warnings about measurements that are unlikely under the field, or that lie far from the mesh.

`conditioning.py` runs these checks when a field is expanded, to catch wrong units and mistyped
rows. Under the prior, the residuals r = (data - mean) / std are normal with the covariance
K = L L^T of `Kriging`. So the whitened residuals w = L^-1 r are independent and standard normal,
whatever the correlations, and three tests have exact significance levels:

    offset   1' K^-1 r / sqrt(1' K^-1 1)    standard normal; the best test for a common shift
    outlier  (K^-1 r)_i / sqrt(K^-1_ii)     standard normal; row i less what the others predict
    scatter  w' w                           chi-square, with a degree of freedom for each row

The levels add up to 1%, which bounds the share of correct tables that get a warning.
"""

import math

import numpy as np
from scipy import special

from lognormal_ocp.errors import warn
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.kriging.simple_kriging import Kriging
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.tables.table import listed
from lognormal_ocp.mesh.domain import Domain

OFFSET_LEVEL = 0.007
"""The significance level of the offset test.

It is the largest, as a wrong mean or unit is the commonest mistake, and few rows must reveal it.
"""
OUTLIER_LEVEL = 0.0015
"""The significance level of the outlier tests of all rows together, by Bonferroni's inequality.

It can be small, since a mistyped digit lies far beyond any threshold.
"""
SCATTER_LEVEL = 0.0015
"""The significance level of the scatter test.

Only too much scatter counts, since a `std` that is too large errs on the safe side.
"""
MIN_EFFECTIVE_CORRELATION = 0.01
"""A measurement has almost no effect if its correlation with the mesh's box is below this."""
SURROUNDINGS_SHARE = 0.5
"""Measurements within this share of the mesh's extent around it are plausible even without effect.
"""
SURFACE_TOLERANCE = 0.02
"""Measurements may lie above the mesh by this share of its height, as its top is approximate."""


def warn_if_unlikely(kriging: Kriging, prior_mean: Array) -> None:
    """Warns if the measurements fail one of the three tests.

    `prior_mean` holds the unconditioned mean of the field at each measurement. Only the worst row
    is reported as an outlier, and the scatter is tested only if there is no offset.
    """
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
    # An outlier must also explain the data better than a common offset does. A single row has no
    # others to be compared with.
    threshold = max(_threshold(OUTLIER_LEVEL / count), abs(_score(white, common)))
    if count > 1 and abs(white @ single) > threshold:
        warn(
            f"the measurement in {places[row]} is {abs(white @ single):.3g} standard deviations "
            "from what the field and the other rows predict; check it, or give more noise"
        )
        # Projecting out that row's direction leaves the tests of the other rows alone.
        white, common = (v - (v @ single) * single for v in (white, common))
        others[row] = False
    if abs(offset := _score(white, common)) > _threshold(OFFSET_LEVEL):
        warn(_offset_warning(data.kappa[others].mean(), prior_mean[others].mean(), offset))
    elif white @ white > special.chdtri(others.sum(), SCATTER_LEVEL):
        warn(
            f"the measurements scatter {math.sqrt(white @ white / others.sum()):.3g} times as much "
            "as the field allows; raise std or noise, shorten length or lower smoothness, or check "
            "the mean and that all rows have one unit"
        )


def warn_if_far(kriging: Kriging, domain: Domain) -> None:
    """Warns of the measurements whose coordinates are likely to be wrong."""
    data, covariance, box = kriging.data, kriging.covariance, UnitBox(domain)
    # These vectors lead from the mesh's bounding box to each measurement.
    gaps = data.points - data.points.clip(*domain.box[:, :, None])
    distances = np.linalg.norm(covariance.isotropic(gaps), axis=0)
    has_no_effect = covariance.correlation(distances) < MIN_EFFECTIVE_CORRELATION
    is_beyond_margin = (np.abs(box(data.points) - 0.5) > 0.5 + SURROUNDINGS_SHARE).any(axis=0)
    # A point may be a depth if it lies above the mesh along the last axis, but would lie inside it
    # with the other sign. `box` maps the mesh to coordinates from 0 to 1.
    height, mirrored = box(data.points)[-1], box(-data.points)[-1]
    is_depth = (height > 1 + SURFACE_TOLERANCE) & (mirrored >= 0) & (mirrored <= 1)
    # In a plane the last axis may point north, where a point outside the mesh is no sign of a
    # mistake unless it also has no effect. Axis 2 is z, which points up.
    is_depth &= has_no_effect | (box.axes[-1] == 2)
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


def _score(white: Array, direction: Array) -> float:
    """Returns the component of the whitened residuals along a direction, a N(0, 1) number."""
    return float(white @ direction / np.linalg.norm(direction))


def _threshold(level: float) -> float:
    """Returns the magnitude that a standard normal number exceeds with the probability `level`."""
    return float(-special.ndtri(level / 2))


def _offset_warning(measured: float, prior: float, score: float) -> str:
    """Returns the warning that the measured and the prior mean of kappa disagree."""
    with np.errstate(over="ignore"):
        k_measured, k_prior = np.exp([measured, prior])
    return (
        f"the measurements disagree with the field's mean by {abs(score):.3g} standard deviations: "
        f"their kappa is {measured:.3g} on average (k = {k_measured:.3g}), and mean is {prior:.3g} "
        f"(k = {k_prior:.3g}). mean is the natural logarithm of k, and 0 unless it is given; check "
        "it, the unit of k, and whether the model needs a conductivity or a transmissivity"
    )
