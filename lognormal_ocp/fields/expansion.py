"""`Field`, the description of a Gaussian field, and `Expansion`, its form on a given mesh.

    kappa(x, y) = mean(x) + sum_j y_j mode_j(x) + remainder(x)

A `Problem` calls `expansion_of` once, and its model evaluates the result through `values.py`. A
*node* is one vector y of independent standard normal parameters.

A truncated field has no remainder. An untruncated one has at most a few dozen modes, and a random
*remainder* that holds all finer scales. The last entry of y is then the *seed parameter*: it is not
the coefficient of a mode, but selects the realisation of the remainder.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError, set_frozen_fields, warn
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Data, ZonedData
from lognormal_ocp.mesh.zones import on_zones

MIN_CAPTURED = 0.8
"""A truncated field that keeps a smaller share of the variance gets a warning. A heuristic."""

type Seeds = NDArray[np.uint64]
"""A vector of seeds, each of which selects one realisation of a remainder."""
type Draw = Callable[[Seeds], Array]
"""Takes seeds and returns a new array of the shape (seeds, points).

Up to rounding, each row depends on its own seed alone.
"""

type Sharper = Callable[[], Expansion]
"""Returns a more accurate version of an untruncated field."""


class Remainder(Protocol):
    """The part of an untruncated field that its modes leave out.

    It has the mean zero, and is independent of the modes' parameters.
    """

    def at(self, x: Array, /) -> Draw:
        """Returns a function that draws the remainder at the points x, of the shape (3, n).

        The value at one point must not depend on which other points are asked for.
        """

    def bytes(self, points: int, /) -> float:
        """Estimates the memory that `at` and its draws take for this number of points."""


class FilterableRemainder(Remainder, Protocol):
    """A remainder whose fine scales can be damped, as that of a `MaternField` can."""

    def low_pass_filtered(self, domain: Domain, degree: int, /) -> "FilterableRemainder":
        """Returns the same realisations, damped on scales that these elements cannot resolve."""


@dataclass(frozen=True, repr=False)
class Expansion:
    """A field on a domain: kappa(x, y) = mean(x) + sum_j y_j mode_j(x).

    Args:
        mean: The mean of kappa: a number, a function of x of shape (3, n), or a UFL expression.
            It may also be a dict that maps cell groups, which must cover the mesh, to these.
        mode: Takes j = 0, 1, ... and returns that mode as a number, a function of x or a UFL
            expression. It is called when the mode is first needed.
        sizes: Each mode's largest magnitude, or a measure in proportion to it. There are as many
            parameters as sizes, and sparse quadrature activates the largest first.
        captured: The share of the untruncated field's variance that the expansion keeps, if
            there is such a field.
        finest: The shortest half wavelength of any mode, for the warning about a coarse mesh.
        remainder: The fine scales of an untruncated field, which its modes leave out. The last
            parameter is then the remainder's seed, and the last size is the remainder's size.
        inaccuracy: The relative error that the approximate synthesis of an untruncated field may
            cause in the effect of randomness on a mean.
        sharper: Returns the same field with a far smaller inaccuracy, if that is possible. All
            ranks that share a solve call it together.

    Example:
        >>> import lognormal_ocp as lo
        >>> lo.Expansion(0.0, lambda j: lambda x: x[0] ** j / 2**j, sizes=[1, 0.5, 0.25])
        <Expansion: 3 modes>
    """

    mean: ZonedData
    mode: Callable[[int], Data]
    sizes: Array
    captured: float | None = None
    finest: float | None = None
    remainder: Remainder | None = None
    inaccuracy: float = 0.0
    sharper: Sharper | None = None

    def __post_init__(self) -> None:
        set_frozen_fields(self, sizes=np.abs(np.asarray(self.sizes, dtype=float)))
        if not callable(self.mode):
            raise InputError("mode: needs a function of j, such as lambda j: modes[j]")
        if self.sizes.ndim != 1 or not len(self.sizes) or not np.isfinite(self.sizes).all():
            raise InputError(f"sizes: needs a finite number for each mode, not {self.sizes}")

    def __repr__(self) -> str:
        suffix = "" if self.remainder is None else " and a remainder"
        return f"<Expansion: {self.terms} modes{suffix}>"

    @property
    def terms(self) -> int:
        """The number of modes."""
        return len(self.sizes) - (self.remainder is not None)

    @property
    def bound_mean(self) -> Data:
        """The mean as a single datum, once `expansion_of` has resolved its cell groups."""
        assert not isinstance(self.mean, Mapping)
        return self.mean

    @property
    def has_seed(self) -> bool:
        """Whether the last parameter is a seed. A field without variance needs none."""
        return self.remainder is not None and bool(self.sizes.any())


class Field(Protocol):
    """A Gaussian field: any object with the method `expand`.

    Example:
        >>> import lognormal_ocp as lo
        >>> class Tilt:
        ...     def expand(self, domain):
        ...         length = domain.box[1, 0]
        ...         return lo.Expansion(0.0, lambda j: lambda x: x[0] / length, sizes=[1.0])
        >>> lo.Problem(lo.Domain.unit("interval", 8), Tilt(), beta=1e-3, target=1.0).dim
        1
    """

    def expand(self, domain: Domain, /) -> Expansion:
        """Returns the field's expansion on a `domain`. It must be the same on every rank."""


def expansion_of(field: Field, domain: Domain) -> Expansion:
    """Expands a field on a domain, and resolves a mean that is given by cell groups."""
    # Fields written for release 1.0 call the method `_expand`. If a field has both methods, the one
    # of the more derived class is used.
    names = ["expand", "_expand"]
    for name in [n for owner in type(field).__mro__ for n in names if n in vars(owner)] + names:
        if hasattr(field, name):
            return _bind_mean(domain, cast(Expansion, getattr(field, name)(domain)))
    raise InputError(f"field: needs to be like MaternField(...), with expand, not {field!r}")


def _bind_mean(domain: Domain, field: Expansion) -> Expansion:
    """Replaces a mean that is a dict of cell groups by a single datum on this domain."""
    mean = on_zones(domain, "mean", field.mean, covering=True)
    if mean is field.mean:
        return field
    return replace(field, mean=mean, sharper=map_sharper(field, partial(_bind_mean, domain)))


def map_sharper(field: Expansion, step: Callable[[Expansion], Expansion]) -> Sharper | None:
    """Returns a function that applies `step` to `field.sharper()`, or None without a `sharper`.

    Code that transforms an expansion uses this as the result's `sharper`, so that the more accurate
    versions of the field are transformed in the same way.
    """
    sharper = field.sharper
    return None if sharper is None else lambda: step(sharper())


def warn_if_coarse(field: Expansion, domain: Domain, dofs: int) -> None:
    """Warns if the modes capture too little variance, or are too fine for the mesh.

    `dofs` is the number of degrees of freedom, from which the mesh's mean spacing is estimated.
    """
    if field.captured is not None and field.captured < MIN_CAPTURED and field.sizes.any():
        warn(f"the field's terms capture only {field.captured:.0%} of its variance")
    root = 1 / domain.dimension
    spacing = domain.measure**root / max(dofs**root - 1, 1)
    # The factor 0.99 lets modes pass whose half wave equals the spacing.
    if field.finest is not None and field.finest < 0.99 * spacing:
        warn(
            f"the mesh cannot resolve the field's finest modes: their half wave is "
            f"{field.finest:.2g}, and its spacing {spacing:.2g}; refine it or use fewer terms"
        )
