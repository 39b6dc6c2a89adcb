"""The objective of a distributed shared control on a fixed rule, with its derivatives by adjoints.

    F(z) = risk(Q_1, Q_2, ...) + beta/2 |z|^2,    Q_i = 1/2 |u(y_i, z) - u_d|^2

One solve at the quadrature node y_i gives the state and its adjoint v_i, and so the misfit Q_i and
its gradient M v_i, where M is the mass matrix. One more solve gives the change v_i' of the adjoint
in a direction p. With the risk's derivatives r_i and r_ij in the misfits, the chain rule gives

    F'(z) = M (sum_i r_i v_i + beta z)
    F''(z) p = M (sum_i r_i v_i' + sum_ij r_ij v_i (v_j M p) + beta p)

`newton.py` minimises F. The nodes are distributed over the *groups*, where a group is the ranks
that share one solve. A *block* is the nodes that a group solves side by side.
"""

import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from lognormal_ocp.integrand import Array, Integers, Nodes
from lognormal_ocp.optimisation.controls import DistributedControls
from lognormal_ocp.optimisation.replicates import FixedRule
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.pde.control import Control

type BlockSolve = Callable[[Nodes], tuple[Array, Array]]
"""Solves a block of nodes, and returns a number and a local array on the mesh for each node."""


@dataclass(frozen=True)
class Evaluation:
    """The objective F and its derivatives at the control z."""

    z: Array
    value: float
    gradient: Array
    hessian: Callable[[Array], Array]
    """Multiplies a direction by the Hessian, which solves at all nodes."""
    hessian_at_origin: Callable[[Array], Array]
    """Multiplies by the Hessian of the problem at y = 0, which each group solves for itself."""
    misfits: Array
    """The misfit Q_i at each node."""
    is_plausible: bool
    """It is false if negative weights have made a mean of squares negative."""
    noise: float
    """The size of the error that the linear solver leaves in the gradient."""


@dataclass(frozen=True)
class Objective:
    """The function F on one rule. All ranks call it together, and get the same answer."""

    controls: DistributedControls
    scheduler: Scheduler
    rule: FixedRule
    risk: Risk = field(default_factory=Risk)
    misfit_std: float = 1.0
    """The fixed standard deviation that sets the smoothing of CVaR."""
    tick: Callable[[int, int], object] = lambda *_: None
    """It shows progress, and is called with the number of nodes solved and that of all nodes."""

    def __call__(self, z: Array) -> Evaluation:
        controls, model, weights = self.controls, self.controls.model, self.rule.weights
        mass, beta, control = controls.mass, controls.beta, controls.control(z)

        def misfits_and_adjoints(nodes: Nodes) -> tuple[Array, Array]:
            solved = model.solve(nodes, control)
            return model.misfit(solved), model.gradient(solved)

        if self.risk.kind == "mean":
            misfits, adjoint = self._weighted_sum(misfits_and_adjoints, weights)
            risk = self.risk.evaluate(misfits, weights, self.misfit_std)
        else:
            # The factors r_i are known only after all solves, so the adjoints have to be kept.
            adjoints = StoredAdjoints(len(weights), len(z), self.scheduler)
            misfits = self._sweep(misfits_and_adjoints, adjoints.append)
            risk = self.risk.evaluate(misfits, weights, self.misfit_std)
            adjoint = adjoints.weighted_sum(risk.gradient)

        def hessian(direction: Array) -> Array:
            step = controls.control(direction)

            def adjoint_changes(nodes: Nodes) -> tuple[Array, Array]:
                return np.zeros(nodes.shape[0]), model.hessian_action(nodes, control, step)

            _, change = self._weighted_sum(adjoint_changes, risk.gradient)
            if risk.hessian:
                change += adjoints.weighted_sum(risk.hessian(adjoints.times(mass @ direction)))
            return np.asarray(mass @ (change + beta * direction))

        value = float(risk.value + beta / 2 * z @ (mass @ z))
        gradient = mass @ (adjoint + beta * z)
        # `plan.noise` is the relative error of one solve. The nodes' errors add as squares.
        noise = float(model.plan.noise * np.linalg.norm(risk.gradient) * self._typical_adjoint)
        # With sound weights, the mean misfit is at least 0, and the risk is at least that mean.
        # The 1e-9 is a heuristic allowance for rounding.
        mean, rounding = weights @ misfits, 1e-9 * np.abs(weights) @ misfits
        is_plausible = bool(-rounding <= mean <= risk.value + rounding)
        at_origin = partial(self._hessian_at_origin, control)
        return Evaluation(z, value, gradient, hessian, at_origin, misfits, is_plausible, noise)

    @cached_property
    def _typical_adjoint(self) -> float:
        """The L2 norm of the adjoint at y = 0 without a control."""
        model, d = self.controls.model, self.controls.model.discretisation
        adjoint = model.gradient(model.solve(d.origin, d.actuators.zero))
        self.controls.nodes_solved += 1
        return float(np.sqrt(2 * d.masses.half_square(d.masses.control, adjoint)[0]))

    def _hessian_at_origin(self, control: Control, direction: Array) -> Array:
        controls, origin = self.controls, self.controls.model.discretisation.origin
        change = controls.model.hessian_action(origin, control, controls.control(direction))[0]
        controls.nodes_solved += 1
        return np.asarray(controls.mass @ (controls.from_local(change) + controls.beta * direction))

    def _weighted_sum(self, solve: BlockSolve, factors: Array) -> tuple[Array, Array]:
        """Returns the numbers that `solve` gives at all nodes, and a weighted sum of its arrays.

        There is one of the `factors` for each node, and the sum is a vector like z.
        """
        total = np.zeros(len(self.controls.entries))

        def add(rows: Integers, vectors: Array) -> None:
            total[:] += factors[rows] @ vectors

        numbers = self._sweep(solve, add)
        return numbers, _sum_over_groups(total, self.scheduler)

    def _sweep(self, solve: BlockSolve, collect: Callable[[Integers, Array], None]) -> Array:
        """Solves at all nodes of the rule, and returns the number that `solve` gives for each.

        For each block that this group solves, `collect` gets the nodes' places in the rule and
        their arrays, as vectors of the control space.
        """
        model, d = self.controls.model, self.controls.model.discretisation
        model.set_up(d.actuators.zero)
        block, count, done = model.plan.block, len(self.rule.weights), 0

        def solve_rows(rows: Integers) -> Array:
            nonlocal done
            results = []
            for start in range(0, len(rows), block):
                block_rows = rows[start : start + block]
                numbers, arrays = solve(self.rule.nodes[block_rows])
                collect(block_rows, self.controls.from_local(arrays))
                results.append(numbers)
                done += len(block_rows) * self.scheduler.groups  # Each group is about as far.
                self.tick(min(done, count), count)
            return np.concatenate(results)

        self.controls.nodes_solved += count
        return self.scheduler.distribute(self.rule.nodes, d.expansion.sizes, block, solve_rows)


class StoredAdjoints:
    """The matrix of shape (count, size) whose rows are the adjoints v_i at the nodes of a rule.

    Each row stays in a temporary file of the group that solved it. All rows must be appended before
    the first product, which all ranks take together.
    """

    def __init__(self, count: int, size: int, scheduler: Scheduler) -> None:
        self._scheduler, self._count, self._size = scheduler, count, size
        self._rows: list[int] = []
        """The numbers of the rows in this rank's file, in their order there."""
        with ExitStack() as stack:
            self._file = stack.enter_context(tempfile.TemporaryFile(buffering=0))
            weakref.finalize(self, stack.pop_all().close)

    def append(self, rows: Integers, adjoints: Array) -> None:
        """Keeps the `adjoints` as these rows of the matrix, on the first rank of the group."""
        if not self._scheduler.is_leader:
            return
        self._rows += rows.tolist()
        content = adjoints.tobytes()
        # They are not written through a memory map, where a full disk would raise SIGBUS.
        try:
            while content:
                content = content[self._file.write(content) :]
        except OSError as error:
            # A number takes 8 bytes, or 8e-6 MB.
            advice = (
                f"{error.strerror}; this risk keeps {8e-6 * self._count * self._size:,.1f} MB of "
                "adjoints in temporary files, so set TMPDIR to a folder with more room"
            )
            raise OSError(error.errno, advice, tempfile.gettempdir()) from None

    def weighted_sum(self, factors: Array) -> Array:
        """Returns the sum of factors[i] v_i."""
        return _sum_over_groups(factors[self._rows] @ self._adjoints, self._scheduler)

    def times(self, vector: Array) -> Array:
        """Returns the dot product of each v_i with the `vector`."""
        products = np.zeros(self._count)
        products[self._rows] = self._adjoints @ vector
        return _sum_over_groups(products, self._scheduler)

    @cached_property
    def _adjoints(self) -> Array:
        shape = len(self._rows), self._size
        return np.memmap(self._file, float, "r", shape=shape) if self._rows else np.empty(shape)


def _sum_over_groups(part: Array, scheduler: Scheduler) -> Array:
    """Returns the sum of the groups' parts on all ranks. Only a group's first rank counts."""
    total = np.array(part * scheduler.is_leader)
    scheduler.comm.Allreduce(MPI.IN_PLACE, total)
    return total
