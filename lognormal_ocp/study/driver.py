"""The one loop. It owns the budget, the tolerance, interruption, the history and the result."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py.MPI import Intracomm as Comm

import numpy as np

from lognormal_ocp.errors import InputError, Interrupted, as_count
from lognormal_ocp.integrand import Array, Integrand, Output
from lognormal_ocp.parallel.dealer import Dealer
from lognormal_ocp.parallel.world import one_thread, together
from lognormal_ocp.quadrature.certain import Certain
from lognormal_ocp.quadrature.method import Method, Stopped
from lognormal_ocp.store.audit import Stale
from lognormal_ocp.store.shelves import Store, locked
from lognormal_ocp.study.audited import Audited
from lognormal_ocp.study.derived import Derived
from lognormal_ocp.study.level import Level
from lognormal_ocp.study.result import Result, Row
from lognormal_ocp.study.spread import Spread

type Folder = str | os.PathLike[str] | Store
type Progress = Callable[[Row], object]
"""Is given each new row of the history."""
type Notify = Callable[[Row, Output | None], object]
"""Is also given the output that a display should show; an optimisation's rows have none."""
type Tick = Callable[[int, int, str], object]
"""Tells a display of work between rows: how much of how much is done, and of what."""


@dataclass(frozen=True)
class Study:
    """What a call was given: a method, ranks to solve on and, perhaps, a store."""

    method: Method
    budget: int
    tolerance: float | None
    dealer: Dealer
    store: Store | None
    notify: Notify
    tick: Tick
    added_errors: Array | None = None
    """As for `Level`. They are reported, but more nodes cannot lower them."""

    def run(self, integrand: Integrand) -> tuple[Result, Level]:
        return self.with_spread(integrand, self.drive)

    def with_spread[T](self, integrand: Integrand, job: Callable[[Spread], T]) -> T:
        """Starts the `job` anew if the shelf that it draws on turns out to be another problem's."""
        for shelf in self.store.shelves(integrand) if self.store else ():
            with suppress(Stale):  # the last shelf is a new one
                if self.store and self.store.origin:
                    return job(Spread(integrand, self.dealer, shelf.folder, lasts=True))
                return job(Audited(integrand, self.dealer, shelf))
        if not integrand.traits.layout.field_width:
            return job(Spread(integrand, self.dealer))
        with tempfile.TemporaryDirectory() as folder:
            return job(Spread(integrand, self.dealer, Path(folder)))

    def drive(self, spread: Spread | Derived) -> tuple[Result, Level]:
        start = self.method.start if spread.traits.is_random else Certain
        level = Level(spread, start(spread.traits), self.added_errors)
        return Driver(self, level).drive(), level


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
        notify, tick = stack.enter_context(_notifier(progress, budget, speaks=comm.rank == 0))
        # Without `together`, one failed rank would wait for ever to close the dealer.
        with closing(Dealer(comm, group)) as dealer, together(comm):
            yield Study(method, budget, method.tolerance, dealer, store, notify, tick)


class Driver:
    def __init__(self, study: Study, level: Level) -> None:
        self._level, self._notify = level, study.notify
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
                stopped = self._verdict() or stopped
        if stopped != "interrupted":
            self._level.spread.settle()
        return self._result(stopped)

    def _advance(self) -> Stopped | None:
        level = self._level
        try:
            return None if level.advance(self._budget - level.solves) else level.run.stopped
        except Interrupted:
            if not level.solves:
                raise
            return "interrupted"

    def _row_is_due(self, last: bool) -> bool:
        solves, enough = self._level.solves, (1 + self._level.run.growth) * self._recorded
        # A single node has no spread, and so no error worth a row.
        return solves > self._recorded and (last or solves >= max(2, enough))

    def _record(self) -> None:
        self._recorded = self._level.solves
        row: Row = {"solves": self._recorded, **self._level.estimate()}
        self._history.append(row | {"seconds": time.perf_counter() - self._began})
        outputs = self._level.run.traits.layout.outputs
        self._notify(self._history[-1], min(outputs, key=lambda each: len(each.shape)))

    def _verdict(self) -> Stopped | None:
        if self._tolerance is None:
            return None
        if self._level.relative_errors(own=True).max() <= self._tolerance:
            return "tolerance" if self._level.confirm() else None
        return "rule_exhausted" if self._level.run.exhausted() else None

    def _result(self, stopped: Stopped) -> Result:
        level, ended = self._level, time.perf_counter()
        quantities, reused = level.statistics(), level.spread.count_reused()
        seconds = {"solves": level.seconds, "bookkeeping": ended - self._began - level.seconds}
        seconds["reduction"] = time.perf_counter() - ended
        run = level.run
        result = Result(quantities, level.solves, reused, stopped, self._history, seconds)
        weights, index_sets = np.asarray(run.weights()), run.index_sets()
        return replace(result, weights=weights, index_sets=index_sets, _nodes=run.nodes())


@contextmanager
def _notifier(
    progress: Progress | bool | None, budget: int, speaks: bool
) -> Iterator[tuple[Notify, Tick]]:
    if callable(progress):
        yield (lambda row, _: progress(row)), lambda *_: None
    elif progress not in (None, False, True):
        raise InputError(f"progress: must be True, or a function of a row, not {progress!r}")
    elif progress and speaks:
        from lognormal_ocp.report.progress import display

        with display(budget) as shown:
            yield shown.row, shown.tick
    else:
        yield (lambda *_: None), lambda *_: None


def _check_method(method: object) -> None:
    members = ["max_solves", "tolerance", "start"]
    if isinstance(method, type):
        raise InputError(f"method: needs to be like {method.__name__}(), with the brackets")
    if not all(hasattr(method, name) for name in members):
        like = f"like SparseQuadrature(...), with {', '.join(members)}"
        raise InputError(f"method: needs to be {like}, not {method!r}")
