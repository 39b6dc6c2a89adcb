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
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.linear.model import LinearModel
from lognormal_ocp.pde.quantities.observables import Observable, field_observable
from lognormal_ocp.study.driver import Study
from lognormal_ocp.study.evaluator import ParallelEvaluator
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.single_level import SingleLevelEstimator


class ControlSpace(Protocol):
    """What a search needs of its controls z, which are vectors on every rank."""

    @property
    def model(self) -> LinearModel: ...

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

    def __init__(self, model: LinearModel, lower: Data | None, upper: Data | None) -> None:
        model.require_control("problem: a shared control")
        self.model, space = model, model.space
        self.entries = np.flatnonzero(space.to_global(model.controlled))
        mass = space.global_matrix(model.matrices.control)
        self.mass: sparse.csr_array = mass[self.entries][:, self.entries]
        # The diagonal, scaled to the region's measure; plain row sums fail for degree 2.
        self.lumped: Array = self.mass.diagonal() * self.mass.sum() / self.mass.trace()
        self.bounds = self._bound("lower", lower, -np.inf), self._bound("upper", upper, np.inf)
        if np.greater(*self.bounds).any():
            raise InputError("lower: is above upper in places, so that no control is allowed")
        self.solves = 0

    def to_global(self, z: Array) -> Array:
        whole = np.zeros(self.model.space.total)
        whole[self.entries] = z
        return whole

    def of(self, local: Array) -> Array:
        return self.model.space.to_global(local)[..., self.entries]

    def _bound(self, key: str, data: Data | None, none: float) -> Array:
        if data is None or (isinstance(data, float) and data == none):
            return np.full(len(self.entries), none)
        acts = self.model.controlled
        return self.of(np.where(acts, self.model.space.sites.values(key, data, acts), 0))

    def load(self, z: Array) -> Load:
        local = self.to_global(z)[self.model.space.numbering]
        return replace(self.model.load, control=local, adapted=False)

    def change_of_load(self, direction: Array) -> Load:
        return replace(self.model.no_load, control=self.load(direction).control)

    def _integrand(self, parts: list[Observable], z: Array, study: Study) -> QuantityIntegrand:
        with together(study.scheduler.comm):
            return QuantityIntegrand(self.model, parts, self.load(z))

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
            model, "gradient", lambda solved: solved.adjoint * model.controlled
        )
        return self.integrate(study, [misfit, Observable(*gradient, "field")], z)

    def moments(self, study: Study, parts: list[Observable], z: Array, rule: FixedRule) -> Array:
        self.solves += 2 * len(rule.weights)
        return rule.moments(
            ParallelEvaluator(self._integrand(parts, z, study), study.scheduler).solve_afresh(
                rule.nodes
            )
        )
