"""The rules on which a shared control is optimised: one for each round, and each a better one."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import Interrupted
from lognormal_ocp.integrand import Array
from lognormal_ocp.optimisation.checkpoint import SearchState
from lognormal_ocp.optimisation.controls import ControlSpace
from lognormal_ocp.optimisation.replicates import (
    CoarserRules,
    FixedRule,
    ReplicateRules,
    SampleParts,
)
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.quadrature.capabilities import SampleDesign, capabilities
from lognormal_ocp.quadrature.sampling import LEAST_SAMPLES_TO_STOP
from lognormal_ocp.study.stepping import first_batch
from lognormal_ocp.study.study import Study

FIRST_TAIL = 32
"""With a tolerance, a sample starts with at least so many nodes in its tail."""
MOST_DOUBLINGS = 4


class Rounds(ABC):
    """Round 0 has y = 0 alone, round 1 an eighth of the nodes, and the later ones have all."""

    adapts: bool
    """Whether the rule depends on the control."""

    def __init__(self, study: Study, controls: ControlSpace, risk: Risk) -> None:
        self._study, self._controls, self._risk = study, controls, risk
        self._dim = controls.model.discretisation.dim
        self.origin = FixedRule(controls.model.discretisation.origin, np.ones(1))
        """The rule that has y = 0 alone."""

    @abstractmethod
    def of_round(self, state: SearchState) -> FixedRule:
        """For round 1 or a later one."""

    @abstractmethod
    def smaller(self, rule: FixedRule, state: SearchState) -> ReplicateRules: ...

    @abstractmethod
    def for_statistics(self) -> Study: ...

    @abstractmethod
    def grow(self, state: SearchState, excess: float, own_excess: float) -> bool:
        """Asks for a better rule, if that can help. An excess is an error over the tolerance.

        The `own_excess` is that of the statistics' quadrature, without the control's uncertainty.
        """


def rounds_for(
    study: Study, controls: ControlSpace, risk: Risk, state: SearchState, tail: float
) -> Rounds:
    """`tail` is the share of the nodes that decides the optimum."""
    if not controls.model.discretisation.coefficient.is_random:
        return DeterministicRounds(study, controls, risk)
    if design := capabilities(study.method).samples:
        return SampledRounds(study, controls, risk, design, state, tail)
    return AdaptedRounds(study, controls, risk)


def _an_eighth(count: int) -> int:
    return max(count // 8, min(count, 32))


class DeterministicRounds(Rounds):
    """Without randomness, y = 0 is all there is."""

    adapts = False

    def of_round(self, state: SearchState) -> FixedRule:
        return self.origin

    def smaller(self, rule: FixedRule, state: SearchState) -> ReplicateRules:
        return CoarserRules([rule] * len(CoarserRules.SHARES))

    def for_statistics(self) -> Study:
        return self._study

    def grow(self, state: SearchState, excess: float, own_excess: float) -> bool:
        return False


class SampledRounds(Rounds):
    """The first nodes of a sampler. The statistics are taken on the same."""

    adapts = False

    def __init__(
        self,
        study: Study,
        controls: ControlSpace,
        risk: Risk,
        design: SampleDesign,
        state: SearchState,
        tail: float,
    ) -> None:
        super().__init__(study, controls, risk)
        self._design, self._count = design, study.budget
        if study.tolerance is not None:
            least = max(LEAST_SAMPLES_TO_STOP, FIRST_TAIL / tail)
            reached = int(state.history[-1]["nodes"]) if state.round >= 2 else 0
            self._count = reached or min(2 ** int(np.ceil(np.log2(least))), study.budget)

    def of_round(self, state: SearchState) -> FixedRule:
        points = self._design.draw(
            self._dim, _an_eighth(self._count) if state.round == 1 else self._count
        )
        return FixedRule(sparse.csr_array(points), np.full(len(points), 1 / len(points)))

    def smaller(self, rule: FixedRule, state: SearchState) -> ReplicateRules:
        return SampleParts(rule, together=self._design.antithetic_size)

    def for_statistics(self) -> Study:
        return replace(self._study, budget=self._count, tolerance=None)

    def grow(self, state: SearchState, excess: float, own_excess: float) -> bool:
        design, before = self._design, self._count
        # Rounded down, as one more round costs less than a rule of twice the size.
        doublings = np.clip(np.log2(max(excess, 1)) / design.best_rate, 1, MOST_DOUBLINGS)
        self._count = min(before << int(doublings), self._study.budget)
        return self._count // design.cycle > before // design.cycle


class AdaptedRounds(Rounds):
    """A run of the method on the misfit and its gradient, at the control of the round before."""

    adapts = True

    def __init__(self, study: Study, controls: ControlSpace, risk: Risk) -> None:
        super().__init__(study, controls, risk)
        can = capabilities(study.method)
        self._takes_any_budget = can.interpolates
        self._method = can.for_moments() if can.for_moments else study.method
        self._solves, self._could_grow = 0, False

    def of_round(self, state: SearchState) -> FixedRule:
        # A method from outside may have no batch that fits an eighth of its budget.
        early = state.round == 1 and self._takes_any_budget
        budget, tolerance = self._study.budget, self._study.tolerance
        tolerance = tolerance and tolerance * state.strictness
        rule, self._solves, stopped = self._adapt(
            state.anchor, _an_eighth(budget) if early else budget, tolerance
        )
        self._could_grow = stopped == "tolerance"
        return rule

    def smaller(self, rule: FixedRule, state: SearchState) -> ReplicateRules:
        if len(rule.weights) > 1 and not np.ptp(rule.weights):
            return SampleParts(rule, together=1)
        least = first_batch(self._method, self._dim).shape[0]
        budgets = [self._solves // share for share in CoarserRules.SHARES]
        return CoarserRules(
            [self._adapt(state.anchor, n, None)[0] if n >= least else self.origin for n in budgets]
        )

    def for_statistics(self) -> Study:
        """Half of the tolerance is left for the control."""
        return replace(self._study, tolerance=self._study.tolerance and self._study.tolerance / 2)

    def grow(self, state: SearchState, excess: float, own_excess: float) -> bool:
        if self._could_grow and own_excess < 1 < excess:
            state.strictness /= 2 * excess
            return True
        return False

    def _adapt(self, z: Array, budget: int, tolerance: float | None) -> tuple[FixedRule, int, str]:
        tick = self._study.tick
        study = replace(
            self._study,
            method=self._method,
            budget=budget,
            tolerance=tolerance,
            notify=lambda row, *_: tick(int(row["solves"]), budget, "adapting the rule"),
        )
        result, level = self._controls.steer(study, z)
        if result.stopped == "interrupted":
            raise Interrupted
        used = np.flatnonzero(np.abs(result.weights) > 1e-14 * np.abs(result.weights).max())
        self._risk.check_suits(negative_weights=bool(result.weights[used].min() < 0))
        rule = FixedRule(level.run.nodes().tocsr()[used], result.weights[used])
        return rule, result.solves, result.stopped
