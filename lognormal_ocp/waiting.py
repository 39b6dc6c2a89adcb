"""Set-up that takes seconds tells how far it is, to whoever watches. Nobody does by default."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

type Watcher = Callable[[str, float], object]
"""Takes what is being done, and the share of it that is done. That is 1 only at the end."""

PATIENCE = 1.0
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
    """Gives a function that takes the share done. Tasks within this one go unmentioned.

    `what` reads like "finding 400 modes". Work that cannot report as it goes says `is_long`
    where its size promises seconds, and is then mentioned at once.
    """
    watcher, due = _watcher.get(), time.monotonic() + (0 if is_long else PATIENCE)
    mentioned = False

    def reached(share: float) -> None:
        nonlocal mentioned
        if watcher and time.monotonic() >= due:
            mentioned = True
            watcher(what, min(share, 0.99))

    reached(0)
    with watched(None):
        yield reached
    if watcher and mentioned:
        watcher(what, 1)
