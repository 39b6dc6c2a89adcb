"""A field on a mesh, and its values at batches of nodes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError, keep, warn
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Data, ZonedData
from lognormal_ocp.mesh.zones import on_zones

LEAST_CAPTURED = 0.8

type Seeds = NDArray[np.uint64]
type Draw = Callable[[Seeds], Array]
"""Gives a new array, with a row for each seed that depends on that seed alone."""


class Remainder(Protocol):
    """What the modes leave of a whole field. It has the mean zero, and is independent of them."""

    def at(self, x: Array, /) -> Draw:
        """Prepares for points of the shape (3, n). A value does not depend on the other points."""

    def bytes(self, points: int, /) -> float:
        """Roughly, the memory that `at` and its draws take for so many points."""


@dataclass(frozen=True, repr=False)
class Expansion:
    """A field on a domain: kappa(x, y) = mean(x) + sum_j y_j mode_j(x).

    Args:
        mean: Data: a number, a function of x of shape (3, n), or a UFL expression. Or a dict of
            cell group: data, which covers the mesh.
        mode: Takes j = 0, 1, ... and returns that mode, as data. It is called when first needed.
        sizes: Each mode's largest magnitude, or a measure in proportion to it. There are as many
            parameters as sizes, and the sparse method opens the largest first.
        captured: The share of the untruncated field's variance, where there is such a field.
        finest: The shortest half wave of any mode, for the warning about a coarse mesh.
        remainder: Of a whole field, what the modes leave. The last parameter is then no mode but
            the remainder's seed, and the last size is the remainder's.
        inaccuracy: Of a whole field, the share by which its synthesis may miss the effect of
            randomness on a mean.
        sharper: Gives the same field with a far smaller inaccuracy, where there is one. All ranks
            of a solve call it together.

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
    sharper: "Callable[[], Expansion] | None" = None

    def __post_init__(self) -> None:
        keep(self, sizes=np.abs(np.asarray(self.sizes, dtype=float)))
        if not callable(self.mode):
            raise InputError("mode: needs a function of j, such as lambda j: modes[j]")
        if self.sizes.ndim != 1 or not len(self.sizes) or not np.isfinite(self.sizes).all():
            raise InputError(f"sizes: needs a finite number for each mode, not {self.sizes}")

    def __repr__(self) -> str:
        rest = "" if self.remainder is None else " and a remainder"
        return f"<Expansion: {self.terms} modes{rest}>"

    @property
    def terms(self) -> int:
        """The number of modes."""
        return len(self.sizes) - (self.remainder is not None)

    @property
    def bound_mean(self) -> Data:
        """The mean, of an expansion that `expansion_of` has bound to a mesh."""
        assert not isinstance(self.mean, Mapping)
        return self.mean

    @property
    def has_seed(self) -> bool:
        """Whether the last parameter is a seed, of a field that is random at all."""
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
        """The modes on a `domain`. They must be the same on every rank."""


def expansion_of(field: Field, domain: Domain) -> Expansion:
    # Release 1.0 called the method `_expand`. Where there are both, the nearer class counts.
    names = ["expand", "_expand"]
    for name in [n for owner in type(field).__mro__ for n in names if n in vars(owner)] + names:
        if hasattr(field, name):
            return _bound(domain, cast(Expansion, getattr(field, name)(domain)))
    raise InputError(f"field: needs to be like MaternField(...), with expand, not {field!r}")


def _bound(domain: Domain, field: Expansion) -> Expansion:
    mean = on_zones(domain, "mean", field.mean, covering=True)
    if mean is field.mean:
        return field
    return replace(field, mean=mean, sharper=sharper_then(field, partial(_bound, domain)))


def sharper_then(
    field: Expansion, step: Callable[[Expansion], Expansion]
) -> Callable[[], Expansion] | None:
    """A `sharper` for what a `step` makes of a field: the next tier has to take that step too."""
    sharper = field.sharper
    return None if sharper is None else lambda: step(sharper())


def warn_if_coarse(field: Expansion, domain: Domain, points: int) -> None:
    """About too few terms, or a mesh with too few `points` for them."""
    if field.captured is not None and field.captured < LEAST_CAPTURED and field.sizes.any():
        warn(f"the field's terms capture only {field.captured:.0%} of its variance")
    root = 1 / domain.dimension
    spacing = domain.measure**root / max(points**root - 1, 1)
    if field.finest is not None and field.finest < 0.99 * spacing:
        warn(
            f"the mesh cannot resolve the field's finest modes: their half wave is "
            f"{field.finest:.2g}, and its spacing {spacing:.2g}; refine it or use fewer terms"
        )
