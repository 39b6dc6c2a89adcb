"""What the command prints: the closing table of a run, and the facts of a case."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from lognormal_ocp.study.result import Result, in_words, verdict


def console() -> Console:
    plain = Console(markup=False, highlight=False, emoji=False)
    plain.width = plain.width if plain.is_terminal else 200
    return plain


def summary(result: Result, folder: str, seconds: float) -> None:
    table = Table("quantity", "mean", "error", "std", box=box.SIMPLE_HEAD)
    for name, each in result.quantities.items():
        table.add_row(name, *in_words(each))
    out = console()
    out.print(table)
    if result.optimisation:
        out.print(f"The control has {verdict(result.optimisation)}.")
    out.print(
        f"Stopped at {result.stopped} after {result.solves} solves ({result.reused} reused) and "
        f"{seconds:.1f} s. Results are in {folder}",
        soft_wrap=True,
    )


def description(finding: str, field_kind: str, facts: Mapping[str, Any]) -> None:
    mesh, field, solver = facts["mesh"], facts["field"], facts["solver"]
    lines = {
        "case": finding,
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
