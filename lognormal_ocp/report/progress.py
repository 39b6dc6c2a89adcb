"""Progress: a bar on a terminal and in a notebook, and plain lines in a log."""

import html
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from lognormal_ocp.integrand import Output
from lognormal_ocp.report.terminal import console
from lognormal_ocp.study.result import Row

type Show = Callable[[int, str], object]
"""Takes the solves so far, which are 0 during an optimisation, and a line of text."""

LOG_SECONDS = 30
"""A log gets a line when the solves have doubled, or after this long."""


@contextmanager
def display(budget: int) -> Iterator[Callable[[Row, Output | None], object]]:
    """Shows each row of a history, by one of its outputs."""
    out = console()
    medium = _notebook if out.is_jupyter else _bar if out.is_terminal else _log
    with medium(budget) as show:
        yield lambda row, output: show(int(row.get("solves", 0)), _line(row, output))


def _line(row: Row, output: Output | None) -> str:
    if output is None:
        return (
            f"round {row['round']} on {row['nodes']} nodes: objective {row['objective']:.9g}, "
            f"gradient {row['gradient_norm']:.1e}"
        )
    name, error = output.name, np.max(row[f"{output.name}_error"])
    if output.shape:
        return f"{name} has an error of {'norm' if output.sketch else 'up to'} {error:.1e}"
    return f"{name} = {row[name]:.10g} +- {error:.1e}"


@contextmanager
def _bar(budget: int) -> Iterator[Show]:
    text = TextColumn("{task.description}", markup=False)
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), text
    with Progress(*columns, console=console()) as bar:
        task = bar.add_task("setting up", total=budget)
        yield lambda solves, line: bar.update(task, completed=solves, description=line)


@contextmanager
def _notebook(budget: int) -> Iterator[Show]:
    """Plain HTML, as Rich's live display would need ipywidgets."""
    from IPython.display import DisplayHandle

    def bundle(solves: int, line: str) -> dict[str, str]:
        text = f"{solves} of {budget} solves: {line}" if solves else line
        bar = f'<progress value="{solves}" max="{budget}"></progress> {html.escape(text)}'
        return {"text/plain": text, "text/html": bar}

    handle = DisplayHandle()
    handle.display(bundle(0, "setting up"), raw=True)
    yield lambda solves, line: handle.update(bundle(solves, line), raw=True)


@contextmanager
def _log(budget: int) -> Iterator[Show]:
    printed, due, withheld = 0, time.monotonic() + LOG_SECONDS, ""

    def show(solves: int, line: str) -> None:
        nonlocal printed, due, withheld
        withheld = f"{solves:>7} of {budget} solves: {line}" if solves else line
        if not solves or solves >= 2 * printed or time.monotonic() > due:
            print(withheld, flush=True)
            printed, due, withheld = solves, time.monotonic() + LOG_SECONDS, ""

    yield show
    if withheld:
        print(withheld, flush=True)
