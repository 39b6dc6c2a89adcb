"""Prints the table at the end of `lognormal-ocp run`, and the report of `lognormal-ocp check`.

`case/commands.py` calls both on rank 0. The numbers of a result are formatted in `study/`, whose
repr shows the same table, and the facts of a case are collected by `case/building.py`.
"""

import math
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from rich.console import Console

from lognormal_ocp.io.names import printable
from lognormal_ocp.study.formatting import aligned, solves
from lognormal_ocp.study.result import TABLE_HEADER, Result, remarks, stop_reason
from lognormal_ocp.study.statistics import name_with_event, statistics_texts

INPUT_SECTIONS = "tables", "kappa", "dirichlet", "wells", "limits"
"""The sections in which `check` shows the input as it was read. Each is a key of the facts."""


def console() -> Console:
    """Returns a console that prints text as it is, and with long lines if it is not a terminal."""
    # Open MPI gives each rank a terminal of its own, even where the job's output goes to a file.
    is_terminal = False if "OMPI_COMM_WORLD_SIZE" in os.environ else None
    plain = Console(markup=False, highlight=False, emoji=False, force_terminal=is_terminal)
    plain.width = plain.width if plain.is_terminal else 200  # Lines in a log should not wrap.
    return plain


def summary(result: Result, folder: str, seconds: float) -> None:
    """Prints the statistics of each quantity, why the run ended, and where its files are."""
    out = console()
    titles = {name: name_with_event(printable(name), result[name]) for name in result}
    rows = [(title, *statistics_texts(result[name])) for name, title in titles.items()]
    lines = aligned([TABLE_HEADER, *rows])
    if max(map(len, lines)) > out.width:  # Each number then gets a line, so that none is cut.
        blocks = (aligned(list(zip(TABLE_HEADER, row, strict=True))) for row in rows)
        lines = [line for block in blocks for line in [*block, ""]]
    lines += remarks(result, list(result))
    effort = f"{solves(result.solves)} ({result.reused} reused) and {seconds:.1f} s"
    out.print("", *lines, f"{stop_reason(result).capitalize()} after {effort}.", sep="\n")
    out.print(f"Results are in {folder}", soft_wrap=True)


def print_case_report(finding: str, field_kind: str, facts: Mapping[str, Any], peak: float) -> None:
    """Prints what `check` has found out about a case.

    Args:
        finding: The first line, such as "case.toml is valid".
        field_kind: The `kind` of the random field in the case file.
        facts: The entries "mesh", "field", "solver" and "budget" of result.json, where the budget
            has the rates of sources, inflows and wells. Any of the `INPUT_SECTIONS` may be added,
            as a list of (name, text) pairs.
        peak: The most bytes of memory that the set-up took.
    """
    mesh, field, solver = facts["mesh"], facts["field"], facts["solver"]
    lines = {
        "case": finding,
        "mesh": "{dimension}D, {cells} cells, measure {measure:.12g}".format(**mesh),
        "box": " x ".join(f"[{low:.10g}, {high:.10g}]" for low, high in mesh["box"]),
        "groups": ", ".join(mesh["groups"]) or "none",
        "field": ", ".join([field_kind, *_field_phrases(field)]),
        "solver": f"{solver['name']}, {solver['unknowns']} unknowns",
        "memory": f"about {max(solver['bytes'] + field['bytes'], peak) / 1e9:.1f} GB for each rank",
    }
    for title, line in lines.items():
        _print_line(title, line)
    sections = {title: facts.get(title, []) for title in INPUT_SECTIONS}
    if budget := facts["budget"]:
        rates = [*budget.items(), ("in all", math.fsum(budget.values()))]
        sections["budget"] = [(name, f"{rate: .7g}") for name, rate in rates]
    for title, rows in sections.items():
        for i, line in enumerate(aligned([tuple(map(printable, row)) for row in rows])):
            _print_line(title if i == 0 else "", line)


def _print_line(title: str, line: str) -> None:
    """Prints a line after its title, and escapes the letters that stdout's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(f"{title:<10}{line}".encode(encoding, "backslashreplace").decode(encoding))


def _field_phrases(field: Mapping[str, Any]) -> Iterator[str]:
    """Yields phrases on the random field's truncation and on its measurements."""
    if field["whole"]:  # This is result.json's key for an untruncated field.
        yield "untruncated"
    else:
        yield f"{field['terms']} term{'' if field['terms'] == 1 else 's'}"
        if field["captured"] is not None:
            yield f"{field['captured']:.2%} of the variance captured"
    if count := field["measurements"]:
        yield f"conditioned on {count} measurement{'' if count == 1 else 's'}"
