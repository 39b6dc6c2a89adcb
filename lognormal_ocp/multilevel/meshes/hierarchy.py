"""The mesh hierarchy: a problem on ever finer meshes, for as long as the memory allows.

The multilevel estimator asks it for the integrand Q_l - Q_(l-1) of each new level. It then builds
the level's model, gives its points their weights (`recovery.py`), and has `resolution/checks.py`
list the features of the problem that the meshes are still too coarse for. An *observable* is a
quantity with the function that reads it off a solve. All ranks call each method together.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from lognormal_ocp.errors import AccuracyWarning, InputError, warn
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.mesh.domain import MAX_MESH_CELLS
from lognormal_ocp.multilevel.meshes import recovery
from lognormal_ocp.multilevel.meshes.difference import MeshDifference, MeshQuantities
from lognormal_ocp.multilevel.meshes.memory import LevelMemory, min_level_bytes
from lognormal_ocp.multilevel.method import Multilevel
from lognormal_ocp.multilevel.resolution.checks import ResolutionChecks
from lognormal_ocp.multilevel.resolution.unresolved import UnresolvedFeature
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.control import Control, GivenControl
from lognormal_ocp.pde.data.well_loads import AT_A_WELL_WARNING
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

        That is the base's expansion, after its synthesis was refined `field_refinements` times.
        """


class MeshHierarchy:
    """Builds the integrand of each level in turn, and knows whether there is memory for another."""

    def __init__(
        self,
        models: ModelsByLevel,
        observables: ObservablesByLevel,
        control: GivenControl | None,
        method: Multilevel,
        study: Study,
    ) -> None:
        self._models, self._observables, self._control = models, observables, control
        self._comm, self._store = study.scheduler.comm, study.store
        self._base = base = models.base.discretisation
        self._filters_field = _gains_from_low_pass(base) and method.max_levels != 1
        self.dimension, self.degree = base.space.dimension, base.space.degree
        self._expansion = base.expansion
        self._field_refinements = 0
        self.inaccuracy = base.expansion.inaccuracy
        """The relative error from drawing an untruncated field inexactly, or 0; see `Expansion`."""
        self._differences: list[MeshDifference] = []
        self._elements: list[recovery.MacroElements] = []
        self._memory = LevelMemory(self._comm, method.max_memory)
        with together(self._comm):
            self._checks = ResolutionChecks(base)
        self.unresolved: list[list[UnresolvedFeature]] = []
        """For each level so far, the features that the meshes up to it leave unresolved."""
        self.quantity_warnings: list[str] = []
        """The warnings about the quantities on the finest mesh, which wait for the run's end."""

    def difference(self, level: int) -> MeshDifference:
        """Builds the integrand of the next level, or of level 0 to start anew."""
        self.keep_levels(level)
        available, _ = self._memory.available(self._differences)
        with together(self._comm), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # The base model has given them.
            model = self._models.model(level, self._expansion, self._field_refinements)
            if level:
                self._check_is_finer(model, level)
            if self._filters_field:
                model.discretisation.coefficient.apply_low_pass()
        memory = self._memory.solver_budget(available, model)
        prepare_on_all_ranks(model, self._comm, memory, self._control is not None)
        with together(self._comm):
            difference = self._finer_difference(model) if level else self._base_difference(model)
            unresolved = self._checks.examine(level, difference.fine)
        self._warn_if_store_is_outdated(model, difference)
        self._differences.append(difference)
        self.unresolved.append(unresolved)
        return difference

    def keep_levels(self, count: int) -> None:
        """Keeps the first `count` levels, and frees the others."""
        del self._differences[count:], self._elements[count:], self.unresolved[count:]

    def exceeded_limit(self, halvings: int = 1) -> str | None:
        """Returns the reason why the finest mesh cannot be halved so often, or None if it can."""
        finest = self._differences[-1]
        factors = [2 ** (self.dimension * count) for count in range(1, halvings + 1)]
        mesh = "the next mesh" if halvings == 1 else "a finer one"
        if (cells := factors[-1] * finest.cells) > MAX_MESH_CELLS:
            return f"{mesh} would have {cells:,} cells, past the limit of {MAX_MESH_CELLS:,}"
        needed = sum(min_level_bytes(finest.fine.model, factor) for factor in factors)
        available, explanation = self._memory.available(self._differences)
        if needed > available:
            return (
                f"{mesh}, of {cells:,} cells, would need {needed / 1e9:.2g} GB of memory on "
                f"each rank, where {max(available, 0) / 1e9:.2g} GB are left{explanation}"
            )
        return None

    def refine_field(self) -> bool:
        """Switches to a more exact synthesis of the field, and returns whether there was one.

        The levels then have to be built again from level 0.
        """
        # `sharper` makes the same field with a smaller inaccuracy.
        if self._expansion.sharper is None:
            return False
        refined = self._expansion.sharper()
        if refined.inaccuracy > self.inaccuracy / 2:  # The synthesis has reached its limit.
            self._expansion = replace(self._expansion, sharper=None)
            return False
        self._expansion, self.inaccuracy = refined, refined.inaccuracy
        self._field_refinements += 1
        return True

    def _base_difference(self, model: Model) -> MeshDifference:
        """Builds level 0. It has no coarser mesh, so each point is interpolated in its own cell."""
        quantities, self.quantity_warnings = self._quantities(model)
        self._places = recovery.WellsAndProbes(model.discretisation, quantities.observables)
        self._elements = [recovery.MacroElements([model.discretisation.space], self._places)]
        return MeshDifference(quantities, None)

    def _finer_difference(self, model: Model) -> MeshDifference:
        """Builds a level past 0, whose points are interpolated on the cells of a coarser mesh."""
        d = model.discretisation
        spaces = [difference.fine.discretisation.space for difference in self._differences]
        self._elements.append(recovery.MacroElements([*spaces, d.space], self._places))
        coarser_elements, elements = self._elements[-2:]
        points = recovery.RecoveredPoints(d.space, elements)
        recovered = model.with_discretisation(d.with_points(points))
        quantities, self.quantity_warnings = self._quantities(recovered)
        difference = MeshDifference(quantities, self._differences[-1])
        # If a point lay between the mesh nodes of the level before, a few solves with that level's
        # interpolation show how much of the correction is due to interpolation alone.
        if any(map(coarser_elements.lies_between_nodes, points.requested)):
            as_before = d.with_points(recovery.CoarserPoints(d.space, coarser_elements))
            regular, _ = self._quantities(model.with_discretisation(as_before))
            difference.sample_split(regular, points.are_all_recovered)
        return difference

    def _warn_if_store_is_outdated(self, plain: Model, difference: MeshDifference) -> None:
        """Warns if the store has this level only as release 1.1 solved it.

        That release interpolated each point in its own cell, as the `plain` model does. The warning
        comes once, on the first level for which this matters.
        """
        levels = [*self._differences, difference]
        # A level `has_recovered` if any of its points was interpolated on a coarser mesh's cell.
        *coarser, finest = (level.fine.discretisation.points.has_recovered for level in levels)
        if not self._store or self._store.fresh or any(coarser) or not finest:
            return
        with together(self._comm):
            outdated = MeshDifference(self._quantities(plain)[0], self._differences[-1])
        if self._store.has_entry_for(outdated) and not self._store.has_entry_for(difference):
            warn(
                f"the stored solves from level {len(coarser)} on took points between vertices "
                "from single cells, which could make the error too small; those levels need new "
                "solves, and the old ones stay in the store"
            )

    def _check_is_finer(self, model: Model, level: int) -> None:
        """Checks that the cells have shrunk, as the meshes may come from a user's function."""
        cells, before = model.discretisation.space.domain.cells, self._differences[-1].cells
        if cells < 1.3**self.dimension * before:  # Exact halving gives 2. The 1.3 is a heuristic.
            raise InputError(
                f"problem: level {level} has {cells} cells, and the one before {before}; each "
                "level should halve the cells' size"
            )

    def _quantities(self, model: Model) -> tuple[MeshQuantities, list[str]]:
        """Returns the quantities on a model of the next level, and the warnings about them."""
        given, d = self._control, model.discretisation
        if isinstance(given, np.ndarray) and d.actuators.is_distributed:
            self._base.actuators.read(given)  # This refuses an array of another shape or order.
            given = interpolation(self._base.space, d.space) @ given
        with warnings.catch_warnings(record=True, action="always") as caught:
            control = d.actuators.read(given)
            observables = self._observables(len(self._differences), model, control)
        texts = [str(warning.message) for warning in caught if warning.category is AccuracyWarning]
        # A probe at a well is reported as an unresolved feature instead.
        texts = [text for text in texts if AT_A_WELL_WARNING not in text]
        return MeshQuantities(model, observables, control), texts


def _gains_from_low_pass(d: Discretisation) -> bool:
    """Returns whether each level should filter out the field's scales that its cells cannot use.

    That lowers the corrections of a rough, untruncated field. On a line, point values of the field
    have no bias to remove. With a smooth field, elements of degree 2 would lose their order.
    """
    smoothness = d.field_capabilities.smoothness
    is_rough = smoothness is not None and smoothness <= 1
    # Only an untruncated field has a seed, from which it draws its fine scales.
    return is_rough and d.expansion.has_seed and d.space.dimension > 1
