"""A multilevel run: E[Q] = E[Q_0] + E[Q_1 - Q_0] + ..., on ever finer meshes.

Each step takes whatever lowers the errors most for its work: more nodes on one level, or a new one.
"""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Flags, Output, ratio
from lognormal_ocp.multilevel import statistics as totals
from lognormal_ocp.multilevel.correction import Correction, opening_work
from lognormal_ocp.multilevel.extrapolation import LEAST_DOUBT, SLOWEST
from lognormal_ocp.multilevel.meshes.hierarchy import MeshHierarchy
from lognormal_ocp.multilevel.method import Multilevel
from lognormal_ocp.multilevel.resolution.policy import UnresolvedFeatures
from lognormal_ocp.multilevel.telescoping_sum import TelescopingSum
from lognormal_ocp.quadrature.method import Stopped
from lognormal_ocp.runtime.tasks import task
from lognormal_ocp.study import reporting
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Row, Statistics
from lognormal_ocp.study.study import EvaluatorFor

NEAR_ENOUGH, BEYOND_HELP = 1.25, 0.9
"""A run ends within the first of what it cannot lower, if that is the second of the tolerance."""
FIELD_SHARE, FOR_A_SHARPER_FIELD = 0.5, 128
"""A field with more of the tolerance is made more exact, once level 0 has so many solves."""
CHEAP_CELLS = 30_000
"""Coarse meshes may not have begun to converge, so a quantity is not given up on fewer."""
DEAR_CELLS = 100_000
"""A level with so many takes seconds to set up, so it is announced."""
FOR_AN_ORDER = 3
"""So many meshes show how the corrections fall."""
CLOSER_LOOK = 1 / 8
"""The share of a new level's work that each noisy correction gets first."""
WORK_WITHOUT_A_TOLERANCE = 4
"""Then a level may cost so many times what the whole budget would on level 0."""
ONE_MESH, MOST_LEVELS = "max_levels = 1 keeps to the given mesh", "max_levels allows no finer mesh"
NO_TOLERANCE = "a finer mesh needs a tolerance, or a larger max_solves"
OUT_OF_MEMORY = "the memory ran out"


class MultilevelEstimator:
    growth = 0.0

    def __init__(
        self,
        ladder: MeshHierarchy,
        method: Multilevel,
        evaluator_for: EvaluatorFor,
    ) -> None:
        self._ladder, self._method, self._evaluator_for = ladder, method, evaluator_for
        self._levels: list[Correction] = []
        self._opened: list[Correction] = []
        """Also those whose field was not exact enough, or whose first nodes were cut short."""
        self._at_origin = np.empty(0)
        self.obstacle: str | None = None
        """Why there can be no finer level."""
        self._levels_left = 0
        """How many more there is room for. They are counted only if something is unresolved."""
        self.last_obstacle: str | None = None
        """Why there can be no level beyond those."""
        self.features = UnresolvedFeatures(method.tolerance)

    telescope: TelescopingSum

    @property
    def solves(self) -> int:
        return sum(each.solves for each in self._opened)

    @property
    def seconds(self) -> float:
        return sum(each.evaluator.seconds for each in self._opened)

    @property
    def outputs(self) -> tuple[Output, ...]:
        return self.telescope.layout.outputs

    @property
    def aside(self) -> str:
        return "by level " + ", ".join(str(each.solves) for each in self._levels)

    def step(self, room: int) -> Stopped | None:
        if not self._opened:
            return self._open(room)
        try:
            return self._go_on(room)
        except MemoryError:
            # The estimate was too low, or another program took the memory. A batch counts only
            # once it is complete, so the levels so far are intact.
            self.obstacle = OUT_OF_MEMORY
        self._levels = list(self.telescope.levels)
        self._opened = [each for each in self._opened if each.solves]
        self._ladder.keep_levels(len(self._levels))
        return "max_levels"

    def _go_on(self, room: int) -> Stopped | None:
        if self._needs_a_sharper_field(room) and self._ladder.sharpen():
            return self._open(room, anew=True)
        stopped = self._lower_errors(room) if self._unfinished().any() else self._confirm(room)
        self._take_stock()
        return stopped

    def estimate(self) -> Row:
        now = self.telescope
        return {
            "levels": len(self._levels),
            **reporting.history_row(now.layout, now.series.mean, now.error),
        }

    def relative_errors(self) -> Array:
        return ratio(self.telescope.error, self.telescope.scale)

    def verdict(self, tolerance: float) -> Stopped | None:
        now = self.telescope
        is_met = (now.error <= tolerance * now.scale) & now.series.tail.converges
        if not (is_met | now.is_out_of_patience).all():
            return None
        return None if any(each.unconfirmed() for each in self._levels) else "tolerance"

    def settle(self) -> None:
        for each in self._levels:
            each.evaluator.settle()

    def statistics(self) -> dict[str, Statistics]:
        return totals.statistics(self.telescope)

    def count_reused(self) -> int:
        return sum(each.evaluator.count_reused() for each in self._opened)

    def completed(self, result: Result) -> Result:
        solves = np.zeros(len(self._levels), dtype=int)
        for each in self._opened:
            solves[min(each.level, len(solves) - 1)] += each.solves
        return replace(result, levels=totals.level_reports(self.telescope, solves.tolist()))

    def diverging(self) -> Flags:
        """The channels whose corrections have twice failed to fall, on meshes of some size."""
        now = self.telescope
        sizes = now.series.found.sizes[1:][-3:]
        has_failed = (sizes[1:] > 0.95 * SLOWEST * sizes[:-1]).all(axis=0) & (len(sizes) == 3)
        is_fine = self._levels[-1].difference.cells >= CHEAP_CELLS or self.obstacle is not None
        return np.asarray(has_failed & ~now.series.tail.converges & is_fine & ~now.is_premature)

    def out_of_reach(self) -> Flags:
        """The channels that no mesh within the limits would resolve. They still get an estimate."""
        flags = self.features.out_of_reach(self.telescope, self._levels_left)
        return flags & (len(self._levels) >= FOR_AN_ORDER)

    def _open(self, room: int, anew: bool = False) -> Stopped | None:
        below, dimension = [] if anew else self._levels, self._ladder.dimension
        cells = below[-1].difference.cells * 2**dimension if below else 0
        announcement = task(f"level {len(below)}, of {cells:,} cells", is_long=True)
        with announcement if cells >= DEAR_CELLS else nullcontext():
            stopped = self._add_level(below, room)
        if len(self._levels) >= FOR_AN_ORDER:
            # The user should not wait for dear levels that a better mesh would make needless.
            cheap_levels = max(int(np.log2(DEAR_CELLS / max(cells, 1)) / dimension), 0)
            self.features.warn_ahead(self.telescope, cheap_levels)
        return stopped

    def _add_level(self, below: list[Correction], room: int) -> Stopped | None:
        difference = self._ladder.difference(len(below))
        evaluator = self._evaluator_for(difference)
        level = Correction(difference, evaluator, self._method.seed, below[-1] if below else None)
        if not below and self._ladder.inaccuracy:
            at_origin = evaluator.solve_afresh(sparse.csr_array((1, difference.traits.dim)))[0]
        else:
            at_origin = self._at_origin if below else difference.offset
        self._opened.append(level)
        if not level.start(room):
            if not self._levels:
                raise InputError(f"max_solves: the first level needs more than {room}")
            return "max_solves"
        self._levels, self._at_origin = [*below, level], at_origin
        self.obstacle = self._find_obstacle()
        self._take_stock()
        self._levels_left = 0
        while self.telescope.unresolved:
            self.last_obstacle = self._ladder.obstacle(self._levels_left + 1)
            if self.last_obstacle:
                break
            self._levels_left += 1
        return None

    def _take_stock(self) -> None:
        alone = self._method.max_levels == 1
        self.telescope = TelescopingSum(self._levels, self._ladder, self._at_origin, alone)

    def _find_obstacle(self) -> str | None:
        method = self._method
        if len(self._levels) == method.max_levels:
            return ONE_MESH if method.max_levels == 1 else MOST_LEVELS
        affordable = WORK_WITHOUT_A_TOLERANCE * method.max_solves * self._levels[0].work
        is_cheap = self._levels[-1].difference.cells < CHEAP_CELLS / 2
        has_enough = len(self._levels) >= FOR_AN_ORDER - (not is_cheap)
        if not method.tolerance and self._next_work() > affordable and has_enough:
            return NO_TOLERANCE
        return self._ladder.obstacle()

    def _next_work(self) -> float:
        finest = self._levels[-1]
        unknowns = finest.difference.unknowns * 2**self._ladder.dimension
        return opening_work(unknowns, finest.leader.pilot)

    def _needs_a_sharper_field(self, room: int) -> bool:
        now, tolerance = self.telescope, self._method.tolerance or np.inf
        is_known = self._levels[0].solves >= FOR_A_SHARPER_FIELD and room > 2 * self.solves
        return is_known and bool((ratio(now.field, now.scale) > FIELD_SHARE * tolerance).any())

    def _can_refine(self) -> Flags:
        return ~self.diverging() & ~self.out_of_reach() & (self.obstacle is None)

    def _allowed(self) -> Array:
        """For each channel, the error at which the work on it ends."""
        now = self.telescope
        wanted = (self._method.tolerance or 0) * now.scale
        fixed = now.field + np.where(self._can_refine(), 0, now.mesh)
        return np.where(
            fixed < BEYOND_HELP * wanted, wanted, np.maximum(wanted, NEAR_ENOUGH * fixed)
        )

    def _unseen(self) -> Flags:
        """The channels that only a finer level can show to converge."""
        return ~self.telescope.series.tail.converges & self._can_refine()

    def _unfinished(self) -> Flags:
        now = self.telescope
        return ((now.error > self._allowed()) | self._unseen()) & ~now.is_out_of_patience

    def _lower_errors(self, room: int) -> Stopped | None:
        now = self.telescope
        channels = ratio(self._unfinished().astype(float), now.error)
        gains = [self._gain(each, channels) for each in self._levels]
        has_room = room >= self._levels[-1].leader.pilot
        if has_room and (self._needs_a_level() or self._gain_of_a_level(channels) > max(*gains, 0)):
            if (level := self._worth_a_closer_look()) is None:
                return self._open(room)
        elif max(gains) <= 0:
            return "max_solves" if room < 2 * self._levels[0].leader.pilot else "rule_exhausted"
        else:
            level = self._levels[int(np.argmax(gains))]
        weights = ratio(now.series.by_level[level.level], now.series.found.errors[level.level])
        level.advance(room, channels * weights)
        return None

    def _needs_a_level(self) -> bool:
        """To see an order at all, or because the mesh's error is surely too large."""
        now = self.telescope
        is_too_coarse = (now.mesh + now.field > self._allowed()) & (now.mesh > 2 * now.quadrature)
        return bool((self._unseen() | (is_too_coarse & self._can_refine())).any())

    def _worth_a_closer_look(self) -> Correction | None:
        """Noise can spoil the last corrections' ratios, and is cheaper to lower than a level."""
        found, channels = self.telescope.series.found, self._unfinished()
        is_noisy = (
            (found.errors / 2 > LEAST_DOUBT * np.abs(found.means)) & found.is_signed & channels
        )
        for each in self._levels[-3:] if len(self._levels) > FOR_AN_ORDER else []:
            is_cheap = each.solves * each.work < CLOSER_LOOK * self._next_work()
            if is_cheap and each.can_advance and is_noisy[each.level].any():
                return each
        return None

    def _gain(self, level: Correction, channels: Array) -> float:
        """By what share a unit of work on a `level` would lower the errors, summed over them."""
        series = self.telescope.series
        parts = ratio(series.by_level[level.level] ** 2, series.quadrature) * channels
        return float(parts.sum() * level.gain(channels)) if level.can_advance else 0.0

    def _gain_of_a_level(self, channels: Array) -> float:
        """Likewise. What goes beyond the tolerance is no gain."""
        now = self.telescope
        removed = np.minimum(
            now.mesh * (1 - now.series.tail.next_share), now.error - self._allowed()
        )
        return float((removed * channels)[self._can_refine()].sum() / self._next_work())

    def _confirm(self, room: int) -> Stopped | None:
        """Nothing is left to lower, but the errors may rest on too few nodes."""
        for level in self._levels:
            if term := level.unconfirmed():
                term.advance(room)
                return None
        if self._method.tolerance and self.verdict(self._method.tolerance):
            return "tolerance"  # a spent budget settles for fewer
        is_of_mesh = self.obstacle or self.diverging().any() or self.out_of_reach().any()
        return "max_levels" if is_of_mesh else "rule_exhausted"
