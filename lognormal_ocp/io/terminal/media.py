"""Draws the progress of a run: as a bar on a terminal or in a notebook, or as lines in a log.

`progress.py` decides what to show and when. It calls `open_medium` once, and passes each new
`ProgressView` to the function that this yields.
"""

import html
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column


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


def is_live(console: Console) -> bool:
    """Returns whether a view can replace the one before it, which it cannot in a log."""
    return console.is_jupyter or (console.is_terminal and not console.is_dumb_terminal)


def open_medium(console: Console, first: ProgressView) -> AbstractContextManager[DrawView]:
    """Returns a context that yields the drawing function. A live medium starts with `first`."""
    if not is_live(console):
        return nullcontext(_print_log_line)
    return _notebook_bar(first) if console.is_jupyter else _terminal_bar(console, first)


@contextmanager
def _terminal_bar(console: Console, first: ProgressView) -> Iterator[DrawView]:
    """Shows a bar of Rich, with the elapsed time and the view's text."""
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
