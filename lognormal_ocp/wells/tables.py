"""Reads a user's wells or limits, from a dict by name or from the rows of a table.

An *entry* is one `Well` or one `Limit`, and `kind` is one of these two classes. `Problem`,
`optimise` and the case files call `read_entries`. `io/tables/` parses a CSV file, a workbook or a
data frame into a `Table`; this module knows what its columns mean for wells and for limits.

A table's `columns` are those that are read, by name, and `ignored` has the indices of the others.
Its `places` have a text for each row, such as "a.csv, line 2", so their length counts the rows. The
column "on" names a group of the mesh, over which a well is spread in place of a point.
"""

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

MAX_ENTRIES = 2000
"""A table of wells or of limits with more rows than this is refused."""
NAME_COLUMNS = "name", "well", "id"
"""The columns that may hold the entries' names, in the order of preference."""
NUMBER_COLUMNS = {
    "rate": "q qw flow flux discharge pumping pumpage abstraction extraction withdrawal injection "
    "yield",
    "lower": "min minimum low lb qmin capacity",
    "upper": "max maximum high ub qmax",
    "price": "cost",
}
"""The columns that hold numbers, each with the words that a spreadsheet may use in its place.

A column under such a word gets a warning, but is never read. The word leaves the sign open: a
withdrawal of 600 is a rate of -600.
"""


def _schema(key: str, *columns: str) -> TableSchema:
    known = *NAME_COLUMNS, "x", "y", "z", *columns
    return TableSchema(key, known, MAX_ENTRIES, AXIS_SYNONYMS, texts=(*NAME_COLUMNS, "on"))


ENTRY_SCHEMAS = {
    Well: _schema("wells", "on", *NUMBER_COLUMNS),
    Limit: _schema("limits", "lower", "upper"),
}
"""For each kind of entry, the argument that gives it and the columns that its table may have."""


def read_entries[T: (Well, Limit)](
    kind: type[T], source: Entries[T] | None, domain: Domain
) -> dict[str, T]:
    """Returns the entries by name. The rows of a table without names are called "1", "2", ..."""
    schema = ENTRY_SCHEMAS[kind]
    if source is None:
        return {}
    if isinstance(source, Mapping) and not _is_table(schema, source):
        return {str(name): read_entry(kind, str(name), value) for name, value in source.items()}
    table = with_needed_columns(as_table(schema, source), domain)
    titles = [title for title in NAME_COLUMNS if any(table.columns.get(title, []))]
    titles.sort(key=lambda title: title not in table.chosen)  # The user's own choice comes first.
    names = table.texts(titles[0]) if titles else [str(n + 1) for n in range(len(table.places))]
    entries: dict[str, T] = {}
    for row, (name, arguments) in enumerate(zip(names, _arguments(table, domain), strict=True)):
        if not name or name in entries:
            table.refuse(f"the name {name} is taken" if name else "the name is empty", row)
        try:
            entries[name] = read_entry(kind, name, arguments)
        except InputError as error:
            table.refuse(str(error).removeprefix(f"{schema.key}."), row)
    _warn_of_ignored_columns(table)
    return entries


def read_entry[T: (Well, Limit)](kind: type[T], name: str, value: object) -> T:
    """Returns the entry for a `value` that is one already, or is a dict of its arguments."""
    if isinstance(value, kind):
        return value
    key = f"{ENTRY_SCHEMAS[kind].key}.{name}"
    check_keys(key, value, [field.name for field in dataclasses.fields(kind)])
    assert isinstance(value, Mapping)
    try:
        return kind(**value)
    except InputError as error:
        raise InputError(f"{key}.{error}") from None


def with_needed_columns(table: Table, domain: Domain) -> Table:
    """Returns the table, which now also reads needed columns whose titles are not exact.

    These are the coordinates that this mesh needs, under a title such as "Easting", and the numbers
    whose titles carry a unit, such as "rate (m3/d)".
    """
    if any(map(is_missing, table.columns.get("on", [""]))):  # Some row has no group, but a point.
        for axis in UnitBox(domain).axes:
            table = table.with_column("xyz"[axis])
    if not table.columns:
        table.refuse_missing_column("x")
    if not table.places:
        table.refuse("there are no rows of values")
    for name in NUMBER_COLUMNS:
        # A rate beside the bounds of a controlled well is only a note, and must not fix the well.
        wider = table.with_column(name)
        if not (_has(wider, "rate") & (_has(wider, "lower") | _has(wider, "upper"))).any():
            table = wider
    return table


def _is_table(schema: TableSchema, source: Mapping[str, object]) -> bool:
    """Returns whether a dict holds columns or names a file, instead of holding entries by name."""
    if all(isinstance(value, Mapping | Well | Limit) for value in source.values()):
        return False
    meanings = {schema.meaning(str(key)) for key in source}
    return "file" in source or bool(meanings & {"name", "x", "on"})


def _has(table: Table, name: str) -> Flags:
    """Returns for each row whether it has a value in the column of this name."""
    cells = table.columns.get(name, [""] * len(table.places))
    return np.array([not is_missing(cell) for cell in cells], dtype=bool)


def _warn_of_ignored_columns(table: Table) -> None:
    """Warns of columns that are not read, but may have been meant as a rate, a bound or a price.

    Ignoring one in silence would lift a bound, or turn a well of a fixed rate into a control.
    """
    schema = table.schema
    absent = [name for name in NUMBER_COLUMNS if name in schema.known and name not in table.columns]
    absent_of_wells = [name for name in absent if name != "price" and "rate" in schema.known]
    is_specified = _has(table, "rate") | (_has(table, "lower") & _has(table, "upper"))
    for i in table.ignored:
        ignored = f"{schema.key}: the column {table.title(i)} is ignored"
        words = re.findall(r"[a-z]+", table.titles[i].lower())
        has_number = np.array([bool(NUMBER.fullmatch(cell)) for cell in table.column(i)])
        # pandas and R number the rows in a first column without a title.
        is_harmless = schema.meaning(table.titles[i]) in AXIS_SYNONYMS or (i == 0 and not words)
        if meant := [name for name in absent if any(_may_mean(word, name) for word in words)]:
            warn(f"{ignored}; is it meant as {meant[0]}? Then {table.how_to_choose(meant[0], i)}")
        elif absent_of_wells and not is_harmless and (has_number & ~is_specified).any():
            warn(
                f"{ignored}, while wells are controls for want of a rate, and there is no column "
                f"{' or '.join(absent_of_wells)}; name it so if it is one, or else add those "
                "columns and leave them empty"
            )


def _may_mean(word: str, name: str) -> bool:
    """Returns whether a word of a title is a synonym, a compound or a misspelling of `name`."""
    is_synonym = word in NUMBER_COLUMNS[name].split()
    is_compound = word.startswith(name) or word.endswith(name)
    # A misspelling has a similarity of at least 0.85, which is a heuristic.
    return is_synonym or is_compound or bool(get_close_matches(word, [name], 1, 0.85))


def _arguments(table: Table, domain: Domain) -> Iterator[dict[str, object]]:
    """Yields for each row the arguments of its `Well` or `Limit`."""
    numbers = {n: table.numbers(n, may_be_empty=True) for n in NUMBER_COLUMNS if n in table.columns}
    groups = table.texts("on") if "on" in table.columns else [""] * len(table.places)
    for row, (point, group) in enumerate(zip(_points(table, domain), groups, strict=True)):
        arguments: dict[str, object] = {"at": point}
        # Beside a point, "NA" means that there is no group. Without one, it is a group's name.
        if group and not (point and is_missing(group)):
            arguments["on"] = group
        yield arguments | {n: float(c[row]) for n, c in numbers.items() if not np.isnan(c[row])}


def _points(table: Table, domain: Domain) -> Iterator[list[float] | None]:
    """Yields the coordinates of each row, or None for a row that has none.

    Along an axis on which the mesh has no extent, the points lie where the mesh does. On a surface
    in 3D, such as a terrain, x and y are enough.
    """
    axes, coordinates = UnitBox(domain).axes, domain.mesh.geometry.dim
    if domain.dimension == 2 and len(axes) == 3 and "z" not in table.columns:
        axes, coordinates = axes[:2], 2
    has_groups = "on" in table.columns  # A row that names a group of the mesh needs no point.
    # Each point starts at the mesh's lowest corner. NaN then marks a missing coordinate.
    points = np.tile(domain.box[0], (len(table.places), 1))
    for axis in axes:
        is_absent = has_groups and "xyz"[axis] not in table.columns
        points[:, axis] = np.nan if is_absent else table.numbers("xyz"[axis], has_groups)
    for row, point in enumerate(points):
        empty = ["xyz"[axis] for axis in axes if np.isnan(point[axis])]
        if 0 < len(empty) < len(axes):
            table.refuse(f"{empty[0]} is missing", row)
        yield None if empty else point[:coordinates].tolist()
