"""Lets work that takes seconds report its progress, without knowing how that is displayed.

Numerical code wraps such work in `task`, or its loop in `counted`. A display, such as those of
`io/terminal/progress.py`, installs a watcher with `watched`, and receives the reports. By default
there is no watcher, and nothing is reported.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

type Watcher = Callable[[str, float], object]
"""A function of a task's description and the fraction of it that is done, 1 only at its end."""

QUIET_SECONDS = 1.0
"""How long a task runs before it is reported, so that short tasks do not clutter the display."""

_watcher = ContextVar[Watcher | None]("watcher", default=None)


@contextmanager
def watched(watcher: Watcher | None) -> Iterator[None]:
    """Sends the reports of all tasks within the block to this watcher."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def task(description: str, is_long: bool = False) -> Iterator[Callable[[float], None]]:
    """Marks the block as a task, and yields a function to call with the fraction that is done.

    The description reads like "finding 400 modes", and is put before those of nested tasks. Work
    that cannot report as it goes sets `is_long` if it will take seconds, and is reported at once.
    """
    reporter = _TaskReporter(description, 0 if is_long else QUIET_SECONDS)
    reporter.report(0)
    outer = _watcher.get()
    with watched(outer and (lambda inner, fraction: outer(f"{description}: {inner}", fraction))):
        yield reporter.report
    reporter.finish()


def counted[T](description: str, steps: Sequence[T]) -> Iterator[T]:
    """Yields the steps of a loop, which should take about equally long, and reports on them."""
    reporter = _TaskReporter(description, QUIET_SECONDS)
    for done, step in enumerate(steps):
        reporter.report(done / len(steps))
        yield step
    reporter.finish()


class _TaskReporter:
    """Passes one task's progress to the current watcher, once `delay` seconds have gone by."""

    def __init__(self, description: str, delay: float) -> None:
        self._description, self._watcher = description, _watcher.get()
        self._quiet_until = time.monotonic() + delay
        self._has_reported = False

    def report(self, fraction: float) -> None:
        if self._watcher and time.monotonic() >= self._quiet_until:
            self._has_reported = True
            self._watcher(self._description, min(fraction, 0.99))  # Only `finish` reports 1.

    def finish(self) -> None:
        if self._watcher and self._has_reported:
            self._watcher(self._description, 1)
