"""The search for the rates of shared wells, and their test on fresh samples."""

from dataclasses import replace

import numpy as np

from lognormal_ocp.errors import Interrupted, warn
from lognormal_ocp.integrand import Array, Event, Output
from lognormal_ocp.optimisation.checkpoint import SearchState
from lognormal_ocp.optimisation.replicates import FixedRule, ReplicateRules
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.optimisation.search import Search
from lognormal_ocp.parallel.world import on_root
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.quadrature.capabilities import capabilities
from lognormal_ocp.study.optimisation import NO_PUMPING, LimitReport, Optimisation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Statistics
from lognormal_ocp.study.study import Study
from lognormal_ocp.wells.feasibility import nearest
from lognormal_ocp.wells.goals import Optimum, PriceObjective, RateObjective, TargetObjective
from lognormal_ocp.wells.limits import Limits
from lognormal_ocp.wells.rates import Rates
from lognormal_ocp.wells.responses import Responses

FRESH = 2**40
"""Added to the seed, for samples that the search has not seen."""
FEW = 1024
"""The test takes half as many samples as the search; but not fewer than this, unless that did."""
UNSEEN = 3
"""An event that so many samples should show is missed one time in twenty."""


class RateSearch(Search[Rates]):
    """It keeps no checkpoint: the store has the responses, and all else takes no solve."""

    def __init__(self, study: Study, rates: Rates, risk: Risk, limits: Limits | None) -> None:
        self._limits, start = limits, np.clip(0.0, *rates.bounds)
        tail = min(risk.tail, (limits and 1 - limits.reliability) or 1)
        super().__init__(study, rates, risk, SearchState(start, start), tail)
        self._state.round = 0 if self._rules.adapts else 2  # only adapting needs the early rounds
        self._binding = np.empty(0, dtype=bool)

    def run(self, parts: list[Observable]) -> Result:
        result = super().run(parts)
        if self._limits and result.stopped != "interrupted":
            try:
                result = self._tested(result, self._limits)
            except Interrupted:
                result = replace(result, stopped="interrupted")
        solving = result.seconds.get("solves", 0) + self._controls.seconds
        return replace(result, seconds=result.seconds | {"solves": solving})

    def _minimise(self, rule: FixedRule) -> None:
        responses, limits = self._controls.responses(self._study, rule.nodes), self._limits
        # One rank decides, as a tie between samples must not fall both ways.
        found, self._state.spread = on_root(
            self._study.scheduler.comm, lambda: (self._optimum(rule, responses), self._state.spread)
        )
        if limits:
            self._binding = limits.binding(limits.excess(responses), found.rates)
        active = int(np.equal(found.rates, self._controls.bounds).any(axis=0).sum())
        figures = {"objective": found.value, "gradient_norm": found.gradient_norm, "cg_steps": 0}
        self._record(rule, found.rates, **figures, active_bounds=active)
        self._convex, self._converged = found.convex, found.converged and self._state.round >= 2

    def _optimum(self, rule: FixedRule, responses: Responses) -> Optimum:
        state, limits = self._state, self._limits
        if self._risk.kind == "cvar" and state.round >= 2:
            for_mean = self._free(self._goal(rule, responses, Risk()))
            misfits = responses.misfits(for_mean.rates)[0]
            state.spread = float(max(misfits.std(), 1e-6 * misfits.mean(), 1e-300))
        goal = self._goal(rule, responses, self._risk if state.round >= 2 else Risk())
        if not limits:
            return self._free(goal)
        if found := limits.best(goal, excess := limits.excess(responses)):
            return found
        raise limits.refusal(goal.bounds, excess)

    def _replicate(self, rule: FixedRule) -> Array:
        responses = self._controls.responses(self._study, rule.nodes)
        return on_root(self._study.scheduler.comm, lambda: self._best_on(rule, responses))

    def _best_on(self, rule: FixedRule, responses: Responses) -> Array:
        goal, limits = self._goal(rule, responses, self._risk), self._limits
        if not limits:
            found = self._free(goal)
            return np.append(found.value, found.rates)
        if best := limits.best(goal, excess := limits.excess(responses), self._state.z):
            return np.append(best.value, best.rates)
        rates = nearest(goal.bounds, excess, limits.reliability).rates
        return np.append(goal.smooth(rates, np.zeros_like(rates))[0], rates)

    def _error_from(self, smaller: ReplicateRules, gains: Array) -> Array:
        """Rivals that all lie on a bound do not scatter, however far from them we are."""
        least_gap = np.maximum(gains.min(axis=0), -gains.max(axis=0))
        return np.maximum(smaller.error(gains), least_gap) + 0.0  # That turns -0.0 into 0.0.

    def _goal(self, rule: FixedRule, responses: Responses, risk: Risk) -> RateObjective:
        d, bounds = self._controls.model.discretisation, self._controls.bounds
        if d.has_target:
            return TargetObjective(
                bounds, responses, rule.weights, d.actuators.beta, risk, self._state.spread
            )
        return PriceObjective(bounds, d.wells.prices)

    def _free(self, goal: RateObjective) -> Optimum:
        """Of limits."""
        found = goal.least(np.empty((0, len(self._state.z))), np.empty(0), self._state.z)
        assert found
        return found

    def _summary(self) -> Optimisation:
        by_name, errors = self._controls.model.discretisation.wells.by_name, self._errors[1:]
        return replace(
            super()._summary(), rates=by_name(self._state.z), rate_errors=by_name(errors)
        )

    def _tested(self, result: Result, limits: Limits) -> Result:
        fresh = self._on_fresh_samples(limits, max(result.solves // 2, min(result.solves, FEW)))
        self._controls.seconds += fresh.seconds["solves"]
        share, error = float(fresh["kept"].mean), float(fresh["kept"].error)
        if self._controls.model.discretisation.coefficient.is_random:
            error = max(error, UNSEEN / fresh.solves)
        # The rates err by about as much as their test does.
        if share + 1.5 * error < limits.reliability:
            warn(
                f"the limits hold in only {share:.1%} of fresh samples, and not in "
                f"{100 * limits.reliability:g}%; raise max_solves"
            )
        if not self._state.z.any():
            warn(f"{NO_PUMPING}. If you expected some, check each limit's side and level")
        reports: dict[str, LimitReport] = {
            name: {
                "at": list(each.at or ()),
                "lower": each.lower,
                "upper": each.upper,
                "binds": binds,
                "broken": broken,
            }
            for (name, each), binds, broken in zip(
                limits.given.items(),
                self._binding.tolist(),
                np.ravel(fresh["broken"].mean).tolist(),
                strict=True,
            )
        }
        reliability = Statistics(share, error, share * (1 - share))
        summary = replace(self._summary(), reliability=reliability, limits=reports)
        stopped = "interrupted" if fresh.stopped == "interrupted" else result.stopped
        return replace(result, optimisation=summary, stopped=stopped)

    def _on_fresh_samples(self, limits: Limits, count: int) -> Result:
        def outcomes(responses: Responses) -> Array:
            broken = limits.by_limit(limits.excess(responses).broken(self._state.z))
            return np.column_stack([~broken.any(axis=1), broken]).astype(float)

        method, tick = self._study.method, self._study.tick
        design = capabilities(method).samples
        study = replace(
            self._study,
            method=design.reseeded(FRESH) if design else method,
            budget=count,
            tolerance=None,
            notify=lambda row, *_: tick(int(row["solves"]), count, "fresh samples"),
        )
        happens = Event("above", 0)
        outputs = [
            Output("kept", event=happens),
            Output("broken", (len(limits.parts),), event=happens),
        ]
        return self._controls.derive(study, outputs, outcomes)[0]
