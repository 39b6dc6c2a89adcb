"""Quantities of interest, as users state them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, get_args

import numpy as np
import ufl
from numpy.typing import ArrayLike

from lognormal_ocp.errors import InputError, check_choice, check_number, keep
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.pde.space import Function
from lognormal_ocp.reprs import ADDED, Settings

Subject = Literal["control", "state", "adjoint", "kappa", "cost", "pair", "flux", "rate"]
FIELDS = ("control", "state", "adjoint", "kappa")


@dataclass(frozen=True, repr=False)
class Quantity(Settings):
    """A field of the solution: its value at a point, its integral, or else all of it. Or a number.

    Args:
        of: "control", "state", "adjoint" or "kappa". "cost" is 1/2 |u - u_d|^2 + beta/2 |z|^2.
            "pair" is the whole of (u, v), in the paper's norm |w|^2 = beta |grad u|^2 + |grad v|^2.
            "flux" needs `through`, and "rate" needs `well`.
        at: The coordinates of a point.
        integral: Whether to integrate; the control, over where it acts. That of controlled wells
            is the sum of their rates.
        through: A group that is held, or has inflow or leakage. The flux is the net flow inwards.
        well: A well's name.
        above: Makes the mean the probability of a value above this; for a field, a map of them.
        below: Likewise.
        quantiles: For a number: the probabilities whose quantiles are wanted.

    Example:
        >>> import lognormal_ocp as lo
        >>> lo.Quantity("state", at=[0.5, 0.5])
        Quantity(of='state', at=(0.5, 0.5))
    """

    of: Subject
    at: Sequence[float] | None = None
    integral: bool = False
    _: KW_ONLY
    through: Where | None = field(default=None, metadata=ADDED)
    well: str | None = field(default=None, metadata=ADDED)
    above: float | None = field(default=None, metadata=ADDED)
    below: float | None = field(default=None, metadata=ADDED)
    quantiles: Sequence[float] | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        check_choice("of", self.of, get_args(Subject))
        keep_point(self)
        if self.at is not None and self.integral:
            raise InputError("at: give either at or integral, not both")
        if self.of not in FIELDS and (self.at is not None or self.integral):
            raise InputError(f'of: "{self.of}" takes neither at nor integral')
        for key, owner in (("through", "flux"), ("well", "rate")):
            if (getattr(self, key) is None) == (self.of == owner):
                raise InputError(f'{key}: of = "{owner}" needs it, and nothing else takes it')
        self._check_distribution()

    def _check_distribution(self) -> None:
        asked = [key for key in ("above", "below", "quantiles") if getattr(self, key) is not None]
        if len(asked) > 1:
            raise InputError(f"{asked[1]}: needs a quantity of its own, as this has {asked[0]}")
        if self.quantiles is not None:
            keep(self, quantiles=tuple(np.atleast_1d(self.quantiles).tolist()))
            if self.of in (*FIELDS, "pair") and self.at is None and not self.integral:
                raise InputError("quantiles: are for a number; a field takes above or below")
            for probability in self.quantiles:
                check_number("quantiles", probability, above=0, below=1)
            if not 0 < len(set(self.quantiles)) == len(self.quantiles):
                raise InputError("quantiles: must be one or more probabilities, all different")
        elif asked:
            check_number(asked[0], getattr(self, asked[0]))


def keep_point(frozen: object) -> None:
    """Its coordinates `at` become a tuple."""
    if (at := vars(frozen)["at"]) is not None:
        keep(frozen, at=tuple(np.atleast_1d(at).tolist()))
        for coordinate in vars(frozen)["at"]:
            check_number("at", coordinate)


@dataclass(frozen=True, repr=False)
class Solution:
    """The solution for one y: what `Problem.solve` returns, and what your own quantities take.

    Attributes:
        state: u, as a DOLFINx function. Its values are `state.x.array`.
        adjoint: v, likewise.
        control: z, which is zero at the nodes where it does not act.
        kappa: The logarithm of the coefficient, at the nodes.
        cost: 1/2 |u - u_d|^2 + beta/2 |z|^2. Without a control it is zero, as v and z are.
        rates: Of the controlled wells, by name. With those, `adjoint` and `control` are zero.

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
    rates: Mapping[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        ranges = {name: getattr(self, name).x.array for name in ("state", "control")}
        if self.rates:
            ranges = {"state": ranges["state"], "rates": np.array([*self.rates.values()])}
        words = (f"{name} {a.min():.4g} to {a.max():.4g}" for name, a in ranges.items())
        return f"<Solution: cost {float(self.cost):.6g}, {', '.join(words)}>"


type Definition = Callable[[Solution], ufl.Form | ArrayLike]
type Quantities = Mapping[str, Quantity | Definition]
