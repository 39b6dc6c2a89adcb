"""What the command prints: the closing table of a run, and the facts of a case."""

import math
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from rich.console import Console

from lognormal_ocp.io.names import printable
from lognormal_ocp.study.formatting import aligned, solves
from lognormal_ocp.study.result import HEADER, Result, ending, remarks
from lognormal_ocp.study.statistics import in_words, labelled


def console() -> Console:
    # Open MPI gives each rank a terminal of its own, even where the job's output goes to a file.
    is_terminal = False if "OMPI_COMM_WORLD_SIZE" in os.environ else None
    plain = Console(markup=False, highlight=False, emoji=False, force_terminal=is_terminal)
    plain.width = plain.width if plain.is_terminal else 200
    return plain


def summary(result: Result, folder: str, seconds: float) -> None:
    out, rows = (
        console(),
        [
            (labelled(printable(name), each), *in_words(each))
            for name, each in result.quantities.items()
        ],
    )
    lines = aligned([HEADER, *rows])
    if max(map(len, lines)) > out.width:  # a line for each number, so that none is cut
        blocks = (aligned(list(zip(HEADER, row, strict=True))) for row in rows)
        lines = [line for block in blocks for line in [*block, ""]]
    lines += remarks(result, list(result))
    lines.append(
        f"{ending(result).capitalize()} after {solves(result.solves)} ({result.reused} reused) and "
        f"{seconds:.1f} s."
    )
    out.print("", *lines, sep="\n")
    out.print(f"Results are in {folder}", soft_wrap=True)


def description(finding: str, field_kind: str, facts: Mapping[str, Any], peak: float) -> None:
    """`peak` is the memory that the set-up took."""
    mesh, field, solver = facts["mesh"], facts["field"], facts["solver"]
    lines = {
        "case": finding,
        "mesh": "{dimension}D, {cells} cells, measure {measure:.12g}".format(**mesh),
        "box": " x ".join(f"[{low:.10g}, {high:.10g}]" for low, high in mesh["box"]),
        "groups": ", ".join(mesh["groups"]) or "none",
        "field": ", ".join([field_kind, *_about_field(field)]),
        "solver": f"{solver['name']}, {solver['unknowns']} unknowns",
        "memory": f"about {max(solver['bytes'] + field['bytes'], peak) / 1e9:.1f} GB for each rank",
    }
    for name, line in lines.items():
        _print_line(name, line)
    budget = [(key, f"{rate: .7g}") for key, rate in facts["budget"].items()]
    total = [("in all", f"{math.fsum(facts['budget'].values()): .7g}")] * bool(budget)
    titles = "tables", "kappa", "held", "wells", "limits"
    for title, rows in [
        *((each, facts.get(each, [])) for each in titles),
        ("budget", budget + total),
    ]:
        for number, line in enumerate(
            aligned([(printable(key), printable(text)) for key, text in rows])
        ):
            _print_line(title * (number == 0), line)


def _print_line(title: str, line: str) -> None:
    """Names and titles may have letters that the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(f"{title:<8}{line}".encode(encoding, "backslashreplace").decode(encoding))


def _about_field(field: Mapping[str, Any]) -> Iterator[str]:
    if field["whole"]:
        yield "whole"
    else:
        yield f"{field['terms']} term{'s' * (field['terms'] != 1)}"
        if field["captured"] is not None:
            yield f"{field['captured']:.2%} of the variance captured"
    if count := field["measurements"]:
        yield f"conditioned on {count} measurement{'s' * (count != 1)}"
