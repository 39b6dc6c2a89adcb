"""What a display of the progress says, and how often."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Output
from lognormal_ocp.io.names import printable
from lognormal_ocp.io.terminal.media import ProgressView, Show, is_live, medium
from lognormal_ocp.io.terminal.summary import console
from lognormal_ocp.runtime.tasks import watched
from lognormal_ocp.study import formatting
from lognormal_ocp.study.progress import ProgressState
from lognormal_ocp.study.statistics import Row

LOG_SECONDS = 30
"""A log gets a line when the solves have doubled, or after this long."""
FIRST_LOG_SECONDS = 5
"""Between a task's first two lines in a log. The gap then doubles, up to `LOG_SECONDS`."""
TICK_SECONDS = 0.1
"""A live display changes no faster than it can be read."""


class Display:
    def __init__(self, show: Show, first: ProgressView, is_log: bool) -> None:
        self._show, self._frame, self._is_log = show, first, is_log
        self._shown_at, self._logged_solves = time.monotonic(), 0
        self._last_row: tuple[int, str] | None = None
        """The solves and the estimate with which the display ends."""

    def row(
        self, row: Row, output: Output | None, aside: str, standing: ProgressState | None = None
    ) -> None:
        """Shows a row of a history by one of its outputs. An optimisation's rows have none."""
        if output is None or standing is None:
            nodes, self._logged_solves = int(row["nodes"]), 0
            return self._draw(_counted(nodes, nodes, _step(row)))
        solves, line = int(row["solves"]), _estimate(row, output) + f"; {aside}" * bool(aside)
        self._last_row, self._frame = (solves, line), _of_run(solves, standing, line)
        if not self._is_log or solves >= 2 * self._logged_solves or self._is_due():
            self._logged_solves = solves
            self._draw(self._frame)

    def tick(self, done: int, total: int, line: str) -> None:
        """Work between two rows."""
        if self._is_due():
            self._draw(_counted(done, total, line))

    def news(self, line: str) -> None:
        """Of a long task. The bar stays where it is."""
        self._show(replace(self._frame, line=line), at_once=True)

    def close(self, interrupted: bool) -> None:
        if self._last_row is None:
            return
        solves, line = self._last_row
        share, word = (self._frame.share, "interrupted") if interrupted else (1.0, "finished")
        self._draw(ProgressView(share, f"{formatting.solves(solves)}, {word}", line))

    def _is_due(self) -> bool:
        return time.monotonic() > self._shown_at + (LOG_SECONDS if self._is_log else TICK_SECONDS)

    def _draw(self, frame: ProgressView) -> None:
        self._shown_at, self._frame = time.monotonic(), frame
        self._show(frame)


@contextmanager
def display(standing: ProgressState) -> Iterator[Display]:
    """For a run that starts from this `standing`."""
    out, first = console(), _of_run(0, standing, "setting up")
    with medium(out, first) as show:
        shown = Display(show, first, is_log=not is_live(out))
        with watched(_Throttle(shown.news, is_log=not is_live(out))):
            yield shown


@contextmanager
def setup_display() -> Iterator[None]:
    """For the time before there is a bar. A terminal gets one line, which is wiped at the end."""
    out = console()
    in_place, width = is_live(out), 0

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

    tell = _Throttle(write, is_log=not in_place)
    try:
        with watched(watcher):
            yield
    finally:
        wipe()


class _Throttle:
    """A watcher that writes each task's first news at once, some in between, and its end."""

    def __init__(self, write: Callable[[str], object], is_log: bool) -> None:
        self._write = write
        self._first_gap = FIRST_LOG_SECONDS if is_log else TICK_SECONDS
        self._longest_gap = LOG_SECONDS if is_log else TICK_SECONDS
        self._next: dict[str, tuple[float, float]] = {}
        """By task: when its next line is due, and the gap after that one."""
        self._unfinished: set[str] = set()

    def __call__(self, what: str, share: float) -> None:
        due, gap = self._next.get(what, (-math.inf, self._first_gap))
        if share == 1:
            if what in self._unfinished:
                self._unfinished.remove(what)
                self._write(f"{what}, done")
        elif share == 0 or time.monotonic() >= due:
            self._next[what] = time.monotonic() + gap, min(2 * gap, self._longest_gap)
            self._unfinished.add(what)
            self._write(f"{what}, {share:.0%}" if share else what)


def _of_run(solves: int, standing: ProgressState, line: str) -> ProgressView:
    if standing.tolerance is None:
        return _counted(solves, standing.budget, line)
    share = standing.share_of_digits
    return ProgressView(
        share, f"{formatting.solves(solves)}, {share:.0%} of the way to the tolerance", line
    )


def _counted(done: int, total: int, line: str) -> ProgressView:
    return ProgressView(done / max(total, 1), f"{done} of {formatting.solves(total)}", line)


def _step(row: Row) -> str:
    """The objective's error is not known yet; its gradient tells how the search is doing."""
    gradient = row["gradient_norm"]  # A linear programme has none.
    return f"round {row['round']}, " + (f"gradient {gradient:.1e}" if gradient else "optimal")


def _estimate(row: Row, output: Output) -> str:
    name, error = output.name, float(np.max(row[f"{output.name}_error"]))
    if output.shape:
        kind = "norm" if output.sketch else "up to"
        return f"{printable(name)} has an error of {kind} {formatting.error_text(error)}"
    return f"{printable(name)} = {formatting.with_error(float(row[name]), error)}"
