"""Quantities of interest, as users state them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import ufl
from numpy.typing import ArrayLike

from lognormal_ocp.errors import InputError, check_choice, check_number, keep
from lognormal_ocp.pde.space import Function
from lognormal_ocp.reprs import Settings

Subject = Literal["control", "state", "adjoint", "kappa", "cost", "pair"]
FIELDS = ("control", "state", "adjoint", "kappa")


@dataclass(frozen=True, repr=False)
class Quantity(Settings):
    """A field of the solution: its value at a point, its integral, or else all of it.

    Args:
        of: "control", "state", "adjoint" or "kappa". "cost" is 1/2 |u - u_d|^2 + beta/2 |z|^2.
            "pair" is the whole of (u, v), in the paper's norm |w|^2 = beta |grad u|^2 + |grad v|^2.
        at: The coordinates of a point.
        integral: Whether to integrate; the control, over where it acts.

    Example:
        >>> import lognormal_ocp as lo
        >>> lo.Quantity("state", at=[0.5, 0.5])
        Quantity(of='state', at=(0.5, 0.5))
    """

    of: Subject
    at: Sequence[float] | None = None
    integral: bool = False

    def __post_init__(self) -> None:
        check_choice("of", self.of, get_args(Subject))
        if self.at is not None:
            keep(self, at=tuple(np.atleast_1d(self.at).tolist()))
            for coordinate in self.at:
                check_number("at", coordinate)
        if self.at is not None and self.integral:
            raise InputError("at: give either at or integral, not both")
        if self.of not in FIELDS and (self.at is not None or self.integral):
            raise InputError(f'of: "{self.of}" takes neither at nor integral')


@dataclass(frozen=True, repr=False)
class Solution:
    """The solution for one y: what `Problem.solve` returns, and what your own quantities take.

    Attributes:
        state: u, as a DOLFINx function. Its values are `state.x.array`.
        adjoint: v, likewise.
        control: z, which is zero at the nodes where it does not act.
        kappa: The logarithm of the coefficient, at the nodes.
        cost: 1/2 |u - u_d|^2 + beta/2 |z|^2. Without a control it is zero, as v and z are.

    Example:
        >>> import lognormal_ocp as lo
        >>> domain = lo.Domain.unit("interval", 8)
        >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=0.0)
        >>> problem.solve([0.0], control=8.0)
        <Solution: cost 0.291766, state 0 to 1, control 8 to 8>
    """

    state: Function
    adjoint: Function
    control: Function
    kappa: Function
    cost: float

    def __repr__(self) -> str:
        ranges = {name: getattr(self, name).x.array for name in ("state", "control")}
        words = (f"{name} {a.min():.4g} to {a.max():.4g}" for name, a in ranges.items())
        return f"<Solution: cost {float(self.cost):.6g}, {', '.join(words)}>"


type Definition = Callable[[Solution], ufl.Form | ArrayLike]
type Quantities = Mapping[str, Quantity | Definition]
