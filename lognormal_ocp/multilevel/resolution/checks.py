"""Whether the meshes of a multilevel run are in their asymptotic range, and if not, why.

Three corrections that fall prove nothing while the meshes are too coarse for some feature of the
problem, as they may all miss it alike. So each kind of feature is examined directly.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.multilevel.meshes.difference import Features
from lognormal_ocp.multilevel.resolution.interfaces import interface_errors, jumping_parts
from lognormal_ocp.multilevel.resolution.near_wells import Names, kinks, near_wells
from lognormal_ocp.multilevel.resolution.peaks import Defect
from lognormal_ocp.multilevel.resolution.unresolved import Unresolved
from lognormal_ocp.multilevel.resolution.variogram import Variogram
from lognormal_ocp.pde.data.dirichlet import dirichlet_point_warning
from lognormal_ocp.pde.data.jumps import jumps
from lognormal_ocp.pde.discretisation import Discretisation

SEARCHED_CELLS = 2500
"""A thin wall can hide in large cells, so finer meshes up to this size are searched too."""
SENSITIVITY = 2.5
"""A quantity may grow with the square of a misplaced size, and the bound needs a margin."""
RESOLVED_FALL = 0.5
"""An interpolant's error falls by 1/4 where data are resolved, and by 0.35 at a kink."""


class Resolution:
    """All ranks of a solve make this together, from the problem on level 0."""

    def __init__(self, base: Discretisation) -> None:
        self._base = base
        smoothness = base.field_capabilities.smoothness or 1.0
        self._variogram = Variogram.of(base.expansion, base.space.domain, smoothness)
        self._jumping: set[int] = set()
        self._misplaced: list[dict[str, Array]] = []
        # Data that jump are integrated, and so lose nothing of their load.
        space, data = base.space, base.varying_data
        self._interpolated = [key for key in data if not jumps(space, key, data[key])]
        self._defects: list[dict[str, Defect]] = []

    def examine(self, level: int, features: Features) -> list[Unresolved]:
        """What the meshes up to that of these `features` leave unresolved. Levels come in turn."""
        d, parts = features.discretisation, features.parts
        if not level or d.space.domain.cells <= SEARCHED_CELLS:
            self._jumping |= jumping_parts(d)
        self._misplaced[level:] = [interface_errors(d, sorted(self._jumping))]
        data = d.varying_data
        self._defects[level:] = [
            {k: Defect.of(d.space, k, data.get(k, 0.0)) for k in self._interpolated}
        ]
        solved = tuple(p.output.name for p in parts if p.rests_on not in ("kappa", "rates"))
        found = [
            *self._correlation_length(d.space.domain, solved),
            *near_wells(d, features.control, solved),
            *kinks(features, solved),
        ]
        if doubt := dirichlet_point_warning(
            d.space, d.dirichlet, d.leakage, bool(features.model.user_form)
        ):
            found.append(Unresolved.until(math.inf, doubt, solved))
        return [*found, *self._borders(solved), *self._peaks(solved)]

    def _borders(self, names: Names) -> Iterator[Unresolved]:
        """While a border's misplacement halves with the cells, the corrections show its effect."""
        for border, share in self._misplaced[-1].items():
            shares = np.array([each[border] for each in self._misplaced[-3:]])
            # Each of the last two steps has its departure from halving, scaled to the finest mesh.
            departures = (
                np.abs(2 * shares[1:] - shares[:-1])[::-1] / np.c_[[1, 2]][: len(shares) - 1]
            )
            if share.any() and len(shares) > 1:
                yield Unresolved.halving(
                    f"{border} lies inside cells, so each mesh puts it elsewhere and the error "
                    "falls slowly. The given mesh should follow it",
                    names,
                    SENSITIVITY * departures.max(),
                )

    def _peaks(self, names: Names) -> Iterator[Unresolved]:
        for key, defect in self._defects[-1].items():
            norms = [each[key].norm for each in self._defects[-3:]]
            if any(new > RESOLVED_FALL * old for old, new in pairwise(norms)):
                yield Unresolved.halving(
                    f"{key}: has a peak or a wave that is too narrow for the meshes; give smaller "
                    "cells there",
                    names,
                    SENSITIVITY * defect.share,
                )

    def _correlation_length(self, domain: Domain, names: Names) -> Iterator[Unresolved]:
        variogram, base = self._variogram, self._base.space.domain
        level = round(math.log2(domain.cells / base.cells) / base.dimension)
        if not variogram.unseen_bias(level):
            return
        what = "the shortest length over which kappa varies"
        if length := self._base.field_capabilities.correlation_length:
            what = f"the field's correlation length of {length:g}"
        remedy = _finer(base, variogram.resolving_level, variogram.ends_unresolved)
        yield Unresolved(
            f"the meshes do not resolve {what}, and may all share one bias. That takes {remedy}; "
            "or else give the effective conductivity of the small scales",
            names,
            lambda halvings: variogram.unseen_bias(level + halvings),
        )


def _finer(domain: Domain, halvings: int, or_more: bool = False) -> str:
    width = (domain.measure * math.factorial(domain.dimension) / domain.cells) ** (
        1 / domain.dimension
    )
    cells = domain.cells * 2 ** (domain.dimension * halvings)
    return (
        f"cells {'less than ' if or_more else 'about '}{width / 2**halvings:.2g} wide, which are "
        f"{'over ' * or_more}{cells:,} if all are refined alike"
    )
