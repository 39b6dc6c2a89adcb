"""A field on a mesh, and its values at batches of nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError, keep, warn
from lognormal_ocp.fields.modes import EVALUATING, Modes, ModeTable
from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Data, Sites
from lognormal_ocp.waiting import counted

CACHE_BYTES = 400_000_000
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
        mean: Data: a number, a function of x of shape (3, n), or a UFL expression.
        mode: Takes j = 0, 1, ... and returns that mode, as data. It is called when first needed.
        sizes: Each mode's largest magnitude, or a measure in proportion to it. There are as many
            parameters as sizes, and the sparse method opens the largest first.
        captured: The share of the untruncated field's variance, where there is such a field.
        finest: The shortest half wave of any mode, for the warning about a coarse mesh.
        remainder: Of a whole field, what the modes leave. The last parameter is then no mode but
            the remainder's seed, and the last size is the remainder's.

    Example:
        >>> import lognormal_ocp as lo
        >>> lo.Expansion(0.0, lambda j: lambda x: x[0] ** j / 2**j, sizes=[1, 0.5, 0.25])
        <Expansion: 3 modes>
    """

    mean: Data
    mode: Callable[[int], Data]
    sizes: Array
    captured: float | None = None
    finest: float | None = None
    remainder: Remainder | None = None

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
            return cast(Expansion, getattr(field, name)(domain))
    raise InputError(f"field: needs to be like MaternField(...), with expand, not {field!r}")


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


class FieldValues:
    """kappa at fixed sites. A mode is evaluated when it is needed, and kept once it recurs."""

    def __init__(self, expansion: Expansion, sites: Sites) -> None:
        self._expansion, self._sites = expansion, sites
        self.mean = sites.values("mean", expansion.mean)
        terms = expansion.terms
        # The pages of this array cost no memory until they are written.
        self._table = np.empty((min(terms, CACHE_BYTES // (8 * len(sites) + 1)), len(sites)))
        self._uses = np.zeros(terms, dtype=int)
        self._kept = np.zeros(terms, dtype=bool)

    def __call__(self, nodes: Nodes) -> Array:
        """One row per node."""
        return self._truncated(nodes) if self._expansion.remainder is None else self._whole(nodes)

    def _whole(self, nodes: Nodes) -> Array:
        # A store knows a node by single precision, so a seed must not depend on more.
        y = nodes.toarray()
        last = y[:, -1].astype(np.float32)
        if last.any():
            kappa = self._draw(np.abs(last).view(np.uint32).astype(np.uint64))
            kappa *= np.sign(last, dtype=float)[:, None]
            kappa += self.mean
        else:
            kappa = np.tile(self.mean, (len(y), 1))
        if y[:, :-1].any():
            kappa += y[:, :-1] @ self._all_modes
        return kappa

    @cached_property
    def _draw(self) -> Draw:
        assert self._expansion.remainder is not None
        return self._expansion.remainder.at(self._sites.x)

    @cached_property
    def _all_modes(self) -> Array:
        """A whole field has few, and each sample needs them all."""
        modes, terms = self._expansion.mode, self._expansion.terms
        if isinstance(modes, Modes):
            return modes.all_at(self._sites.x)
        table = np.empty((terms, len(self._sites)))
        for j in counted(EVALUATING, range(terms)):
            table[j] = self._mode(j)
        return table

    def _truncated(self, nodes: Nodes) -> Array:
        kappa = (self._one_by_one if self._together is None else self._together)(nodes)
        kappa += self.mean
        return kappa

    @cached_property
    def _together(self) -> ModeTable | None:
        modes, room = self._expansion.mode, len(self._table)
        return ModeTable(modes, self._sites.x, room) if isinstance(modes, Modes) else None

    def _one_by_one(self, nodes: Nodes) -> Array:
        room, active = len(self._table), np.flatnonzero(np.bincount(nodes.indices))
        self._uses[active] += 1
        # A node with every parameter active, like a witness, must not fill the table by itself.
        small = self._table.nbytes < CACHE_BYTES / 10
        due = (active < room) & ~self._kept[active] & (small | (self._uses[active] > 3))
        for j in counted(EVALUATING, active[due].tolist()):
            self._table[j], self._kept[j] = self._mode(j), True
        rest = active[~self._kept[active]]
        if self._kept[:room].all() and nodes.nnz > 0.5 * nodes.shape[0] * nodes.shape[1]:
            kappa = nodes.toarray()[:, :room] @ self._table
        else:
            kept = nodes.copy() if len(rest) else nodes
            if len(rest):
                kept.data[~self._kept[kept.indices]] = 0
                kept.eliminate_zeros()
            kappa = (kept if room == nodes.shape[1] else kept[:, :room]) @ self._table
        if len(rest):
            by_mode = nodes.tocsc()
            for j in rest:
                span, mode = slice(*by_mode.indptr[j : j + 2]), self._mode(j)
                for row, y in zip(by_mode.indices[span], by_mode.data[span], strict=True):
                    kappa[row] += y * mode
        return np.asarray(kappa)

    def _mode(self, j: int) -> Array:
        return self._sites.values(f"modes[{j}]", self._expansion.mode(int(j)))
