"""A problem discretised on one mesh: from a batch of nodes to states, adjoints and controls."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, NumericalError, warn
from lognormal_ocp.fields.expansion import Expansion, warn_if_coarse
from lognormal_ocp.fields.lattices.low_pass import low_pass_filtered
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.integrand import Array, Nodes, describe_node, generic_node
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.mesh.zones import on_zones
from lognormal_ocp.pde.array_order import WRONG_ORDER
from lognormal_ocp.pde.data.dirichlet import check_anchored, check_free, dirichlet_condition
from lognormal_ocp.pde.data.dirichlet_points import dirichlet_point_warning
from lognormal_ocp.pde.data.projection import Discretised, discretised
from lognormal_ocp.pde.data.robin import robin_terms
from lognormal_ocp.pde.data.well_loads import WellLoads
from lognormal_ocp.pde.description import NEEDS_CONTROL, Description
from lognormal_ocp.pde.forms import Forms, Load, diffusion
from lognormal_ocp.pde.linear.direct import DirectSolver
from lognormal_ocp.pde.linear.optimality import Matrices, OptimalitySystem
from lognormal_ocp.pde.points import Points
from lognormal_ocp.pde.space import Space
from lognormal_ocp.runtime.memory import MemoryBudget, memory_budget
from lognormal_ocp.runtime.tasks import task
from lognormal_ocp.solvers.choice import SystemSize, plan
from lognormal_ocp.solvers.system import Solver, Unsolved

type Given = Data | Array | Mapping[str, float]
"""A control: data or a whole array; for wells their rates, in their order or by name."""

LARGEST_KAPPA = 300
"""Past this, the square of exp(kappa) is about to overflow."""
LONG_SET_UP = 100_000
"""With more values of k on a rank, the solver's set-up takes seconds."""


@dataclass(frozen=True)
class Solved:
    """Local arrays, with a row per node."""

    nodes: Nodes
    load: Load
    k: Array
    state: Array
    adjoint: Array
    control: Array
    rates: Array


class LinearModel:
    """Reads and checks the data when it is made. Matrices and solvers come on demand."""

    def __init__(self, problem: Description, expansion: Expansion) -> None:
        self.space = space = Space(problem.domain, problem.degree)
        self.expansion, self.dim = expansion, len(expansion.sizes)
        self.has_target, self.beta = problem.beta is not None, float(problem.beta or 0)
        self.has_control = self.has_target and not problem.controls_wells
        """Whether there is a distributed one."""
        self.width = 2 if self.has_control else 1
        """The unknowns at each degree of freedom: the state, and its adjoint."""
        self.solver_name, self._solvers = problem.solver, dict[bool, Solver[Load]]()
        self.origin: Nodes = sparse.csr_array((1, self.dim))
        cell_entries = problem.domain.cells * space.cell_dofs.shape[1] ** 2
        sides = 1 + sum(each.rate is None for each in problem.given_wells.values())
        self.shape = SystemSize(space, space.dimension, self.width, cell_entries, sides)
        self.plan = plan(self.shape, problem.solver, memory_budget(space.comm))
        self._target_is_solved = problem.target_from_control is not None
        self.held = dirichlet_condition(space, problem.dirichlet)
        self._state_forms(problem)
        if doubt := dirichlet_point_warning(self.forms, self.held):
            warn(doubt)
        self.points = Points(space)
        self.wells = WellLoads(self.points, problem.given_wells, self.held)
        self._kappa = FieldValues(expansion, self.forms.k_sites)
        warn_if_coarse(expansion, problem.domain, space.total)

        self._last_given: Load | None = None
        self._last_data: tuple[Data, Array, Discretised] | None = None
        self._read_data(problem)

    def blur(self) -> None:
        """Keeps from the solver what the mesh cannot resolve of a whole Matern field."""
        field = low_pass_filtered(self.expansion, self.space.domain, self.space.degree)
        self._kappa = FieldValues(field, self.forms.k_sites)

    def with_points(self, points: Points) -> Self:
        """One with other weights for its probes and point wells, which shares the solvers."""
        matrices, other = self.matrices, copy.copy(self)
        other.matrices, other.points = matrices, points
        if any(each.at is not None for each in self.wells.given.values()):
            other.load_wells(WellLoads(points, self.wells.given, self.held))
        return other

    def load_wells(self, wells: WellLoads) -> None:
        """Replaces the wells, and all that rests on their loads."""
        self.wells, self._last_given = wells, None
        self._data: Load = replace(self._data, wells=wells.fixed)
        if self._target_is_solved:
            vars(self).pop("load", None)
        else:
            self.load = replace(self.load, wells=wells.fixed)

    def catch_up(self) -> None:
        """Forgets all that was assembled from Constants or Functions that have changed since."""
        if (form := self.forms.own_form) and form.has_data and self.space.flagged([form.changed()]):
            self._solvers.clear()
            vars(self).pop("matrices", None)

    def replan(self, memory: MemoryBudget) -> None:
        """What another plan has solved goes too, as the ranks of a study must round alike."""
        before, self.plan = self.plan, plan(self.shape, self.solver_name, memory)
        if self.plan != before:
            self._solvers.clear()
            self._last_given = None
            if self._target_is_solved:
                vars(self).pop("load", None)

    @cached_property
    def load(self) -> Load:
        """The problem's own data. Unless it was given, the target takes a solve."""
        target = self.solve(self.origin, self._data).state[0]
        del self._solvers[False]  # its factor may be large, and is seldom needed again
        return replace(self._data, control=np.zeros_like(target), target=target, adapted=True)

    @cached_property
    def is_random(self) -> bool:
        if self.expansion.sizes.any():
            return True
        # Sizes are taken at a few points, which a narrow mode may miss.
        varies = self._kappa(generic_node(self.dim)) != self._kappa.mean
        return bool(self.space.flagged([varies.any()]))

    def identity(self, load: Load) -> list[object]:
        """What stores recognise its solves by, besides their values. It must not change."""
        return [self.dim, self.space.total, self.beta, self.solver_name, load.adapted]

    def require_control(self, subject: str, of: str = "control") -> None:
        """For a `subject` that needs the control, or the adjoint or the cost that come with it."""
        if not self.has_control:
            raise InputError(f"{subject} {NEEDS_CONTROL}")

    def load_for(self, control: Given | None) -> Load:
        """With a given control, as data or as a whole array; without one, the adapted."""
        if control is None:
            return self.load
        self.require_control("control:")
        if isinstance(control, Mapping):
            raise InputError("control: rates by name need wells that have no rate of their own")
        if isinstance(control, np.ndarray):
            values, idle = self.space.to_local(control, "control"), ~self.controlled
            if self.space.comm.size == 1 and values[idle].any() and not control[idle].any():
                raise InputError(f"control: {WRONG_ORDER}")
            given = Discretised(values)
        else:
            given = self._control("control", control)
        # The solvers prepare for each new load, which a loop over y should not pay for each time.
        last = self._last_given
        if last is None or self.space.flagged([(last.control != given.values).any()]):
            self._last_given = last = replace(self.load, control=given.values, adapted=False)
        if last.control_lost != given.lost:
            self._last_given = last = replace(last, control_lost=given.lost)
        return last

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self.forms, self.coefficient(self.origin)[0])

    @cached_property
    def nodal_kappa(self) -> FieldValues:
        return FieldValues(self.expansion, self.space.sites)

    def solver(self, adapted: bool) -> Solver[Load]:
        if adapted not in self._solvers:
            if self.plan.name == "direct":
                self._solvers[adapted] = DirectSolver(self.forms, adapted, self.matrices.k_mean)
            else:
                self._solvers[adapted] = self._fast_solver(adapted)
        return self._solvers[adapted]

    def solve(self, nodes: Nodes, load: Load) -> Solved:
        return self.solve_each(nodes, (load,))[0]

    def solve_each(self, nodes: Nodes, loads: tuple[Load, ...]) -> list[Solved]:
        """The `loads` share each node's matrix, so all are adapted or none."""
        try:
            with np.errstate(all="ignore"):
                k = self.coefficient(nodes)
                fields = self.solver(loads[0].adapted).solve(k, loads)
            for row in self.space.flagged(~np.isfinite(fields).all(axis=(0, 2, 3))):
                raise Unsolved(row, "the solution is not finite")
        except Unsolved as error:
            node = describe_node(nodes, error.row)
            raise NumericalError(f"{error}, at the node {node}") from None
        return [self._solved(nodes, k, *each) for each in zip(loads, fields, strict=True)]

    def unsolved(self, nodes: Nodes, rates: Array | None = None) -> Solved:
        """For what can be read without a solve: kappa, and the rates."""
        nothing = np.empty((nodes.shape[0], 0))
        rates = nothing if rates is None else rates
        return Solved(nodes, self._data, nothing, nothing, nothing, nothing, rates)

    def field(self, solved: Solved, name: str) -> Array:
        return self.nodal_kappa(solved.nodes) if name == "kappa" else getattr(solved, name)

    def misfit(self, solved: Solved) -> Array:
        """1/2 |u - u_d|^2 for each row."""
        gaps = solved.state - self.load.target
        return self.half_square(self.matrices.observe, gaps) + self.misfit_beyond

    def cost(self, solved: Solved) -> Array:
        if not self.has_control:
            return np.zeros(len(solved.state))
        effort = (
            self.half_square(self.matrices.control, solved.control) + solved.load.control_lost / 2
        )
        return self.misfit(solved) + self.beta * effort

    def half_square(self, mass: sparse.csr_array, rows: Array) -> Array:
        return self.space.sum(np.array([row @ (mass @ row) / 2 for row in rows]))

    def coefficient(self, nodes: Nodes) -> Array:
        """k = exp(kappa), where the forms take it."""
        kappa = self._kappa(nodes)
        peaks = np.maximum(kappa.max(axis=1, initial=0), -kappa.min(axis=1, initial=0))
        for row in self.space.flagged(~(peaks < LARGEST_KAPPA)):
            raise NumericalError(
                f"exp(kappa) overflows at the node {describe_node(nodes, row)}; "
                "kappa is the logarithm of the coefficient, so check the field's mean and size"
            )
        return np.exp(kappa, out=kappa)

    def _solved(self, nodes: Nodes, k: Array, load: Load, fields: Array) -> Solved:
        state, rates = fields[:, 0], np.broadcast_to(load.rates, (len(k), len(load.rates)))
        adjoint = control = np.broadcast_to(0.0, state.shape)
        if self.has_control:
            adjoint = fields[:, 1]
            control = np.broadcast_to(load.control * self.controlled, state.shape)
        if load.adapted:
            control = adjoint * (self.controlled / -self.beta)
        return Solved(nodes, load, k, state, adjoint, control, rates)

    def _fast_solver(self, adapted: bool) -> OptimalitySystem:
        def k_typical() -> Array:
            return np.asarray(np.exp(self._kappa(generic_node(self.dim))[0]))

        with task("preparing the solver", is_long=len(self.forms.k_sites) > LONG_SET_UP):
            return OptimalitySystem(self.matrices, adapted, self.plan, k_typical)

    def _read_data(self, problem: Description) -> None:
        space, forms, zero = self.space, self.forms, np.zeros(self.space.size)
        zoned = on_zones(problem.domain, "source", problem.source)
        self.source = discretised(space, "source", zoned, None, forms.dx)
        idle = np.zeros(len(self.wells.names))
        self.no_load = Load(zero, zero, zero, zero, zero, idle, form_share=0.0)
        self._data = Load(self.source.values, zero, zero, self.held.values, self.wells.fixed, idle)
        self.misfit_beyond = 0.0
        """Half the squared norm of what no function of the space can match of the target."""
        if problem.target_from_control is not None:
            control = self._control("target_from_control", problem.target_from_control).values
            self._data = replace(self._data, control=control)
        elif problem.given_target is not None:
            target = discretised(
                space, "target", problem.given_target, self._watched, forms.d_observe
            )
            self.load = replace(self._data, target=target.values, adapted=True)
            self.misfit_beyond = target.lost / 2
        else:
            self.load = self._data
        if forms.own_form and forms.own_form.has_data:
            self.load  # noqa: B018  (a target must not depend on when it is first needed)

    def _control(self, key: str, data: Data) -> Discretised:
        nodal, last = self.space.sites.values(key, data), self._last_data
        if self.acts_on is not None and self.acts_on.dim < self.space.dimension:
            return Discretised(nodal)
        # A loop over y should not pay for the search for jumps each time.
        if last is None or last[0] is not data or self.space.flagged([(last[1] != nodal).any()]):
            found = discretised(self.space, key, data, self.acts_on, self.forms.d_control)
            self._last_data = last = data, nodal, found
        return last[2]

    def _state_forms(self, problem: Description) -> None:
        held = self.held.flags
        space, regions, cells = self.space, problem.domain.regions, problem.domain.dimension
        on, observe = problem.on, problem.observe
        self.acts_on = None if on is None else regions.find("on", on, [cells, cells - 1])
        self._watched = None if observe is None else regions.find("observe", observe, [cells])
        self.controlled = space.touches(self.acts_on) if self.acts_on else np.ones_like(held)
        if not space.flagged([np.any(self.controlled & ~held)]):
            if not self.has_control:
                raise InputError("dirichlet: the state is held at every node; refine the mesh")
            key = "dirichlet" if on is None else "on"
            raise InputError(f"{key}: the state is held at every node where the control acts")
        measures = regions.measure("on", self.acts_on), regions.measure("observe", self._watched)
        self.robin_terms = list(robin_terms(space, problem.inflow or {}, problem.leakage or {}))
        for each in self.robin_terms:
            check_free(space, each.key, space.touches(each.region), self.held)
        form, beta = problem.form or diffusion, self.beta * self.has_control
        self.forms = Forms(space, form, beta, *measures, held, self.robin_terms)
        if problem.form is None:
            check_anchored(space, self.held, space.accumulate(self.forms.leakage.copy()) > 0)
