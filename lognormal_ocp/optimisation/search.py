"""The search for a shared control: the optimum on each round's rule, and then its errors."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from lognormal_ocp.errors import Interrupted, warn
from lognormal_ocp.integrand import Array
from lognormal_ocp.optimisation.checkpoint import SearchState
from lognormal_ocp.optimisation.controls import ControlSpace
from lognormal_ocp.optimisation.replicates import FixedRule, ReplicateRules
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.optimisation.rounds import rounds_for
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.study.diagnostics import warn_at_the_end
from lognormal_ocp.study.distribution import LEAST_TAIL, too_few
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.single_level import SingleLevelEstimator
from lognormal_ocp.study.study import Study

MOST_FULL_ROUNDS = 3
SETTLED = 1e-3
"""A rule that was adapted this close to the optimum would hardly change any more."""


class Search[C: ControlSpace](ABC):
    """What all kinds of control share. A subclass minimises on a fixed rule."""

    def __init__(
        self, study: Study, controls: C, risk: Risk, state: SearchState, tail: float
    ) -> None:
        self._study, self._controls, self._risk, self._state = study, controls, risk, state
        self._rules = rounds_for(study, controls, risk, state, tail)
        self._convex, self._converged, self._change = True, False, 0.0
        self._errors = np.full(1 + len(state.z), np.nan)
        """Of the objective, and of each entry of the control."""

    def run(self, parts: list[Observable]) -> Result:
        try:
            result = self._until_tolerance(parts)
        except Interrupted:
            if not self._state.history:
                raise
            result = Result({}, 0, 0, "interrupted", [], {})
        return replace(result, optimisation=self._summary())

    @abstractmethod
    def _minimise(self, rule: FixedRule) -> None:
        """Moves the state's control to the optimum, and records each step."""

    @abstractmethod
    def _replicate(self, rule: FixedRule) -> Array:
        """The least objective on a smaller rule, followed by its control."""

    def _save(self) -> None:
        """Keeps the state for a later run, where it is dear to reach again."""
        return

    def _summary(self) -> Optimisation:
        history, solves = self._state.history, self._controls.solves
        found = history[-1]["objective"], history[-1]["gradient_norm"], self._converged
        return Optimisation(self._state.z, *found, solves, history, float(self._errors[0]))

    def _record(self, rule: FixedRule, z: Array, **figures: float) -> None:
        state = self._state
        state.z, state.replicates, self._errors[:] = z, np.empty(0), np.nan
        row = {"round": state.round, "nodes": len(rule.weights), **figures}
        state.history.append(row | {"pde_solves": self._controls.solves})
        self._save()
        self._study.notify({**state.history[-1]}, None, "")

    def _until_tolerance(self, parts: list[Observable]) -> Result:
        state, tolerance = self._state, self._study.tolerance
        while True:
            rule = self._rounds()
            added = self._control_errors(rule, parts)
            study = replace(self._rules.for_statistics(), added_errors=added)
            result, level = self._controls.integrate(study, parts, state.z)
            if tolerance is None or result.stopped == "interrupted":
                break
            excess, own_excess = (
                level.relative_errors(own).max() / tolerance for own in (False, True)
            )
            if excess <= 1 and level.confirm():
                result = replace(result, stopped="tolerance")
                break
            if not (self._convex and self._rules.grow(state, excess, own_excess)):
                short = "max_solves" if result.stopped == "tolerance" else result.stopped
                result = replace(result, stopped=short)
                break
            state.anchor, state.round = state.z, state.round + 1
        self._warn(rule, result, level)
        return result

    def _rounds(self) -> FixedRule:
        """Goes on until the rule suits the control; returns that rule."""
        state, enough = self._state, max(SETTLED, self._study.tolerance or 0)
        while True:
            self._minimise(
                rule := self._rules.of_round(state) if state.round else self._rules.origin
            )
            moved = self._size(state.z - state.anchor) / max(self._size(state.z), 1e-300)
            self._change = moved if self._rules.adapts and moved > enough else 0
            settled = not self._rules.adapts or (self._convex and not self._change)
            if state.round >= 2 and (settled or state.round > MOST_FULL_ROUNDS):
                return rule
            # What a rule without convexity has led to is no place to go on from.
            state.z = state.anchor = state.z if self._convex else state.anchor
            state.round += 1

    def _control_errors(self, rule: FixedRule, parts: list[Observable]) -> Array:
        """What the control's uncertainty does to each column's mean and standard deviation."""
        state, study, gains = self._state, self._study, list[Array]()
        smaller = self._rules.smaller(rule, state)
        if not len(state.replicates):
            state.replicates = np.array([self._replicate(each) for each in smaller.rules])
            self._save()
        self._errors = self._error_from(
            smaller, state.replicates - np.append(state.history[-1]["objective"], state.z)
        )
        for each, replicate in zip(smaller.rules, state.replicates[:, 1:], strict=True):
            study.tick(len(gains), len(smaller.rules), "the control's error")
            moments = partial(self._controls.moments, study, parts, rule=each)
            gains.append(moments(replicate) - moments(state.z))
        return self._error_from(smaller, np.array(gains))

    def _error_from(self, smaller: ReplicateRules, gains: Array) -> Array:
        return smaller.error(gains)

    def _warn(self, rule: FixedRule, result: Result, level: SingleLevelEstimator) -> None:
        if not self._convex:
            warn(
                "the objective is not convex on this rule, through negative weights or too large "
                "a weight of the variance; raise max_solves, or use quasi-monte-carlo"
            )
        elif not self._converged:
            gradient = self._state.history[-1]["gradient_norm"]
            warn(f"the optimisation stalled at a gradient of {gradient:.2g}")
        elif self._change and result.stopped != "tolerance":
            warn(f"the control changes by {self._change:.1%} with each new rule; raise max_solves")
        share, count = self._risk.tail, len(rule.weights)
        if (
            share < 1
            and share * count < LEAST_TAIL - 1e-9
            and self._controls.model.discretisation.coefficient.is_random
        ):
            warn(too_few(share, count, f"cvar at {1 - share:g}"))
        warn_at_the_end(level, result.stopped, self._study.tolerance)

    def _size(self, z: Array) -> float:
        return float(np.sqrt(z @ (self._controls.mass @ z)))
