"""Named wells or limits, from a dict or from the rows of a spreadsheet."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches

import numpy as np

from lognormal_ocp.errors import InputError, check_keys, warn
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.integrand import Flags
from lognormal_ocp.io.tables.decimals import NUMBER, is_missing
from lognormal_ocp.io.tables.spreadsheets import as_table
from lognormal_ocp.io.tables.table import Table
from lognormal_ocp.io.tables.titles import AXIS_SYNONYMS, TableSchema
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.pde.data.wells import Entries, Well
from lognormal_ocp.wells.limits import Limit

AXES, MOST_ROWS = "xyz", 2000
TITLES_OF_NAMES = "name", "well", "id"
FORMS = {
    kind: TableSchema(
        key,
        (*TITLES_OF_NAMES, *AXES, *columns.split()),
        MOST_ROWS,
        AXIS_SYNONYMS,
        texts=(*TITLES_OF_NAMES, "on"),
    )
    for kind, key, columns in (
        (Well, "wells", "on rate lower upper price"),
        (Limit, "limits", "lower upper"),
    )
}
NUMBERS = {
    "rate": "q qw flow flux discharge pumping pumpage abstraction extraction withdrawal injection "
    "yield",
    "lower": "min minimum low lb qmin capacity",
    "upper": "max maximum high ub qmax",
    "price": "cost",
}
"""The columns, each with words that a spreadsheet may use in its place.

Those words are never read, as they leave the sign open: a withdrawal of 600 is a rate of -600.
"""


def entries_of[T: (Well, Limit)](
    kind: type[T], given: Entries[T] | None, domain: Domain
) -> dict[str, T]:
    form = FORMS[kind]
    if given is None:
        return {}
    if isinstance(given, Mapping) and not _is_table(form, given):
        return {str(name): entry(kind, str(name), each) for name, each in given.items()}
    table, found = completed(as_table(form, given), domain), dict[str, T]()
    titles = [each for each in TITLES_OF_NAMES if any(table.columns.get(each, []))]
    titles.sort(key=lambda each: each not in table.chosen)
    names = table.texts(titles[0]) if titles else [str(n + 1) for n in range(len(table.places))]
    for row, (name, arguments) in enumerate(zip(names, _rows(table, domain), strict=True)):
        if not name or name in found:
            table.refuse(f"the name {name} is taken" if name else "the name is empty", row)
        try:
            found[name] = entry(kind, name, arguments)
        except InputError as error:
            table.refuse(str(error).removeprefix(f"{form.key}."), row)
    _warn_of_ignored(table)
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


def completed(table: Table, domain: Domain) -> Table:
    """With the columns whose titles have a unit, and the coordinates that this mesh needs."""
    if any(map(is_missing, table.columns.get("on", [""]))):
        for axis in UnitBox(domain).axes:
            table = table.with_column(AXES[axis])
    if not table.columns:
        table.lacks("x")
    if not table.places:
        table.refuse("there are no rows of values")
    for name in NUMBERS:
        # A rate that is noted beside the bounds of controlled wells is no fixed rate.
        wider = table.with_column(name)
        if not (_has(wider, "rate") & (_has(wider, "lower") | _has(wider, "upper"))).any():
            table = wider
    return table


def _is_table(form: TableSchema, given: Mapping[str, object]) -> bool:
    if all(isinstance(each, Mapping | Well | Limit) for each in given.values()):
        return False
    return "file" in given or any(form.meaning(str(key)) in ("name", "x", "on") for key in given)


def _has(table: Table, name: str) -> Flags:
    cells = table.columns.get(name, [""] * len(table.places))
    return np.array([not is_missing(cell) for cell in cells], dtype=bool)


def _warn_of_ignored(table: Table) -> None:
    """Other columns are ignored. That must not quietly lift a bound, or set a well free."""
    absent = [name for name in NUMBERS if name in table.form.known and name not in table.columns]
    is_settled = _has(table, "rate") | (_has(table, "lower") & _has(table, "upper"))
    open_to_wells = [name for name in absent if name != "price" and "rate" in table.form.known]
    for i in table.ignored:
        title, ignored = (
            table.titles[i],
            f"{table.form.key}: the column {table.title(i)} is ignored",
        )
        words = re.findall(r"[a-z]+", title.lower())
        has_number = np.array([bool(NUMBER.fullmatch(cell)) for cell in table.column(i)])
        # pandas and R number the rows in a first column without a title.
        is_harmless = table.form.meaning(title) in AXIS_SYNONYMS or (i == 0 and not words)
        if near := [name for name in absent if any(_may_mean(word, name) for word in words)]:
            warn(f"{ignored}; is it meant as {near[0]}? Then {table.how_to_choose(near[0], i)}")
        elif open_to_wells and not is_harmless and (has_number & ~is_settled).any():
            warn(
                f"{ignored}, while wells are controls for want of a rate, and there is no column "
                f"{' or '.join(open_to_wells)}; name it so if it is one, or else add those columns "
                "and leave them empty"
            )


def _may_mean(word: str, name: str) -> bool:
    is_alike = (
        word.startswith(name) or word.endswith(name) or get_close_matches(word, [name], 1, 0.85)
    )
    return bool(is_alike) or word in NUMBERS[name].split()


def _rows(table: Table, domain: Domain) -> Iterator[dict[str, object]]:
    """The arguments that each row gives."""
    numbers = {n: table.numbers(n, may_be_empty=True) for n in NUMBERS if n in table.columns}
    groups = table.texts("on") if "on" in table.columns else [""] * len(table.places)
    for row, (point, group) in enumerate(zip(_points(table, domain), groups, strict=True)):
        arguments: dict[str, object] = {"at": point}
        # Without a point, NA can only be the name of a group.
        if group and not (point and is_missing(group)):
            arguments["on"] = group
        yield arguments | {n: float(c[row]) for n, c in numbers.items() if not np.isnan(c[row])}


def _points(table: Table, domain: Domain) -> Iterator[list[float] | None]:
    """Along an axis on which the mesh has no extent, the points lie where the mesh does.

    On a terrain's surface, x and y are enough.
    """
    axes, may_lack, given = UnitBox(domain).axes, "on" in table.columns, domain.mesh.geometry.dim
    if domain.dimension == 2 and len(axes) == 3 and "z" not in table.columns:
        axes, given = axes[:2], 2
    points = np.tile(domain.box[0], (len(table.places), 1))
    for axis in axes:
        is_absent = may_lack and AXES[axis] not in table.columns
        points[:, axis] = np.nan if is_absent else table.numbers(AXES[axis], may_lack)
    for row, point in enumerate(points):
        empty = [AXES[axis] for axis in axes if np.isnan(point[axis])]
        if 0 < len(empty) < len(axes):
            table.refuse(f"{empty[0]} is missing", row)
        yield None if empty else point[:given].tolist()
