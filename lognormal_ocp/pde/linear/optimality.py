"""The optimality system as block matrices, for the fast solvers in `solvers/`.

This is the reduced system (2.18) of the paper for one y, which `pde/forms.py` states as forms. K is
the matrix of a(u, u~), and the M are the mass matrices of the domain, of where the control acts,
and of where the state is observed. With gamma = beta^-1/2 and the scaled adjoint p = gamma v,

    [      K        gamma M_control ] [u]   [      M f + M_control z ]
    [ -gamma M_observe     K^T      ] [p] = [ -gamma M_observe u_d   ]

Under the paper's adapted control, which is optimal for each y, z = -v / beta is in the upper right
block, and the z on the right side is zero. Under a given control z that block is zero instead: the
state comes first, then its adjoint, and any gamma will do. Without a control there is only
K u = M f, which is (2.9).
"""

from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.forms import Forms
from lognormal_ocp.pde.linear.load import Load
from lognormal_ocp.pde.linear.stiffness import Stiffness
from lognormal_ocp.solvers.choice import Plan, make_solver
from lognormal_ocp.solvers.system import RightSide, System


class Matrices:
    """The parts of the system that come from the form. `k_mean` is the coefficient at y = 0."""

    def __init__(self, forms: Forms, k_mean: Array) -> None:
        self.forms = forms
        self.k_mean = k_mean
        self.forcing = forms.forcing_vector()
        """The dual vector of the form's terms without the trial function, such as an inflow."""

    @cached_property
    def stiffness(self) -> Stiffness:
        return Stiffness(self.forms, self.k_mean)

    def mean_diagonal(self) -> Array:
        """Returns the diagonal of K at y = 0, as a local array that is summed over the ranks."""
        diagonal_for = self.stiffness.selected_values(self.stiffness.pattern.diagonal)
        return self.forms.space.accumulate(diagonal_for(self.k_mean[None])[:, 0])


class OptimalitySystem:
    """Solves the block system for batches of coefficients k, by the solver of a `plan`.

    `forms.beta` is 0 if there is no distributed control, and hence no adjoint.
    """

    def __init__(self, matrices: Matrices, adapted: bool, plan: Plan) -> None:
        self._matrices = matrices
        forms, K = matrices.forms, matrices.stiffness
        self._gamma: float = forms.beta**-0.5 if adapted else _gamma_for_given_control(matrices)
        upper = self._gamma * adapted * forms.masses.control
        upper.eliminate_zeros()
        coupling = (upper, self._gamma * forms.masses.observe) if forms.beta else None
        system = System(forms.space, K.pattern, K.symmetric, coupling, ~forms.is_dirichlet)
        typical = forms.coefficient.typical
        self.linear = make_solver(system, K.values, plan, matrices.k_mean, typical)
        self._loads: tuple[Load, ...] = ()
        self._datums: list[float] = []
        self._right_sides: tuple[RightSide, ...] = ()

    def solve(self, k: Array, loads: tuple[Load, ...], /) -> Array:
        """Returns w = (u, v), or u alone, in the shape (loads, rows of k, 2 or 1, local size)."""
        if loads != self._loads:
            self._loads, self._datums = loads, [self._datum(load) for load in loads]
            self._right_sides = tuple(map(self._right_side, loads, self._datums))
        w = self.linear.solve(k, self._right_sides)
        w[:, :, 1:] /= self._gamma
        for index in np.flatnonzero(self._datums):
            w[index, :, 0] += self._datums[index]
        return w

    def _datum(self, load: Load) -> float:
        """Returns a constant that is taken out of the state for the solve, and added afterwards.

        A solver's error is relative to the size of the state, so heads of 1000 and 1001 would lose
        three digits of the flow between them. The datum is the number nearest to zero within the
        range of the Dirichlet values, the target and the mean head of the leakage.
        """
        forms, space = self._matrices.forms, self._matrices.forms.space
        if forms.user_form:  # Only diffusion is known to map a constant to zero.
            return 0.0
        heads = [load.boundary[forms.is_dirichlet], load.target if forms.beta else np.empty(0)]
        inflow = load.data_share * np.sum(self._matrices.forcing)
        inflow, conductance = space.sum(np.array([inflow, forms.leakage.sum()]))
        all_heads = np.concatenate([*heads, [inflow / conductance] if conductance else []])
        return float(np.clip(0, *space.extremes(all_heads)))

    def _right_side(self, load: Load, datum: float) -> RightSide:
        """Returns the right side and the Dirichlet values of the system for (u - datum, p)."""
        forms, masses = self._matrices.forms, self._matrices.forms.masses
        for_state = masses.domain @ load.source + masses.control @ load.control.values
        # The forcing comes from inflows and heads, and K maps the datum to datum * leakage.
        for_state += load.data_share * self._matrices.forcing + load.wells - datum * forms.leakage
        boundary = load.boundary - datum * forms.is_dirichlet
        if not forms.beta:
            return RightSide(for_state[:, None], boundary[:, None])
        for_adjoint = -self._gamma * (masses.observe @ (load.target - datum))
        lifting = np.column_stack([boundary, np.zeros_like(boundary)])  # p is 0 on the boundary.
        return RightSide(np.column_stack([for_state, for_adjoint]), lifting)


def _gamma_for_given_control(matrices: Matrices) -> float:
    """Returns a gamma that keeps p small against u in any units, so it cannot swamp u's error.

    We take a thousandth of the least ratio of the diagonals of K and M. A heuristic.
    """
    space, mass = matrices.forms.space, matrices.forms.masses.domain
    ratios = np.abs(matrices.mean_diagonal()) / space.accumulate(mass.diagonal())
    return 1e-3 * space.extremes(ratios[ratios > 0])[0]
