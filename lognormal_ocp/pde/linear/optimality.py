"""The optimality system as matrices, for the fast solvers.

With p = gamma v and gamma = beta^-1/2, the pair w = (u, p) of shape (2, n) solves

    [      K        gamma M_control ] [u]   [      M f + M_control z ]
    [ -gamma M_observe     K^T      ] [p] = [ -gamma M_observe u_d   ]

For a given control the upper right block is zero: the state comes first, then its adjoint, and
gamma is free. Without a control there is only K u = M f.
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

    @cached_property
    def stiffness(self) -> Stiffness:
        return Stiffness(self.forms, self.k_mean)


class OptimalitySystem:
    def __init__(self, matrices: Matrices, adapted: bool, plan: Plan) -> None:
        self._matrices, forms, stiffness = matrices, matrices.forms, matrices.stiffness
        self._gamma: float = forms.beta**-0.5 if adapted else _weak_coupling(matrices)
        upper, lower = (
            self._gamma * adapted * forms.masses.control,
            self._gamma * forms.masses.observe,
        )
        upper.eliminate_zeros()
        coupling = (upper, lower) if forms.beta else None
        system = System(
            forms.space, stiffness.pattern, stiffness.symmetric, coupling, ~forms.is_dirichlet
        )
        self.linear = make_solver(
            system, stiffness.values, plan, matrices.k_mean, forms.coefficient.typical
        )
        self._width = system.width
        self._loads: tuple[Load, ...] = ()
        self._datums: list[float] = []
        self._sides: tuple[RightSide, ...] = ()

    def solve(self, k: Array, loads: tuple[Load, ...], /) -> Array:
        if loads != self._loads:
            self._loads, self._datums = loads, [self._datum(load) for load in loads]
            self._sides = tuple(map(self._right_side, loads, self._datums))
        w = self.linear.solve(k, self._sides)
        w[:, :, 1:] /= self._gamma
        for side in np.flatnonzero(self._datums):
            w[side, :, 0] += self._datums[side]
        return w

    def _datum(self, load: Load) -> float:
        """A level from which the state is counted, as a solver's error goes with its size.

        Heads of 1000 and 1001 would lose three digits of the flow between them.
        """
        forms, space = self._matrices.forms, self._matrices.forms.space
        if forms.user_form:
            return 0.0
        levels = [load.boundary[forms.is_dirichlet], load.target if forms.beta else np.empty(0)]
        inflow = load.data_share * np.sum(self._matrices.forcing)
        inflow, conductance = space.sum(np.array([inflow, forms.leakage.sum()]))
        known = np.concatenate([*levels, [inflow / conductance] if conductance else []])
        ends = np.min(
            space.comm.allgather([known.min(initial=np.inf), -known.max(initial=-np.inf)]), 0
        )
        return float(np.clip(0, ends[0], -ends[1]))

    def _right_side(self, load: Load, datum: float) -> RightSide:
        m, masses = self._matrices, self._matrices.forms.masses
        state = masses.domain @ load.source + masses.control @ load.control.values
        state += load.data_share * m.forcing + load.wells - datum * m.forms.leakage
        parts = state, -self._gamma * (masses.observe @ (load.target - datum))
        lifting = load.boundary - datum * m.forms.is_dirichlet, np.zeros_like(load.boundary)
        return RightSide(*(np.column_stack(each[: self._width]) for each in (parts, lifting)))


def _weak_coupling(matrices: Matrices) -> float:
    """A gamma at which p is no larger than u in any units, so that it cannot swamp it."""
    space, stiffness = matrices.forms.space, matrices.stiffness
    K = space.accumulate(stiffness.values(matrices.k_mean[None])[stiffness.pattern.diagonal, 0])
    ratios = np.abs(K) / space.accumulate(matrices.forms.masses.domain.diagonal())
    return 1e-3 * float(min(space.comm.allgather(ratios[ratios > 0].min(initial=np.inf))))
