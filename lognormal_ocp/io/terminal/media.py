"""Where progress is shown: a bar on a terminal or in a notebook, or plain lines in a log."""

import html
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column


@dataclass(frozen=True)
class ProgressView:
    """One state of a display."""

    share: float
    """How much of the bar is filled, from 0 to 1."""
    count: str
    """The same in words, such as "64 of 512 solves"."""
    line: str

    def __str__(self) -> str:
        return f"{self.count}: {self.line}"


class Show(Protocol):
    def __call__(self, frame: ProgressView, /, at_once: bool = False) -> None:
        """`at_once` draws before returning, as a long compiled call would hold up other threads."""


def is_live(out: Console) -> bool:
    """Whether a frame can replace the one before it."""
    return out.is_jupyter or (out.is_terminal and not out.is_dumb_terminal)


def medium(out: Console, first: ProgressView) -> AbstractContextManager[Show]:
    if not is_live(out):
        return _log()
    return _notebook(first) if out.is_jupyter else _bar(out, first)


@contextmanager
def _bar(out: Console, first: ProgressView) -> Iterator[Show]:
    # On a narrow terminal the text wraps between words, so that no number is cut.
    text = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
    with Progress(BarColumn(20), TimeElapsedColumn(), text, console=out) as bar:
        task = bar.add_task(str(first), total=1)

        def show(frame: ProgressView, /, at_once: bool = False) -> None:
            bar.update(task, completed=frame.share, description=str(frame))
            bar.tasks[0].finished_time = None  # A full bar would stop its clock.
            if at_once:
                bar.refresh()

        yield show


@contextmanager
def _notebook(first: ProgressView) -> Iterator[Show]:
    """Plain HTML, as Rich's live display would need ipywidgets."""
    from IPython.display import DisplayHandle

    def bundle(frame: ProgressView) -> dict[str, str]:
        bar = f'<progress value="{frame.share:.3g}"></progress> {html.escape(str(frame))}'
        return {"text/plain": str(frame), "text/html": bar}

    def show(frame: ProgressView, /, at_once: bool = False) -> None:
        handle.update(bundle(frame), raw=True)
        if at_once:
            sys.stdout.flush()  # In a kernel this waits for the thread that sends all output.

    handle = DisplayHandle()
    handle.display(bundle(first), raw=True)
    yield show


@contextmanager
def _log() -> Iterator[Show]:
    def show(frame: ProgressView, /, at_once: bool = False) -> None:
        solves, _, rest = str(frame).partition(" ")
        print(f"{solves:>7} {rest}", flush=True)

    yield show
