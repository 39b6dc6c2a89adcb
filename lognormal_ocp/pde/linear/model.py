"""The `Model` of an equation that is linear in the state, such as -div(k grad u) = f + z.

Under an adapted control, which is optimal for each y, it solves the paper's optimality system for
w = (u, v). Under a given control it solves for the state and then for its adjoint. `pde/forms.py`
states both. The solvers are built when they are first needed: the fast ones in `optimality.py`, or
the plain one in `direct.py`.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from lognormal_ocp.errors import NumericalError, warn
from lognormal_ocp.integrand import Array, Nodes, describe_node
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.data.dirichlet import check_anchored, dirichlet_point_warning
from lognormal_ocp.pde.description import Form
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.forms import Forms, diffusion
from lognormal_ocp.pde.linear.direct import DirectSolver
from lognormal_ocp.pde.linear.flux import flux_through
from lognormal_ocp.pde.linear.load import Load
from lognormal_ocp.pde.linear.optimality import Matrices, OptimalitySystem
from lognormal_ocp.pde.model import Model, Reader, Solved, system_size
from lognormal_ocp.runtime.memory import MemoryBudget, memory_budget
from lognormal_ocp.runtime.tasks import task
from lognormal_ocp.solvers.choice import Plan, SolverName, choose_plan
from lognormal_ocp.solvers.system import Solver, Unsolved

MIN_POINTS_FOR_SLOW_SET_UP = 100_000
"""With more values of k on a rank, the solver's set-up takes seconds, and so is announced."""


class LinearModel(Model):
    """The model for the user's bilinear `form`, or for diffusion if that is None.

    `Model` explains the members that this class overrides.
    """

    def __init__(self, d: Discretisation, form: Form | None, solver_name: SolverName) -> None:
        self.discretisation = d
        self.solver_name = solver_name
        self._plan = choose_plan(system_size(d), solver_name, memory_budget(d.space.comm))
        self.forms = Forms(d, form or diffusion, d.robin_terms)
        self.user_form = self.forms.user_form
        self._solvers: dict[bool, Solver[Load]] = {}
        """The solvers built so far, by whether they are for the adapted control."""
        self._loads: dict[tuple[bool, bool], Load] = {}
        """The last load of each kind, by whether it is adapted and whether it has the data."""
        if form is None:
            check_anchored(d.space, d.dirichlet, d.space.accumulate(d.leakage.copy()) > 0)
        has_user_form = self.user_form is not None
        if warning := dirichlet_point_warning(d.space, d.dirichlet, d.leakage, has_user_form):
            warn(warning)
        if self.user_form and self.user_form.has_data:
            # The user may change the form's data, and the target must not depend on when they do.
            _ = self.target

    def solve(self, nodes: Nodes, control: Control) -> Solved:
        return self.solve_each(nodes, (self.load(control),))[0]

    def hessian_action(self, nodes: Nodes, control: Control, direction: Control) -> Array:
        """Returns the adjoint for the `direction` and no other data, as the misfit is quadratic."""
        return self.solve_each(nodes, (self.load(direction, with_data=False),))[0].adjoint

    def flux(self, key: str, through: Where) -> Reader:
        return flux_through(self.discretisation, self.matrices, key, through)

    @cached_property
    def target(self) -> Array:
        d = self.discretisation
        if d.target_control is None:
            return d.target.values
        load = Load.with_data(d, d.target_control, target=d.target.values)
        state: Array = self.solve_each(d.origin, (load,))[0].state[0]
        # The solver for a given control may have a large factor, and is seldom needed again.
        del self._solvers[False]
        return state

    @property
    def plan(self) -> Plan:
        return self._plan

    def prepare(self, memory: MemoryBudget | None = None, control_is_given: bool = False) -> None:
        form = self.user_form
        if form and form.has_data and self.discretisation.space.on_any_rank(form.changed()):
            self._solvers.clear()
            vars(self).pop("matrices", None)
        if memory is None:
            return
        # Under given rates there is one right side, and not one for the response to each well.
        size = replace(self._plan.size, right_sides=1) if control_is_given else self._plan.size
        previous, self._plan = self._plan, choose_plan(size, self.solver_name, memory)
        if self._plan != previous:
            # All ranks have to round alike, so what the other solver has computed goes too.
            self._solvers.clear()
            self.forget_loads()

    def set_up(self, control: Control) -> None:
        self.load(control)
        self.solver(control.is_adapted)

    def identity(self, is_adapted: bool) -> list[object]:
        d = self.discretisation
        return [d.dim, d.space.total, d.actuators.beta, self.solver_name, is_adapted]

    def with_discretisation(self, discretisation: Discretisation) -> Self:
        """Returns a copy that shares the matrices and solvers, which the points do not enter."""
        _ = self.matrices
        other = super().with_discretisation(discretisation)
        if discretisation.wells is not self.discretisation.wells:
            other.forget_loads()
        return other

    @cached_property
    def matrices(self) -> Matrices:
        """The stiffness matrix and the other parts of the system that come from the form."""
        return Matrices(self.forms, self.discretisation.coefficient(self.discretisation.origin)[0])

    def load(self, control: Control, with_data: bool = True) -> Load:
        """Returns the right side for a `control`, with the problem's own data or without them."""
        # A solver prepares for each new load, so the last one of each kind is kept.
        key, d = (control.is_adapted, with_data), self.discretisation
        if key not in self._loads or self._loads[key].control is not control:
            new = Load.with_data(d, control, self.target) if with_data else Load.alone(d, control)
            self._loads[key] = new
        return self._loads[key]

    def solver(self, adapted: bool) -> Solver[Load]:
        """Returns the solver of the optimality system if `adapted`, or else for a given control."""
        adapted = adapted and self.discretisation.actuators.is_distributed
        if adapted not in self._solvers:
            if self.plan.name == "direct":
                self._solvers[adapted] = DirectSolver(self.forms, adapted, self.matrices.k_mean)
            else:
                is_long = len(self.forms.coefficient.sites) > MIN_POINTS_FOR_SLOW_SET_UP
                with task("preparing the solver", is_long):
                    self._solvers[adapted] = OptimalitySystem(self.matrices, adapted, self.plan)
        return self._solvers[adapted]

    def solve_each(self, nodes: Nodes, loads: tuple[Load, ...]) -> list[Solved]:
        """Solves for several `loads` with each node's one matrix. All are adapted, or none is."""
        d = self.discretisation
        try:
            with np.errstate(all="ignore"):
                k = d.coefficient(nodes)
                solutions = self.solver(loads[0].control.is_adapted).solve(k, loads)
            # The axes are (load, node, u or v, degree of freedom). `flagged` asks all ranks.
            if rows := d.space.flagged(~np.isfinite(solutions).all(axis=(0, 2, 3))):
                raise Unsolved(rows[0], "the solution is not finite")
        except Unsolved as error:
            node = describe_node(nodes, error.row)
            raise NumericalError(f"{error}, at the node {node}") from None
        results = []
        for load, w in zip(loads, solutions, strict=True):
            adjoint = w[:, 1] if d.actuators.is_distributed else None
            solved = Solved(d, nodes, load.control, w[:, 0], adjoint)
            solved.k, solved.data_share = k, load.data_share
            results.append(solved)
        return results

    def forget_loads(self) -> None:
        """Drops the cached loads and target, which depend on the wells' weights and the solver."""
        self._loads = {}
        vars(self).pop("target", None)
