"""Named wells or limits, from a dict or from the rows of a spreadsheet."""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches

import numpy as np
from numpy.typing import ArrayLike

from lognormal_ocp.errors import InputError, check_keys, warn
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.pde.wells import Limit, Well
from lognormal_ocp.spreadsheets import as_table
from lognormal_ocp.tables import Form, Table, column_name

type Entries[T] = (
    Mapping[str, T | Mapping[str, object]]
    | Mapping[str, ArrayLike]
    | str
    | os.PathLike[str]
    | Table
)
"""By name, each as an object or a dict of its arguments; or else a table's columns, or its file."""

AXES, MOST_ROWS = "xyz", 2000
TITLES_OF_NAMES = "name", "well", "id"
FORMS = {
    Well: Form(
        "wells", (*TITLES_OF_NAMES, *AXES, "on", "rate", "lower", "upper", "price"), MOST_ROWS
    ),
    Limit: Form("limits", (*TITLES_OF_NAMES, *AXES, "lower", "upper"), MOST_ROWS),
}
NUMBERS = {
    "rate": "q qw flow discharge pumping abstraction extraction injection yield",
    "lower": "min minimum low lb qmin capacity",
    "upper": "max maximum high ub qmax",
    "price": "cost",
}
"""The columns, each with words that a spreadsheet may use in its place."""


def entries_of[T: (Well, Limit)](
    kind: type[T], given: Entries[T] | None, domain: Domain
) -> dict[str, T]:
    form = FORMS[kind]
    if given is None:
        return {}
    if isinstance(given, Mapping) and not _are_columns(given):
        return {str(name): entry(kind, str(name), each) for name, each in given.items()}
    table, found = as_table(form, given), dict[str, T]()
    _check_titles(table, form)
    if not table.columns:
        table.lacks("x")
    titles = [each for each in TITLES_OF_NAMES if each in table.columns]
    names = table.columns[titles[0]] if titles else [str(n + 1) for n in range(len(table.places))]
    for row, (name, arguments) in enumerate(zip(names, _rows(table, domain), strict=True)):
        if not name or name in found:
            table.refuse(f"the name {name} is taken" if name else "the name is empty", row)
        try:
            found[name] = entry(kind, name, arguments)
        except InputError as error:
            table.refuse(str(error).removeprefix(f"{form.key}."), row)
    return found


def entry[T: (Well, Limit)](kind: type[T], name: str, given: object) -> T:
    if isinstance(given, kind):
        return given
    key = f"{FORMS[kind].key}.{name}"
    check_keys(key, given, [each.name for each in dataclasses.fields(kind)])
    assert isinstance(given, Mapping)
    try:
        return kind(**given)
    except InputError as error:
        raise InputError(f"{key}.{error}") from None


def _are_columns(given: Mapping[str, object]) -> bool:
    return not all(isinstance(each, Mapping | Well | Limit) for each in given.values()) and bool(
        {column_name(str(title)) for title in given} & {"name", "x", "on"}
    )


def _check_titles(table: Table, form: Form) -> None:
    """Other columns are ignored. That must not quietly lift a bound, or set a well free."""
    absent = [name for name in NUMBERS if name in form.known and name not in table.columns]
    for title in (each for each in table.titles if column_name(each) not in form.known):
        words = re.findall(r"[a-z]+", column_name(title))
        if words and words[0] in absent and re.search(r"[(\[]", title):
            table.refuse(f"name the column {title.strip()!r} just {words[0]}, without its unit")
        for near in (name for name in absent if any(_may_mean(word, name) for word in words)):
            warn(f"{form.key}: the column {title.strip()!r} is ignored; is it meant as {near}?")


def _may_mean(word: str, name: str) -> bool:
    is_alike = (
        word.startswith(name) or word.endswith(name) or get_close_matches(word, [name], 1, 0.85)
    )
    return bool(is_alike) or word in NUMBERS[name].split()


def _rows(table: Table, domain: Domain) -> Iterator[dict[str, object]]:
    """The arguments that each row gives."""
    numbers = {n: table.numbers(n, may_be_empty=True) for n in NUMBERS if n in table.columns}
    for row, point in enumerate(_points(table, domain)):
        arguments: dict[str, object] = {"at": point}
        if "on" in table.columns and table.columns["on"][row]:
            arguments["on"] = table.columns["on"][row]
        yield arguments | {n: float(c[row]) for n, c in numbers.items() if not np.isnan(c[row])}


def _points(table: Table, domain: Domain) -> Iterator[list[float] | None]:
    """Along an axis on which the mesh has no extent, the points lie where the mesh does."""
    axes, may_lack = UnitBox(domain).axes, "on" in table.columns
    points = np.tile(domain.box[0], (len(table.places), 1))
    for axis in axes:
        is_absent = may_lack and AXES[axis] not in table.columns
        points[:, axis] = np.nan if is_absent else table.numbers(AXES[axis], may_lack)
    for row, point in enumerate(points):
        empty = [AXES[axis] for axis in axes if np.isnan(point[axis])]
        if 0 < len(empty) < len(axes):
            table.refuse(f"{empty[0]} is missing", row)
        yield None if empty else point[: domain.mesh.geometry.dim].tolist()
