"""The search for rates of wells that are shared by all realisations of the ground.

`api/optimise.py` runs it. It fills in the outer loop of `optimisation/search.py`: on each
quadrature rule it solves for the wells' responses (`responses.py`), and then minimises an objective
of `objectives.py`, under the limits if there are any. Rates look too reliable on the samples that
they were fitted to, so the limits are tested on fresh samples at the end.

Each rule is one *round*. Rounds 0 and 1 have few nodes, and the later, *full* ones have all. A
*replicate optimum* is the optimum on a smaller rule, and shows the error of the rates z.
"""

from dataclasses import replace

import numpy as np

from lognormal_ocp.errors import Interrupted, warn
from lognormal_ocp.integrand import Array, Event, Output
from lognormal_ocp.optimisation.replicates import FixedRule, ReplicateRules
from lognormal_ocp.optimisation.risk import Risk, smoothing_std
from lognormal_ocp.optimisation.rounds import auxiliary_study
from lognormal_ocp.optimisation.search import Search
from lognormal_ocp.parallel.world import on_root
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.quadrature.capabilities import capabilities
from lognormal_ocp.study.optimisation import NO_PUMPING, LimitReport, Optimisation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Statistics
from lognormal_ocp.study.study import Study
from lognormal_ocp.wells.feasibility import least_relaxation
from lognormal_ocp.wells.limits import Limits
from lognormal_ocp.wells.objectives import Optimum, PriceObjective, RateObjective, TargetObjective
from lognormal_ocp.wells.rates import RateControls
from lognormal_ocp.wells.responses import Responses

FRESH_SEED_OFFSET = 2**40
"""This is added to the method's seed, which gives samples that the search has not seen."""
MIN_FRESH_SAMPLES = 1024
"""The test takes half as many samples as the search, but at least this many if the search did."""
RULE_OF_THREE = 3
"""An event that none of N samples shows has a probability below 3 / N, with 95% confidence."""


class RateSearch(Search[RateControls]):
    """Finds shared rates. It needs no checkpoint, as the store keeps all that takes solves."""

    def __init__(
        self, study: Study, rates: RateControls, risk: Risk, limits: Limits | None
    ) -> None:
        failure_share = 1 - limits.reliability if limits else 0
        super().__init__(study, rates, risk, tail=min(risk.tail, failure_share or 1))
        if not self._rounds.adapts:
            self._state.round = 2  # The early rounds would only serve to adapt the rule.
        self._limits = limits
        self._binding = np.empty(0, dtype=bool)
        """For each limit, whether it binds under the latest rates."""

    def run(self, observables: list[Observable]) -> Result:
        result = super().run(observables)
        if self._limits and result.stopped != "interrupted":
            try:
                result = self._with_reliability(result, self._limits)
            except Interrupted:
                result = replace(result, stopped="interrupted")
        seconds = result.seconds.get("solves", 0) + self._controls.seconds
        return replace(result, seconds=result.seconds | {"solves": seconds})

    def _minimise(self, rule: FixedRule) -> None:
        responses = self._controls.responses(self._study, rule.nodes)
        # One rank decides, as a tie between samples must not fall differently on different ranks.
        best = on_root(self._study.scheduler.comm, lambda: self._optimum(rule, responses))
        if limits := self._limits:
            self._binding = limits.binding(limits.violation(responses), best.rates)
        at_bounds = int(np.equal(best.rates, self._controls.bounds).any(axis=0).sum())
        self._record(rule, best.rates, best.value, best.gradient_norm, cg_steps=0, active=at_bounds)
        self._convex, self._converged = best.convex, best.converged and self._state.is_full_round

    def _optimum(self, rule: FixedRule, responses: Responses) -> Optimum:
        """Returns the best rates on a rule, or refuses the limits. Only the first rank calls it."""
        state, limits = self._state, self._limits
        # The early rounds have too few nodes for a tail or a variance, and minimise the mean.
        risk = self._risk if state.is_full_round else Risk()
        if risk.kind == "cvar":
            for_mean = self._objective(rule, responses, Risk()).without_limits(state.z)
            state.misfit_std = smoothing_std(responses.misfits(for_mean.rates)[0])
        objective = self._objective(rule, responses, risk)
        if not limits:
            return objective.without_limits(state.z)
        if best := limits.optimum(objective, violation := limits.violation(responses)):
            return best
        raise limits.refusal(objective.bounds, violation)

    def _replicate(self, rule: FixedRule) -> Array:
        responses, z = self._controls.responses(self._study, rule.nodes), self._state.z

        def value_and_rates() -> Array:
            objective = self._objective(rule, responses, self._risk)
            if not (limits := self._limits):
                rates = objective.without_limits(z).rates
            elif best := limits.optimum(objective, violation := limits.violation(responses), z):
                rates = best.rates
            else:  # The limits cannot be kept on this small rule, so the nearest rates stand in.
                rates = least_relaxation(objective.bounds, violation, limits.reliability).rates
            return np.append(objective.value(rates), rates)

        return on_root(self._study.scheduler.comm, value_and_rates)

    def _error_from(self, smaller: ReplicateRules, differences: Array) -> Array:
        """Raises each error to the smallest difference, where all differences have one sign.

        Replicate optima that all lie on a bound do not scatter, however far they are from z.
        """
        least_gap = np.maximum(differences.min(axis=0), -differences.max(axis=0))
        return np.maximum(smaller.error(differences), least_gap) + 0.0  # This turns -0.0 into 0.0.

    def _objective(self, rule: FixedRule, responses: Responses, risk: Risk) -> RateObjective:
        d, bounds = self._controls.model.discretisation, self._controls.bounds
        if not d.has_target:
            return PriceObjective(bounds, d.wells.prices)
        beta, misfit_std = d.actuators.beta, self._state.misfit_std
        return TargetObjective(bounds, responses, rule.weights, beta, risk, misfit_std)

    def _report(self) -> Optimisation:
        # The first of the errors is that of the objective.
        rates, errors = map(self._controls.wells.by_name, (self._state.z, self._errors[1:]))
        return replace(super()._report(), rates=rates, rate_errors=errors)

    def _with_reliability(self, result: Result, limits: Limits) -> Result:
        """Tests the rates on fresh samples, and returns the result with a report on the limits."""
        count = max(result.solves // 2, min(result.solves, MIN_FRESH_SAMPLES))
        fresh = self._on_fresh_samples(limits, count)
        self._controls.seconds += fresh.seconds["solves"]
        share, error = float(fresh["kept"].mean), float(fresh["kept"].error)
        if self._controls.model.discretisation.coefficient.is_random:
            error = max(error, RULE_OF_THREE / fresh.solves)
        # The rates have a sampling error of about the same size as this test. Two such errors
        # add up to sqrt(2), or about 1.5, times one.
        if share + 1.5 * error < limits.reliability:
            warn(
                f"the limits hold in only {share:.1%} of fresh samples, and not in "
                f"{100 * limits.reliability:g}%; raise max_solves"
            )
        if not self._state.z.any():
            warn(f"{NO_PUMPING}. If you expected some, check each limit's lower and upper")
        reports = {}
        for i, (name, limit) in enumerate(limits.by_name.items()):
            binds, broken = bool(self._binding[i]), float(np.ravel(fresh["broken"].mean)[i])
            at, lower, upper = list(limit.at or ()), limit.lower, limit.upper
            reports[name] = LimitReport(at=at, lower=lower, upper=upper, binds=binds, broken=broken)
        reliability = Statistics(share, error, share * (1 - share))
        report = replace(self._report(), reliability=reliability, limits=reports)
        stopped = "interrupted" if fresh.stopped == "interrupted" else result.stopped
        return replace(result, optimisation=report, stopped=stopped)

    def _on_fresh_samples(self, limits: Limits, count: int) -> Result:
        """Returns the shares of new samples in which all limits are "kept", and each "broken"."""

        def outcomes(responses: Responses) -> Array:
            broken = limits.by_limit(limits.violation(responses).broken(self._state.z))
            return np.column_stack([~broken.any(axis=1), broken]).astype(float)

        # Only a sampling method has a design. Any other is allowed only without randomness.
        design = capabilities(self._study.method).samples
        method = design.reseeded(FRESH_SEED_OFFSET) if design else self._study.method
        study = auxiliary_study(self._study, "fresh samples", method, count)
        kept = Output("kept", event=Event("above", 0))
        broken = Output("broken", (len(limits.by_name),), event=Event("above", 0))
        return self._controls.integrate_derived(study, [kept, broken], outcomes)[0]
