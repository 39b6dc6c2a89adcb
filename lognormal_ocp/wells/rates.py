"""The rates of wells as the control space of a search, and integrals over y under given rates.

Most quantities follow for any rates from the *responses* at a quadrature node, which are the values
for each well alone (`responses.py`). So each node is solved once, and a cache keeps its responses
for all rules and all rates. Only fields and a user's own functions need solves under the rates.
`api/optimise.py` and `api/expectation.py` enter here through `with_rates`.

An *output* is a named quantity, and an *observable* is an output with the function that reads it.
Its `affine_in` is set if it follows from the responses, and is None otherwise.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Layout, Nodes, Output
from lognormal_ocp.optimisation.controls import ControlSpace, Integrated
from lognormal_ocp.optimisation.replicates import FixedRule
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.store.records import node_keys
from lognormal_ocp.study.evaluator import ParallelEvaluator
from lognormal_ocp.study.study import Study
from lognormal_ocp.wells.responses import ResponseIntegrand, Responses

BLOCKS_PER_TICK = 4
"""Progress is shown whenever each group of ranks has solved this many blocks of nodes."""
MAX_REPLICATE_SAMPLES = 128
"""An error estimate needs little accuracy, so it cuts a rule of equal weights to this size."""


def follow_from_responses(observables: list[Observable]) -> bool:
    """Returns whether all the observables can be computed from stored responses.

    A field's responses would multiply the store's size, and a user's function need not be affine.
    """
    return all(observable.affine_in for observable in observables)


class ResponseCache:
    """Keeps the responses of all nodes so far on every rank, so that each node is solved once."""

    def __init__(self, integrand: ResponseIntegrand, evaluator: ParallelEvaluator) -> None:
        self.integrand, self.evaluator = integrand, evaluator
        self._rows: dict[bytes, Array] = {}
        self.reused: set[bytes] = set()
        """The keys of the nodes that came from the store."""

    @property
    def nodes_solved(self) -> int:
        """The number of nodes that did not come from the store."""
        return len(self._rows) - len(self.reused)

    def responses(self, nodes: Nodes) -> Responses:
        """Returns the responses at the nodes, and solves for those that are new."""
        keys = node_keys(nodes)
        if new := [row for row, key in enumerate(keys) if key not in self._rows]:
            new_keys = [keys[row] for row in new]
            self._rows.update(zip(new_keys, self.evaluator.summaries(nodes[new]), strict=True))
            self.reused.update(filter(self.evaluator.is_stored, new_keys))
        return Responses(self.integrand, nodes, np.array([self._rows[key] for key in keys]))


class DerivedEvaluator:
    """An `Evaluator` whose `outputs` are computed from cached responses by the function `derive`.

    With it, any quadrature method can integrate them as if they came from solves of their own.
    """

    def __init__(
        self, cache: ResponseCache, outputs: Sequence[Output], derive: Callable[[Responses], Array]
    ) -> None:
        self._cache, self._derive = cache, derive
        self._reused = 0
        self.seconds = 0.0
        self.traits = replace(cache.evaluator.traits, layout=Layout(outputs))

    def summaries(self, nodes: Nodes) -> Array:
        began = time.perf_counter()
        values = self._derive(self._cache.responses(nodes))
        self.seconds += time.perf_counter() - began
        self._reused += sum(key in self._cache.reused for key in node_keys(nodes))
        return values

    def check_store(self) -> None:
        self._cache.evaluator.check_store()

    def count_reused(self) -> int:
        return self._reused

    def reduce(self, columns: slice, function: Callable[[Array], Array]) -> Array:
        raise TypeError("derived values have no fields")


class RateControls(ControlSpace):
    """The space of the controlled wells' rates. z has an entry for each well, in their order."""

    def __init__(self, cache: ResponseCache) -> None:
        self._cache = cache
        self.model = cache.integrand.model
        self.wells = self.model.discretisation.wells
        self.bounds = self.wells.bounds
        self.mass = sparse.eye_array(len(self.wells.names), format="csr")
        self.seconds = 0.0
        """The time spent on responses, apart from that which the result's statistics count."""

    @property
    def pde_solves(self) -> int:
        # A node's responses take one solve with all wells off, and one for each well.
        return (1 + len(self.wells.names)) * self._cache.nodes_solved + self.nodes_solved

    def control(self, z: Array) -> Control:
        return self.model.discretisation.actuators.read(z)

    def responses(self, study: Study, nodes: Nodes) -> Responses:
        """Returns the responses at the nodes, and shows the progress of solving for them."""
        count, began = nodes.shape[0], time.perf_counter()
        step = BLOCKS_PER_TICK * self._cache.integrand.traits.block * study.scheduler.groups
        rows = []
        for start in range(0, count, step):
            study.tick(start, count, "the response to each well")
            rows.append(self._cache.responses(nodes[start : start + step]).rows)
        self.seconds += time.perf_counter() - began
        return Responses(self._cache.integrand, nodes, np.concatenate(rows))

    def integrate_derived(
        self, study: Study, outputs: list[Output], derive: Callable[[Responses], Array]
    ) -> Integrated:
        """Integrates the `outputs`, of which `derive` computes a row for each node."""
        return study.integrate(DerivedEvaluator(self._cache, outputs, derive))

    def integrate_misfit(self, study: Study, z: Array) -> Integrated:
        outputs = [Output("misfit"), Output("gradient", z.shape)]
        return self.integrate_derived(study, outputs, lambda at_y: np.column_stack(at_y.misfits(z)))

    def integrate(self, study: Study, observables: list[Observable], z: Array | None) -> Integrated:
        """Integrates the observables under the rates z, from the responses if that is possible.

        If z is None, each node takes its own optimal rates, and the observables must all follow
        from the responses.
        """
        if z is not None and not follow_from_responses(observables):
            return super().integrate(study, observables, z)
        outputs = [observable.output for observable in observables]
        return self.integrate_derived(study, outputs, lambda at_y: at_y.values(observables, z))

    def moments(
        self, study: Study, observables: list[Observable], z: Array, rule: FixedRule
    ) -> Array:
        """Returns the moments as the base class does, but from the responses where it can."""
        # A field takes the columns of its sketch, a few numbers with nearly its norm.
        widths = [o.output.sketch or math.prod(o.output.shape) for o in observables]
        is_derived = np.repeat([bool(o.affine_in) for o in observables], widths)
        moments = np.empty((2, len(is_derived)))
        if derived := [o for o in observables if o.affine_in]:
            values = self.responses(study, rule.nodes).values(derived, z)
            moments[:, is_derived] = rule.moments(values)
        if others := [o for o in observables if not o.affine_in]:
            short_rule = rule.first(MAX_REPLICATE_SAMPLES)
            moments[:, ~is_derived] = super().moments(study, others, z, short_rule)
        return moments


def with_rates[T](
    study: Study, model: Model, observables: list[Observable], job: Callable[[RateControls], T]
) -> T:
    """Runs a `job` on the rates, with the responses of these observables, and returns its result.

    The responses come from the study's store where it has them.
    """
    with together(study.scheduler.comm):
        integrand = ResponseIntegrand(model, observables)
    return study.with_evaluators(
        lambda evaluator_for: job(RateControls(ResponseCache(integrand, evaluator_for(integrand))))
    )
