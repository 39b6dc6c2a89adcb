"""Progress and the closing table: a bar on a terminal, plain lines in a log."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from lognormal_ocp.study.result import Result, Row


def console() -> Console:
    plain = Console(markup=False, highlight=False, emoji=False)
    plain.width = plain.width if plain.is_terminal else 200
    return plain


@contextmanager
def progress(budget: int, name: str | None, silent: bool) -> Iterator[Callable[[Row], None]]:
    """`name` is a scalar quantity to show, if there is one."""
    out = console()
    if silent:
        yield lambda row: None
    elif out.is_terminal:
        text = TextColumn("{task.description}", markup=False)
        columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), text
        with Progress(*columns, console=out, transient=True) as bar:
            task = bar.add_task("setting up", total=budget)
            yield lambda row: bar.update(
                task, completed=int(row.get("solves", 0)), description=_line(row, name)
            )
    else:
        last = [0.0, time.monotonic()]

        def log(row: Row) -> None:
            if "solves" not in row:
                print(_line(row, name), flush=True)
            elif row["solves"] >= 2 * last[0] or time.monotonic() > last[1] + 30:
                last[:] = int(row["solves"]), time.monotonic()
                print(f"{row['solves']:>7} of {budget} solves: {_line(row, name)}", flush=True)

        yield log


def _line(row: Row, name: str | None) -> str:
    if "solves" not in row:
        return (
            f"round {row['round']} on {row['nodes']} nodes: objective {row['objective']:.9g}, "
            f"gradient {row['gradient_norm']:.1e}"
        )
    if name is None:
        name = list(row)[1]
        return f"{name} has an error of norm {row[f'{name}_error']:.1e}"
    return f"{name} = {row[name]:.10g} +- {row[f'{name}_error']:.1e}"


def summary(result: Result, folder: str, seconds: float) -> None:
    table = Table("quantity", "mean", "error", "std", box=box.SIMPLE_HEAD)
    for name, each in result.quantities.items():
        if np.ndim(each.mean):
            means = f"{np.min(each.mean):.4g} to {np.max(each.mean):.4g}"
            table.add_row(name, means, f"{each.error:.1e} in norm", f"up to {np.max(each.std):.4g}")
        else:
            table.add_row(name, f"{each.mean:.12g}", f"{each.error:.1e}", f"{each.std:.6g}")
    out = console()
    out.print(table)
    if found := result.optimisation:
        verdict = "converged" if found.converged else "NOT converged"
        out.print(
            f"The control has {verdict}: objective {found.objective:.10g}, gradient "
            f"{found.gradient_norm:.1e}, {found.pde_solves} PDE solves."
        )
    out.print(
        f"Stopped at {result.stopped} after {result.solves} solves ({result.reused} reused) and "
        f"{seconds:.1f} s. Results are in {folder}",
        soft_wrap=True,
    )


def description(verdict: str, field_kind: str, facts: Mapping[str, Any]) -> None:
    mesh, field, solver = facts["mesh"], facts["field"], facts["solver"]
    lines = {
        "case": verdict,
        "mesh": "{dimension}D, {cells} cells, measure {measure:.12g}".format(**mesh),
        "box": " x ".join(f"[{low:.10g}, {high:.10g}]" for low, high in mesh["box"]),
        "groups": ", ".join(mesh["groups"]) or "none",
        "field": f"{field_kind}, {field['terms']} terms",
        "solver": f"{solver['name']}, {solver['unknowns']} unknowns",
        "memory": f"about {solver['bytes'] / 1e9:.1f} GB for each rank",
    }
    if field["captured"] is not None:
        lines["field"] += f", {field['captured']:.2%} of the variance captured"
    for name, line in lines.items():
        print(f"{name:<8}{line}")
