"""Measured values of kappa, from a table."""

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

AXES = "xyz"
VALUES = "kappa", "k", "log10k"
"""A table has one of these columns: ln(k), k itself, or its common logarithm."""
COEFFICIENT = (
    r"(?:kappa|k|kh|hk|kx|ks|ksat|t|transmissivity|permeability|(?:hydraulic)?conductivity)"
)
"""What the coefficient is called in the titles of columns."""
FORM = TableSchema(
    "data",
    (*AXES, "kappa", "k", "noise"),
    most_rows=2000,
    synonyms={
        **AXIS_SYNONYMS,
        "kappa": rf"(?:ln|loge){COEFFICIENT}|{COEFFICIENT}ln",
        "k": COEFFICIENT,
        "log10k": rf"(?:log10|lg){COEFFICIENT}|{COEFFICIENT}log10",
    },
    alternatives=VALUES,
)
LIKE_NOISE = r"noise|sigma|uncertainty|\b(?:std|sd|stdev|err|error)\b"
TOTAL = re.compile(r"(?:(?:grand |sub)?totals?|sum|mean|average|median):?", re.IGNORECASE)


def measurements_table(data: object) -> Table:
    """From all that `MaternField` takes as `data`, without the rows that have no value.

    What needs no mesh is checked.
    """
    table = as_table(FORM, _columns(data) if isinstance(data, tuple | list) else data)
    table = table.with_column(*VALUES)
    name = _value_column(table)
    table = _without_gaps(table, name)
    _kappa(table)
    _noise(table, 0.0)
    _warn_of_ignored(table, name)
    _warn_of_totals(table)
    return table


def located(table: Table, domain: Domain) -> Table:
    """With the coordinates that this mesh needs."""
    for axis in UnitBox(domain).axes:
        table = table.with_column(AXES[axis])
    return table


@dataclass(frozen=True)
class Measurements:
    points: Array
    """Of the shape (3, m)."""
    kappa: Array
    noise: Array
    """The standard deviation of each one's error."""
    places: list[str]
    """Where each was given, for messages."""

    @classmethod
    def on(cls, domain: Domain, table: Table, noise: float) -> "Measurements":
        """`noise` is that of the rows which have none of their own.

        Along an axis on which the mesh has no extent, the points lie where the mesh does.
        """
        table = _without_gaps(located(table, domain), _value_column(table))
        points = np.tile(domain.box[0][:, None], len(table.places))
        for axis in UnitBox(domain).axes:
            points[axis] = table.numbers(AXES[axis])
        every = cls(points, _kappa(table), _noise(table, noise), list(table.places))
        return every.only(_is_new(table, every))

    def only(self, rows: Flags) -> "Measurements":
        places = [place for place, is_kept in zip(self.places, rows, strict=True) if is_kept]
        return Measurements(self.points[:, rows], self.kappa[rows], self.noise[rows], places)


def _value_column(table: Table) -> str:
    names = [name for name in VALUES if name in table.columns]
    if names == ["kappa", "k"] and not table.chosen & set(VALUES):
        table.refuse("there are both kappa and k, which is exp(kappa); rename one of them")
    if len(names) > 1:
        table.refuse(f"columns has both {names[0]} and {names[1]}; choose one of them")
    if names:
        return names[0]
    for i in table.ignored:
        if re.fullmatch(f"log{COEFFICIENT}|{COEFFICIENT}log", stem(table.titles[i])):
            table.refuse(
                f"the column {table.title(i)} does not tell its base; for base 10 "
                f"{table.how_to_choose('log10k', i)}; for base e, write kappa in place of log10k"
            )
    table.lacks("k", " or kappa")


def _without_gaps(table: Table, name: str) -> Table:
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
    name = _value_column(table)
    values = table.numbers(name)
    if name != "k":
        return values * (np.log(10) if name == "log10k" else 1)
    for row in np.flatnonzero(values <= 0).tolist():
        advice = "name a logarithm ln k or log10 k"
        table.refuse(f"k is {values[row]:g}, but must be positive; {advice}", row)
    return np.log(values)


def _noise(table: Table, default: float) -> Array:
    if "noise" not in table.columns:
        return np.full(len(table.places), float(default))
    noise = table.numbers("noise", may_be_empty=True)
    for row in np.flatnonzero(noise < 0).tolist():
        table.refuse(f"noise is {noise[row]:g}, but must not be negative", row)
    return np.where(np.isnan(noise), default, noise)


def _warn_of_ignored(table: Table, name: str) -> None:
    """Of the columns that may be the true coefficient, as T is beside K, or its noise."""
    read = table.positions[name]
    for i in (i for i in table.ignored if any(map(NUMBER.fullmatch, table.column(i)))):
        title, ignored = table.titles[i], f"data: the column {table.title(i)} is ignored"
        if (meaning := FORM.meaning(title)) in VALUES:
            if name not in table.chosen and _symbol(title) != _symbol(table.titles[read]):
                warn(
                    f"{ignored}, and {table.title(read)} is read; if the model needs the former, "
                    + table.how_to_choose(str(meaning), i)
                )
        elif "noise" not in table.columns and re.search(
            LIKE_NOISE, title.lower().replace("_", " ")
        ):
            warn(
                f"{ignored}; if it is the standard deviation of the errors in kappa, "
                + table.how_to_choose("noise", i)
            )


def _warn_of_totals(table: Table) -> None:
    """A row of averages lies among the boreholes, where nothing else gives it away."""
    for place in table.places:
        if TOTAL.fullmatch(label := table.cells[place][0]):
            warn(
                f"data: {place}: the row {label!r} counts as a measurement; remove it if it is none"
            )


def _symbol(title: str) -> str:
    """The same for a coefficient and its logarithms."""
    return re.sub(f"^(?:{LOGARITHM})|(?:{LOGARITHM})$", "", stem(title)).replace("kappa", "k")


def _is_new(table: Table, data: Measurements) -> Flags:
    """An exact row that repeats another adds nothing, and one that contradicts it is refused."""
    is_new, firsts = np.ones(len(data.kappa), dtype=bool), dict[tuple[float, ...], int]()
    for row in np.flatnonzero(data.noise == 0).tolist():
        first = firsts.setdefault(tuple(data.points[:, row]), row)
        if data.kappa[first] != data.kappa[row]:
            other = table.places[first]
            table.refuse(f"has another value at the same place as {other}; give noise", row)
        is_new[row] = first == row
    return is_new


def _columns(pair: tuple[object, ...] | list[object]) -> dict[str, Array]:
    wanted = "data: (points, kappa) needs numbers of the shapes (m, dimension) and (m,)"
    try:
        points, kappa = (np.ma.asarray(each, dtype=float).filled(np.nan) for each in pair)
    except (TypeError, ValueError):
        raise InputError(wanted) from None
    if kappa.ndim != 1 or points.shape not in [(len(kappa), *d) for d in [(), (1,), (2,), (3,)]]:
        raise InputError(f"{wanted}, not {points.shape} and {kappa.shape}")
    return dict(zip(AXES, np.atleast_2d(points.T), strict=False)) | {"kappa": kappa}
