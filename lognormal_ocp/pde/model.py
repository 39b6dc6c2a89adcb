"""A discretised problem: from a batch of nodes to states, adjoints and controls."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lognormal_ocp.errors import AccuracyWarning, InputError, NumericalError
from lognormal_ocp.fields.expansion import Expansion, FieldValues
from lognormal_ocp.integrand import Array, Nodes, describe_node
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.pde.forms import Form, Forms, Load, diffusion
from lognormal_ocp.pde.optimality import Matrices, OptimalitySystem
from lognormal_ocp.pde.space import Space
from lognormal_ocp.pde.textbook import Textbook
from lognormal_ocp.solvers.choice import Plan, SolverName, plan
from lognormal_ocp.solvers.system import Solver, Unsolved

type Dirichlet = Sequence[Where] | Mapping[Where, Data] | None


@dataclass(frozen=True)
class Solved:
    """Local arrays, with a row per node."""

    nodes: Nodes
    state: Array
    adjoint: Array
    control: Array


class Model:
    def __init__(
        self,
        space: Space,
        expansion: Expansion,
        *,
        beta: float,
        source: Data,
        target: Data | None,
        target_from_control: Data | None,
        dirichlet: Dirichlet,
        observe: Where | None,
        on: Where | None,
        form: Form | None,
        solver: SolverName,
    ) -> None:
        self.space, self.expansion, self.beta, self.solver_name = space, expansion, beta, solver
        self.dim, domain = len(expansion.sizes), space.domain
        cells, facets = domain.dimension, domain.dimension - 1
        self.acts_on = None if on is None else domain._groups.find("on", on, [cells, facets])
        watched = None if observe is None else domain._groups.find("observe", observe, [cells])
        self.controlled = (
            np.ones(space.size, dtype=bool) if self.acts_on is None else space.touches(self.acts_on)
        )
        held, boundary = self._boundary(dirichlet)
        if not space.comm.allreduce(int(np.sum(self.controlled & ~held))):
            key = "dirichlet" if on is None else "on"
            raise InputError(f"{key}: the state is held at every node where the control acts")
        d_control, d_observe = map(
            domain._groups.measure, ["on", "observe"], [self.acts_on, watched]
        )
        self.forms = Forms(space, form or diffusion, beta, d_control, d_observe, held)
        self.matrices = Matrices(self.forms)
        if form is None:
            self._check_held(held, by_default=dirichlet is None)
        self._kappa = FieldValues(expansion, self.forms.k_sites)
        self._solvers: dict[bool, Solver[Load]] = {}
        self._warn_about_field()

        zero = np.zeros(space.size)
        self._data = Load(space.sites.values("source", source), zero, zero, boundary)
        self._target_is_state = target is None
        self._given = (
            space.sites.values("target_from_control", target_from_control)
            if target is None
            else space.sites.values("target", target)
        )

    @cached_property
    def load(self) -> Load:
        """The problem's own data, for the adapted control."""
        target = self._given
        if self._target_is_state:
            driven = replace(self._data, control=self._given)
            target = self.solve(self.origin, driven).state[0]
            del self._solvers[False]  # its factor may be large, and is seldom needed again
        return replace(self._data, target=target, adapted=True)

    @cached_property
    def origin(self) -> Nodes:
        return sparse.csr_array((1, self.dim))

    @cached_property
    def plan(self) -> Plan:
        cell_entries = self.space.domain.cells * self.space.cell_dofs.shape[1] ** 2
        return plan(self.space, cell_entries, self.solver_name)

    def solver(self, adapted: bool) -> Solver[Load]:
        if adapted not in self._solvers:
            k_mean = self._coefficient(self.origin)[0]
            self._solvers[adapted] = (
                Textbook(self.forms, adapted, k_mean)
                if self.plan.name == "direct"
                else OptimalitySystem(self.matrices, adapted, self.plan, k_mean)
            )
        return self._solvers[adapted]

    def solve(self, nodes: Nodes, load: Load) -> Solved:
        try:
            with np.errstate(all="ignore"):
                pairs = self.solver(load.adapted).solve(self._coefficient(nodes), load)
            for row in self.space.flagged(~np.isfinite(pairs).all(axis=(1, 2))):
                raise Unsolved(row, "the solution is not finite")
        except Unsolved as error:
            raise NumericalError(
                f"{error}, at the node {describe_node(nodes, error.row)}"
            ) from None
        state, adjoint = pairs.swapaxes(0, 1)
        if load.adapted:
            return Solved(nodes, state, adjoint, adjoint * (self.controlled / -self.beta))
        control = np.broadcast_to(load.control * self.controlled, state.shape)
        return Solved(nodes, state, adjoint, control)

    def misfit(self, state: Array) -> Array:
        """1/2 |u - u_d|^2 for each row."""
        return self.half_square(self.matrices.observe, state - self.load.target)

    def cost(self, solved: Solved) -> Array:
        effort = self.half_square(self.matrices.control, solved.control)
        return self.misfit(solved.state) + self.beta * effort

    def half_square(self, mass: sparse.csr_array, rows: Array) -> Array:
        return self.space.sum(np.array([row @ (mass @ row) / 2 for row in rows]))

    def _coefficient(self, nodes: Nodes) -> Array:
        kappa = self._kappa(nodes)
        peaks = np.maximum(kappa.max(axis=1, initial=0), -kappa.min(axis=1, initial=0))
        for row in self.space.flagged(~(peaks < 300)):
            raise NumericalError(
                f"exp(kappa) overflows at the node {describe_node(nodes, row)}; "
                "kappa is the logarithm of the coefficient, so check the field's mean and size"
            )
        return np.exp(kappa, out=kappa)

    def _boundary(self, dirichlet: Dirichlet) -> tuple[Any, Array]:
        space, domain = self.space, self.space.domain
        values = np.zeros(space.size)
        if dirichlet is None:
            return space.touches(domain._groups.boundary), values
        if not isinstance(dirichlet, Mapping | list | tuple):
            raise InputError(f"dirichlet: must be a list or a table of groups, not {dirichlet!r}")
        held = np.zeros(space.size, dtype=bool)
        for where in dirichlet:
            on_group = space.touches(
                domain._groups.find("dirichlet", where, range(domain.dimension)[::-1])
            )
            data = dirichlet[where] if isinstance(dirichlet, Mapping) else 0.0
            values[on_group] = space.sites.values(f"dirichlet.{where}", data, on_group)[on_group]
            held |= on_group
        return held, values

    def _check_held(self, held: Any, by_default: bool) -> None:
        """Diffusion alone fixes the state only up to a constant on each piece of the mesh."""
        anchored = self.space.whole(1.0 * held)
        if not anchored.any() and by_default:
            raise InputError(
                "dirichlet: the mesh is a closed surface, with no boundary to hold the state at. "
                "If it is the skin of a solid, put the volume in a physical group and save it again"
            )
        count, piece = connected_components(
            self.space.whole_matrix(self.matrices.mass), directed=False
        )
        if not np.bincount(piece, anchored).all():
            raise InputError(
                "dirichlet: the state must be held somewhere on every connected piece of the mesh"
            )
        if count > 1:
            doubt = f"nothing flows between the mesh's {count} pieces, which share no points"
            warnings.warn(doubt, AccuracyWarning, stacklevel=4)

    def _warn_about_field(self) -> None:
        space, field = self.space, self.expansion
        dim = space.domain.dimension
        spacing = space.domain.measure ** (1 / dim) / max(space.total ** (1 / dim) - 1, 1)
        doubts = []
        if field.captured is not None and field.captured < 0.8 and field.sizes.any():
            doubts.append(f"the field's terms capture only {field.captured:.0%} of its variance")
        if field.finest is not None and field.finest < 0.99 * spacing:
            doubts.append(
                f"the mesh cannot resolve the field's finest modes: their half wave is "
                f"{field.finest:.2g}, and its spacing {spacing:.2g}; refine it or use fewer terms"
            )
        for doubt in doubts:
            warnings.warn(doubt, AccuracyWarning, stacklevel=4)
