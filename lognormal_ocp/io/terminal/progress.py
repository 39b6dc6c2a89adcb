"""Shows the progress of a run: as a bar on a terminal or in a notebook, or as lines in a log.

`study/driver.py` opens a `display`, and gives it each new row of the convergence history. Before
that, the command opens a `setup_display`. Both also show the reports of long tasks, which come
through `runtime/tasks.py`. A terminal or a notebook is *live*, which means redrawn in place,
whereas a log gets only an occasional line. `Display` decides what is shown and when, and
`_open_medium` gives it the function that draws.
"""

import html
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

from lognormal_ocp.integrand import Output
from lognormal_ocp.io.names import printable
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


@dataclass(frozen=True)
class ProgressView:
    """What a display of the progress shows at one moment."""

    fraction: float
    """How much of the bar is filled, from 0 to 1."""
    count: str
    """The progress in words, such as "64 of 512 solves"."""
    detail: str
    """The text after the count, such as the current estimate or the task under way."""

    def __str__(self) -> str:
        return f"{self.count}: {self.detail}"


class DrawView(Protocol):
    """A function that shows a view in one medium."""

    def __call__(self, view: ProgressView, /, at_once: bool = False) -> None:
        """Shows the view, and if `at_once` does so before it returns.

        Otherwise another thread may draw it, which a long call of compiled code would hold up.
        """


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

        A log skips the row unless the solves have doubled or a line is due. `remark` is appended
        to the estimate, and `state` has the run's budget, tolerance and error. A row of an
        optimisation's history comes without an output and a state, and is always shown, by its
        round and its gradient.
        """
        if output is None or state is None:
            self._logged_solves = 0  # The next estimate is then logged, whatever its solves.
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
    with _open_medium(out, first) as draw:
        run_display = Display(draw, first, is_log=not _is_live(out))
        with watched(_ThrottledWatcher(run_display.show_task, is_log=not _is_live(out))):
            yield run_display


@contextmanager
def setup_display() -> Iterator[None]:
    """Shows the long tasks of the set-up. A terminal gets one line, which is erased at the end."""
    out = console()
    in_place, width = _is_live(out), 0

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
    """A watcher of tasks that passes on only some of their reports, as lines for `write`.

    A report is a task's description and the fraction that is done, which is 1 only at its end. A
    start at 0 is always written, other reports when they are due, and the end if any other was.
    """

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
    """Returns a view whose bar measures the way to the tolerance, or else the budget.

    `share_of_digits` is the number of correct digits over the number that the tolerance asks for.
    """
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
        # Only a field has a sketch. Its error is one norm, while an array has one for each entry.
        measure = "norm" if output.sketch else "up to"
        return f"{printable(name)} has an error of {measure} {formatting.error_text(error)}"
    return f"{printable(name)} = {formatting.with_error(float(row[name]), error)}"


def _is_live(console: Console) -> bool:
    """Returns whether a view can replace the one before it, which it cannot in a log."""
    return console.is_jupyter or (console.is_terminal and not console.is_dumb_terminal)


def _open_medium(console: Console, first: ProgressView) -> AbstractContextManager[DrawView]:
    """Returns a context that yields the drawing function. A live medium starts with `first`."""
    if not _is_live(console):
        return nullcontext(_print_log_line)
    return _notebook_bar(first) if console.is_jupyter else _terminal_bar(console, first)


@contextmanager
def _terminal_bar(console: Console, first: ProgressView) -> Iterator[DrawView]:
    """Shows a bar of Rich, 20 characters wide, with the elapsed time and the view's text."""
    # On a narrow terminal the text wraps between words, so that no number is cut.
    text = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
    with Progress(BarColumn(20), TimeElapsedColumn(), text, console=console) as bar:
        task = bar.add_task(str(first), total=1)

        def draw(view: ProgressView, /, at_once: bool = False) -> None:
            bar.update(task, completed=view.fraction, description=str(view))
            bar.tasks[0].finished_time = None  # Rich would stop the clock of a full bar.
            if at_once:
                bar.refresh()

        yield draw


@contextmanager
def _notebook_bar(first: ProgressView) -> Iterator[DrawView]:
    """Shows a bar in plain HTML, because Rich's live display would need ipywidgets."""
    from IPython.display import DisplayHandle

    def mime_bundle(view: ProgressView) -> dict[str, str]:
        bar = f'<progress value="{view.fraction:.3g}"></progress> {html.escape(str(view))}'
        return {"text/plain": str(view), "text/html": bar}

    def draw(view: ProgressView, /, at_once: bool = False) -> None:
        handle.update(mime_bundle(view), raw=True)
        if at_once:
            sys.stdout.flush()  # In a Jupyter kernel this waits for the thread that sends output.

    handle = DisplayHandle()
    handle.display(mime_bundle(first), raw=True)
    yield draw


def _print_log_line(view: ProgressView, /, at_once: bool = False) -> None:
    """Prints the view as one line, with the leading number of solves aligned to the right."""
    solves, _, text = str(view).partition(" ")
    print(f"{solves:>7} {text}", flush=True)
