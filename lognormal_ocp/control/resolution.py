"""Whether the meshes of a multilevel run are in their asymptotic range, and if not, why.

Three corrections that fall prove nothing while the meshes are too coarse for some feature of the
problem, as they may all miss it alike. So each kind of feature is examined directly.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from lognormal_ocp.control.problem import Problem
from lognormal_ocp.fields.matern import MaternField
from lognormal_ocp.fields.variogram import Variogram
from lognormal_ocp.integrand import Array, Unresolved
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.pde.defects import Defect, varying_data
from lognormal_ocp.pde.difference import Features
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.held_points import doubt_of_held_points
from lognormal_ocp.pde.jumps import jumps
from lognormal_ocp.pde.misplaced import jumping_parts, misplaced_shares
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.recovery import CLEARANCE
from lognormal_ocp.pde.wellfield import AT_A_WELL

type Names = tuple[str, ...]

SEARCHED_CELLS = 2500
"""A thin wall can hide in large cells, so finer meshes up to this size are searched too."""
SENSITIVITY = 2.5
"""A quantity may grow with the square of a misplaced size, and the bound needs a margin."""
RESOLVED_FALL = 0.5
"""An interpolant's error falls by 1/4 where data are resolved, and by 0.35 at a kink."""
IN_A_WELL = 1e-9
"""A probe lies in a well if it is within this share of the mesh's extent."""


class Resolution:
    """All ranks of a solve make this together, from the problem on level 0."""

    def __init__(self, base: Problem) -> None:
        self._base = base
        smoothness = base.field.smoothness if isinstance(base.field, MaternField) else 1.0
        self._variogram = Variogram.of(base.model.expansion, base.domain, smoothness)
        self._jumping: set[int] = set()
        self._misplaced: list[dict[str, Array]] = []
        # Data that jump are integrated, and so lose nothing of their load.
        space, data = base.model.space, varying_data(base)
        self._interpolated = [key for key in data if not jumps(space, key, data[key])]
        self._defects: list[dict[str, Defect]] = []

    def examine(self, level: int, problem: Problem, features: Features) -> list[Unresolved]:
        """What the meshes up to that of these `features` leave unresolved. Levels come in turn."""
        model, parts = features.model, features.parts
        if not level or model.space.domain.cells <= SEARCHED_CELLS:
            self._jumping |= jumping_parts(model)
        self._misplaced[level:] = [misplaced_shares(model, sorted(self._jumping))]
        data = varying_data(problem)
        self._defects[level:] = [
            {k: Defect.of(model.space, k, data.get(k, 0.0)) for k in self._interpolated}
        ]
        solved = tuple(p.output.name for p in parts if p.rests_on not in ("kappa", "rates"))
        found = [
            *self._correlation_length(model.space.domain, solved),
            *near_wells(model, features.load, solved),
        ]
        if doubt := doubt_of_held_points(model.forms, model.held):
            found.append(Unresolved(doubt, solved, partial(_until, math.inf)))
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
                yield Unresolved(
                    f"{border} lies inside cells, so each mesh puts it elsewhere and the error "
                    "falls slowly. The given mesh should follow it",
                    names,
                    partial(_halved, SENSITIVITY * departures.max()),
                )

    def _peaks(self, names: Names) -> Iterator[Unresolved]:
        for key, defect in self._defects[-1].items():
            norms = [each[key].norm for each in self._defects[-3:]]
            if any(new > RESOLVED_FALL * old for old, new in pairwise(norms)):
                yield Unresolved(
                    f"{key}: has a peak or a wave that is too narrow for the meshes; give smaller "
                    "cells there",
                    names,
                    partial(_halved, SENSITIVITY * defect.share),
                )

    def _correlation_length(self, domain: Domain, names: Names) -> Iterator[Unresolved]:
        variogram, base, field = self._variogram, self._base.domain, self._base.field
        level = round(math.log2(domain.cells / base.cells) / base.dimension)
        if not variogram.unseen_bias(level):
            return
        what = "the shortest length over which kappa varies"
        if isinstance(field, MaternField):
            what = f"the field's correlation length of {np.min(field.length):g}"
        remedy = _finer(base, variogram.resolving_level, variogram.ends_unresolved)
        yield Unresolved(
            f"the meshes do not resolve {what}, and may all share one bias. That takes {remedy}; "
            "or else give the effective conductivity of the small scales",
            names,
            lambda halvings: variogram.unseen_bias(level + halvings),
        )


def near_wells(model: Model, load: Load | None, names: Names) -> list[Unresolved]:
    """The probes for which the cells are too large to tell them from a well that is not idle."""
    rates = {name: each.rate for name, each in model.wells.given.items()}
    rates |= model.wells.by_name(load.rates) if load and not load.adapted else {}
    wells = {name: points for name, points in model.wells.singular.items() if rates[name] != 0}
    worst: dict[Names, tuple[float, str]] = {}
    for key, probe in model.points.probes.items() if wells else []:
        # A limit has no output of its own. All limits are parts of the reliability.
        own = tuple(name for name in names if key == f"quantities.{name}") or names
        worst[own] = max(worst.get(own, (0.0, "")), _nearest_well(model, wells, key, probe))
    return [
        Unresolved(cause, own, partial(_until, halvings))
        for own, (halvings, cause) in worst.items()
        if halvings > 0
    ]


def _nearest_well(
    model: Model, wells: dict[str, Array], key: str, probe: Array
) -> tuple[float, str]:
    """How often the cells at a probe have to be halved for its sake, and the words for that."""
    distance, well = min(
        (float(np.linalg.norm(points - probe, axis=1).min()), name)
        for name, points in wells.items()
    )
    spread = "or spread the well over a group of cells"
    if distance < IN_A_WELL * model.points.extent:
        return math.inf, (
            f"{key}: {AT_A_WELL} {well}, where the head does not converge on any mesh; move it "
            f"away, {spread}"
        )
    return math.log2(CLEARANCE * model.points.cell_size(probe) / distance), (
        f"{key}: is {distance:.2g} from the well {well}, which the meshes do not resolve; give "
        f"cells there that are less than {distance / CLEARANCE:.2g} across, {spread}"
    )


def _until(needed: float, halvings: int) -> float:
    """The share of a feature that bars every claim until the cells are halved often enough."""
    return math.inf if halvings < needed else 0.0


def _halved(share: float, halvings: int) -> float:
    return float(share / 2**halvings)


def _finer(domain: Domain, halvings: int, or_more: bool = False) -> str:
    width = (domain.measure * math.factorial(domain.dimension) / domain.cells) ** (
        1 / domain.dimension
    )
    cells = domain.cells * 2 ** (domain.dimension * halvings)
    return (
        f"cells {'less than ' if or_more else 'about '}{width / 2**halvings:.2g} wide, which are "
        f"{'over ' * or_more}{cells:,} if all are refined alike"
    )
