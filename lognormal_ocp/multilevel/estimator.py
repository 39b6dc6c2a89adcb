"""The multilevel estimator, which integrates a quantity Q on a hierarchy of ever finer meshes.

With Q_l the quantity on the mesh of level l, it takes the telescoping sum

    E[Q] = E[Q_0] + E[Q_1 - Q_0] + ... + E[Q_L - Q_(L-1)] + tail.

Each *correction* E[Q_l - Q_(l-1)] takes both values at the same y. The difference varies little, so
the fine meshes need few quadrature nodes. The *tail* is what the meshes past level L would add. See
Giles, "Multilevel Monte Carlo methods" (2015). The conditions for stopping are our own heuristics.

`run.py` makes the estimator, and `study/driver.py` advances it. Each step adds nodes to one level
(`correction.py`) or adds a level (`meshes/hierarchy.py`), as `allocation.py` advises. Then
`telescoping_sum.py` sums the levels anew, and estimates the error of each *channel*: of each number
among the quantities, and of each field as a whole.

A rule's *pilot* is the first solves that it needs to estimate its error. A *feature* is a detail of
the problem, such as a thin wall, that coarse meshes may all miss alike (`resolution/`).
"""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Flags, Output, ratio
from lognormal_ocp.multilevel.allocation import Allocation
from lognormal_ocp.multilevel.correction import Correction
from lognormal_ocp.multilevel.extrapolation import MAX_CONVERGING_RATIO, MESHES_FOR_AN_ORDER
from lognormal_ocp.multilevel.meshes.hierarchy import MeshHierarchy
from lognormal_ocp.multilevel.method import Multilevel
from lognormal_ocp.multilevel.resolution.policy import FeaturePolicy
from lognormal_ocp.multilevel.statistics import final_statistics, level_reports
from lognormal_ocp.multilevel.telescoping_sum import TelescopingSum
from lognormal_ocp.quadrature.method import Stopped
from lognormal_ocp.runtime.tasks import task
from lognormal_ocp.study import reporting
from lognormal_ocp.study.evaluator import Evaluator
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Row, Statistics
from lognormal_ocp.study.study import EvaluatorFor

MAX_FIELD_ERROR_SHARE = 0.5
"""A field whose own error takes a larger share of the tolerance is drawn more exactly."""
MIN_SOLVES_FOR_FIELD_ERROR = 128
"""The field's error is acted on only once level 0 has this many solves to estimate it from."""
MIN_CELLS_FOR_DIVERGENCE = 30_000
"""Coarse meshes may not have begun to converge, so no quantity is given up on fewer cells."""
EXPENSIVE_CELLS = 100_000
"""A level with this many cells takes seconds to set up, so it is announced."""
MAX_LEVEL_WORK_FACTOR = 4
"""Without a tolerance, a level may cost this many times what the whole budget would on level 0."""

ONE_MESH = "max_levels = 1 keeps to the given mesh"
"""The `mesh_limit` of a user who has chosen the mesh. Its error is then left out."""
NO_BUDGET = "a finer mesh needs a tolerance, or a larger max_solves"
"""The `mesh_limit` of a run without a tolerance, whose next level would cost too much."""
NO_MEMORY = "the memory ran out"
"""The `mesh_limit` of a run in which an allocation of memory has failed."""


class MultilevelEstimator:
    """The driver's `Estimator` for a mesh hierarchy. That protocol describes the shared methods."""

    growth = 0.0
    total: TelescopingSum
    """The sum of the levels with its errors, as of the last complete step."""

    def __init__(
        self, meshes: MeshHierarchy, method: Multilevel, evaluator_for: EvaluatorFor
    ) -> None:
        self.meshes = meshes
        self._method = method
        self._evaluator_for = evaluator_for
        self._levels: list[Correction] = []
        self._started: list[Correction] = []
        """The levels, and also those dropped for an inexact field or an incomplete first batch."""
        self._at_origin = np.empty(0)
        """The values of level 0 at y = 0 if the field is drawn inexactly, or else a stand-in."""
        self.mesh_limit: str | None = None
        """The reason why there can be no finer level, if there is one."""
        self._levels_left = 0
        """How many more levels would fit. They are counted only while a feature is unresolved."""
        self.final_mesh_limit: str | None = None
        """The reason why there can be no level beyond the `_levels_left`."""
        self.policy = FeaturePolicy(method.tolerance)

    @property
    def solves(self) -> int:
        return sum(level.solves for level in self._started)

    @property
    def evaluators(self) -> list[Evaluator]:
        return [level.evaluator for level in self._started]

    @property
    def outputs(self) -> tuple[Output, ...]:
        return self.total.layout.outputs

    @property
    def progress_note(self) -> str:
        return "by level " + ", ".join(str(level.solves) for level in self._levels)

    def step(self, max_nodes: int) -> Stopped | None:
        if not self._started:
            return self._add_level([], max_nodes)
        try:
            return self._advance(max_nodes)
        except MemoryError:
            # The estimate was too low, or another program took the memory. A batch counts only
            # once it is complete, so the levels so far are intact.
            self.mesh_limit = NO_MEMORY
        self._levels = list(self.total.levels)
        self._started = [level for level in self._started if level.solves]
        self.meshes.keep_levels(len(self._levels))
        return "max_levels"

    def estimate(self) -> Row:
        row = reporting.history_row(self.total.layout, self.total.limit.mean, self.total.error)
        return {"levels": len(self._levels), **row}

    def relative_errors(self) -> Array:
        return ratio(self.total.error, self.total.scale)

    def check_tolerance(self, tolerance: float) -> Stopped | None:
        is_met = (self.total.error <= tolerance * self.total.scale) & self.total.converges
        if not (is_met | self.total.is_taken_as_constant).all():
            return None
        return None if any(level.unconfirmed() for level in self._levels) else "tolerance"

    def check_store(self) -> None:
        for level in self._levels:
            level.evaluator.check_store()

    def statistics(self) -> dict[str, Statistics]:
        return final_statistics(self.total)

    def with_details(self, result: Result) -> Result:
        return replace(result, levels=level_reports(self.total, self._started))

    def diverging(self) -> Flags:
        """Flags the channels whose corrections have twice failed to fall.

        None is flagged before the meshes are fairly fine, or the finest that is allowed, nor while
        an unresolved feature may explain it (`is_preasymptotic`).
        """
        # These are the root mean squares of the last three Q_l - Q_(l-1). The 0.95 is a heuristic.
        total, sizes = self.total, self.total.limit.corrections.sizes[1:][-3:]
        has_stalled = (sizes[1:] > 0.95 * MAX_CONVERGING_RATIO * sizes[:-1]).all(axis=0)
        is_fine = self._levels[-1].difference.cells >= MIN_CELLS_FOR_DIVERGENCE
        can_tell = len(sizes) == 3 and (is_fine or self.mesh_limit is not None)
        return np.asarray(has_stalled & can_tell & ~total.converges & ~total.is_preasymptotic)

    def out_of_reach(self) -> Flags:
        """Flags the channels that no mesh within the limits would resolve.

        None is flagged on the first meshes, so that each still gets an estimate of its error.
        """
        flags = self.policy.out_of_reach(self.total, self._levels_left)
        return flags & (len(self._levels) >= MESHES_FOR_AN_ORDER)

    def _advance(self, max_nodes: int) -> Stopped | None:
        """Takes one step. If the field has to be drawn more exactly, it starts anew on level 0."""
        if self._needs_finer_field(max_nodes) and self.meshes.refine_field():
            return self._add_level([], max_nodes)
        can_refine = ~self.diverging() & ~self.out_of_reach() & (self.mesh_limit is None)
        plan = Allocation(self.total, self._method.tolerance, can_refine, self._new_level_work())
        needs_work = plan.unfinished.any()
        stopped = self._lower_errors(plan, max_nodes) if needs_work else self._confirm(max_nodes)
        self._sum_levels()
        return stopped

    def _lower_errors(self, plan: Allocation, max_nodes: int) -> Stopped | None:
        """Adds a level, or a batch of nodes to one of the levels, as the `plan` advises."""
        if max_nodes >= self._levels[-1].rule.pilot and plan.favours_new_level():
            if (level := plan.noisy_level()) is None:
                return self._add_level(self._levels, max_nodes)
        elif (level := plan.best_level()) is None:
            # No level can gain. By a heuristic, the budget is the cause if it is under two pilots.
            return "max_solves" if max_nodes < 2 * self._levels[0].rule.pilot else "rule_exhausted"
        level.advance(max_nodes, plan.priorities_on(level))
        return None

    def _confirm(self, max_nodes: int) -> Stopped | None:
        """Adds nodes where an error rests on too few of them, or else says why the run ends."""
        for level in self._levels:
            if integrator := level.unconfirmed():
                integrator.advance(max_nodes)
                return None
        # A rule that has no batch left within the budget counts as confirmed with fewer nodes.
        if self._method.tolerance and self.check_tolerance(self._method.tolerance):
            return "tolerance"
        is_due_to_mesh = self.mesh_limit or self.diverging().any() or self.out_of_reach().any()
        return "max_levels" if is_due_to_mesh else "rule_exhausted"

    def _add_level(self, coarser: list[Correction], max_nodes: int) -> Stopped | None:
        """Adds a level above the `coarser` ones. Without any, the hierarchy starts anew."""
        dimension = self.meshes.dimension
        cells = coarser[-1].difference.cells * 2**dimension if coarser else 0
        announcement = task(f"level {len(coarser)}, of {cells:,} cells", is_long=True)
        with announcement if cells >= EXPENSIVE_CELLS else nullcontext():
            stopped = self._start_level(coarser, max_nodes)
        if len(self._levels) >= MESHES_FOR_AN_ORDER:
            # The user should not wait for expensive levels that a better mesh would make needless.
            cheap_levels = max(int(np.log2(EXPENSIVE_CELLS / max(cells, 1)) / dimension), 0)
            self.policy.warn_ahead(self.total, cheap_levels)
        return stopped

    def _start_level(self, coarser: list[Correction], max_nodes: int) -> Stopped | None:
        """Builds a level and solves its pilot. It joins the sum only if its rule is then ready."""
        difference = self.meshes.difference(len(coarser))
        evaluator = self._evaluator_for(difference)
        level = Correction(difference, evaluator, self._method.seed, coarser)
        # The offset only stands in with the right length, where the field's error is zero anyway.
        at_origin = self._at_origin if coarser else difference.offset
        if not coarser and self.meshes.inaccuracy:  # Only the field's error needs Q at y = 0.
            at_origin = evaluator.solve_afresh(difference.fine.discretisation.origin)[0]
        self._started.append(level)
        if not level.solve_pilot(level.rule, max_nodes):
            if not self._levels:
                raise InputError(f"max_solves: the first level needs more than {max_nodes}")
            return "max_solves"
        self._levels, self._at_origin = [*coarser, level], at_origin
        self.mesh_limit = self._find_mesh_limit()
        self._sum_levels()
        self._levels_left = 0
        while self.total.unresolved:
            self.final_mesh_limit = self.meshes.exceeded_limit(self._levels_left + 1)
            if self.final_mesh_limit:
                break
            self._levels_left += 1
        return None

    def _sum_levels(self) -> None:
        ignores_mesh = self._method.max_levels == 1
        self.total = TelescopingSum(self._levels, self.meshes, self._at_origin, ignores_mesh)

    def _find_mesh_limit(self) -> str | None:
        """Returns the reason why there can be no finer level, if there is one."""
        method = self._method
        if len(self._levels) == method.max_levels:
            return ONE_MESH if method.max_levels == 1 else "max_levels allows no finer mesh"
        affordable = MAX_LEVEL_WORK_FACTOR * method.max_solves * self._levels[0].work
        # Whatever they cost, a run takes the meshes that show an order, or one less if it is large.
        is_small = self._levels[-1].difference.cells < MIN_CELLS_FOR_DIVERGENCE / 2
        has_enough = len(self._levels) >= MESHES_FOR_AN_ORDER - (0 if is_small else 1)
        if not method.tolerance and self._new_level_work() > affordable and has_enough:
            return NO_BUDGET
        return self.meshes.exceeded_limit()

    def _new_level_work(self) -> float:
        return self._levels[-1].next_level_work(self.meshes.dimension)

    def _needs_finer_field(self, max_nodes: int) -> bool:
        """Returns whether the field is drawn too inexactly, and the budget allows a new start."""
        allowed = MAX_FIELD_ERROR_SHARE * (self._method.tolerance or np.inf)
        is_inexact = bool((ratio(self.total.field_error, self.total.scale) > allowed).any())
        is_known = self._levels[0].solves >= MIN_SOLVES_FOR_FIELD_ERROR
        # A new start repeats the solves so far, so the budget must hold them twice (a heuristic).
        return is_inexact and is_known and max_nodes > 2 * self.solves
