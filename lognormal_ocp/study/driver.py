"""The one loop. It owns the budget, the tolerance, interruption, the history and the result."""

import time
from dataclasses import replace
from typing import Protocol

import numpy as np

from lognormal_ocp.errors import Interrupted
from lognormal_ocp.integrand import Array, Output
from lognormal_ocp.quadrature.method import Stopped
from lognormal_ocp.study.progress import ProgressState
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Row, Statistics


class Notify(Protocol):
    def __call__(
        self, row: Row, output: Output | None, aside: str, standing: ProgressState | None = None, /
    ) -> object:
        """Takes each new row, and what a display shows with it. An optimisation has only rows."""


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

    def relative_errors(self) -> Array:
        """Returns, for each channel, the relative error that the tolerance bounds."""

    def verdict(self, tolerance: float) -> Stopped | None:
        """On the last `estimate`."""

    def settle(self) -> None:
        """As of a `ParallelEvaluator`."""

    def statistics(self) -> dict[str, Statistics]: ...

    def count_reused(self) -> int: ...

    def completed(self, result: Result) -> Result:
        """With what only this kind of run has."""


class Driver:
    """`start` is what a display of the progress shows before the first row of the history."""

    def __init__(
        self,
        estimator: Estimator,
        budget: int,
        tolerance: float | None,
        notify: Notify,
        start: ProgressState,
    ) -> None:
        self._estimator = estimator
        self._budget = budget
        self._tolerance = tolerance
        self._notify = notify
        self._progress = start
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
        if self._progress.tolerance:
            worst = float(np.max(estimator.relative_errors()))
            self._progress = replace(self._progress, relative_error=worst)
        self._notify(self._history[-1], shown, estimator.aside, self._progress)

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
