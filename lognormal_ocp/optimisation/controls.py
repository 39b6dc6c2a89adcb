"""The space in which a shared control z is sought: its norm, its bounds, and integrals over y.

`search.py` knows its controls only as vectors of a `ControlSpace`, which every rank holds in full.
The space of distributed controls is here, and that of the rates of wells in `wells/rates.py`.

An *observable* is a named quantity with the function that reads it off a solve. Its *summary* is
the quantity itself if that is small, and for a field a sketch of a few numbers.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integrand, Output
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

type Integrated = tuple[Result, SingleLevelEstimator]
"""The result of an integration over y, and the estimator that holds its nodes and its errors."""


class ControlSpace(ABC):
    """What a search needs to know of its controls."""

    model: Model
    mass: sparse.csr_array
    """The matrix M of the norm |z|^2 = z M z."""
    bounds: tuple[Array, Array]
    """The lower and the upper bound of each entry of z. They are infinite where there is none."""
    nodes_solved = 0
    """The number of quadrature nodes that have been solved under one of the controls."""

    @property
    @abstractmethod
    def pde_solves(self) -> int:
        """The number of state and adjoint equations that have been solved."""

    @abstractmethod
    def control(self, z: Array) -> Control:
        """Returns z in the form that the model takes."""

    @abstractmethod
    def integrate_misfit(self, study: Study, z: Array) -> Integrated:
        """Integrates the misfit and its gradient under z, so that a rule adapts itself to both."""

    def integrate(self, study: Study, observables: list[Observable], z: Array) -> Integrated:
        """Integrates the observables under z, by the study's method."""
        result, estimator = study.run(self._integrand(study, observables, z))
        self.nodes_solved += result.solves - result.reused
        return result, estimator

    def moments(
        self, study: Study, observables: list[Observable], z: Array, rule: FixedRule
    ) -> Array:
        """Returns two rows: the means and the standard deviations of the summaries on a rule."""
        self.nodes_solved += len(rule.weights)
        evaluator = ParallelEvaluator(self._integrand(study, observables, z), study.scheduler)
        return rule.moments(evaluator.solve_afresh(rule.nodes))

    def _integrand(self, study: Study, observables: list[Observable], z: Array) -> Integrand:
        with together(study.scheduler.comm):
            return QuantityIntegrand(self.model, observables, self.control(z))


class DistributedControls(ControlSpace):
    """Finite element functions. z has an entry for each degree of freedom where they act."""

    def __init__(self, model: Model, lower: Data | None, upper: Data | None) -> None:
        self.model = model
        self._discretisation = d = model.discretisation
        d.actuators.require("problem: a shared control")
        self.beta = d.actuators.beta
        # `acts` flags this rank's degrees of freedom in the control's region. A *global* array has
        # those of all ranks, and `numbering` gives the place of each local one in it.
        self.entries = np.flatnonzero(d.space.to_global(d.actuators.acts))
        """The place of each entry of z in a global array."""
        self.mass = d.space.global_matrix(d.masses.control)[self.entries][:, self.entries]
        self.lumped_mass: Array = self.mass.diagonal() * self.mass.sum() / self.mass.trace()
        """The diagonal of M, scaled to the region's measure. Plain row sums fail for degree 2."""
        self.bounds = self._bound("lower", lower, -np.inf), self._bound("upper", upper, np.inf)
        if np.greater(*self.bounds).any():
            raise InputError("lower: is above upper in places, so that no control is allowed")

    @property
    def pde_solves(self) -> int:
        return 2 * self.nodes_solved  # Each node has a state and an adjoint.

    def control(self, z: Array) -> Control:
        d = self._discretisation
        return replace(d.actuators.zero, values=self.to_global(z)[d.space.numbering])

    def integrate_misfit(self, study: Study, z: Array) -> Integrated:
        model, d = self.model, self._discretisation
        misfit = Observable(Output("misfit"), model.misfit, "misfit")
        acts = d.actuators.acts
        gradient = field_observable(d, "gradient", lambda solved: model.gradient(solved) * acts)
        return self.integrate(study, [misfit, Observable(*gradient, "field")], z)

    def to_global(self, z: Array) -> Array:
        """Returns z as an array on the whole mesh, which is zero where the control does not act."""
        values = np.zeros(self._discretisation.space.total)
        values[self.entries] = z
        return values

    def from_local(self, local: Array) -> Array:
        """Returns the vector z for an array on this rank's part of the mesh, or for each row."""
        return self._discretisation.space.to_global(local)[..., self.entries]

    def _bound(self, key: str, data: Data | None, unbounded: float) -> Array:
        """Returns a bound for each entry of z. It is `unbounded`, an infinity, if none is given."""
        if data is None or (isinstance(data, float) and data == unbounded):
            return np.full(len(self.entries), unbounded)
        acts, sites = self._discretisation.actuators.acts, self._discretisation.space.sites
        return self.from_local(np.where(acts, sites.values(key, data, acts), 0))
