"""The one loop. It owns the budget, the tolerance, interruption, the history and the result."""

import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

from mpi4py.MPI import Intracomm as Comm

import numpy as np

from lognormal_ocp.errors import InputError, Interrupted, as_count
from lognormal_ocp.integrand import Array, Integrand, Ladder, Output, ratio
from lognormal_ocp.multilevel.estimator import MultilevelEstimator
from lognormal_ocp.multilevel.method import Multilevel
from lognormal_ocp.parallel import signals
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.parallel.world import one_thread, together
from lognormal_ocp.quadrature.deterministic import DeterministicRun
from lognormal_ocp.quadrature.method import Method, Stopped
from lognormal_ocp.store.entries import Store, locked
from lognormal_ocp.store.revalidation import StaleEntry
from lognormal_ocp.study.evaluator import ParallelEvaluator
from lognormal_ocp.study.progress import ProgressState
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.revalidating import RevalidatingEvaluator
from lognormal_ocp.study.single_level import SingleLevelEstimator
from lognormal_ocp.study.statistics import Row, Statistics
from lognormal_ocp.wells.response_cache import DerivedEvaluator

type Folder = str | os.PathLike[str] | Store
type Progress = Callable[[Row], object]
"""Is given each new row of the history."""
type Tick = Callable[[int, int, str], object]
"""Tells a display of work between rows: how much of how much is done, and of what."""


class Notify(Protocol):
    def __call__(
        self, row: Row, output: Output | None, aside: str, standing: ProgressState | None = None, /
    ) -> object:
        """Takes each new row, and what a display shows with it. An optimisation has only rows."""


@dataclass(frozen=True)
class Study:
    """What a call was given: a method, ranks to solve on and, perhaps, a store."""

    method: Method
    budget: int
    tolerance: float | None
    scheduler: Scheduler
    store: Store | None
    notify: Notify
    tick: Tick
    added_errors: Array | None = None
    """As for `SingleLevelEstimator`. They are reported, but more nodes cannot lower them."""

    def run(self, integrand: Integrand) -> tuple[Result, SingleLevelEstimator]:
        return self.with_evaluator(integrand, self.drive)

    def with_evaluator[T](self, integrand: Integrand, job: Callable[[ParallelEvaluator], T]) -> T:
        return self._with_evaluators(lambda evaluator_for: job(evaluator_for(integrand)))

    def drive(
        self, evaluator: ParallelEvaluator | DerivedEvaluator
    ) -> tuple[Result, SingleLevelEstimator]:
        start = self.method.start if evaluator.traits.is_random else DeterministicRun
        level = SingleLevelEstimator(evaluator, start(evaluator.traits), self.added_errors)
        return Driver(self, level, level.relative_errors).drive(), level

    def climb(self, new_ladder: Callable[[], Ladder]) -> tuple[Result, MultilevelEstimator]:
        """A multilevel run."""

        def job(
            evaluator_for: Callable[[Integrand], ParallelEvaluator],
        ) -> tuple[Result, MultilevelEstimator]:
            assert isinstance(self.method, Multilevel)
            hierarchy = MultilevelEstimator(new_ladder(), self.method, evaluator_for)

            def relative_errors() -> Array:
                return ratio(hierarchy.telescope.error, hierarchy.telescope.scale)

            return Driver(self, hierarchy, relative_errors).drive(), hierarchy

        return self._with_evaluators(job)

    def _with_evaluators[T](
        self, job: Callable[[Callable[[Integrand], ParallelEvaluator]], T]
    ) -> T:
        """Starts the `job` anew if a shelf that it draws on turns out to be another problem's."""
        refuted: set[Path] = set()
        while True:
            with ExitStack() as stack, suppress(StaleEntry):
                return job(partial(self._evaluator, refuted=refuted, stack=stack))

    def _evaluator(
        self, integrand: Integrand, refuted: set[Path], stack: ExitStack
    ) -> ParallelEvaluator:
        for entry in self.store.entries_for(integrand) if self.store else ():
            if self.store and self.store.origin:
                return ParallelEvaluator(integrand, self.scheduler, entry.folder, lasts=True)
            if entry.folder not in refuted:  # the last shelf is a new one
                with suppress(StaleEntry):
                    return RevalidatingEvaluator(integrand, self.scheduler, entry, refuted)
        if not integrand.traits.layout.field_width:
            return ParallelEvaluator(integrand, self.scheduler)
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        return ParallelEvaluator(integrand, self.scheduler, Path(folder))


@contextmanager
def open_study(
    method: Method, store: Folder | None, progress: Progress | bool | None, comm: Comm, group: Comm
) -> Iterator[Study]:
    """The ranks of `comm` share the nodes, and those of one `group` share each solve."""
    _check_method(method)
    budget = as_count("max_solves", method.max_solves)
    with one_thread(), ExitStack() as stack:
        if store is not None and not isinstance(store, Store):
            store = Store(Path(store), comm)
            stack.enter_context(locked(store.folder, comm))
        start = ProgressState(budget, method.tolerance)
        notify, tick = stack.enter_context(_notifier(progress, start, speaks=comm.rank == 0))
        # Without `together`, one failed rank would wait for ever to close the dealer.
        with closing(Scheduler(comm, group)) as scheduler, together(comm):
            yield Study(method, budget, method.tolerance, scheduler, store, notify, tick)


class Estimator(Protocol):
    """What the driver advances: a single-level or a multilevel estimator."""

    @property
    def solves(self) -> int: ...

    @property
    def seconds(self) -> float:
        """Spent on solves."""

    @property
    def growth(self) -> float:
        """As of a `Run`."""

    @property
    def outputs(self) -> tuple[Output, ...]: ...

    @property
    def aside(self) -> str:
        """For a display of the progress."""

    def step(self, room: int) -> Stopped | None:
        """Solves at most `room` nodes; or tells why it cannot."""

    def estimate(self) -> Row:
        """The means and their errors, for the history."""

    def verdict(self, tolerance: float) -> Stopped | None:
        """On the last `estimate`."""

    def settle(self) -> None:
        """As of a `ParallelEvaluator`."""

    def statistics(self) -> dict[str, Statistics]: ...

    def count_reused(self) -> int: ...

    def completed(self, result: Result) -> Result:
        """With what only this kind of run has."""


class Driver:
    def __init__(
        self, study: Study, estimator: Estimator, relative_errors: Callable[[], Array] | None = None
    ) -> None:
        """`relative_errors` gives what the tolerance bounds, for a display of the progress."""
        self._estimator, self._notify, self._relative_errors = (
            estimator,
            study.notify,
            relative_errors,
        )
        # The rounds of an optimisation have budgets of their own, but all serve its tolerance.
        self._goal = study.tolerance or study.method.tolerance
        self._budget, self._tolerance = study.budget, study.tolerance
        self._history: list[Row] = []
        self._recorded = 0
        """The solves in the history's last row."""
        self._began = time.perf_counter()

    def drive(self) -> Result:
        """Every rank calls this and gets the same."""
        stopped = None
        while stopped is None:
            stopped = self._advance()
            if self._row_is_due(last=stopped is not None):
                self._record()
                verdict = self._estimator.verdict(self._tolerance) if self._tolerance else None
                stopped = verdict or stopped
        if stopped != "interrupted":
            self._estimator.settle()
        return self._result(stopped)

    def _advance(self) -> Stopped | None:
        estimator, before = self._estimator, self._estimator.solves
        try:
            return estimator.step(self._budget - before)
        except Interrupted:
            if not before:
                raise
            return "interrupted"

    def _row_is_due(self, last: bool) -> bool:
        solves, enough = self._estimator.solves, (1 + self._estimator.growth) * self._recorded
        # A single node has no spread, and so no error worth a row.
        return solves > self._recorded and (last or solves >= max(2, enough))

    def _record(self) -> None:
        estimator, self._recorded = self._estimator, self._estimator.solves
        row: Row = {"solves": self._recorded, **estimator.estimate()}
        self._history.append(row | {"seconds": time.perf_counter() - self._began})
        shown = min(estimator.outputs, key=lambda each: len(each.shape))
        self._notify(self._history[-1], shown, estimator.aside, self._standing())

    def _standing(self) -> ProgressState:
        worst = (
            np.max(self._relative_errors()) if self._goal and self._relative_errors else math.inf
        )
        return ProgressState(self._budget, self._goal, float(worst))

    def _result(self, stopped: Stopped) -> Result:
        estimator, ended = self._estimator, time.perf_counter()
        quantities, reused = estimator.statistics(), estimator.count_reused()
        seconds = {
            "solves": estimator.seconds,
            "bookkeeping": ended - self._began - estimator.seconds,
        }
        seconds["reduction"] = time.perf_counter() - ended
        result = Result(quantities, estimator.solves, reused, stopped, self._history, seconds)
        return estimator.completed(result)


@contextmanager
def _notifier(
    progress: Progress | bool | None, start: ProgressState, speaks: bool
) -> Iterator[tuple[Notify, Tick]]:
    if callable(progress):
        yield (lambda row, *_: progress(row)), lambda *_: None
    elif progress not in (None, False, True):
        raise InputError(f"progress: must be True, or a function of a row, not {progress!r}")
    elif progress and speaks:
        from lognormal_ocp.io.terminal.progress import display

        with display(start) as shown:
            yield shown.row, shown.tick
            shown.close(interrupted=bool(signals.received))
    else:
        yield (lambda *_: None), lambda *_: None


def _check_method(method: object) -> None:
    members = ["max_solves", "tolerance", "start"]
    if isinstance(method, type):
        raise InputError(f"method: needs to be like {method.__name__}(), with the brackets")
    if not all(hasattr(method, name) for name in members):
        like = f"like SparseQuadrature(...), with {', '.join(members)}"
        raise InputError(f"method: needs to be {like}, not {method!r}")
