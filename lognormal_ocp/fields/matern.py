"""`MaternField`, the public description of a Gaussian field with a Matern covariance.

The class checks the user's arguments, and chooses how the field is expanded on a mesh: a truncated
field by `karhunen_loeve/`, and an untruncated one by `lattices/`. If kappa has been measured at
some points, `kriging/` conditions either kind on these measurements.
"""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from lognormal_ocp import errors
from lognormal_ocp.errors import InputError, set_frozen_fields
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.capabilities import FieldCapabilities
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.karhunen_loeve.truncated_matern import MAX_TERMS, truncated_matern
from lognormal_ocp.fields.kriging.conditioning import conditioned, kriging_for, kriging_mean
from lognormal_ocp.fields.kriging.measurements import AXIS_NAMES, Measurements, measurements_table
from lognormal_ocp.fields.kriging.simple_kriging import Kriging
from lognormal_ocp.fields.lattices.untruncated_matern import untruncated_matern
from lognormal_ocp.fields.modes import Modes
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.tables.table import Table
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import ZonedData
from lognormal_ocp.reprs import Settings


class Columns(Protocol):
    """A table with named columns: a mapping, a data frame or a structured array."""

    def __getitem__(self, name: str, /) -> object: ...


type Measured = str | os.PathLike[str] | Columns | tuple[ArrayLike, ArrayLike] | Table
"""The forms in which a user may give measurements; see the argument `data` of `MaternField`."""


@dataclass(frozen=True, kw_only=True, repr=False)
class MaternField(Settings):
    """A field with the correlation 2^(1-s) / Gamma(s) t^s K_s(t), t = sqrt(2 s) r / length.

    Without `terms` or `captured` the field is untruncated, and needs a sampling method.

    Args:
        std: The standard deviation of kappa, before any measurement.
        length: The correlation length, in the mesh's unit; or a list, with one for each axis.
        smoothness: The parameter s, often called nu, below 50.5. The value 0.5 gives the
            exponential covariance.
        terms: The number of Karhunen-Loeve modes, for a truncated field.
        captured: In place of `terms`: the share of the variance that they must capture.
        mean: The mean of kappa: a number, a function of x or a UFL expression. It may also be a
            dict that maps cell groups, which must cover the mesh, to these.
        angle: The anticlockwise rotation of the lengths' axes about z, in degrees.
        data: Measurements, on which the field is conditioned by simple kriging about `mean`. The
            path of a CSV or .xlsx file, or a dict or data frame, with the columns x, y and z as
            the mesh has them, and either kappa or k = exp(kappa). Or `(points, kappa)`, of the
            shapes (m, dimension) and (m,). Or, to choose columns by their titles, a dict such as
            `{"file": "a.csv", "columns": {"k": "T (m2/d)"}}`. They are read at once.
        noise: The standard deviation of the measurements' errors, in kappa. A column noise gives
            each row its own.

    Example:
        >>> import lognormal_ocp as lo
        >>> field = lo.MaternField(std=1, length=1, smoothness=0.5, captured=0.9)
        >>> problem = lo.Problem(lo.Domain.unit("interval", 32), field, beta=1e-4, target=1.0)
        >>> problem.dim, round(problem.captured, 3)
        (3, 0.922)
        >>> holes = {"x": [0.2, 0.7], "y": [0.5, 0.4], "k": [2.0, 0.5]}
        >>> lo.MaternField(std=1, length=[0.8, 0.2], smoothness=0.5, data=holes)
        MaternField(std=1, length=(0.8, 0.2), smoothness=0.5, data=<Table: 2 rows>)
    """

    std: float
    length: float | Sequence[float] | Array
    smoothness: float
    terms: int | None = None
    captured: float | None = None
    mean: ZonedData = 0.0
    angle: float = 0.0
    data: Measured | None = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        errors.check_not_negative("std", self.std)
        self._check_lengths()
        errors.check_number("smoothness", self.smoothness, above=0, below=50.5)
        if self.terms is not None and self.captured is not None:
            raise InputError("terms: give either terms or captured, or neither for no truncation")
        if self.terms is not None:
            errors.normalise_count_field(self, "terms", most=MAX_TERMS)
        if self.captured is not None:
            errors.check_number("captured", self.captured, above=0, below=1)
        errors.check_not_negative("noise", self.noise)
        if self.data is not None:
            set_frozen_fields(self, data=measurements_table(self.data))
        elif self.noise:
            raise InputError("noise: needs data, the measurements whose error it is")

    def expand(self, domain: Domain) -> Expansion:
        """Returns the field's expansion on a `domain`; see `Field`."""
        covariance = self._covariance(domain)
        kriging = self._kriging(covariance, domain)
        mean = kriging_mean(self.mean, kriging, domain) if kriging else self.mean
        if self.terms or self.captured:
            return truncated_matern(covariance, mean, domain, kriging, self.terms, self.captured)
        if kriging is None:
            return untruncated_matern(covariance, mean, domain, np.empty((3, 0)))
        data = kriging.data
        field = untruncated_matern(covariance, mean, domain, data.points, data.noise)
        return conditioned(field, kriging)

    @property
    def field_capabilities(self) -> FieldCapabilities:
        """The facts about the covariance that the multilevel method and the maps make use of."""
        return FieldCapabilities(
            smoothness=self.smoothness,
            correlation_length=float(np.min(self.length)),
            modes_depend_on_mesh=True,
            variance=self._variance,
            measured_points=None if self.data is None else self._measured_points,
        )

    def _variance(self, field: Expansion, x: Array) -> Array:
        """Returns the exact variance of this field's expansion at points of the shape (3, n)."""
        if field.remainder is None:
            return cast(Modes, field.mode).sum_of_squares(x)
        # An untruncated field has the variance std^2, less the share that measurements explain.
        # Only the remainder of a conditioned field has a kriging system.
        kriging = getattr(field.remainder, "kriging", None)
        explained = kriging.explained(x) if kriging else np.zeros(x.shape[1])
        return np.asarray(self.std**2 * np.maximum(1 - explained, 0))

    def _measured_points(self, domain: Domain) -> Array:
        """Returns the points of the measurements, in the shape (3, m)."""
        return Measurements.on(domain, cast(Table, self.data), self.noise).points

    def _check_lengths(self) -> None:
        """Checks `length` and `angle` without a mesh, and stores a list as a tuple."""
        is_list = isinstance(self.length, list | tuple) or bool(getattr(self.length, "ndim", 0))
        lengths = tuple(cast(Iterable[float], self.length if is_list else [self.length]))
        for length in lengths:
            errors.check_number("length", length, above=0)
        if is_list:
            if not 1 <= len(lengths) <= 3:
                raise InputError(f"length: needs one for each axis of the mesh, not {len(lengths)}")
            set_frozen_fields(self, length=tuple(map(float, lengths)))
        errors.check_number("angle", self.angle)
        if self.angle and len(set(lengths[:2])) == 1:
            raise InputError(
                "angle: has no effect unless length differs between x and y, as in [800, 200]"
            )

    def _covariance(self, domain: Domain) -> Covariance:
        """Returns the covariance, with the given lengths assigned to the axes of the mesh."""
        axes, user_lengths = UnitBox(domain).axes, np.array(self.length, dtype=float)
        names = " and ".join(AXIS_NAMES[axis] for axis in axes)
        if user_lengths.ndim and len(user_lengths) != len(axes):
            raise InputError(
                f"length: needs one number, or one for each axis of the mesh ({names}); "
                f"not a list of {len(user_lengths)}"
            )
        if self.angle and not {0, 1} <= set(axes):
            raise InputError(f"angle: turns x and y about z, but the mesh has the axes {names}")
        # An axis along which the mesh has no extent gets the longest length.
        lengths = np.full(3, user_lengths.max())
        lengths[axes] = user_lengths
        return Covariance(self.std, self.smoothness, tuple(lengths.tolist()), self.angle)

    def _kriging(self, covariance: Covariance, domain: Domain) -> Kriging | None:
        """Returns the kriging system of the measurements, or None if none of them has an effect."""
        if not isinstance(self.data, Table):
            return None
        return kriging_for(covariance, Measurements.on(domain, self.data, self.noise), domain)
