"""A problem on ever finer meshes, for as long as there is room for them."""

import warnings
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from lognormal_ocp.control.problem import Problem, group_of, with_expansion
from lognormal_ocp.errors import AccuracyWarning, InputError
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.matern import MaternField
from lognormal_ocp.fields.memory import field_bytes
from lognormal_ocp.mesh.domain import MOST_CELLS
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.difference import Features, MeshDifference
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.misplaced import jumping_parts, misplaced_share
from lognormal_ocp.pde.model import Given, Model
from lognormal_ocp.pde.observables import Observable, observables
from lognormal_ocp.pde.quantities import Quantities
from lognormal_ocp.pde.transfer import interpolation
from lognormal_ocp.quadrature.multilevel import Multilevel
from lognormal_ocp.solvers.allowance import Allowance, allowance
from lognormal_ocp.solvers.choice import LIBRARY_BYTES
from lognormal_ocp.study.driver import Study

type ByLevel[T] = T | Callable[[int], T]
type Parts = Callable[[int, Model, Load | None], list[Observable]]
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


def parts_of(quantities: ByLevel[Quantities]) -> Parts:
    def parts(level: int, model: Model, load: Load | None) -> list[Observable]:
        found = observables(model, quantities(level) if callable(quantities) else quantities, load)
        if any(each.output.name == "levels" for each in found):
            raise InputError("quantities.levels: the history has such a column; rename it")
        return found

    return parts


class MeshLadder:
    """`base` is the problem on level 0. Unless a function gives the others, it is refined."""

    def __init__(
        self,
        base: Problem,
        by_level: Callable[[int], Problem] | None,
        parts: Parts,
        control: Given | None,
        study: Study,
    ) -> None:
        comm, method = study.dealer.comm, study.method
        is_alone = isinstance(method, Multilevel) and method.max_levels == 1
        self._blurs = _gains_from_blur(base) and not is_alone
        self._base, self._by_level, self._comm = base, by_level, comm
        self._parts, self._control = parts, control
        self.dimension, self.degree = base.domain.dimension, base.degree
        self._expansion, self._sharpened = base.model.expansion, 0
        self.inaccuracy = self._expansion.inaccuracy
        self._differences: list[MeshDifference] = []
        self._jumping = jumping_parts(base.model)
        self.misplaced: list[float] = []
        self._memory = allowance(comm)
        self.doubts: list[str] = []
        """The warnings about the quantities on the finest mesh."""

    def difference(self, level: int, /) -> MeshDifference:
        del self._differences[level:], self.misplaced[level:]
        with together(self._comm), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # level 0 has given them
            problem = self._problem(level)
            if self._blurs:
                problem.model.blur()
            if self._control is not None:  # given rates need no response of each well
                problem.model.shape = replace(problem.model.shape, sides=1)
        group_of(problem, self._comm, Allowance(self._room(), self._memory.peak))
        with together(self._comm):
            coarser = self._differences[-1] if level else None
            self._differences.append(MeshDifference(self._features(problem.model, level), coarser))
            self.misplaced.append(misplaced_share(problem.model, self._jumping))
        return self._differences[-1]

    def obstacle(self) -> str | None:
        finest, factor = self._differences[-1], 2**self.dimension
        cells, model = factor * finest.cells, finest.fine.model
        if cells > MOST_CELLS:
            return f"the next mesh would have {cells:,} cells, past the limit of {MOST_CELLS:,}"
        needs = factor * (model.shape.bytes(1, False) - LIBRARY_BYTES + _field_bytes(model))
        if needs + LIBRARY_BYTES > (room := self._room()):
            return (
                f"the next mesh, of {cells:,} cells, would need {needs / 1e9:.1f} GB of memory on "
                f"each rank, where {max(room - LIBRARY_BYTES, 0) / 1e9:.1f} GB are left"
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

    def _room(self) -> float:
        """The same on all ranks, which have to choose alike."""
        models = [each.fine.model for each in self._differences]
        held = sum(each.plan.bytes - LIBRARY_BYTES + _field_bytes(each) for each in models)
        return float(self._memory.usual - held)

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

    def _features(self, model: Model, level: int) -> Features:
        control = self._control
        if isinstance(control, np.ndarray) and model.has_control:
            self._base.model.load_for(control)  # refuses another shape or order
            control = interpolation(self._base.model.space, model.space) @ control
        with warnings.catch_warnings(record=True, action="always") as doubts:
            load = model.load_for(control)
            parts = self._parts(level, model, load)
        self.doubts = [str(each.message) for each in doubts if each.category is AccuracyWarning]
        return Features(model, parts, load)


def _gains_from_blur(problem: Problem) -> bool:
    """On a line, point values have no bias. A smooth field would lose the order of degree 2."""
    field = problem.field
    is_rough = isinstance(field, MaternField) and field.smoothness <= 1
    return is_rough and problem.model.expansion.has_seed and problem.domain.dimension > 1


def _field_bytes(model: Model) -> float:
    sites = model.space.domain.cells * len(model.forms.points) // model.space.comm.size
    return field_bytes(model.expansion, [sites])
