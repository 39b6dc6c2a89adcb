"""Quantities of interest, as users state them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import ufl

from lognormal_ocp.errors import InputError, check_choice, check_number, keep
from lognormal_ocp.pde.space import Function

Subject = Literal["control", "state", "adjoint", "kappa", "cost", "pair"]
FIELDS = ("control", "state", "adjoint", "kappa")


@dataclass(frozen=True)
class Quantity:
    """A field `of` the solution: its value `at` a point, its `integral`, or else all of it.

    `of` is "control", "state", "adjoint" or "kappa". "cost" is 1/2 |u - u_d|^2 + beta/2 |z|^2, and
    "pair" is the whole of (u, v) in the paper's norm, |w|^2 = beta |grad u|^2 + |grad v|^2.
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


@dataclass(frozen=True)
class Solution:
    """The solution for one y, as DOLFINx functions. The control is zero where it does not act."""

    state: Function
    adjoint: Function
    control: Function
    kappa: Function
    cost: float


type Quantities = Mapping[str, Quantity | Callable[[Solution], ufl.Form]]
