"""The `Model` protocol: all that quantities, optimisers and levels know of an equation.

For a realisation y of the field and a control z, a model solves for the state u(y, z). Its misfit
is Q(y, z) = 1/2 |u - u_d|^2, and an optimiser needs Q's first two derivatives in z.

A new model inherits from `Model`, and writes `solve` and `hessian_action`. The other members have
defaults, which it overrides where it can do more. `pde/linear/model.py` is the fast model for
linear equations, and `tests/pde/test_second_model.py` has a short one for a nonlinear equation.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Protocol, Self

from mpi4py.MPI import Intracomm as Comm

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.user_form import UserForm
from lognormal_ocp.runtime.memory import MemoryBudget, memory_budget
from lognormal_ocp.solvers.choice import Plan, SystemSize, choose_plan


class Solved:
    """The solutions for a batch of quadrature `nodes`, under the control that was `given`.

    Each array has a row for each node. A row on the mesh is a local array, which has this rank's
    degrees of freedom; see `pde/space.py`.
    """

    def __init__(
        self,
        d: Discretisation,
        nodes: Nodes,
        given: Control,
        state: Array,
        adjoint: Array | None = None,
    ) -> None:
        self._discretisation = d
        self.nodes = nodes
        self.given = given
        self.state = state
        self.adjoint = np.broadcast_to(0.0, state.shape) if adjoint is None else adjoint
        """The adjoint v, which is zero unless the control is distributed."""
        self.rates: Array = np.broadcast_to(given.rates, (len(state), len(given.rates)))
        """The rates of the controlled wells. A model that adapts them sets this."""
        self.data_share = 1.0
        """The factor of the problem's own data. A model sets it to 0 in the response to a well."""

    @cached_property
    def control(self) -> Array:
        """The distributed control z, which is zero where it does not act."""
        actuators = self._discretisation.actuators
        if self.given.is_adapted and actuators.is_distributed:
            return actuators.optimal(self.adjoint)
        return np.broadcast_to(self.given.values * actuators.acts, self.state.shape)

    @cached_property
    def kappa(self) -> Array:
        """The field at the degrees of freedom."""
        return self._discretisation.nodal_kappa(self.nodes)

    @cached_property
    def k(self) -> Array:
        """The coefficient exp(kappa) where the forms take it. A model that has it may set this."""
        return self._discretisation.coefficient(self.nodes)


type Reader = Callable[[Solved], Array]
"""A function that reads a quantity off a batch of solutions, and returns a row for each node."""


class Model(Protocol):
    """An equation on one mesh. All ranks that share the mesh call each member together."""

    discretisation: Discretisation
    user_form: UserForm | None = None
    """The form of the equation if the user wrote it, so that a store can tell when it changes."""

    @abstractmethod
    def solve(self, nodes: Nodes, control: Control) -> Solved:
        """Solves for the state at each node, and for the adjoint if the control is distributed.

        If the `control` is adapted, this solves each node's optimality system. The answer for a
        node must not depend on the other nodes, nor on earlier calls.
        """

    def gradient(self, solved: Solved) -> Array:
        """Returns the L2 gradient of the misfit in a distributed control, for each node.

        It is the adjoint if the control enters the equation as a source.
        """
        return solved.adjoint

    @abstractmethod
    def hessian_action(self, nodes: Nodes, control: Control, direction: Control) -> Array:
        """Returns the derivative of `gradient` at a `control` in a `direction`, for each node."""

    def responses(self, nodes: Nodes) -> list[Solved]:
        """Returns the state with all controlled wells off, and then its derivative in each rate."""
        raise InputError("wells: need a rate each, as this equation cannot control them")

    def flux(self, key: str, through: Where) -> Reader:
        """Returns the reader of the net inflow through a group, for the quantity named `key`."""
        raise InputError(f"{key}: this equation defines no flux")

    @property
    def target(self) -> Array:
        """The target u_d, as a local array."""
        if self.discretisation.target_control is not None:
            raise InputError("target_from_control: this equation needs a target that is given")
        return self.discretisation.target.values

    def misfit(self, solved: Solved) -> Array:
        """Returns Q = 1/2 |u - u_d|^2 for each node."""
        masses = self.discretisation.masses
        lost = self.discretisation.target.lost  # |u_d - its projection|^2, if u_d jumps.
        return masses.half_square(masses.observe, solved.state - self.target) + lost / 2

    def cost(self, solved: Solved) -> Array:
        """Returns the misfit plus the price of the control, for each node."""
        actuators = self.discretisation.actuators
        misfit = self.misfit(solved) if self.discretisation.has_target else 0.0
        if actuators.is_distributed:
            return misfit + actuators.cost_of_values(solved.control, solved.given.lost)
        return misfit + actuators.cost_of_rates(solved.rates)

    @property
    def plan(self) -> Plan:
        """The solver's accuracy, memory and block size. The default is that of a direct solver."""
        unlimited = MemoryBudget(math.inf, math.inf)
        return choose_plan(system_size(self.discretisation), "direct", unlimited)

    def prepare(self, memory: MemoryBudget | None = None, control_is_given: bool = False) -> None:
        """Takes up data that the user has changed, and plans for the `memory`, before a run."""

    def set_up(self, control: Control) -> None:
        """Builds the solver for a `control` before a batch, so that all ranks do so at once."""

    def identity(self, is_adapted: bool) -> list[object]:
        """Returns the words by which a store finds this model's solves. They must never change."""
        d = self.discretisation
        return [type(self).__qualname__, d.dim, d.space.total, d.actuators.beta, is_adapted]

    def with_discretisation(self, discretisation: Discretisation) -> Self:
        """Returns a copy for a `discretisation` that differs only in the weights of its points."""
        other = copy.copy(self)
        other.discretisation = discretisation
        return other


def system_size(d: Discretisation) -> SystemSize:
    """Returns the size of the linear system for the state, with its adjoint if there is one."""
    components = 2 if d.actuators.is_distributed else 1
    cell_entries = d.space.domain.cells * d.space.cell_dofs.shape[1] ** 2
    # There is one right side for the data, and one for the response to each controlled well.
    return SystemSize(d.space, d.space.dimension, components, cell_entries, 1 + len(d.wells.names))


def prepare_on_all_ranks(
    model: Model, comm: Comm, memory: MemoryBudget | None = None, control_is_given: bool = False
) -> None:
    """Prepares the model on all ranks of a run, for the same memory budget.

    With one budget they choose the same solver, so that a node's value does not depend on the rank
    that solves it. If each rank has built its model alone, this also compares their first modes,
    which differ if the user drew them at random without a seed.
    """
    d = model.discretisation
    if d.space.comm.size == 1 < comm.size:
        with together(comm):
            checksum = np.abs(d.coefficient.sites.values("modes[0]", d.expansion.mode(0))).sum()
        if not np.allclose(checksums := comm.allgather(checksum), checksums[0], rtol=1e-6, atol=0):
            raise InputError("field: the ranks have different modes; seed what is random in them")
    model.prepare(memory or memory_budget(comm), control_is_given)
