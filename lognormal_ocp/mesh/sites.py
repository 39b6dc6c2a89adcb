"""Places where data are needed, and the values there of whatever a user may give as data."""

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
from lognormal_ocp.mesh.groups import Where, key_of
from lognormal_ocp.runtime.jit import compiled

type Data = float | Callable[[Array], ArrayLike] | Expr
"""A number, a function of coordinates of shape (3, n), or a scalar UFL expression or Function."""
type ByGroup[T] = Mapping[str, T] | Mapping[int, T] | Mapping[Where, T]
type ZonedData = Data | ByGroup[Data]
"""Data, or data for each of several cell groups."""


@dataclass(frozen=True, eq=False)
class Zones:
    """Data by cell group, on one mesh, and zero in no group. It needs `Sites`."""

    table: dict[Where, Data]
    of_cell: Integers
    """For each cell on this rank, its place in the table, or -1."""

    def __call__(self, x: Array) -> Array:
        raise TypeError("data by group have no value at coordinates alone")


@dataclass(frozen=True, eq=False)
class Shifted:
    """Any data, plus a continuous function of x. Where UFL is in it, it needs `Sites`."""

    base: Data
    shift: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        return self.shift(x) + np.asarray(self.base(x) if callable(self.base) else self.base, float)


def check_scalar(mesh: Mesh, data: Expr) -> None:
    if data.ufl_shape or set(ufl.domain.extract_domains(data)) - {mesh.ufl_domain()}:
        raise ValueError("it must be a scalar on the problem's own mesh")


@dataclass(frozen=True)
class Sites:
    x: Array
    of_ufl: Callable[[Expr], Array]
    of_cells: Callable[[Integers], Integers]
    """Takes a number for each cell. Where cells meet at a site, the largest counts."""

    @classmethod
    def in_cells(cls, mesh: Mesh, reference: Array, cells: Integers | None = None) -> "Sites":
        """The same points of the reference cell in each of `cells`, or of all, cell by cell."""
        chosen = np.arange(len(mesh.geometry.dofmaps[0])) if cells is None else cells

        def of_ufl(data: Expr) -> Array:
            check_scalar(mesh, data)
            build = partial(fem.Expression[np.float64], data, reference, mesh.comm)
            values = compiled(mesh.comm, build).eval(mesh, chosen.astype(np.int32))
            return np.asarray(values, dtype=float).ravel()

        x = positions(mesh, reference, cells)
        return cls(x, of_ufl, lambda numbers: numbers[chosen].repeat(len(reference)))

    def __len__(self) -> int:
        return int(self.x.shape[1])

    def values(self, key: str, data: Data, needed: Flags | bool = True) -> Array:
        """`key` names the data in messages. Only the `needed` sites must get finite values."""
        if isinstance(data, Shifted):
            return self.values(key, data.base, needed) + data.shift(self.x)
        if isinstance(data, Zones):
            return self._by_zone(key, data, needed)
        try:
            with np.errstate(all="ignore"):
                if isinstance(data, Expr):
                    raw = self.of_ufl(data)
                elif callable(data) or isinstance(data, Real):
                    raw = np.asarray(data(self.x) if callable(data) else data)
                else:
                    raise TypeError(
                        f"a {type(data).__name__} is no number, function of x or UFL expression"
                    )
            values = np.broadcast_to(raw.astype(float, casting="same_kind"), len(self))
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"{key}: gives no real number at each point ({error})") from error
        for site in np.flatnonzero(~np.isfinite(values) & needed):
            place = ", ".join(f"{coordinate:g}" for coordinate in self.x[:, site])
            raise InputError(f"{key}: is {values[site]} at the point ({place})")
        return np.array(values)

    def _by_zone(self, key: str, zones: Zones, needed: Flags | bool) -> Array:
        values, zone = np.zeros(len(self)), self.of_cells(zones.of_cell)
        for number, (where, data) in enumerate(zones.table.items()):
            inside = zone == number
            values[inside] = self.values(key_of(key, where), data, inside & needed)[inside]
        return values
