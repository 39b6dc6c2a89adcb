"""The space of shared controls, their bounds, and integrals under one of them."""

from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Output
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.optimisation.replicates import FixedRule
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.quantities.observables import Observable, field_observable
from lognormal_ocp.study.evaluator import ParallelEvaluator
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.single_level import SingleLevelEstimator
from lognormal_ocp.study.study import Study


class ControlSpace(Protocol):
    """What a search needs of its controls z, which are vectors on every rank."""

    @property
    def model(self) -> Model: ...

    @property
    def mass(self) -> sparse.csr_array:
        """The matrix of their norm."""

    @property
    def solves(self) -> int:
        """State and adjoint equations solved so far."""

    def integrate(
        self, study: Study, parts: list[Observable], z: Array
    ) -> tuple[Result, SingleLevelEstimator]:
        """Runs the study's method on the quantities under z."""

    def steer(self, study: Study, z: Array) -> tuple[Result, SingleLevelEstimator]:
        """Likewise on the misfit and its gradient, for the sake of the rule."""

    def moments(self, study: Study, parts: list[Observable], z: Array, rule: FixedRule) -> Array:
        """Those of the quantities' summaries under z, on a given rule."""


class DistributedControls:
    """Distributed controls: the entries of a whole array where the control acts, on every rank."""

    def __init__(self, model: Model, lower: Data | None, upper: Data | None) -> None:
        self.model, d = model, model.discretisation
        d.actuators.require("problem: a shared control")
        self._space, self._actuators, self.beta = d.space, d.actuators, d.actuators.beta
        self.entries = np.flatnonzero(d.space.to_global(d.actuators.acts))
        mass = d.space.global_matrix(d.masses.control)
        self.mass: sparse.csr_array = mass[self.entries][:, self.entries]
        # The diagonal, scaled to the region's measure; plain row sums fail for degree 2.
        self.lumped: Array = self.mass.diagonal() * self.mass.sum() / self.mass.trace()
        self.bounds = self._bound("lower", lower, -np.inf), self._bound("upper", upper, np.inf)
        if np.greater(*self.bounds).any():
            raise InputError("lower: is above upper in places, so that no control is allowed")
        self.solves = 0

    def to_global(self, z: Array) -> Array:
        whole = np.zeros(self._space.total)
        whole[self.entries] = z
        return whole

    def of(self, local: Array) -> Array:
        return self._space.to_global(local)[..., self.entries]

    def _bound(self, key: str, data: Data | None, none: float) -> Array:
        if data is None or (isinstance(data, float) and data == none):
            return np.full(len(self.entries), none)
        acts = self._actuators.acts
        return self.of(np.where(acts, self._space.sites.values(key, data, acts), 0))

    def control(self, z: Array) -> Control:
        return replace(self._actuators.zero, values=self.to_global(z)[self._space.numbering])

    def _integrand(self, parts: list[Observable], z: Array, study: Study) -> QuantityIntegrand:
        with together(study.scheduler.comm):
            return QuantityIntegrand(self.model, parts, self.control(z))

    def integrate(
        self, study: Study, parts: list[Observable], z: Array
    ) -> tuple[Result, SingleLevelEstimator]:
        result, level = study.run(self._integrand(parts, z, study))
        self.solves += 2 * (result.solves - result.reused)
        return result, level

    def steer(self, study: Study, z: Array) -> tuple[Result, SingleLevelEstimator]:
        model = self.model
        misfit = Observable(Output("misfit"), model.misfit, "misfit")
        gradient = field_observable(
            model.discretisation,
            "gradient",
            lambda solved: model.gradient(solved) * self._actuators.acts,
        )
        return self.integrate(study, [misfit, Observable(*gradient, "field")], z)

    def moments(self, study: Study, parts: list[Observable], z: Array, rule: FixedRule) -> Array:
        self.solves += 2 * len(rule.weights)
        return rule.moments(
            ParallelEvaluator(self._integrand(parts, z, study), study.scheduler).solve_afresh(
                rule.nodes
            )
        )
