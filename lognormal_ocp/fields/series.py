"""Fields whose modes are given by formulas: sines, hat functions, or the user's own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from lognormal_ocp.errors import InputError, as_count, check_not_negative, keep, keep_count
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.frame import closest_in_refinements
from lognormal_ocp.fields.lattices.lattice import FAINT, HAT, Lattice
from lognormal_ocp.fields.lattices.lattice_sum import LatticeRemainder
from lognormal_ocp.fields.lattices.untruncated_sine import WAVES, whole_sine
from lognormal_ocp.fields.sines import Sines
from lognormal_ocp.integrand import MOST_DIMENSIONS
from lognormal_ocp.mesh.arrays import midpoint
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Data, Sites, ZonedData
from lognormal_ocp.reprs import Settings

LEADING_LEVELS = {1: 5, 2: 3, 3: 2}
"""By dimension, the levels of a whole wavelet field whose hats are parameters."""
DEEPEST_LEVEL, SLOWEST_DECAY = 32, 0.1
"""Finer hats would magnify the rounding of x. At this decay they hold 1% of the variance."""
NEGLIGIBLE, BEARABLE, STEEPEST = 1e-10, 1e-3, 3e4
"""Shares of the variance. The larger is given up for hats so steep that rounding would show."""


@dataclass(frozen=True, kw_only=True, repr=False)
class SineField(Settings):
    """Mode j is amplitude j^-decay times a product of sines on the bounding box.

    Modes go by k_1^2 + k_2^2 + ..., where k counts half waves; ties go by k_1, then by k_2.

    Args:
        decay: How fast the modes shrink.
        amplitude: The size of the first.
        terms: Their number. Without it the series has no end, which needs a decay above 0.5.
        mean: The mean of kappa: a number, a function of x or a UFL expression; or a dict of
            cell group: one of these, which covers the mesh.

    Example:
        >>> import lognormal_ocp as lo
        >>> field = lo.SineField(decay=2, amplitude=0.5, terms=3)
        >>> problem = lo.Problem(lo.Domain.unit("interval", 32), field, beta=1e-4, target=1.0)
        >>> round(problem.captured, 3)
        0.993
    """

    decay: float
    amplitude: float
    terms: int | None = None
    mean: ZonedData = 0.0

    def __post_init__(self) -> None:
        check_not_negative("decay", self.decay)
        check_not_negative("amplitude", self.amplitude)
        if self.terms is not None:
            keep_count(self, "terms", most=MOST_DIMENSIONS)
        elif self.decay <= 0.5:
            raise InputError(
                f"decay: at {self.decay:g} the whole series has infinite variance; "
                "give a decay above 0.5, or terms"
            )

    def expand(self, domain: Domain) -> Expansion:
        """The modes on a `domain`; see `Field`."""
        box = UnitBox(domain)
        dim = len(box.axes)
        terms = self.terms or WAVES[dim]
        reach = math.ceil(math.ceil(terms ** (1 / dim)) * math.sqrt(dim))
        waves = np.indices([reach] * dim).reshape(dim, -1).T + 1
        waves = waves[np.argsort(np.sum(waves**2, axis=1), stable=True)[:terms]]
        decays = np.arange(1.0, terms + 1) ** -self.decay
        sizes, rest, inaccuracy = self.amplitude * decays, None, 0.0
        if self.terms is None:
            closest = closest_in_refinements(domain, box(domain.mesh.geometry.x.T))
            sizes, rest, inaccuracy = whole_sine(self.decay, self.amplitude, waves, box, closest)

        mode = Sines(sizes, waves[: len(sizes) - bool(rest)], box)
        if rest:
            return Expansion(self.mean, mode, sizes, 1.0, remainder=rest, inaccuracy=inaccuracy)
        endless = special.zeta(2 * self.decay) if self.decay > 0.5 else math.inf
        captured = float(np.sum(decays**2) / endless)
        return Expansion(self.mean, mode, sizes, captured, (box.lengths / waves).min())


@dataclass(frozen=True, kw_only=True, repr=False)
class WaveletField(Settings):
    """Hierarchical hat functions on the bounding box, of height amplitude 2^(-decay l) on level l.

    Level l = 0 .. levels - 1 adds the products of hats at the new inner points of a grid with
    2^(l + 1) cells a side, which makes (2^levels - 1)^d modes.

    Args:
        decay: How fast the levels shrink.
        amplitude: The height of the first hat.
        levels: Their number. Without it they have no end, which needs a decay of 0.1 or more.
        mean: The mean of kappa: a number, a function of x or a UFL expression; or a dict of
            cell group: one of these, which covers the mesh.

    Example:
        >>> import lognormal_ocp as lo
        >>> field = lo.WaveletField(decay=1, amplitude=0.5, levels=3)
        >>> problem = lo.Problem(lo.Domain.unit("interval", 32), field, beta=1e-4, target=1.0)
        >>> problem.dim
        7
    """

    decay: float
    amplitude: float
    levels: int | None = None
    mean: ZonedData = 0.0

    def __post_init__(self) -> None:
        check_not_negative("decay", self.decay)
        check_not_negative("amplitude", self.amplitude)
        if self.levels is not None:
            keep_count(self, "levels", most=16)
        elif self.decay < SLOWEST_DECAY:
            fault = "infinite variance" if self.decay == 0 else "hats too fine for double precision"
            raise InputError(
                f"decay: at {self.decay:g} the whole series has {fault}; "
                f"give a decay of at least {SLOWEST_DECAY}, or levels"
            )

    def expand(self, domain: Domain) -> Expansion:
        """The modes on a `domain`; see `Field`."""
        box = UnitBox(domain)
        dim = len(box.axes)
        levels = self.levels or LEADING_LEVELS[dim]
        if (terms := (2**levels - 1) ** dim) > MOST_DIMENSIONS:
            raise InputError(f"levels: {terms:,} terms are past the limit of {MOST_DIMENSIONS:,}")
        hats = [
            (level, np.array(peak)[:, None])
            for level in range(levels)
            for peak in product(range(1, 2 ** (level + 1)), repeat=dim)
            if any(k % 2 for k in peak)
        ]
        sizes = np.array([self.amplitude * 2.0 ** (-self.decay * level) for level, _ in hats])

        def mode(j: int) -> Data:
            cells, peak = 2 ** (hats[j][0] + 1), hats[j][1]
            return lambda x: sizes[j] * np.maximum(1 - abs(cells * box(x) - peak), 0).prod(axis=0)

        if self.levels is None:
            rest = LatticeRemainder(self._hats_from(levels), box)
            sizes = np.append(sizes, rest.lattices[0].std)
            lost = self._share_from(levels + len(rest.lattices), dim)
            return Expansion(self.mean, mode, sizes, 1.0, remainder=rest, inaccuracy=lost)
        captured = 1 - self._share_from(self.levels, dim)
        finest = box.lengths.min() / 2 ** (self.levels - 1)
        return Expansion(self.mean, mode, sizes, captured, finest)

    def _share_from(self, first: int, dim: int) -> float:
        """What the levels from `first` on have of the variance, in the mean over the box."""
        level = np.arange(500.0)
        coverage = (1 - 2 ** -(level + 1)) ** dim - (0.5 - 2 ** -(level + 1)) ** dim
        variances = coverage * 4 ** (-self.decay * level)
        return float(variances[first:].sum() / variances.sum())

    def _hats_from(self, first: int) -> list[Lattice]:
        lattices = []
        for level in range(first, DEEPEST_LEVEL):
            height, cells = 2.0 ** (-self.decay * level), 2.0 ** (level + 1)
            options = {"has_walls": True, "skips_even": True, "is_faint": height < FAINT}
            lattices.append(Lattice(self.amplitude * height, cells, HAT, np.zeros(3), **options))
            if height**2 < (NEGLIGIBLE if height * cells < STEEPEST else BEARABLE):
                break
        return lattices


@dataclass(frozen=True, eq=False, repr=False)
class ModeField:
    """The user's own modes: kappa = mean + sum_j y_j modes[j].

    Args:
        modes: A list of numbers, functions of x of shape (3, n), UFL expressions or DOLFINx
            functions. An empty one means no randomness.
        mean: Likewise, one of these; or a dict of them by cell group, which covers the mesh.

    Example:
        >>> import lognormal_ocp as lo
        >>> field = lo.ModeField([0.3, lambda x: 0.2 * x[0]], mean=-1.0)
        >>> problem = lo.Problem(lo.Domain.unit("interval", 32), field, beta=1e-4, target=1.0)
        >>> problem.dim
        2
    """

    modes: Sequence[Data]
    mean: ZonedData = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.modes, Sequence) or isinstance(self.modes, str):
            raise InputError(f"modes: must be a list, not {self.modes!r}")
        # A field with no randomness still needs a parameter to integrate over.
        keep(self, modes=tuple(self.modes) or (0.0,))
        as_count("modes", len(self.modes), most=MOST_DIMENSIONS)

    def __repr__(self) -> str:
        return f"<ModeField: {len(self.modes)} modes>"

    def expand(self, domain: Domain) -> Expansion:
        """The modes on a `domain`; see `Field`."""
        middles = Sites.in_cells(domain.mesh, midpoint(domain.mesh))
        values = (middles.values(f"modes[{j}]", mode) for j, mode in enumerate(self.modes))
        sizes = [np.abs(each).max(initial=0) for each in values]
        largest = np.max(domain.mesh.comm.allgather(sizes), axis=0)
        return Expansion(self.mean, self.modes.__getitem__, largest)
