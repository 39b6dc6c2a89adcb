"""The one loop. It owns the budget, the tolerance, interruption, the history and the result."""

import time
from collections.abc import Callable

import numpy as np

from lognormal_ocp.errors import InputError, Interrupted, warn
from lognormal_ocp.quadrature.method import Method, Stopped
from lognormal_ocp.study.level import Level
from lognormal_ocp.study.result import Result, Row

type Progress = Callable[[Row], object]
"""Is given each new row of the history."""


class Driver:
    def __init__(
        self, level: Level, budget: int, tolerance: float | None, progress: Progress | None
    ) -> None:
        self._level, self._progress = level, progress
        self._budget, self._tolerance = budget, tolerance
        self._history: list[Row] = []
        self._recorded = 0
        """The solves in the history's last row."""
        self._began = time.perf_counter()

    def run(self) -> Result:
        """Every rank calls this and gets the same."""
        stopped = None
        while stopped is None:
            stopped = self._advance()
            if self._row_is_due(last=stopped is not None):
                self._record()
                stopped = self._verdict() or stopped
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
        if self._progress:
            self._progress(self._history[-1])

    def _verdict(self) -> Stopped | None:
        if self._tolerance is None:
            return None
        error, scale = self._level.run.target(self._level.error)
        if np.all(error <= self._tolerance * scale):
            return "tolerance"
        return "rule_exhausted" if self._level.run.exhausted() else None

    def _result(self, stopped: Stopped) -> Result:
        level, ended = self._level, time.perf_counter()
        quantities, reused = level.statistics(), level.spread.count_reused()
        seconds = {
            "solves": level.seconds,
            "bookkeeping": ended - self._began - level.seconds,
            "reduction": time.perf_counter() - ended,
        }
        return Result(quantities, level.solves, reused, stopped, self._history, seconds)


def check_method(method: object) -> None:
    if isinstance(method, type) or not hasattr(method, "start"):
        raise InputError(f"method: needs to be like SparseQuadrature(...), not {method!r}")


def warn_if_short(result: Result, method: Method) -> None:
    if method.tolerance is not None and result.stopped != "tolerance":
        warn(
            f"the tolerance {method.tolerance:g} was not reached: the run stopped at "
            f"{result.stopped} after {result.solves} solves"
        )
