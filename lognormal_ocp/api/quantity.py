"""Quantities of interest, as users state them.

A `Quantity` knows no mesh, and checks only that its arguments fit together. `observables.py` turns
it into a function that reads its value off each solve.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, get_args

import numpy as np

from lognormal_ocp.errors import InputError, check_choice, check_number, set_frozen_fields
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.pde.points import keep_point
from lognormal_ocp.pde.quantities.solution import SOLUTION_FIELDS, Definition
from lognormal_ocp.reprs import ADDED, Settings

Subject = Literal["control", "state", "adjoint", "kappa", "cost", "pair", "flux", "rate"]
"""What a quantity can be taken of."""


@dataclass(frozen=True, repr=False)
class Quantity(Settings):
    """A quantity of interest: a field of the solution, or a number such as the cost or a flux.

    A field is taken at a point with `at`, integrated with `integral`, and otherwise taken entire.

    Args:
        of: "control", "state", "adjoint" or "kappa". "cost" is 1/2 |u - u_d|^2 + beta/2 |z|^2.
            "pair" is both fields (u, v), in the paper's norm |w|^2 = beta |grad u|^2 + |grad v|^2.
            "flux" needs `through`, and "rate" needs `well`. Without a target, the cost of
            controlled wells is the sum of price times |rate|.
        at: The coordinates of a point.
        integral: Whether to integrate the field. The control is integrated over where it acts,
            and the integral of controlled wells is the sum of their rates.
        through: A group with a Dirichlet value, inflow or leakage. The flux is the net inflow.
        well: A well's name.
        above: Makes the mean the probability of a value above this; for a field, a map of them.
        below: Makes the mean the probability of a value below this, in the same way.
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
        if self.of not in SOLUTION_FIELDS and (self.at is not None or self.integral):
            raise InputError(f'of: "{self.of}" takes neither at nor integral')
        for key, subject in (("through", "flux"), ("well", "rate")):
            if (getattr(self, key) is None) == (self.of == subject):
                raise InputError(f'{key}: of = "{subject}" needs it, and nothing else takes it')
        self._check_distribution()

    def _check_distribution(self) -> None:
        """Checks `above`, `below` and `quantiles`, of which a quantity may have one."""
        asked = [key for key in ("above", "below", "quantiles") if getattr(self, key) is not None]
        if len(asked) > 1:
            raise InputError(f"{asked[1]}: needs a quantity of its own, as this has {asked[0]}")
        if self.quantiles is not None:
            set_frozen_fields(self, quantiles=tuple(np.atleast_1d(self.quantiles).tolist()))
            if self.of in (*SOLUTION_FIELDS, "pair") and self.at is None and not self.integral:
                raise InputError("quantiles: are for a number; a field takes above or below")
            for probability in self.quantiles:
                check_number("quantiles", probability, above=0, below=1)
            if not 0 < len(set(self.quantiles)) == len(self.quantiles):
                raise InputError("quantiles: must be one or more probabilities, all different")
        elif asked:
            check_number(asked[0], getattr(self, asked[0]))


type Quantities = Mapping[str, Quantity | Definition]
"""The quantities of a run by name: each a `Quantity`, or a user's function of a `Solution`."""
