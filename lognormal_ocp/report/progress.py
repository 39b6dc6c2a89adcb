"""Progress: a bar on a terminal and in a notebook, and plain lines in a log."""

import html
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

from lognormal_ocp.integrand import Output
from lognormal_ocp.names import printable
from lognormal_ocp.report.terminal import console
from lognormal_ocp.study.result import Row
from lognormal_ocp.study.words import with_error
from lognormal_ocp.waiting import Watcher, watched

type Show = Callable[[int, int, str], object]
"""Takes how much of how much is done, and a line of text."""

LOG_SECONDS = 30
"""A log gets a line when the solves have doubled, or after this long."""
TICK_SECONDS = 0.1
SETUP_LOG_SECONDS = 5


class Display:
    def __init__(self, show: Show, budget: int, is_log: bool) -> None:
        self._show, self._budget, self._is_log = show, budget, is_log
        self._shown, self._printed = time.monotonic(), 0
        self._withheld: tuple[int, int, str] | None = None
        self._count = 0, budget

    def row(self, row: Row, output: Output | None, aside: str) -> None:
        """Shows a row of a history by one of its outputs. An optimisation's rows have none."""
        if output is None:
            nodes, self._printed = int(row["nodes"]), 0
            return self._now(nodes, nodes, _step(row))
        solves = int(row["solves"])
        self._withheld = solves, self._budget, _estimate(row, output) + f"; {aside}" * bool(aside)
        if not self._is_log or solves >= 2 * self._printed or self._is_due():
            self._printed = solves
            self._now(*self._withheld)

    def tick(self, done: int, total: int, line: str) -> None:
        """Work between two rows."""
        if self._is_due():
            self._now(done, total, line)

    def aside(self, line: str) -> None:
        """Work that solves nothing."""
        self._show(*self._count, line)

    def close(self) -> None:
        if self._withheld:
            self._now(*self._withheld)

    def _is_due(self) -> bool:
        return time.monotonic() > self._shown + (LOG_SECONDS if self._is_log else TICK_SECONDS)

    def _now(self, done: int, total: int, line: str) -> None:
        self._shown, self._withheld = time.monotonic(), None
        self._count = done, total
        self._show(done, total, line)


@contextmanager
def display(budget: int) -> Iterator[Display]:
    out = console()
    medium = _notebook if out.is_jupyter else _bar if out.is_terminal else _log
    with medium(budget) as show:
        shown = Display(show, budget, is_log=medium is _log)
        with watched(_watcher(shown.aside, is_log=medium is _log)):
            yield shown
        shown.close()


@contextmanager
def setup_display() -> Iterator[None]:
    """For the time before there is a bar. A terminal gets one line, which is wiped at the end."""
    out = console()
    in_place, width = out.is_terminal and not out.is_dumb_terminal, 0

    def write(line: str) -> None:
        nonlocal width
        line = f"setting up: {line}"[: out.width - 1]
        print(f"\r{line:<{width}}" if in_place else f"{line}\n", end="", flush=True)
        width = len(line)

    def wipe() -> None:
        nonlocal width
        if in_place and width:
            print(f"\r{'':<{width}}\r", end="", flush=True)
        width = 0

    def watcher(what: str, share: float) -> None:
        tell(what, share)
        if share == 1:
            wipe()

    tell = _watcher(write, is_log=not in_place)
    try:
        with watched(watcher):
            yield
    finally:
        wipe()


def _watcher(write: Callable[[str], object], is_log: bool) -> Watcher:
    """Writes a task's first and last news, and some in between."""
    due = 0.0

    def watcher(what: str, share: float) -> None:
        nonlocal due
        if share == 1:
            due = 0.0
            write(f"{what}, done")
        elif time.monotonic() >= due:
            due = time.monotonic() + (SETUP_LOG_SECONDS if is_log else TICK_SECONDS)
            write(f"{what}, {share:.0%}" if share else what)

    return watcher


def _step(row: Row) -> str:
    """The objective's error is not known yet; its gradient tells how the search is doing."""
    gradient = row["gradient_norm"]  # a linear programme has none
    return f"round {row['round']}, " + (f"gradient {gradient:.1e}" if gradient else "optimal")


def _estimate(row: Row, output: Output) -> str:
    name, error = output.name, float(np.max(row[f"{output.name}_error"]))
    if output.shape:
        return (
            f"{printable(name)} has an error of {'norm' if output.sketch else 'up to'} {error:.1e}"
        )
    return f"{printable(name)} = {with_error(float(row[name]), error)}"


@contextmanager
def _bar(budget: int) -> Iterator[Show]:
    # On a narrow terminal the text wraps between words, so that no number is cut.
    text = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
    count = MofNCompleteColumn(table_column=Column(no_wrap=True))
    with Progress(BarColumn(20), count, TimeElapsedColumn(), text, console=console()) as bar:
        task = bar.add_task("setting up", total=budget)

        def show(done: int, total: int, line: str) -> None:
            bar.update(task, completed=done, total=total, description=line)
            bar.tasks[0].finished_time = None  # a full bar would stop its clock

        yield show


@contextmanager
def _notebook(budget: int) -> Iterator[Show]:
    """Plain HTML, as Rich's live display would need ipywidgets."""
    from IPython.display import DisplayHandle

    def bundle(done: int, total: int, line: str) -> dict[str, str]:
        text = f"{done} of {total} solves: {line}"
        bar = f'<progress value="{done}" max="{total}"></progress> {html.escape(text)}'
        return {"text/plain": text, "text/html": bar}

    handle = DisplayHandle()
    handle.display(bundle(0, budget, "setting up"), raw=True)
    yield lambda *state: handle.update(bundle(*state), raw=True)


@contextmanager
def _log(budget: int) -> Iterator[Show]:
    yield lambda done, total, line: print(f"{done:>7} of {total} solves: {line}", flush=True)
