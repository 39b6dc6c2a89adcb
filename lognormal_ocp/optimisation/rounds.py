"""The quadrature rules on which `search.py` optimises a shared control, one for each *round*.

Round 0 has y = 0 alone, and round 1 usually an eighth of the nodes. These early rounds give a good
start for few solves. The later, *full* rounds have all the nodes, and their rule grows until the
errors meet the tolerance. This schedule and its constants are our own heuristic.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import Interrupted
from lognormal_ocp.integrand import Array
from lognormal_ocp.optimisation.checkpoint import SearchState
from lognormal_ocp.optimisation.controls import ControlSpace
from lognormal_ocp.optimisation.replicates import FixedRule, ReplicateRules, adapted_rule_error
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.quadrature.capabilities import SampleDesign, capabilities
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.quadrature.sampling import MIN_SAMPLES_TO_STOP
from lognormal_ocp.study.stepping import first_batch
from lognormal_ocp.study.study import Study

MIN_FIRST_TAIL_SAMPLES = 32
"""Under a tolerance, the first full rule has at least this many samples in the deciding tail."""
MAX_SAMPLE_DOUBLINGS = 4
"""The number of samples is doubled at most this often from one round to the next."""


class Rounds:
    """The rules for a problem without randomness, which are all y = 0. Subclasses do more."""

    adapts = False
    """Whether the rule depends on the control."""

    def __init__(self, study: Study, controls: ControlSpace) -> None:
        self._study, self._controls = study, controls
        self._dim = controls.model.discretisation.dim
        self.origin = FixedRule.of_samples(controls.model.discretisation.origin)
        """The rule that has y = 0 alone."""

    def rule(self, state: SearchState) -> FixedRule:
        """Returns the rule of the state's round, which is round 1 or a later one."""
        return self.origin

    def replicate_rules(self, rule: FixedRule, state: SearchState) -> ReplicateRules:
        """Returns smaller versions of the latest `rule`, whose optima show the control's error."""
        # One node has no smaller version, so it stands for both that `adapted_rule_error` compares.
        return ReplicateRules([rule, rule], adapted_rule_error)

    def study_for_statistics(self) -> Study:
        """Returns the study by which the user's quantities are integrated under the control."""
        return self._study

    def grow(self, state: SearchState, total_error: float, quadrature_error: float) -> bool:
        """Enlarges the rule of the next round if that can help, and returns whether it did.

        Both errors are those of the statistics, in units of the tolerance. The `total_error`
        includes the uncertainty of the control, and the `quadrature_error` does not.
        """
        return False


class SampledRounds(Rounds):
    """Each rule is the first samples of a sampling method. The statistics use the same samples."""

    def __init__(
        self, study: Study, controls: ControlSpace, design: SampleDesign, first_count: int
    ) -> None:
        super().__init__(study, controls)
        self._design = design
        self._count = first_count

    def rule(self, state: SearchState) -> FixedRule:
        count = self._count if state.is_full_round else _early_count(self._count)
        return FixedRule.of_samples(sparse.csr_array(self._design.draw(self._dim, count)))

    def replicate_rules(self, rule: FixedRule, state: SearchState) -> ReplicateRules:
        return rule.split(self._design.antithetic_size)

    def study_for_statistics(self) -> Study:
        return replace(self._study, budget=self._count, tolerance=None)

    def grow(self, state: SearchState, total_error: float, quadrature_error: float) -> bool:
        design, old_count = self._design, self._count
        # At best the error falls as samples^-best_rate.
        doublings = np.log2(max(total_error, 1)) / design.best_rate
        # They are rounded down, as one more round costs less than a rule of twice the size.
        factor = 2 ** int(np.clip(doublings, 1, MAX_SAMPLE_DOUBLINGS))
        self._count = min(old_count * factor, self._study.budget)
        # Samples are drawn a `cycle` at a time, so only a further full cycle enlarges the rule.
        return self._count // design.cycle > old_count // design.cycle


class AdaptedRounds(Rounds):
    """Each rule is adapted to the misfit and its gradient, at the control of the round before."""

    adapts = True

    def __init__(self, study: Study, controls: ControlSpace, risk: Risk) -> None:
        super().__init__(study, controls)
        self._risk = risk
        method = capabilities(study.method)
        self._takes_any_budget = method.interpolates  # A sparse grid can stop at any size.
        # `for_moments` gives the same method, adapted to means and variances whatever its goal.
        self._method = method.for_moments() if method.for_moments else study.method
        self._solves = 0
        """The number of solves with which the latest rule was adapted."""
        self._has_budget_left = False

    def rule(self, state: SearchState) -> FixedRule:
        budget, tolerance = self._study.budget, self._study.tolerance
        # A user's own method may have no batch that fits into an eighth of its budget.
        if not state.is_full_round and self._takes_any_budget:
            budget = _early_count(budget)
        tolerance = tolerance and tolerance * state.tolerance_factor
        # The anchor is the control of the round before.
        rule, self._solves, stopped = self._adapt(state.anchor, budget, tolerance)
        self._has_budget_left = stopped == "tolerance"
        return rule

    def replicate_rules(self, rule: FixedRule, state: SearchState) -> ReplicateRules:
        if len(rule.weights) > 1 and not np.ptp(rule.weights):  # Equal weights mean samples.
            return rule.split(antithetic_size=1)
        min_budget = first_batch(self._method, self._dim).shape[0]
        rules = [
            self._adapt(state.anchor, budget, None)[0] if budget >= min_budget else self.origin
            for budget in (self._solves // 2, self._solves // 4)
        ]
        return ReplicateRules(rules, adapted_rule_error)

    def study_for_statistics(self) -> Study:
        # The other half of the tolerance is left for the uncertainty of the control.
        return replace(self._study, tolerance=self._study.tolerance and self._study.tolerance / 2)

    def grow(self, state: SearchState, total_error: float, quadrature_error: float) -> bool:
        if self._has_budget_left and quadrature_error < 1 < total_error:
            state.tolerance_factor /= 2 * total_error  # This aims at half of the tolerance.
            return True
        return False

    def _adapt(self, z: Array, budget: int, tolerance: float | None) -> tuple[FixedRule, int, str]:
        """Returns a rule that is adapted at z, the solves that it took, and why it stopped."""
        study = auxiliary_study(self._study, "adapting the rule", self._method, budget, tolerance)
        result, estimator = self._controls.integrate_misfit(study, z)
        if result.stopped == "interrupted":
            raise Interrupted
        # Nodes whose weights are zero but for rounding are dropped, as each would cost solves.
        used = np.flatnonzero(np.abs(result.weights) > 1e-14 * np.abs(result.weights).max())
        self._risk.check_suits(negative_weights=bool(result.weights[used].min() < 0))
        rule = FixedRule(estimator.run.nodes().tocsr()[used], result.weights[used])
        return rule, result.solves, result.stopped


def rounds_for(
    study: Study, controls: ControlSpace, risk: Risk, state: SearchState, tail: float
) -> Rounds:
    """Returns the rounds for the study's method. `tail` is as for `Search`."""
    if not controls.model.discretisation.coefficient.is_random:
        return Rounds(study, controls)
    if not (design := capabilities(study.method).samples):
        return AdaptedRounds(study, controls, risk)
    if study.tolerance is None:
        count = study.budget
    elif state.is_full_round:  # A resumed search goes on with the samples that it had.
        count = int(state.history[-1]["nodes"])
    else:
        needed = max(MIN_SAMPLES_TO_STOP, MIN_FIRST_TAIL_SAMPLES / tail)
        count = min(2 ** int(np.ceil(np.log2(needed))), study.budget)
    return SampledRounds(study, controls, design, count)


def auxiliary_study(
    study: Study, label: str, method: Method, budget: int, tolerance: float | None = None
) -> Study:
    """Returns a study that shows its progress under a `label`, but shows no rows of a history."""
    study = replace(study, method=method, budget=budget, tolerance=tolerance)
    return replace(study, notify=lambda row, *_: study.tick(int(row["solves"]), budget, label))


def _early_count(count: int) -> int:
    """Returns the number of nodes in round 1: an eighth of the full `count`, but 32 if possible."""
    return max(count // 8, min(count, 32))
