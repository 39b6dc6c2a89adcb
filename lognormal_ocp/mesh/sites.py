"""Evaluates whatever a user may give as data, at a set of evaluation points.

A source, a target, a boundary value or a field's mean may be a number, a function of x, a UFL
expression, or a table of these by cell group. `Sites` holds evaluation points, such as quadrature
points or degrees of freedom, and turns any such data into an array of checked values at them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.mesh.arrays import Mesh, positions
from lognormal_ocp.mesh.groups import Where, entry_key
from lognormal_ocp.runtime.jit import compiled

type Data = float | Callable[[Array], ArrayLike] | Expr
"""A number, a function of coordinates of shape (3, n), or a scalar UFL expression or Function."""
type ByGroup[T] = Mapping[str, T] | Mapping[int, T] | Mapping[Where, T]
"""A table with an entry for each of several groups of a mesh."""
type ZonedData = Data | ByGroup[Data]
"""Data for the whole mesh, or a table of data by cell group."""


@dataclass(frozen=True, eq=False)
class Zones:
    """A table of data by cell group, which `zones.on_zones` has bound to one mesh.

    Its value is zero on the cells that are in none of the groups. It is callable only in order to
    count as `Data`, and must be evaluated by `Sites.values`.
    """

    table: dict[Where, Data]
    of_cell: Integers
    """For each cell on this rank, the position of its last group in the table, or -1 if none."""

    def __call__(self, x: Array) -> Array:
        raise TypeError("data by group have no value at coordinates alone")


@dataclass(frozen=True, eq=False)
class Shifted:
    """The sum of any data and a continuous function of x, such as a mean and its kriging update.

    If `base` is a UFL expression or `Zones`, the sum must be evaluated by `Sites.values`.
    """

    base: Data
    shift: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        return self.shift(x) + np.asarray(self.base(x) if callable(self.base) else self.base, float)


def check_scalar(mesh: Mesh, data: Expr) -> None:
    """Checks that a UFL expression is a scalar, and refers to no mesh but this one."""
    if data.ufl_shape or set(ufl.domain.extract_domains(data)) - {mesh.ufl_domain()}:
        raise ValueError("it must be a scalar on the problem's own mesh")


@dataclass(frozen=True)
class Sites:
    """Evaluation points, with the means to evaluate data that live on the mesh at them."""

    x: Array
    """The coordinates, of shape (3, n)."""
    of_ufl: Callable[[Expr], Array]
    """This function returns the values of a scalar UFL expression at the points."""
    of_cells: Callable[[Integers], Integers]
    """This function takes an integer for each cell, and returns that of each point's cell.

    At a degree of freedom that several cells share, it returns the largest of their integers.
    """

    @classmethod
    def in_cells(cls, mesh: Mesh, reference: Array, cells: Integers | None = None) -> "Sites":
        """Returns the images of the `reference` points in each of `cells`, cell by cell.

        `reference` has the shape (points, dim). The default is all cells on this rank.
        """
        chosen = np.arange(len(mesh.geometry.dofmaps[0])) if cells is None else cells

        def of_ufl(data: Expr) -> Array:
            check_scalar(mesh, data)
            build = partial(fem.Expression[np.float64], data, reference, mesh.comm)
            values = compiled(mesh.comm, build).eval(mesh, chosen.astype(np.int32))
            return np.asarray(values, dtype=float).ravel()

        x = positions(mesh, reference, cells)
        return cls(x, of_ufl, lambda per_cell: per_cell[chosen].repeat(len(reference)))

    def __len__(self) -> int:
        return int(self.x.shape[1])

    def values(self, key: str, data: Data, needed: Flags | bool = True) -> Array:
        """Returns the values of `data` at the points, or raises an `InputError` that names `key`.

        The values must be finite at the points that `needed` marks, and may be anything elsewhere.
        """
        if isinstance(data, Shifted):
            return self.values(key, data.base, needed) + data.shift(self.x)
        if isinstance(data, Zones):
            return self._zone_values(key, data, needed)
        try:
            with np.errstate(all="ignore"):
                if isinstance(data, Expr):
                    raw = self.of_ufl(data)
                elif callable(data) or isinstance(data, Real):
                    raw = np.asarray(data(self.x) if callable(data) else data)
                else:
                    type_name = type(data).__name__
                    raise TypeError(f"a {type_name} is no number, function of x or UFL expression")
            values = np.broadcast_to(raw.astype(float, casting="same_kind"), len(self))
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"{key}: gives no real number at each point ({error})") from error
        if len(invalid := np.flatnonzero(~np.isfinite(values) & needed)):
            point = ", ".join(f"{coordinate:g}" for coordinate in self.x[:, invalid[0]])
            raise InputError(f"{key}: is {values[invalid[0]]} at the point ({point})")
        return np.array(values)

    def _zone_values(self, key: str, zones: Zones, needed: Flags | bool) -> Array:
        """Evaluates each entry of a table, and keeps its values at the points in its own group."""
        values, zone_of_point = np.zeros(len(self)), self.of_cells(zones.of_cell)
        for zone, (where, data) in enumerate(zones.table.items()):
            inside = zone_of_point == zone
            values[inside] = self.values(entry_key(key, where), data, inside & needed)[inside]
        return values
