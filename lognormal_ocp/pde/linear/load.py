"""The right side of the linear equations for the state and its adjoint.

`LinearModel` makes a `Load` for each control, and hands it to a solver with the coefficients k.
"""

from dataclasses import dataclass

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.discretisation import Discretisation


@dataclass(frozen=True, eq=False)
class Load:
    """The data of one solve apart from k. All arrays are local ones; see `pde/space.py`."""

    control: Control
    source: Array
    target: Array
    boundary: Array
    """The Dirichlet values of the state, and zero at the free degrees of freedom."""
    wells: Array
    """The load of all wells, as a dual vector, since a point source is not a function."""
    data_share: float
    """The factor, 1 or 0, of the form's terms without the trial function, such as an inflow."""

    @staticmethod
    def with_data(d: Discretisation, control: Control, target: Array) -> "Load":
        """Returns the load of a `control` together with the problem's own data."""
        wells = d.wells.fixed + control.rates @ d.wells.loads
        return Load(control, d.source.values, target, d.dirichlet.values, wells, 1.0)

    @staticmethod
    def alone(d: Discretisation, control: Control) -> "Load":
        """Returns the load of a `control` alone. Its solution is a derivative in the control."""
        zero = d.actuators.zero.values
        return Load(control, zero, zero, zero, control.rates @ d.wells.loads, 0.0)
