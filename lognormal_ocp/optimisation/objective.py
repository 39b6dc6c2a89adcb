"""The objective of a shared control on a fixed rule, with its gradient and Hessian by adjoints.

    F(z) = risk(Q_1, Q_2, ...) + beta/2 |z|^2,    Q_i = 1/2 |u(y_i, z) - u_d|^2

One solve per node gives the state and its adjoint v_i, and so Q_i and its gradient M v_i. The same
solve without data gives Q_i's Hessian times a direction.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import Array, Integers, Nodes
from lognormal_ocp.optimisation.adjoints import Adjoints, sum_over_groups
from lognormal_ocp.optimisation.controls import DistributedControls
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.linear.model import LinearModel


@dataclass(frozen=True)
class Evaluation:
    z: Array
    value: float
    gradient: Array
    hessian: Callable[[Array], Array]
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
    def model(self) -> LinearModel:
        return self.controls.model

    def __call__(self, z: Array) -> Evaluation:
        mass, beta = self.controls.mass, self.model.beta
        if self.risk.kind == "mean":
            misfits, adjoint = self._weighted(self.controls.load(z), self.weights)
            assessment = self.risk.assess(misfits, self.weights, self.spread)
        else:
            # The slopes are known only after all solves, so the adjoints have to be kept.
            adjoints = Adjoints(len(self.weights), len(z), self.scheduler)
            misfits = self._sweep(self.controls.load(z), adjoints.keep)
            assessment = self.risk.assess(misfits, self.weights, self.spread)
            adjoint = adjoints.sum(assessment.slopes)

        def hessian(direction: Array) -> Array:
            _, change = self._weighted(self.controls.change_of_load(direction), assessment.slopes)
            if assessment.curvature:
                change += adjoints.sum(assessment.curvature(adjoints.times(mass @ direction)))
            return np.asarray(mass @ (change + beta * direction))

        value = assessment.value + beta / 2 * z @ (mass @ z)
        noise = self.model.solver(adapted=False).noise * np.linalg.norm(assessment.slopes)
        noise *= self._typical_adjoint
        mean, slack = self.weights @ misfits, 1e-9 * np.abs(self.weights) @ misfits
        plausible = bool(-slack <= mean <= assessment.value + slack)
        gradient = mass @ (adjoint + beta * z)
        return Evaluation(z, float(value), gradient, hessian, misfits, plausible, float(noise))

    @cached_property
    def _typical_adjoint(self) -> float:
        """The norm of the adjoint at y = 0 without a control."""
        solved = self.model.solve(self.model.origin, replace(self.model.load, adapted=False))
        self.controls.solves += 2
        half = self.model.half_square(self.model.matrices.control, solved.adjoint)[0]
        return float(np.sqrt(2 * half))

    def hessian_at_mean(self, direction: Array) -> Array:
        """That of the problem at y = 0, which each group computes for itself."""
        solved = self.model.solve(self.model.origin, self.controls.change_of_load(direction))
        self.controls.solves += 2
        change = self.controls.of(solved.adjoint[0])
        return np.asarray(self.controls.mass @ (change + self.model.beta * direction))

    def _weighted(self, load: Load, factors: Array) -> tuple[Array, Array]:
        """The misfits, and a weighted sum of the adjoints."""
        total = np.zeros(len(self.controls.entries))

        def add(rows: Integers, adjoints: Array) -> None:
            total[:] += factors[rows] @ adjoints

        misfits = self._sweep(load, add)
        return misfits, sum_over_groups(total, self.scheduler)

    def _sweep(self, load: Load, take: Callable[[Integers, Array], None]) -> Array:
        block, count, done = self.model.solver(adapted=False).block, len(self.weights), 0

        def work(rows: Integers) -> Array:
            nonlocal done
            misfits = []
            for start in range(0, len(rows), block):
                part = rows[start : start + block]
                solved = self.model.solve(self.nodes[part], load)
                take(part, self.controls.of(solved.adjoint))
                misfits.append(self.model.misfit(solved))
                done += len(part) * self.scheduler.groups  # the others are about as far
                self.tick(min(done, count), count)
            return np.concatenate(misfits)

        self.controls.solves += 2 * count
        return self.scheduler.distribute(self.nodes, self.model.expansion.sizes, block, work)
