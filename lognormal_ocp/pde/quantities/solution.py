"""The solution for one y as users see it, with its fields as DOLFINx functions.

Inside the package, a batch of solutions is a `Solved` (pde/model.py), whose fields are arrays.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import ufl
from numpy.typing import ArrayLike

from lognormal_ocp.pde.space import Function

SOLUTION_FIELDS = ("control", "state", "adjoint", "kappa")
"""The attributes of a `Solution` that are functions. Stores depend on this order."""


@dataclass(frozen=True, repr=False)
class Solution:
    """The solution for one y: what `Problem.solve` returns, and what your own quantities take.

    Attributes:
        state: The state u, as a DOLFINx function. Its values are `state.x.array`.
        adjoint: The adjoint v, as a DOLFINx function.
        control: The control z, which is zero at the mesh nodes where it does not act.
        kappa: The logarithm of the coefficient, at the mesh nodes.
        cost: The value of 1/2 |u - u_d|^2 + beta/2 |z|^2. Without a control it is zero, as v and
            z are. For controlled wells without a target, it is the sum of price times |rate|.
        rates: The rates of the controlled wells, by name. If there are any, `adjoint` and
            `control` are zero.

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
"""A user's own quantity: a function that returns a UFL functional, a number or an array."""
