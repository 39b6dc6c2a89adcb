"""The driver: the one loop that advances an estimator, on one mesh or on many levels.

`Study.drive` calls it. The loop owns the budget, the tolerance, interruption, the history and the
result, so that no method has to deal with them. An *output* is a named part of the integrand's
value, and a *channel* is one number of it, or one entire field, with an error of its own.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from lognormal_ocp.errors import Interrupted
from lognormal_ocp.integrand import Array, Output
from lognormal_ocp.quadrature.method import Stopped
from lognormal_ocp.study.evaluator import Evaluator
from lognormal_ocp.study.progress import ProgressState
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Row, Statistics


class Notify(Protocol):
    """Shows the progress of a run to the user."""

    def __call__(
        self, row: Row, output: Output | None, note: str, state: ProgressState | None = None, /
    ) -> object:
        """Takes a new row of the history, the output to display, and a note to put beside it.

        A Newton step of an optimisation has only a row, and neither an output nor a state.
        """


class Estimator(Protocol):
    """What the driver advances: a single-level or a multilevel estimator."""

    @property
    def outputs(self) -> Sequence[Output]:
        """The named parts of the integrand's value."""

    @property
    def progress_note(self) -> str:
        """A few words that a display of the progress shows beside the estimate."""

    @property
    def growth(self) -> float:
        """The share by which the solves must grow before another error estimate is worthwhile."""

    @property
    def solves(self) -> int:
        """The number of quadrature nodes that have been evaluated."""

    @property
    def evaluators(self) -> Sequence[Evaluator]:
        """All evaluators that were used. They know the time spent, and the nodes reused."""

    def step(self, max_nodes: int) -> Stopped | None:
        """Solves at most `max_nodes` further nodes, or returns the reason why it cannot."""

    def estimate(self) -> Row:
        """Returns the present means and their errors, as a row of the history."""

    def relative_errors(self) -> Array:
        """Returns, for each channel, the relative error that the tolerance bounds."""

    def check_tolerance(self, tolerance: float) -> Stopped | None:
        """Returns a reason to stop if the last `estimate` meets the tolerance, or never will."""

    def check_store(self) -> None:
        """Makes the last checks of the store, at the end of a run that was not interrupted."""

    def statistics(self) -> dict[str, Statistics]:
        """Returns the final statistics of each output, by its name."""

    def with_details(self, result: Result) -> Result:
        """Adds to a result what only this estimator knows, such as its weights or its levels."""


def drive(
    estimator: Estimator, budget: int, tolerance: float | None, notify: Notify, state: ProgressState
) -> Result:
    """Advances an estimator until it meets the tolerance, or has spent its budget of solves.

    All ranks call this, and get the same result. A display of the progress starts from `state`.
    """
    began = time.perf_counter()
    history: list[Row] = []
    recorded_solves = 0
    stopped = None
    while stopped is None:
        stopped = _advance(estimator, budget)
        # A single node has no variance, and so no error that would be worth a row.
        is_due = stopped or estimator.solves >= max(2, (1 + estimator.growth) * recorded_solves)
        if is_due and estimator.solves > recorded_solves:
            recorded_solves = estimator.solves
            row: Row = {"solves": recorded_solves, **estimator.estimate()}
            history.append(row | {"seconds": time.perf_counter() - began})
            if state.tolerance:
                state = replace(state, relative_error=float(estimator.relative_errors().max()))
            # The display follows one output, which is a scalar if there is any.
            simplest = min(estimator.outputs, key=lambda output: len(output.shape))
            notify(history[-1], simplest, estimator.progress_note, state)
            if tolerance:
                stopped = estimator.check_tolerance(tolerance) or stopped
    if stopped != "interrupted":
        estimator.check_store()
    return _result(estimator, stopped, history, began)


def _advance(estimator: Estimator, budget: int) -> Stopped | None:
    """Takes one step. An interruption ends the run with a result, if any batch is complete."""
    solves_before = estimator.solves
    try:
        return estimator.step(budget - solves_before)
    except Interrupted:
        if not solves_before:
            raise
        return "interrupted"


def _result(estimator: Estimator, stopped: Stopped, history: list[Row], began: float) -> Result:
    """Reduces the values to their statistics, and says how the time since `began` was spent."""
    ended = time.perf_counter()
    quantities = estimator.statistics()
    reused = sum(evaluator.count_reused() for evaluator in estimator.evaluators)
    solving = sum(evaluator.seconds for evaluator in estimator.evaluators)
    reducing = time.perf_counter() - ended
    seconds = {"solves": solving, "bookkeeping": ended - began - solving, "reduction": reducing}
    result = Result(quantities, estimator.solves, reused, stopped, history, seconds)
    return estimator.with_details(result)
