"""Work that takes seconds tells how far it is, to whoever watches. Nobody does by default."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

type Watcher = Callable[[str, float], object]
"""Takes what is being done, and the share of it that is done. That is 1 only at the end."""

QUIET_SECONDS = 1.0
"""Seconds for which a task goes unmentioned."""

_watcher = ContextVar[Watcher | None]("watcher", default=None)


@contextmanager
def watched(watcher: Watcher | None) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def task(what: str, is_long: bool = False) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done. Tasks within this one are named after it.

    `what` reads like "finding 400 modes". Work that cannot report as it goes says `is_long`
    where its size promises seconds, and is then mentioned at once.
    """
    news = _News(what, 0 if is_long else QUIET_SECONDS)
    news.reached(0)
    outer = _watcher.get()
    with watched(outer and (lambda inner, share: outer(f"{what}: {inner}", share))):
        yield news.reached
    news.end()


def counted[T](what: str, steps: Sequence[T]) -> Iterator[T]:
    """For a loop whose steps take about equally long."""
    news = _News(what, QUIET_SECONDS)
    for done, step in enumerate(steps):
        news.reached(done / len(steps))
        yield step
    news.end()


class _News:
    def __init__(self, what: str, patience: float) -> None:
        self._what, self._watcher, self._due = what, _watcher.get(), time.monotonic() + patience
        self._mentioned = False

    def reached(self, share: float) -> None:
        if self._watcher and time.monotonic() >= self._due:
            self._mentioned = True
            self._watcher(self._what, min(share, 0.99))

    def end(self) -> None:
        if self._watcher and self._mentioned:
            self._watcher(self._what, 1)
