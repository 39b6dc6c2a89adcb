"""Decides what the display of a run's progress says, and how often it changes.

`study/driver.py` opens a `display`, and gives it each new row of the convergence history. Before
that, the command opens a `setup_display`. Both also show the reports of long tasks, which come
through `runtime/tasks.py`. A terminal or a notebook is redrawn in place, whereas a log gets only
an occasional line. `media.py` does the drawing.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Output
from lognormal_ocp.io.names import printable
from lognormal_ocp.io.terminal.media import DrawView, ProgressView, is_live, open_medium
from lognormal_ocp.io.terminal.summary import console
from lognormal_ocp.runtime.tasks import watched
from lognormal_ocp.study import formatting
from lognormal_ocp.study.progress import ProgressState
from lognormal_ocp.study.statistics import Row

LOG_SECONDS = 30
"""A log gets a line whenever the solves have doubled, or else after this long."""
FIRST_LOG_SECONDS = 5
"""The time between a task's first two lines in a log. It then doubles, up to `LOG_SECONDS`."""
TICK_SECONDS = 0.1
"""The least time between reports of ongoing work on a live display, so that they can be read."""


class Display:
    """Turns the events of one run into views, and draws those that are due."""

    def __init__(self, draw: DrawView, first: ProgressView, is_log: bool) -> None:
        self._draw, self._view, self._is_log = draw, first, is_log
        self._shown_at = time.monotonic()
        self._logged_solves = 0
        self._last_estimate: tuple[int, str] | None = None
        """The solves and the text of the latest estimate, with which the display ends."""

    def row(
        self, row: Row, output: Output | None, remark: str, state: ProgressState | None = None
    ) -> None:
        """Shows a new row of the history by its estimate of `output`, one named quantity.

        `remark` is appended to the estimate. A row of an optimisation's history comes without an
        output and a state, and is shown by its round and its gradient.
        """
        if output is None or state is None:
            self._logged_solves = 0
            return self._show(_count_view(int(row["nodes"]), int(row["nodes"]), _round_text(row)))
        solves = int(row["solves"])
        text = _estimate_text(row, output) + (f"; {remark}" if remark else "")
        self._last_estimate, self._view = (solves, text), _run_view(solves, state, text)
        if not self._is_log or solves >= 2 * self._logged_solves or self._is_due():
            self._logged_solves = solves
            self._show(self._view)

    def tick(self, done: int, total: int, text: str) -> None:
        """Shows how many solves of some work between two rows are done, if an update is due."""
        if self._is_due():
            self._show(_count_view(done, total, text))

    def show_task(self, text: str) -> None:
        """Shows the report of a long task at once, and leaves the bar where it is."""
        self._draw(replace(self._view, detail=text), at_once=True)

    def close(self, interrupted: bool) -> None:
        """Shows the last estimate, if there is one, as finished or as interrupted."""
        if self._last_estimate:
            solves, text = self._last_estimate
            fraction, end = (self._view.fraction, "interrupted") if interrupted else (1, "finished")
            self._show(ProgressView(fraction, f"{formatting.solves(solves)}, {end}", text))

    def _is_due(self) -> bool:
        return time.monotonic() > self._shown_at + (LOG_SECONDS if self._is_log else TICK_SECONDS)

    def _show(self, view: ProgressView) -> None:
        self._shown_at, self._view = time.monotonic(), view
        self._draw(view)


@contextmanager
def display(state: ProgressState) -> Iterator[Display]:
    """Opens the display of a run, whose budget and tolerance are those of `state`."""
    out, first = console(), _run_view(0, state, "setting up")
    with open_medium(out, first) as draw:
        run_display = Display(draw, first, is_log=not is_live(out))
        with watched(_ThrottledWatcher(run_display.show_task, is_log=not is_live(out))):
            yield run_display


@contextmanager
def setup_display() -> Iterator[None]:
    """Shows the long tasks of the set-up. A terminal gets one line, which is erased at the end."""
    out = console()
    in_place, width = is_live(out), 0

    def write(text: str) -> None:
        nonlocal width
        line = f"setting up: {text}"[: out.width - 1]
        print(f"\r{line:<{width}}" if in_place else f"{line}\n", end="", flush=True)
        width = len(line)

    def erase() -> None:
        nonlocal width
        if in_place and width:
            print(f"\r{'':<{width}}\r", end="", flush=True)
        width = 0

    def watcher(description: str, fraction: float) -> None:
        throttled(description, fraction)
        if fraction == 1:
            erase()

    throttled = _ThrottledWatcher(write, is_log=not in_place)
    try:
        with watched(watcher):
            yield
    finally:
        erase()


class _ThrottledWatcher:
    """A watcher of tasks that writes each task's first report, a few later ones, and its end."""

    def __init__(self, write: Callable[[str], object], is_log: bool) -> None:
        self._write = write
        self._first_gap = FIRST_LOG_SECONDS if is_log else TICK_SECONDS
        self._longest_gap = LOG_SECONDS if is_log else TICK_SECONDS
        self._schedule: dict[str, tuple[float, float]] = {}
        """For each task, the time at which its next line is due, and the gap after that line."""
        self._unfinished: set[str] = set()

    def __call__(self, task: str, fraction: float) -> None:
        due, gap = self._schedule.get(task, (-math.inf, self._first_gap))
        if fraction == 1:
            if task in self._unfinished:
                self._unfinished.remove(task)
                self._write(f"{task}, done")
        elif fraction == 0 or time.monotonic() >= due:
            self._schedule[task] = time.monotonic() + gap, min(2 * gap, self._longest_gap)
            self._unfinished.add(task)
            self._write(f"{task}, {fraction:.0%}" if fraction else task)


def _run_view(solves: int, state: ProgressState, text: str) -> ProgressView:
    """Returns a view whose bar measures the digits towards the tolerance, or else the budget."""
    if state.tolerance is None:
        return _count_view(solves, state.budget, text)
    count = f"{formatting.solves(solves)}, {state.share_of_digits:.0%} of the way to the tolerance"
    return ProgressView(state.share_of_digits, count, text)


def _count_view(done: int, total: int, text: str) -> ProgressView:
    """Returns a view whose bar measures `done` of `total` solves."""
    return ProgressView(done / max(total, 1), f"{done} of {formatting.solves(total)}", text)


def _round_text(row: Row) -> str:
    """Describes a row of an optimisation by its gradient, as its error is not known yet."""
    gradient = row["gradient_norm"]  # A linear programme has none.
    return f"round {row['round']}, " + (f"gradient {gradient:.1e}" if gradient else "optimal")


def _estimate_text(row: Row, output: Output) -> str:
    """Describes a scalar output by its value and error, and an array or field by its error."""
    name, error = output.name, float(np.max(row[f"{output.name}_error"]))
    if output.shape:
        measure = "norm" if output.sketch else "up to"
        return f"{printable(name)} has an error of {measure} {formatting.error_text(error)}"
    return f"{printable(name)} = {formatting.with_error(float(row[name]), error)}"
