"""Measured values of kappa, from a table."""

from dataclasses import dataclass

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.spreadsheets import as_table
from lognormal_ocp.tables import Form, Table

AXES = "xyz"
FORM = Form("data", (*AXES, "kappa", "k"), most_rows=2000)


def measurements_table(data: object) -> Table:
    """From all that `MaternField` takes as `data`. What needs no mesh is checked."""
    table = as_table(FORM, _columns(data) if isinstance(data, tuple | list) else data)
    _kappa(table)
    return table


@dataclass(frozen=True)
class Measurements:
    points: Array
    """Of the shape (3, m)."""
    kappa: Array
    places: list[str]
    """Where each was given, for messages."""

    @classmethod
    def on(cls, domain: Domain, table: Table, is_exact: bool) -> "Measurements":
        """Along an axis on which the mesh has no extent, the points lie where the mesh does."""
        kappa = _kappa(table)
        points = np.tile(domain.box[0][:, None], len(kappa))
        for axis in UnitBox(domain).axes:
            points[axis] = table.numbers(AXES[axis])
        rows = _distinct_rows(table, points, kappa) if is_exact else list(range(len(kappa)))
        return cls(points[:, rows], kappa[rows], [table.places[row] for row in rows])


def _kappa(table: Table) -> Array:
    if "k" not in table.columns:
        return table.numbers("kappa") if "kappa" in table.columns else table.lacks("kappa or k")
    if "kappa" in table.columns:
        table.refuse("there are both kappa and k, which is exp(kappa); rename one of them")
    k = table.numbers("k")
    for row in np.flatnonzero(k <= 0):
        table.refuse(f"k is {k[row]:g}, but must be positive; name a logarithm kappa", int(row))
    return np.log(k)


def _distinct_rows(table: Table, points: Array, kappa: Array) -> list[int]:
    """A row that repeats another adds nothing, and one that contradicts it is refused."""
    firsts = dict[tuple[float, ...], int]()
    for row, point in enumerate(points.T):
        if kappa[first := firsts.setdefault(tuple(point), row)] != kappa[row]:
            other = table.places[first]
            table.refuse(f"has another value at the same place as {other}; give noise", row)
    return list(firsts.values())


def _columns(pair: tuple[object, ...] | list[object]) -> dict[str, Array]:
    wanted = "data: (points, kappa) needs numbers of the shapes (m, dimension) and (m,)"
    try:
        points, kappa = (np.ma.asarray(each, dtype=float).filled(np.nan) for each in pair)
    except (TypeError, ValueError):
        raise InputError(wanted) from None
    if kappa.ndim != 1 or points.shape not in [(len(kappa), *d) for d in [(), (1,), (2,), (3,)]]:
        raise InputError(f"{wanted}, not {points.shape} and {kappa.shape}")
    return dict(zip(AXES, np.atleast_2d(points.T), strict=False)) | {"kappa": kappa}
