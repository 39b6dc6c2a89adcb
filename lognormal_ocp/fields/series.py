"""The public fields whose modes are given by formulas: sines, hat functions, or the user's own.

Sine and wavelet series may be truncated or infinite. An infinite series keeps its first few dozen
modes as parameters. All later terms form the *remainder*, which is drawn from the last parameter as
a sum of *lattice fields*: bumps with random heights on regular lattices (see `lattices/`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import special

from lognormal_ocp import errors
from lognormal_ocp.errors import InputError, set_frozen_fields
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.frame import closest_in_refinements
from lognormal_ocp.fields.lattices.lattice import FAINT_SHARE, HAT, Lattice
from lognormal_ocp.fields.lattices.lattice_sum import LatticeRemainder
from lognormal_ocp.fields.lattices.untruncated_sine import SUMMED_WAVES, untruncated_sine
from lognormal_ocp.fields.sines import Sines
from lognormal_ocp.integrand import MAX_DIMENSIONS
from lognormal_ocp.mesh.arrays import midpoint
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Data, Sites, ZonedData
from lognormal_ocp.reprs import Settings

LEADING_LEVELS = {1: 5, 2: 3, 3: 2}
"""For each dimension, how many levels of an infinite wavelet series have parameters of their own.

They hold 31, 49 and 27 hat functions.
"""
MAX_HAT_LEVELS = 32
"""An infinite wavelet series is cut here, since finer hats would magnify the rounding of x."""
MIN_WAVELET_DECAY = 0.1
"""At this decay, the levels that are cut off already hold 1% of the variance."""
MIN_HAT_VARIANCE = 1e-10
"""The series ends at the first level whose squared height is below this share of the first's."""
MAX_HAT_SLOPE = 3e4
"""Hats with a larger slope, for an amplitude of 1, would make the rounding of x visible."""
MIN_STEEP_HAT_VARIANCE = 1e-3
"""Takes the place of `MIN_HAT_VARIANCE` for such steep hats, so that the series ends sooner."""


@dataclass(frozen=True, kw_only=True, repr=False)
class SineField(Settings):
    """A sine series: mode j is amplitude j^-decay times a product of sines on the bounding box.

    The modes are ordered by k_1^2 + k_2^2 + ..., where k counts the half waves along an axis.
    Ties are ordered by k_1, then by k_2.

    Args:
        decay: The exponent with which the modes shrink.
        amplitude: The size of the first mode.
        terms: The number of modes. Without it the series is infinite, which needs a decay
            above 0.5.
        mean: The mean of kappa: a number, a function of x or a UFL expression. It may also be a
            dict that maps cell groups, which must cover the mesh, to these.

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
        errors.check_not_negative("decay", self.decay)
        errors.check_not_negative("amplitude", self.amplitude)
        if self.terms is not None:
            errors.normalise_count_field(self, "terms", most=MAX_DIMENSIONS)
        elif self.decay <= 0.5:
            raise InputError(
                f"decay: at {self.decay:g} the untruncated series has infinite variance; "
                "give a decay above 0.5, or terms"
            )

    def expand(self, domain: Domain) -> Expansion:
        """Returns the field's expansion on a `domain`; see `Field`."""
        box = UnitBox(domain)
        dim = len(box.axes)
        # An infinite series sums its first waves exactly, and approximates the others.
        terms = self.terms or SUMMED_WAVES[dim]
        # The modes that come first have at most this many half waves along any axis.
        max_waves = math.ceil(math.ceil(terms ** (1 / dim)) * math.sqrt(dim))
        waves = np.indices([max_waves] * dim).reshape(dim, -1).T + 1
        waves = waves[np.argsort(np.sum(waves**2, axis=1), stable=True)[:terms]]
        decays = np.arange(1.0, terms + 1) ** -self.decay
        if self.terms is None:
            # The remainder has to resolve the shortest edges of refined meshes too.
            closest = closest_in_refinements(domain, box(domain.mesh.geometry.x.T))
            return untruncated_sine(self.decay, self.amplitude, self.mean, waves, box, closest)
        sizes = self.amplitude * decays
        total_variance = special.zeta(2 * self.decay) if self.decay > 0.5 else math.inf
        captured = float(np.sum(decays**2) / total_variance)
        finest = (box.lengths / waves).min()
        return Expansion(self.mean, Sines(sizes, waves, box), sizes, captured, finest)


@dataclass(frozen=True, kw_only=True, repr=False)
class WaveletField(Settings):
    """Hierarchical hat functions on the bounding box, of height amplitude 2^(-decay l) on level l.

    Level l = 0 .. levels - 1 adds the products of hats at the new inner points of a grid with
    2^(l + 1) cells a side, which makes (2^levels - 1)^d modes.

    Args:
        decay: The exponent with which the levels shrink.
        amplitude: The height of the first hat.
        levels: The number of levels. Without it the series is infinite, which needs a decay
            of 0.1 or more.
        mean: The mean of kappa: a number, a function of x or a UFL expression. It may also be a
            dict that maps cell groups, which must cover the mesh, to these.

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
        errors.check_not_negative("decay", self.decay)
        errors.check_not_negative("amplitude", self.amplitude)
        if self.levels is not None:
            errors.normalise_count_field(self, "levels", most=16)
        elif self.decay < MIN_WAVELET_DECAY:
            fault = "infinite variance" if self.decay == 0 else "hats too fine for double precision"
            raise InputError(
                f"decay: at {self.decay:g} the untruncated series has {fault}; "
                f"give a decay of at least {MIN_WAVELET_DECAY}, or levels"
            )

    def expand(self, domain: Domain) -> Expansion:
        """Returns the field's expansion on a `domain`; see `Field`."""
        box = UnitBox(domain)
        dim = len(box.axes)
        levels = self.levels or LEADING_LEVELS[dim]
        if (terms := (2**levels - 1) ** dim) > MAX_DIMENSIONS:
            raise InputError(f"levels: {terms:,} terms are past the limit of {MAX_DIMENSIONS:,}")
        # A hat is given by its level and the grid index of its peak. A peak with only even indices
        # belongs to a coarser level.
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
            remainder = LatticeRemainder(self._hats_from(levels), box)
            # The last size is that of the seed parameter: the height of the remainder's first hats.
            sizes = np.append(sizes, remainder.lattices[0].std)
            lost = self._share_from(levels + len(remainder.lattices), dim)
            return Expansion(self.mean, mode, sizes, 1.0, remainder=remainder, inaccuracy=lost)
        captured = 1 - self._share_from(self.levels, dim)
        finest = box.lengths.min() / 2 ** (self.levels - 1)
        return Expansion(self.mean, mode, sizes, captured, finest)

    def _share_from(self, first: int, dim: int) -> float:
        """Returns the share of the box's mean variance that lies in the levels from `first` on."""
        # The sum over 500 levels stands for the infinite one. `coverage` is in proportion to the
        # integral of a level's squared hats, at height 1.
        level = np.arange(500.0)
        coverage = (1 - 2 ** -(level + 1)) ** dim - (0.5 - 2 ** -(level + 1)) ** dim
        variances = coverage * 4 ** (-self.decay * level)
        return float(variances[first:].sum() / variances.sum())

    def _hats_from(self, first: int) -> list[Lattice]:
        """Returns a lattice field of hat functions for each level from `first` on that matters."""
        lattices = []
        for level in range(first, MAX_HAT_LEVELS):
            height, cells = 2.0 ** (-self.decay * level), 2.0 ** (level + 1)
            # Reflection leaves out the hats on the box's sides, and `skips_even` those that belong
            # to coarser levels. Faint hats get cheaper random numbers; see `Lattice`.
            hats = Lattice(self.amplitude * height, cells, HAT, np.zeros(3), is_reflected=True)
            lattices.append(replace(hats, skips_even=True, is_faint=height < FAINT_SHARE))
            is_steep = height * cells >= MAX_HAT_SLOPE
            if height**2 < (MIN_STEEP_HAT_VARIANCE if is_steep else MIN_HAT_VARIANCE):
                break
        return lattices


@dataclass(frozen=True, eq=False, repr=False)
class ModeField:
    """The user's own modes: kappa = mean + sum_j y_j modes[j].

    Args:
        modes: A list of numbers, functions of x of shape (3, n), UFL expressions or DOLFINx
            functions. An empty one means no randomness.
        mean: The mean of kappa, in one of the same forms. It may also be a dict that maps cell
            groups, which must cover the mesh, to these.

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
        set_frozen_fields(self, modes=tuple(self.modes) or (0.0,))
        errors.as_count("modes", len(self.modes), most=MAX_DIMENSIONS)

    def __repr__(self) -> str:
        return f"<ModeField: {len(self.modes)} modes>"

    def expand(self, domain: Domain) -> Expansion:
        """Returns the field's expansion on a `domain`; see `Field`."""
        # A mode's size is its largest magnitude at the midpoints of the cells.
        midpoints = Sites.in_cells(domain.mesh, midpoint(domain.mesh))
        values = (midpoints.values(f"modes[{j}]", mode) for j, mode in enumerate(self.modes))
        sizes = [np.abs(mode_values).max(initial=0) for mode_values in values]
        largest = np.max(domain.mesh.comm.allgather(sizes), axis=0)
        return Expansion(self.mean, self.modes.__getitem__, largest)
