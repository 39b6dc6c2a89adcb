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

type Show = Callable[[int, int, str], object]
"""Takes how much of how much is done, and a line of text."""

LOG_SECONDS = 30
"""A log gets a line when the solves have doubled, or after this long."""
TICK_SECONDS = 0.1


class Display:
    def __init__(self, show: Show, budget: int, is_log: bool) -> None:
        self._show, self._budget, self._is_log = show, budget, is_log
        self._shown, self._printed = time.monotonic(), 0
        self._withheld: tuple[int, int, str] | None = None

    def row(self, row: Row, output: Output | None) -> None:
        """Shows a row of a history by one of its outputs. An optimisation's rows have none."""
        if output is None:
            nodes, self._printed = int(row["nodes"]), 0
            return self._now(nodes, nodes, _step(row))
        solves = int(row["solves"])
        self._withheld = solves, self._budget, _estimate(row, output)
        if not self._is_log or solves >= 2 * self._printed or self._is_due():
            self._printed = solves
            self._now(*self._withheld)

    def tick(self, done: int, total: int, line: str) -> None:
        """Work between two rows."""
        if self._is_due():
            self._now(done, total, line)

    def close(self) -> None:
        if self._withheld:
            self._now(*self._withheld)

    def _is_due(self) -> bool:
        return time.monotonic() > self._shown + (LOG_SECONDS if self._is_log else TICK_SECONDS)

    def _now(self, done: int, total: int, line: str) -> None:
        self._shown, self._withheld = time.monotonic(), None
        self._show(done, total, line)


@contextmanager
def display(budget: int) -> Iterator[Display]:
    out = console()
    medium = _notebook if out.is_jupyter else _bar if out.is_terminal else _log
    with medium(budget) as show:
        shown = Display(show, budget, is_log=medium is _log)
        yield shown
        shown.close()


def _step(row: Row) -> str:
    """The objective's error is not known yet; its gradient tells how the search is doing."""
    return f"round {row['round']}, gradient {row['gradient_norm']:.1e}"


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
