"""A problem on ever finer meshes, for as long as there is room for them."""

import warnings
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lognormal_ocp.api.problem import Problem, group_of, with_expansion
from lognormal_ocp.errors import AccuracyWarning, InputError, warn
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.frame import MOST_HALVINGS
from lognormal_ocp.fields.matern import MaternField
from lognormal_ocp.integrand import Unresolved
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
from lognormal_ocp.multilevel.resolution.near_wells import near_wells
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.data.well_loads import AT_A_WELL
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.linear.model import Given, LinearModel
from lognormal_ocp.pde.quantities.observables import Observable, observables
from lognormal_ocp.pde.quantities.solution import Quantities
from lognormal_ocp.pde.transfer import interpolation
from lognormal_ocp.study.driver import Study

type ByLevel[T] = T | Callable[[int], T]
type ObservablesByLevel = Callable[[int, LinearModel, Load | None], list[Observable]]
"""What is read off the solves on a level."""


def base_of(
    problem: ByLevel[Problem], comm: MPI.Intracomm
) -> tuple[Problem, Callable[[int], Problem] | None]:
    """The problem on level 0, and the function for the others if there is one."""
    with together(comm):
        return (problem(0), problem) if callable(problem) else (problem, None)


def check_single[T](key: str, given: ByLevel[T]) -> T:
    if callable(given):
        needed = "to be a Problem" if key == "problem" else "a dict of them, by name"
        raise InputError(f"{key}: needs {needed}; only Multilevel takes a function of the level")
    return given


def parts_of(quantities: ByLevel[Quantities]) -> ObservablesByLevel:
    def parts(level: int, model: LinearModel, load: Load | None) -> list[Observable]:
        found = observables(model, quantities(level) if callable(quantities) else quantities, load)
        if any(each.output.name == "levels" for each in found):
            raise InputError("quantities.levels: the history has such a column; rename it")
        return found

    return parts


def check_for_levels(problem: Problem, quantities: Quantities) -> None:
    """Checks the quantities without a solve, and warns of what no finer mesh would mend."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{AT_A_WELL}")
        parts_of(quantities)(0, problem.model, None)
    for each in near_wells(problem.model, None, tuple(quantities)):
        if each.share(MOST_HALVINGS):
            warn(each.cause)


class MeshHierarchy:
    """`base` is the problem on level 0. Unless a function gives the others, it is refined."""

    def __init__(
        self,
        base: Problem,
        by_level: Callable[[int], Problem] | None,
        parts: ObservablesByLevel,
        control: Given | None,
        study: Study,
    ) -> None:
        comm, method = study.scheduler.comm, study.method
        assert isinstance(method, Multilevel)
        self._blurs = _gains_from_blur(base) and method.max_levels != 1
        self._base, self._by_level, self._comm = base, by_level, comm
        self._parts, self._control, self._store = parts, control, study.store
        self.dimension, self.degree = base.domain.dimension, base.degree
        self._expansion, self._sharpened = base.model.expansion, 0
        self.inaccuracy = self._expansion.inaccuracy
        self._differences: list[MeshDifference] = []
        self._elements: list[MacroElements] = []
        self._memory = LevelMemory(comm, method.max_memory)
        with together(comm):
            self._resolution = Resolution(base)
        self.unresolved: list[list[Unresolved]] = []
        self.doubts: list[str] = []
        """The warnings about the quantities on the finest mesh."""

    def difference(self, level: int, /) -> MeshDifference:
        self.keep_levels(level)
        room = self._memory.room(self._differences)
        with together(self._comm), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # level 0 has given them
            problem = self._problem(level)
            if self._blurs:
                problem.model.blur()
            if self._control is not None:  # given rates need no response of each well
                problem.model.shape = replace(problem.model.shape, sides=1)
        group_of(problem, self._comm, self._memory.for_solver(room, problem.model))
        with together(self._comm):
            found = self._finer(problem.model) if level else self._first(problem.model)
            unresolved = self._resolution.examine(level, problem, found.fine)
        self._say_if_store_is_outdated(problem.model, found)
        self._differences.append(found)
        self.unresolved.append(unresolved)
        return found

    def keep_levels(self, count: int, /) -> None:
        del self._differences[count:], self._elements[count:], self.unresolved[count:]

    def obstacle(self, halvings: int = 1, /) -> str | None:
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
        if self._expansion.sharper is None:
            return False
        sharper = self._expansion.sharper()
        if sharper.inaccuracy > self.inaccuracy / 2:  # it has met its floor
            self._expansion = replace(self._expansion, sharper=None)
            return False
        self._expansion, self.inaccuracy = sharper, sharper.inaccuracy
        self._sharpened += 1
        return True

    def _models(self) -> list[LinearModel]:
        return [each.fine.model for each in self._differences]

    def _first(self, model: LinearModel) -> MeshDifference:
        """It has no coarser mesh, so its points are read off their own cells."""
        features, self.doubts = self._features(model, 0)
        self._landmarks = Landmarks.of(model, features.parts)
        self._elements = [MacroElements([model.space], self._landmarks)]
        return MeshDifference(features, None)

    def _finer(self, model: LinearModel) -> MeshDifference:
        level, spaces = len(self._differences), [each.space for each in self._models()]
        self._elements.append(MacroElements([*spaces, model.space], self._landmarks))
        before, now = self._elements[-2:]
        points = RecoveredPoints(model.space, now)
        features, self.doubts = self._features(model.with_points(points), level)
        found = MeshDifference(features, self._differences[-1])
        if any(map(before.lies_between_nodes, points.asked)):
            as_before = model.with_points(CoarserPoints(model.space, before))
            found.split_with(self._features(as_before, level)[0], points.are_all_recovered)
        return found

    def _say_if_store_is_outdated(self, plain: LinearModel, found: MeshDifference) -> None:
        """Release 1.1 read every point off its own cell, as the `plain` model does."""
        store, changes = self._store, [m.points.has_recovered for m in self._models()]
        if not store or store.fresh or any(changes) or not found.fine.model.points.has_recovered:
            return
        with together(self._comm):
            former = MeshDifference(self._features(plain, len(changes))[0], self._differences[-1])
        if store.holds(former) and not store.holds(found):
            warn(
                f"the stored solves from level {len(changes)} on took points between vertices "
                "from single cells, which could make the error too small; those levels need new "
                "solves, and the old ones stay in the store"
            )

    def _problem(self, level: int) -> Problem:
        base = self._base
        if level and self._by_level:
            problem = self._by_level(level)
            self._check(problem, level)
            return with_expansion(problem, problem.domain, self._expansion_for(problem))
        domain = base.domain.refined(level) if level else base.domain
        return with_expansion(base, domain, self._expansion)

    def _expansion_for(self, problem: Problem) -> Expansion:
        """A Matern field's modes depend on the mesh, and y has to keep its meaning."""
        own = problem.model.expansion
        for _ in range(self._sharpened):
            own = own.sharper() if own.sharper else own
        if isinstance(problem.field, MaternField):
            own = replace(self._expansion, mean=own.mean)
        if len(own.sizes) != len(self._expansion.sizes):
            raise InputError("problem: every level needs a field with the same parameters")
        return own

    def _check(self, problem: Problem, level: int) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem: gave {problem!r} for level {level}, and not a Problem")
        cells, before = problem.domain.cells, self._differences[-1].cells
        if cells < 1.3**self.dimension * before:
            raise InputError(
                f"problem: level {level} has {cells} cells, and the one before {before}; each "
                "level should halve the cells' size"
            )

    def _features(self, model: LinearModel, level: int) -> tuple[Features, list[str]]:
        """With the warnings about the quantities."""
        control = self._control
        if isinstance(control, np.ndarray) and model.has_control:
            self._base.model.load_for(control)  # refuses another shape or order
            control = interpolation(self._base.model.space, model.space) @ control
        with warnings.catch_warnings(record=True, action="always") as doubts:
            load = model.load_for(control)
            parts = self._parts(level, model, load)
        said = [str(each.message) for each in doubts if each.category is AccuracyWarning]
        return Features(model, parts, load), [each for each in said if AT_A_WELL not in each]


def _gains_from_blur(problem: Problem) -> bool:
    """On a line, point values have no bias. A smooth field would lose the order of degree 2."""
    field = problem.field
    is_rough = isinstance(field, MaternField) and field.smoothness <= 1
    return is_rough and problem.model.expansion.has_seed and problem.domain.dimension > 1
