"""What the command prints: the closing table of a run, and the facts of a case."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from lognormal_ocp.names import printable
from lognormal_ocp.study.result import HEADER, Result, verdict
from lognormal_ocp.study.statistics import in_words
from lognormal_ocp.study.words import aligned


def console() -> Console:
    plain = Console(markup=False, highlight=False, emoji=False)
    plain.width = plain.width if plain.is_terminal else 200
    return plain


def summary(result: Result, folder: str, seconds: float) -> None:
    out, rows = (
        console(),
        [(printable(name), *in_words(each)) for name, each in result.quantities.items()],
    )
    lines = aligned([HEADER, *rows])
    if max(map(len, lines)) > out.width:  # a line for each number, so that none is cut
        blocks = (aligned(list(zip(HEADER, row, strict=True))) for row in rows)
        lines = [line for block in blocks for line in [*block, ""]]
    if found := result.optimisation:
        lines.append(f"The control has {verdict(found)}.")
    lines.append(
        f"Stopped at {result.stopped} after {result.solves} solves ({result.reused} reused) and "
        f"{seconds:.1f} s."
    )
    out.print("", *lines, sep="\n")
    out.print(f"Results are in {folder}", soft_wrap=True)


def description(finding: str, field_kind: str, facts: Mapping[str, Any]) -> None:
    mesh, field, solver = facts["mesh"], facts["field"], facts["solver"]
    lines = {
        "case": finding,
        "mesh": "{dimension}D, {cells} cells, measure {measure:.12g}".format(**mesh),
        "box": " x ".join(f"[{low:.10g}, {high:.10g}]" for low, high in mesh["box"]),
        "groups": ", ".join(mesh["groups"]) or "none",
        "field": f"{field_kind}, {field['terms']} term{'s' * (field['terms'] != 1)}",
        "solver": f"{solver['name']}, {solver['unknowns']} unknowns",
        "memory": f"about {solver['bytes'] / 1e9:.1f} GB for each rank",
    }
    if field["captured"] is not None:
        lines["field"] += f", {field['captured']:.2%} of the variance captured"
    for name, line in lines.items():
        print(f"{name:<8}{line}")
