"""The objective of a shared control on a fixed rule, with its gradient and Hessian by adjoints.

    F(z) = risk(Q_1, Q_2, ...) + beta/2 |z|^2,    Q_i = 1/2 |u(y_i, z) - u_d|^2

One solve per node gives the state and its adjoint v_i, and so Q_i and its gradient M v_i. The same
solve without data gives Q_i's Hessian times a direction.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from lognormal_ocp.integrand import Array, Integers, Nodes
from lognormal_ocp.optimisation.adjoints import Adjoints, sum_over_groups
from lognormal_ocp.optimisation.controls import DistributedControls
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.model import Model

type BlockSolve = Callable[[Nodes], tuple[Array, Array]]
"""Solves a block of nodes, and gives a number and a local array for each."""


@dataclass(frozen=True)
class Evaluation:
    z: Array
    value: float
    gradient: Array
    hessian: Callable[[Array], Array]
    hessian_at_mean: Callable[[Array], Array]
    """That of the problem at y = 0, which each group of ranks computes for itself."""
    misfits: Array
    plausible: bool
    """False if negative weights have made a mean of squares negative."""
    noise: float
    """The size of the rounding in the gradient."""


@dataclass(frozen=True)
class Objective:
    controls: DistributedControls
    scheduler: Scheduler
    nodes: Nodes
    weights: Array
    risk: Risk = field(default_factory=Risk)
    spread: float = 1.0
    tick: Callable[[int, int], object] = lambda *_: None
    """Is told how many of how many nodes a sweep has solved."""

    @property
    def model(self) -> Model:
        return self.controls.model

    def __call__(self, z: Array) -> Evaluation:
        controls, model = self.controls, self.model
        mass, beta, control = controls.mass, controls.beta, controls.control(z)

        def misfits_and_gradients(nodes: Nodes) -> tuple[Array, Array]:
            solved = model.solve(nodes, control)
            return model.misfit(solved), model.gradient(solved)

        if self.risk.kind == "mean":
            misfits, adjoint = self._weighted(misfits_and_gradients, self.weights)
            assessment = self.risk.assess(misfits, self.weights, self.spread)
        else:
            # The slopes are known only after all solves, so the adjoints have to be kept.
            adjoints = Adjoints(len(self.weights), len(z), self.scheduler)
            misfits = self._sweep(misfits_and_gradients, adjoints.keep)
            assessment = self.risk.assess(misfits, self.weights, self.spread)
            adjoint = adjoints.sum(assessment.slopes)

        def hessian(direction: Array) -> Array:
            step = controls.control(direction)

            def actions(nodes: Nodes) -> tuple[Array, Array]:
                return np.zeros(nodes.shape[0]), model.hessian_action(nodes, control, step)

            _, change = self._weighted(actions, assessment.slopes)
            if assessment.curvature:
                change += adjoints.sum(assessment.curvature(adjoints.times(mass @ direction)))
            return np.asarray(mass @ (change + beta * direction))

        value = assessment.value + beta / 2 * z @ (mass @ z)
        noise = model.plan.noise * np.linalg.norm(assessment.slopes) * self._typical_adjoint
        mean, slack = self.weights @ misfits, 1e-9 * np.abs(self.weights) @ misfits
        plausible = bool(-slack <= mean <= assessment.value + slack)
        gradient, at_mean = mass @ (adjoint + beta * z), partial(self._hessian_at_mean, control)
        return Evaluation(
            z, float(value), gradient, hessian, at_mean, misfits, plausible, float(noise)
        )

    @cached_property
    def _typical_adjoint(self) -> float:
        """The norm of the misfit's gradient at y = 0 without a control."""
        d = self.model.discretisation
        gradient = self.model.gradient(self.model.solve(d.origin, d.actuators.zero))
        self.controls.solves += 2
        return float(np.sqrt(2 * d.masses.half_square(d.masses.control, gradient)[0]))

    def _hessian_at_mean(self, control: Control, direction: Array) -> Array:
        controls, origin = self.controls, self.model.discretisation.origin
        action = self.model.hessian_action(origin, control, controls.control(direction))[0]
        controls.solves += 2
        return np.asarray(controls.mass @ (controls.of(action) + controls.beta * direction))

    def _weighted(self, solve: BlockSolve, factors: Array) -> tuple[Array, Array]:
        """Returns the numbers that `solve` gives at all nodes, and a weighted sum of its fields."""
        total = np.zeros(len(self.controls.entries))

        def add(rows: Integers, fields: Array) -> None:
            total[:] += factors[rows] @ fields

        numbers = self._sweep(solve, add)
        return numbers, sum_over_groups(total, self.scheduler)

    def _sweep(self, solve: BlockSolve, take: Callable[[Integers, Array], None]) -> Array:
        """Solves at all nodes, and returns the numbers. `take` gets the rows and their fields."""
        self.model.set_up(self.model.discretisation.actuators.zero)
        block, count, done = self.model.plan.block, len(self.weights), 0

        def work(rows: Integers) -> Array:
            nonlocal done
            results = []
            for start in range(0, len(rows), block):
                part = rows[start : start + block]
                numbers, fields = solve(self.nodes[part])
                take(part, self.controls.of(fields))
                results.append(numbers)
                done += len(part) * self.scheduler.groups  # the others are about as far
                self.tick(min(done, count), count)
            return np.concatenate(results)

        self.controls.solves += 2 * count
        sizes = self.model.discretisation.expansion.sizes
        return self.scheduler.distribute(self.nodes, sizes, block, work)
