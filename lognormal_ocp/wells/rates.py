"""The rates of wells as a control, and integrals under them. Most need only the responses."""

import math
import time
from collections.abc import Callable

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Nodes, Output
from lognormal_ocp.optimisation.replicates import FixedRule
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.study.evaluator import ParallelEvaluator
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.single_level import SingleLevelEstimator
from lognormal_ocp.study.study import Study
from lognormal_ocp.wells.response_cache import DerivedEvaluator, ResponseCache
from lognormal_ocp.wells.responses import ResponseIntegrand, Responses

BLOCKS_PER_TICK, FEW = 4, 128


def with_rates[T](
    study: Study, model: Model, parts: list[Observable], job: Callable[["Rates"], T]
) -> T:
    """Gives the `job` the responses of these `parts`, from the study's store if it has them."""
    with together(study.scheduler.comm):
        integrand = ResponseIntegrand(model, parts)
    return study.with_evaluators(
        lambda evaluator_for: job(Rates(integrand, ResponseCache(evaluator_for(integrand))))
    )


def follow_from_responses(parts: list[Observable]) -> bool:
    """A field's responses would multiply the store, and a user's function need not be affine."""
    return all(each.rests_on for each in parts)


class Rates:
    def __init__(self, integrand: ResponseIntegrand, cache: ResponseCache) -> None:
        self.model, self._integrand, self._cache = integrand.model, integrand, cache
        self.bounds = self.model.discretisation.wells.bounds
        self.mass = sparse.eye_array(len(self.model.discretisation.wells.names), format="csr")
        self._other_solves = 0
        self.seconds = 0.0
        """Spent on responses, outside the run of the statistics."""

    @property
    def solves(self) -> int:
        return (
            1 + len(self.model.discretisation.wells.names)
        ) * self._cache.solved + self._other_solves

    def responses(self, study: Study, nodes: Nodes) -> Responses:
        count, rows, began = nodes.shape[0], [], time.perf_counter()
        step = BLOCKS_PER_TICK * self._integrand.traits.block * study.scheduler.groups
        for start in range(0, count, step):
            study.tick(start, count, "the response to each well")
            rows.append(self._cache.rows(nodes[start : start + step]))
        self.seconds += time.perf_counter() - began
        return Responses(self._integrand, nodes, np.concatenate(rows))

    def derive(
        self, study: Study, outputs: list[Output], values: Callable[[Responses], Array]
    ) -> tuple[Result, SingleLevelEstimator]:
        """Runs the study's method on what `values` makes of the responses."""

        def of_rows(nodes: Nodes, rows: Array) -> Array:
            return values(Responses(self._integrand, nodes, rows))

        return study.integrate(DerivedEvaluator(self._cache, outputs, of_rows))

    def integrate(
        self, study: Study, parts: list[Observable], z: Array | None
    ) -> tuple[Result, SingleLevelEstimator]:
        """Without rates `z`, under the adapted ones."""
        if follow_from_responses(parts):
            outputs = [each.output for each in parts]
            return self.derive(study, outputs, lambda responses: responses.values(parts, z))
        result, level = study.run(self._solving(study, parts, z))
        self._other_solves += result.solves - result.reused
        return result, level

    def steer(self, study: Study, z: Array) -> tuple[Result, SingleLevelEstimator]:
        outputs = [Output("misfit"), Output("gradient", z.shape)]
        return self.derive(study, outputs, lambda responses: np.column_stack(responses.misfits(z)))

    def moments(self, study: Study, parts: list[Observable], z: Array, rule: FixedRule) -> Array:
        """They serve an error estimate, so what needs solves is taken on a few nodes."""
        widths = [each.output.sketch or math.prod(each.output.shape) for each in parts]
        is_quick = np.repeat([bool(each.rests_on) for each in parts], widths)
        moments = np.empty((2, len(is_quick)))
        if quick := [each for each in parts if each.rests_on]:
            values = self.responses(study, rule.nodes).values(quick, z)
            moments[:, is_quick] = rule.moments(values)
        if others := [each for each in parts if not each.rests_on]:
            few, evaluator = (
                rule.first(FEW),
                ParallelEvaluator(self._solving(study, others, z), study.scheduler),
            )
            moments[:, ~is_quick] = few.moments(evaluator.solve_afresh(few.nodes))
            self._other_solves += len(few.weights)
        return moments

    def _solving(self, study: Study, parts: list[Observable], z: Array | None) -> QuantityIntegrand:
        with together(study.scheduler.comm):
            return QuantityIntegrand(self.model, parts, self.model.discretisation.actuators.read(z))
