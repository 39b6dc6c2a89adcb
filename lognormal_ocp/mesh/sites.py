"""Places where data are needed, and the values there of whatever a user may give as data."""

from collections.abc import Callable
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
from lognormal_ocp.mesh.jit import compiled

type Data = float | Callable[[Array], ArrayLike] | Expr
"""A number, a function of coordinates of shape (3, n), or a scalar UFL expression or Function."""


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

    @classmethod
    def in_cells(cls, mesh: Mesh, reference: Array, cells: Integers | None = None) -> "Sites":
        """The same points of the reference cell in each of `cells`, or of all, cell by cell."""
        chosen = np.arange(len(mesh.geometry.dofmaps[0])) if cells is None else cells

        def of_ufl(data: Expr) -> Array:
            check_scalar(mesh, data)
            build = partial(fem.Expression[np.float64], data, reference, mesh.comm)
            values = compiled(mesh.comm, build).eval(mesh, chosen.astype(np.int32))
            return np.asarray(values, dtype=float).ravel()

        return cls(positions(mesh, reference, cells), of_ufl)

    def __len__(self) -> int:
        return int(self.x.shape[1])

    def values(self, key: str, data: Data, needed: Flags | bool = True) -> Array:
        """`key` names the data in messages. Only the `needed` sites must get finite values."""
        if isinstance(data, Shifted):
            return self.values(key, data.base, needed) + data.shift(self.x)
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
