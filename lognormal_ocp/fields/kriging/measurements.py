"""Measured values of kappa, read from a user's table and checked.

This takes two steps. `measurements_table` runs when a `MaternField` is made, and checks all that
needs no mesh. `Measurements.on` runs when the field is expanded, and turns the table into arrays. A
table has columns for the coordinates, one for the measured value, and optionally one for the noise.
Their titles may be any of the synonyms that are usual in hydrogeology.

A `Table` (see `io/tables/table.py`) has `places`, which name its rows for messages, and `columns`,
which are the recognised ones by our names. `positions` gives their indices into all `titles`, and
`ignored` lists the other indices. `chosen` holds the names whose columns the user chose explicitly.
Its method `refuse` raises an `InputError`.
"""

import re
from dataclasses import dataclass

import numpy as np

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.io.tables.decimals import NUMBER
from lognormal_ocp.io.tables.spreadsheets import as_table
from lognormal_ocp.io.tables.table import Table, listed
from lognormal_ocp.io.tables.titles import AXIS_SYNONYMS, LOGARITHM, TableSchema, stem
from lognormal_ocp.mesh.domain import Domain

AXIS_NAMES = "xyz"
"""The names of the coordinates' columns, in the order of the axes."""
VALUE_COLUMNS = "kappa", "k", "log10k"
"""A table gives the measured value in one of these columns: ln(k), k itself, or log10(k)."""
K_NAMES = r"(?:kappa|k|kh|hk|kx|ks|ksat|t|transmissivity|permeability|(?:hydraulic)?conductivity)"
"""A regular expression for the names that the coefficient k has in the titles of columns."""
MEASUREMENT_SCHEMA = TableSchema(
    "data",
    (*AXIS_NAMES, "kappa", "k", "noise"),
    max_rows=2000,
    synonyms={
        **AXIS_SYNONYMS,
        "kappa": rf"(?:ln|loge){K_NAMES}|{K_NAMES}ln",
        "k": K_NAMES,
        "log10k": rf"(?:log10|lg){K_NAMES}|{K_NAMES}log10",
    },
    alternatives=VALUE_COLUMNS,
)
"""The columns that a table of measurements may have, and the titles by which they are recognised.
"""
NOISE_TITLE = r"noise|sigma|uncertainty|\b(?:std|sd|stdev|err|error)\b"
"""A regular expression for the titles of columns that may hold the measurements' noise."""
TOTAL_LABEL = re.compile(r"(?:(?:grand |sub)?totals?|sum|mean|average|median):?", re.IGNORECASE)
"""Matches the first cell of a spreadsheet's row that holds sums or averages of the other rows."""


def measurements_table(data: object) -> Table:
    """Reads and checks anything that `MaternField` takes as `data`, as far as that needs no mesh.

    Rows without a measured value are left out. It warns of these, of ignored columns that may be
    meant to be read, and of rows that look like totals.
    """
    table = as_table(MEASUREMENT_SCHEMA, _columns(data) if isinstance(data, tuple | list) else data)
    table = table.with_column(*VALUE_COLUMNS)
    name = _value_column(table)
    table = _without_gaps(table, name)
    # These two calls only check the values.
    _kappa(table)
    _noise(table, 0.0)
    _warn_of_ignored(table, name)
    _warn_of_totals(table)
    return table


def with_coordinates(table: Table, domain: Domain) -> Table:
    """Returns the table with a column of coordinates for each axis that the mesh spans."""
    for axis in UnitBox(domain).axes:
        table = table.with_column(AXIS_NAMES[axis])
    return table


@dataclass(frozen=True)
class Measurements:
    """The m measurements of kappa on which a field is conditioned."""

    points: Array
    """The measured points, of the shape (3, m)."""
    kappa: Array
    """The measured values, of the shape (m,)."""
    noise: Array
    """The standard deviation of each measurement's error."""
    places: list[str]
    """Where each measurement was given, such as "row 3", for messages."""

    @classmethod
    def on(cls, domain: Domain, table: Table, noise: float) -> "Measurements":
        """Returns the measurements of a table for a mesh, without repeated noise-free rows.

        `noise` applies to the rows that give none. Along an axis on which the mesh has no extent,
        the points get the mesh's own coordinate.
        """
        table = _without_gaps(with_coordinates(table, domain), _value_column(table))
        points = np.tile(domain.box[0][:, None], len(table.places))
        for axis in UnitBox(domain).axes:
            points[axis] = table.numbers(AXIS_NAMES[axis])
        all_rows = cls(points, _kappa(table), _noise(table, noise), list(table.places))
        return all_rows.only(_is_new(table, all_rows))

    def only(self, rows: Flags) -> "Measurements":
        """Returns the measurements that are flagged in `rows`."""
        places = [place for place, is_kept in zip(self.places, rows, strict=True) if is_kept]
        return Measurements(self.points[:, rows], self.kappa[rows], self.noise[rows], places)


def _value_column(table: Table) -> str:
    """Returns which of `VALUE_COLUMNS` the table has, and requires exactly one."""
    names = [name for name in VALUE_COLUMNS if name in table.columns]
    if names == ["kappa", "k"] and not table.chosen & set(VALUE_COLUMNS):
        table.refuse("there are both kappa and k, which is exp(kappa); rename one of them")
    if len(names) > 1:
        table.refuse(f"columns has both {names[0]} and {names[1]}; choose one of them")
    if names:
        return names[0]
    for i in table.ignored:
        if re.fullmatch(f"log{K_NAMES}|{K_NAMES}log", stem(table.titles[i])):
            table.refuse(
                f"the column {table.title(i)} does not tell its base; for base 10 "
                f"{table.how_to_choose('log10k', i)}; for base e, write kappa in place of log10k"
            )
    table.refuse_missing_column("k", " or kappa")


def _without_gaps(table: Table, name: str) -> Table:
    """Returns the table without the rows whose column `name` is empty, and warns of those."""
    gaps = np.flatnonzero(np.isnan(table.numbers(name, may_be_empty=True))).tolist()
    if len(gaps) == len(table.places):
        table.refuse(f"no row has a value of {name}")
    if gaps:
        warn(
            f"data: skipped {len(gaps)} of {len(table.places)} rows for want of a value of {name}: "
            + listed([table.places[row] for row in gaps])
        )
    return table.without(gaps)


def _kappa(table: Table) -> Array:
    """Returns the measured values as kappa = ln(k), whichever column gives them."""
    name = _value_column(table)
    values = table.numbers(name)
    if name != "k":
        return values * (np.log(10) if name == "log10k" else 1)
    if (values <= 0).any():
        row = int(np.argmax(values <= 0))
        advice = "name a logarithm ln k or log10 k"
        table.refuse(f"k is {values[row]:g}, but must be positive; {advice}", row)
    return np.log(values)


def _noise(table: Table, default: float) -> Array:
    """Returns the noise of each row, which is the `default` where the table gives none."""
    if "noise" not in table.columns:
        return np.full(len(table.places), float(default))
    noise = table.numbers("noise", may_be_empty=True)
    if (noise < 0).any():
        row = int(np.argmax(noise < 0))
        table.refuse(f"noise is {noise[row]:g}, but must not be negative", row)
    return np.where(np.isnan(noise), default, noise)


def _warn_of_ignored(table: Table, name: str) -> None:
    """Warns of unread columns of numbers that may hold the noise, or the intended coefficient.

    For example, a table may give the transmissivity T beside the conductivity K. `name` is the
    column from which the values are read.
    """
    read = table.positions[name]
    for i in (i for i in table.ignored if any(map(NUMBER.fullmatch, table.column(i)))):
        title, ignored = table.titles[i], f"data: the column {table.title(i)} is ignored"
        may_be_noise = re.search(NOISE_TITLE, title.lower().replace("_", " "))
        if (meaning := MEASUREMENT_SCHEMA.meaning(title)) in VALUE_COLUMNS:
            if name not in table.chosen and _symbol(title) != _symbol(table.titles[read]):
                advice = f"if the model needs the former, {table.how_to_choose(str(meaning), i)}"
                warn(f"{ignored}, and {table.title(read)} is read; {advice}")
        elif may_be_noise and "noise" not in table.columns:
            advice = table.how_to_choose("noise", i)
            warn(f"{ignored}; if it is the standard deviation of the errors in kappa, {advice}")


def _warn_of_totals(table: Table) -> None:
    """Warns of rows that are labelled as totals or averages.

    The averaged coordinates lie among the true points, so no other check would notice such a row.
    """
    for place in table.places:
        # The label stands in the row's first cell.
        if TOTAL_LABEL.fullmatch(label := table.cells[place][0]):
            advice = "remove it if it is none"
            warn(f"data: {place}: the row {label!r} counts as a measurement; {advice}")


def _symbol(title: str) -> str:
    """Returns the coefficient's name in a title, which is the same for "K" and "ln K"."""
    return re.sub(f"^(?:{LOGARITHM})|(?:{LOGARITHM})$", "", stem(title)).replace("kappa", "k")


def _is_new(table: Table, data: Measurements) -> Flags:
    """Flags the rows to keep: all but the noise-free ones that repeat an earlier noise-free row.

    Two noise-free rows with different values at the same point are refused.
    """
    is_new, first_rows = np.ones(len(data.kappa), dtype=bool), dict[tuple[float, ...], int]()
    for row in np.flatnonzero(data.noise == 0).tolist():
        first = first_rows.setdefault(tuple(data.points[:, row]), row)
        if data.kappa[first] != data.kappa[row]:
            other = table.places[first]
            table.refuse(f"has another value at the same place as {other}; give noise", row)
        is_new[row] = first == row
    return is_new


def _columns(pair: tuple[object, ...] | list[object]) -> dict[str, Array]:
    """Converts a pair (points, kappa) to a dict of columns. Masked entries become NaN."""
    message = "data: (points, kappa) needs numbers of the shapes (m, dimension) and (m,)"
    try:
        points, kappa = (np.ma.asarray(part, dtype=float).filled(np.nan) for part in pair)
    except (TypeError, ValueError):
        raise InputError(message) from None
    # The points have the shape (m,), or (m, dimension) for a dimension from 1 to 3.
    if kappa.ndim != 1 or points.shape not in [(len(kappa), *d) for d in [(), (1,), (2,), (3,)]]:
        raise InputError(f"{message}, not {points.shape} and {kappa.shape}")
    return dict(zip(AXIS_NAMES, np.atleast_2d(points.T), strict=False)) | {"kappa": kappa}
