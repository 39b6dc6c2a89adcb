"""A problem on ever finer meshes, for as long as there is room for them."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from lognormal_ocp.errors import AccuracyWarning, InputError, warn
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.mesh.domain import MOST_CELLS
from lognormal_ocp.multilevel.meshes.difference import Features, MeshDifference
from lognormal_ocp.multilevel.meshes.memory import LevelMemory, least_bytes
from lognormal_ocp.multilevel.meshes.recovery import (
    CoarserPoints,
    Landmarks,
    MacroElements,
    RecoveredPoints,
)
from lognormal_ocp.multilevel.method import Multilevel
from lognormal_ocp.multilevel.resolution.checks import Resolution
from lognormal_ocp.multilevel.resolution.unresolved import Unresolved
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.control import Control, Given
from lognormal_ocp.pde.data.well_loads import AT_A_WELL
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.model import Model, prepare_on_all_ranks
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.pde.transfer import interpolation
from lognormal_ocp.study.study import Study

type ObservablesByLevel = Callable[[int, Model, Control | None], list[Observable]]
"""Takes a level, with its model and its control, and gives what is read off the solves there."""


class ModelsByLevel(Protocol):
    """A problem on meshes whose cells are halved from each level to the next."""

    base: Model
    """The model on the mesh that the user gave."""
    is_refined_uniformly: bool
    """Whether the finer meshes come from that one, and not from a function of the user's."""

    def model(self, level: int, expansion: Expansion, field_refinements: int) -> Model:
        """Returns a new model for a level, in which y means what it does in the `expansion`.

        That is the base's expansion, after `sharper` was applied `field_refinements` times.
        """


class MeshHierarchy:
    """Builds the integrand of each level in turn, and knows whether there is memory for another."""

    def __init__(
        self,
        models: ModelsByLevel,
        parts: ObservablesByLevel,
        control: Given | None,
        method: Multilevel,
        study: Study,
    ) -> None:
        comm, base = study.scheduler.comm, models.base.discretisation
        self._blurs = _gains_from_blur(base) and method.max_levels != 1
        self._base, self._problem, self._comm = base, models, comm
        self._parts, self._control, self._store = parts, control, study.store
        self.dimension, self.degree = base.space.dimension, base.space.degree
        self._expansion, self._sharpened = base.expansion, 0
        self.inaccuracy = self._expansion.inaccuracy
        """That of the field's law, as in `Expansion`."""
        self._differences: list[MeshDifference] = []
        self._elements: list[MacroElements] = []
        self._memory = LevelMemory(comm, method.max_memory)
        with together(comm):
            self._resolution = Resolution(base)
        self.unresolved: list[list[Unresolved]] = []
        """For each level so far."""
        self.doubts: list[str] = []
        """The warnings about the quantities on the finest mesh."""

    def difference(self, level: int, /) -> MeshDifference:
        """The levels are asked for in turn."""
        self.keep_levels(level)
        room = self._memory.room(self._differences)
        with together(self._comm), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # level 0 has given them
            model = self._problem.model(level, self._expansion, self._sharpened)
            if level:
                self._check_is_finer(model, level)
            if self._blurs:
                model.discretisation.coefficient.apply_low_pass()
        memory = self._memory.for_solver(room, model)
        prepare_on_all_ranks(model, self._comm, memory, self._control is not None)
        with together(self._comm):
            found = self._finer(model) if level else self._first(model)
            unresolved = self._resolution.examine(level, found.fine)
        self._say_if_store_is_outdated(model, found)
        self._differences.append(found)
        self.unresolved.append(unresolved)
        return found

    def keep_levels(self, count: int, /) -> None:
        """Frees the levels past the first so many."""
        del self._differences[count:], self._elements[count:], self.unresolved[count:]

    def obstacle(self, halvings: int = 1, /) -> str | None:
        """Why the finest mesh cannot be halved so often, if so."""
        finest = self._differences[-1]
        factors = [2 ** (self.dimension * each) for each in range(1, halvings + 1)]
        mesh = "the next mesh" if halvings == 1 else "a finer one"
        if (cells := factors[-1] * finest.cells) > MOST_CELLS:
            return f"{mesh} would have {cells:,} cells, past the limit of {MOST_CELLS:,}"
        needs = sum(least_bytes(finest.fine.model, each) for each in factors)
        if needs > (room := self._memory.room(self._differences)).bytes:
            return (
                f"{mesh}, of {cells:,} cells, would need {needs / 1e9:.2g} GB of memory on "
                f"each rank, where {max(room.bytes, 0) / 1e9:.2g} GB are left{room.reason}"
            )
        return None

    def sharpen(self) -> bool:
        """Starts again from level 0 with a more exact field, if there is one."""
        if self._expansion.sharper is None:
            return False
        sharper = self._expansion.sharper()
        if sharper.inaccuracy > self.inaccuracy / 2:  # it has met its floor
            self._expansion = replace(self._expansion, sharper=None)
            return False
        self._expansion, self.inaccuracy = sharper, sharper.inaccuracy
        self._sharpened += 1
        return True

    def _first(self, model: Model) -> MeshDifference:
        """It has no coarser mesh, so its points are read off their own cells."""
        features, self.doubts = self._features(model, 0)
        self._landmarks = Landmarks.of(model.discretisation, features.parts)
        self._elements = [MacroElements([model.discretisation.space], self._landmarks)]
        return MeshDifference(features, None)

    def _finer(self, model: Model) -> MeshDifference:
        level, d = len(self._differences), model.discretisation
        spaces = [each.fine.discretisation.space for each in self._differences]
        self._elements.append(MacroElements([*spaces, d.space], self._landmarks))
        before, now = self._elements[-2:]
        points = RecoveredPoints(d.space, now)
        features, self.doubts = self._features(
            model.with_discretisation(d.with_points(points)), level
        )
        found = MeshDifference(features, self._differences[-1])
        if any(map(before.lies_between_nodes, points.asked)):
            as_before = model.with_discretisation(d.with_points(CoarserPoints(d.space, before)))
            found.split_with(self._features(as_before, level)[0], points.are_all_recovered)
        return found

    def _say_if_store_is_outdated(self, plain: Model, found: MeshDifference) -> None:
        """Release 1.1 read every point off its own cell, as the `plain` model does."""
        store = self._store
        changes = [each.fine.discretisation.points.has_recovered for each in self._differences]
        if (
            not store
            or store.fresh
            or any(changes)
            or not found.fine.discretisation.points.has_recovered
        ):
            return
        with together(self._comm):
            former = MeshDifference(self._features(plain, len(changes))[0], self._differences[-1])
        if store.holds(former) and not store.holds(found):
            warn(
                f"the stored solves from level {len(changes)} on took points between vertices "
                "from single cells, which could make the error too small; those levels need new "
                "solves, and the old ones stay in the store"
            )

    def _check_is_finer(self, model: Model, level: int) -> None:
        cells, before = model.discretisation.space.domain.cells, self._differences[-1].cells
        if cells < 1.3**self.dimension * before:
            raise InputError(
                f"problem: level {level} has {cells} cells, and the one before {before}; each "
                "level should halve the cells' size"
            )

    def _features(self, model: Model, level: int) -> tuple[Features, list[str]]:
        """With the warnings about the quantities."""
        given, d = self._control, model.discretisation
        if isinstance(given, np.ndarray) and d.actuators.is_distributed:
            self._base.actuators.read(given)  # refuses another shape or order
            given = interpolation(self._base.space, d.space) @ given
        with warnings.catch_warnings(record=True, action="always") as doubts:
            control = d.actuators.read(given)
            parts = self._parts(level, model, control)
        said = [str(each.message) for each in doubts if each.category is AccuracyWarning]
        return Features(model, parts, control), [each for each in said if AT_A_WELL not in each]


def _gains_from_blur(d: Discretisation) -> bool:
    """On a line, point values have no bias. A smooth field would lose the order of degree 2."""
    smoothness = d.field_capabilities.smoothness
    is_rough = smoothness is not None and smoothness <= 1
    return is_rough and d.expansion.has_seed and d.space.dimension > 1
