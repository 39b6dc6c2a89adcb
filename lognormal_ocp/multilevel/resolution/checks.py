"""Checks whether the meshes of a multilevel run are in their asymptotic range, and if not, why.

Corrections that fall prove nothing while the meshes are too coarse for some *feature* of the
problem, as they may all miss it alike. So the mesh hierarchy has each new level examined for:

- a short correlation length of the field (`variogram.py`);
- a probe close to a well (`near_wells.py`), and a Dirichlet value at a single point;
- an interface that lies inside cells (`interfaces.py`);
- a narrow peak of the source or the target (`peaks.py`).

Each finding is an `UnresolvedFeature`, with a bound on the error that it hides. The checks and
their bounds are our own heuristics; docs/multilevel.md says what they can miss.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.multilevel.meshes.difference import MeshQuantities
from lognormal_ocp.multilevel.resolution.interfaces import interface_errors, jumping_parts
from lognormal_ocp.multilevel.resolution.near_wells import kinks, near_wells
from lognormal_ocp.multilevel.resolution.peaks import InterpolationDefect, interpolation_defect
from lognormal_ocp.multilevel.resolution.unresolved import OutputNames, UnresolvedFeature
from lognormal_ocp.multilevel.resolution.variogram import Variogram
from lognormal_ocp.pde.data.dirichlet import dirichlet_point_warning
from lognormal_ocp.pde.data.jumps import jumps
from lognormal_ocp.pde.discretisation import Discretisation

MAX_CELLS_FOR_JUMP_SEARCH = 2500
"""A thin wall can hide in large cells, so finer meshes up to this size are searched for it too."""
HIDDEN_ERROR_FACTOR = 2.5
"""A relative error in the data may double in a quadratic quantity, and a bound needs a margin."""
MAX_RESOLVED_DEFECT_RATIO = 0.5
"""An interpolant's error falls to 1/4 on each level where data are resolved, and 0.35 at a kink."""


class ResolutionChecks:
    """The checks of one run. All ranks of a solve make it together, from the `base` on level 0."""

    def __init__(self, base: Discretisation) -> None:
        self._base = base
        smoothness = base.field_capabilities.smoothness or 1.0
        self._variogram = Variogram(base.expansion, base.space.domain, smoothness)
        self._jumping: set[int] = set()
        """The numbers of the field's modes that jump, with -1 for its mean."""
        self._interface_errors: list[dict[str, Array]] = []
        """For each level and each sort of interface, the net and the gross relative error."""
        # Data that jump are integrated and not interpolated, and so lose nothing of their load.
        space, data = base.space, base.varying_data  # These data are the functions of x.
        self._interpolated = [key for key in data if not jumps(space, key, data[key])]
        self._defects: list[dict[str, InterpolationDefect]] = []
        """For each level, what the interpolation of each of those data loses."""

    def examine(self, level: int, quantities: MeshQuantities) -> list[UnresolvedFeature]:
        """Returns what the meshes up to this level leave unresolved. The levels come in turn."""
        d, observables = quantities.discretisation, quantities.observables
        if not level or d.space.domain.cells <= MAX_CELLS_FOR_JUMP_SEARCH:
            self._jumping |= jumping_parts(d)
        # Assigning to the slice also drops the finer levels, if the hierarchy has started anew.
        self._interface_errors[level:] = [interface_errors(d, sorted(self._jumping))]
        data = {key: d.varying_data.get(key, 0.0) for key in self._interpolated}
        self._defects[level:] = [{k: interpolation_defect(d.space, k, data[k]) for k in data}]
        # The features affect all quantities but those of kappa itself and of the wells' rates.
        names = tuple(o.output.name for o in observables if o.affine_in not in ("kappa", "rates"))
        features = list(self._short_scales(d.space.domain, names))
        features += [*near_wells(d, quantities.control, names), *kinks(quantities, names)]
        has_user_form = bool(quantities.model.user_form)
        if cause := dirichlet_point_warning(d.space, d.dirichlet, d.leakage, has_user_form):
            features.append(UnresolvedFeature.until(math.inf, cause, names))
        return [*features, *self._interfaces(names), *self._peaks(names)]

    def _interfaces(self, names: OutputNames) -> Iterator[UnresolvedFeature]:
        """Yields the interfaces inside cells, with a bound from how their error fails to halve.

        As far as the interface error halves with the cells, the corrections show its effect.
        """
        for interface, latest in self._interface_errors[-1].items():
            errors = np.array([by_name[interface] for by_name in self._interface_errors[-3:]])
            if latest.any() and len(errors) > 1:
                departures = np.abs(2 * errors[1:] - errors[:-1])
                departures[:-1] /= 2  # The earlier of two steps is scaled to the finest mesh.
                share = HIDDEN_ERROR_FACTOR * departures.max()
                cause = (
                    f"{interface} lies inside cells, so each mesh puts it elsewhere and the error "
                    "falls slowly. The given mesh should follow it"
                )
                yield UnresolvedFeature.halving(cause, names, share)

    def _peaks(self, names: OutputNames) -> Iterator[UnresolvedFeature]:
        """Yields the data whose interpolation error did not halve in one of the last two steps."""
        for key, defect in self._defects[-1].items():
            norms = [by_key[key].norm for by_key in self._defects[-3:]]
            if any(fine > MAX_RESOLVED_DEFECT_RATIO * coarse for coarse, fine in pairwise(norms)):
                cause = (
                    f"{key}: has a peak or a wave that is too narrow for the meshes; give smaller "
                    "cells there"
                )
                yield UnresolvedFeature.halving(cause, names, HIDDEN_ERROR_FACTOR * defect.share)

    def _short_scales(self, domain: Domain, names: OutputNames) -> Iterator[UnresolvedFeature]:
        """Yields a feature if the cells of the `domain` are too large for the field's variation."""
        variogram, base = self._variogram, self._base.space.domain
        level = round(math.log2(domain.cells / base.cells) / base.dimension)
        if not variogram.hidden_bias(level):
            return
        scale = "the shortest length over which kappa varies"
        if length := self._base.field_capabilities.correlation_length:
            scale = f"the field's correlation length of {length:g}"
        cause = (
            f"the meshes do not resolve {scale}, and may all share one bias. That takes "
            f"{_resolving_cells(base, variogram)}; or else give the effective conductivity of the "
            "small scales"
        )
        yield UnresolvedFeature(cause, names, lambda more: variogram.hidden_bias(level + more))


def _resolving_cells(base: Domain, variogram: Variogram) -> str:
    """Returns words for the width and the number of the cells that would resolve the field."""
    dimension, halvings = base.dimension, variogram.resolving_level
    # A simplex with legs of the length h has the measure h^d / d!.
    width = (base.measure * math.factorial(dimension) / base.cells) ** (1 / dimension) / 2**halvings
    cells = base.cells * 2 ** (dimension * halvings)
    about, over = ("less than", "over ") if variogram.ends_unresolved else ("about", "")
    return f"cells {about} {width:.2g} wide, which are {over}{cells:,} if all are refined alike"
