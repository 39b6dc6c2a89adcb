"""The control on one mesh: where it acts, what it costs, and how a user's one is read.

The control is either *distributed*, a function z on some cells or facets, or the rates q of the
wells that have no rate of their own. It is either *adapted*, so that each realisation y of the
field gets its own optimal control, as in the paper; or it is given, and then the same for all y.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lognormal_ocp.errors import InputError, check_keys, check_number
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.pde.data.projection import Discretised, discretised
from lognormal_ocp.pde.description import NEEDS_CONTROL, Description
from lognormal_ocp.pde.masses import Masses
from lognormal_ocp.pde.space import WRONG_ORDER, Space

type GivenControl = Data | Array | Mapping[str, float]
"""A user's control: data or a global array, or the rates of wells in their order or by name."""


@dataclass(frozen=True, eq=False)
class Control:
    """The control under which a batch is solved. A model may cache by the object's identity."""

    values: Array
    """The distributed control z, as a local array."""
    rates: Array
    """The rates q of the controlled wells."""
    is_adapted: bool = False
    """Whether each y takes its own optimal control. `values` and `rates` are then zero."""
    lost: float = 0.0
    """The squared L2 norm of what `values` leave out of discontinuous data. It still has a cost."""


class Actuators:
    """The means by which a problem is controlled: a region of the mesh, some wells, or nothing."""

    def __init__(
        self, problem: Description, space: Space, region: Region | None, masses: Masses
    ) -> None:
        self._space = space
        self._masses = masses
        wells = {name: well for name, well in problem.given_wells.items() if well.rate is None}
        self._well_names = list(wells)
        self._prices = np.array([well.price for well in wells.values()], dtype=float)
        self.beta = float(problem.beta or 0)
        """The weight of the control's squared norm in the cost, or 0 if there is no target."""
        self.is_distributed = self.beta > 0 and not wells
        self.region = region
        """Where a distributed control acts, or None for all cells."""
        self.acts = space.touches(region) if region else np.ones(space.size, dtype=bool)
        """For each local degree of freedom, whether it lies in that region."""
        self.zero = Control(np.zeros(space.size), np.zeros(len(wells)))
        self.default = replace(self.zero, is_adapted=True) if self.beta > 0 else self.zero
        """The control where none is given: the adapted one, if there is a target to adapt it to."""
        self._last_control = self.zero
        self._last_data: tuple[Data, Array, Discretised] | None = None
        """The triple (data, nodal values, discretised data) that was read last."""

    def read(self, given: GivenControl | None) -> Control:
        """Returns the user's control on this mesh, or the `default` for None.

        If it equals the control that was read last, this returns that same object.
        """
        if given is None:
            if self._well_names and self.beta == 0:
                raise InputError(
                    f"wells.{self._well_names[0]}: has no rate, and so is a control. Adapted wells "
                    "need beta and a target, and shared ones need those or limits; in Python, "
                    "control= gives rates"
                )
            return self.default
        new = self._read_rates(given) if self._well_names else self._read_distributed(given)
        # Solvers prepare for each new control, which a loop over y should pay for only once.
        old = self._last_control
        has_changed = (new.values != old.values).any() or (new.rates != old.rates).any()
        if self._space.on_any_rank(has_changed or new.lost != old.lost):
            self._last_control = new
        return self._last_control

    def from_data(self, key: str, data: Data) -> Control:
        """Returns the distributed control for the data of the argument `key`."""
        nodal, last = self._space.sites.values(key, data), self._last_data
        if self.region is not None and self.region.dim < self._space.dimension:
            return replace(self.zero, values=nodal)  # On facets, data are always interpolated.
        # The search for jumps in the data is slow, so it is not repeated in a loop over y.
        if last is None or last[0] is not data or self._space.on_any_rank((last[1] != nodal).any()):
            on_mesh = discretised(self._space, key, data, self.region, self._masses.d_control)
            self._last_data = last = data, nodal, on_mesh
        return replace(self.zero, values=last[2].values, lost=last[2].lost)

    def require(self, subject: str, of: str = "control") -> None:
        """Checks that the problem has the part of a solution that `of` names.

        A "cost" needs any kind of control. The "control", the "adjoint" and their like need a
        distributed one. The message of a refusal starts with `subject`.
        """
        if self._well_names and of != "cost":
            raise InputError(
                f"{subject} needs a distributed control; for wells, ask for each one's rate, or "
                "for the control's integral, which is their sum"
            )
        if not (self._well_names or self.is_distributed):
            raise InputError(f"{subject} {NEEDS_CONTROL}")

    def optimal(self, adjoint: Array) -> Array:
        """Returns the adapted control z = -v / beta for rows of adjoints v, where it acts."""
        return np.asarray(adjoint * (self.acts / -self.beta))

    def cost_of_values(self, values: Array, lost: float) -> Array:
        """Returns beta/2 |z|^2 for each row of local `values`, given their `Control.lost`."""
        return self.beta * (self._masses.half_square(self._masses.control, values) + lost / 2)

    def cost_of_rates(self, rates: Array) -> Array:
        """Returns beta/2 |q|^2 for each row, or without a target the sum of price times |q|."""
        if self.beta > 0:
            return np.asarray(self.beta / 2 * np.vecdot(rates, rates))
        return np.asarray(np.vecdot(np.abs(rates), self._prices))

    def _read_distributed(self, given: GivenControl) -> Control:
        """Returns the control for data or for a global array."""
        self.require("control:")
        if isinstance(given, Mapping):
            raise InputError("control: rates by name need wells that have no rate of their own")
        if not isinstance(given, np.ndarray):
            return self.from_data("control", given)
        values = self._space.to_local(given, "control")
        # An array that vanishes outside the region only before it is reordered was local already.
        if self._space.comm.size == 1 and values[~self.acts].any() and not given[~self.acts].any():
            raise InputError(f"control: {WRONG_ORDER}")
        return replace(self.zero, values=values)

    def _read_rates(self, given: GivenControl) -> Control:
        """Returns the control for a dict of rates, or for an array in the order of the wells."""
        names = self._well_names
        is_listed = isinstance(given, np.ndarray) and given.shape == (len(names),)
        rates = dict(zip(names, np.asarray(given), strict=True)) if is_listed else given
        if not isinstance(rates, Mapping):
            raise InputError(f"control: needs a dict of the rates of {', '.join(names)}")
        check_keys("control", rates, names, all_needed=True)
        for name in names:
            check_number(f"control.{name}", rates[name])
        return replace(self.zero, rates=np.array([rates[name] for name in names], dtype=float))
