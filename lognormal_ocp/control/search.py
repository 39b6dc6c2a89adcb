"""The search for a shared control: Newton's method on each round's rule, and then its errors."""

import hashlib
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from lognormal_ocp.control.checkpoint import State
from lognormal_ocp.control.controls import Controls
from lognormal_ocp.control.newton import TOLERANCE, Newton
from lognormal_ocp.control.objective import Objective
from lognormal_ocp.control.risk import Risk
from lognormal_ocp.control.rivals import FixedRule, rival
from lognormal_ocp.control.rounds import rules_for
from lognormal_ocp.errors import Interrupted, warn
from lognormal_ocp.integrand import Array, Output
from lognormal_ocp.parallel.world import on_root, together
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.observables import Observable
from lognormal_ocp.reprs import in_full
from lognormal_ocp.study.distribution import LEAST_TAIL, too_few
from lognormal_ocp.study.doubts import warn_of_doubts
from lognormal_ocp.study.driver import Study
from lognormal_ocp.study.level import Level
from lognormal_ocp.study.result import Optimisation, Result

MOST_NEWTON_STEPS = 50
MOST_FULL_ROUNDS = 3
SETTLED = 1e-3
"""A rule that was adapted this close to the optimum would hardly change any more."""


class Search:
    def __init__(self, study: Study, controls: Controls, risk: Risk) -> None:
        self._study, self._controls, self._risk = study, controls, risk
        self._file, start = self._checkpoint_file(), np.clip(0.0, *controls.bounds)
        self._state = State(start, start)
        if self._file:
            self._state = on_root(study.dealer.comm, partial(State.load, self._file, start))
        self._rules = rules_for(study, controls, risk, self._state)
        self._convex, self._converged, self._change = True, False, 0.0
        self._error = np.nan
        """Of the objective."""

    def run(self, parts: list[Observable]) -> Result:
        try:
            result = self._until_tolerance(parts)
        except Interrupted:
            if not self._state.history:
                raise
            result = Result({}, 0, 0, "interrupted", [], {})
        history, control = self._state.history, self._controls.whole(self._state.z)
        found = history[-1]["objective"], history[-1]["gradient_norm"], self._converged
        summary = Optimisation(control, *found, self._controls.solves, history, self._error)
        return replace(result, optimisation=summary)

    def _until_tolerance(self, parts: list[Observable]) -> Result:
        state, tolerance = self._state, self._study.tolerance
        while True:
            objective = self._rounds()
            added = self._control_errors(objective, parts)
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
        self._warn(objective, result, level)
        return result

    def _rounds(self) -> Objective:
        """Goes on until the rule suits the control; returns the objective on that rule."""
        state, enough = self._state, max(SETTLED, self._study.tolerance or 0)
        while True:
            objective = self._objective()
            self._minimise(objective)
            moved = self._size(state.z - state.anchor) / max(self._size(state.z), 1e-300)
            self._change = moved if self._rules.adapts and moved > enough else 0
            settled = not self._rules.adapts or (self._convex and not self._change)
            if state.round >= 2 and (settled or state.round > MOST_FULL_ROUNDS):
                return objective
            # What a rule without convexity has led to is no place to go on from.
            state.z = state.anchor = state.z if self._convex else state.anchor
            state.round += 1

    def _objective(self) -> Objective:
        state, study = self._state, self._study
        origin = FixedRule(self._controls.model.origin, np.ones(1))
        rule = self._rules.of_round(state) if state.round else origin
        objective = Objective(self._controls, study.dealer, rule.nodes, rule.weights)
        objective = replace(objective, tick=lambda n, of: study.tick(n, of, f"round {state.round}"))
        if state.round < 2:  # too few nodes for a tail or a variance, so the mean is minimised
            return objective
        if self._risk.kind == "cvar" and not state.spread:
            misfits = objective(state.z).misfits
            state.spread = float(max(misfits.std(), 1e-6 * misfits.mean(), 1e-300))
        return replace(objective, risk=self._risk, spread=state.spread)

    def _minimise(self, objective: Objective) -> None:
        state, newton = self._state, Newton(objective)
        last = state.history[-1] if state.history else {"round": -1}
        if last["round"] == state.round >= 2 and last["gradient_norm"] <= newton.goal(state.z):
            # A stored optimum stands as it is, or the solves under it would be lost.
            self._convex = self._converged = True
            return
        tolerance, self._converged = TOLERANCE if state.round >= 2 else 1e-3, False
        for iterate in islice(newton.iterates(state.z, tolerance), MOST_NEWTON_STEPS):
            state.z, state.rivals, self._error = iterate.point.z, np.empty(0), np.nan
            row = {
                "round": state.round,
                "nodes": len(objective.weights),
                "objective": iterate.point.value,
                "gradient_norm": iterate.gradient_norm,
                "cg_steps": iterate.cg_steps,
                "active_bounds": iterate.active,
                "pde_solves": self._controls.solves,
            }
            state.history.append(row)
            self._save()
            self._study.notify({**row}, None)
        self._convex, self._converged = iterate.convex, iterate.converged and state.round >= 2

    def _control_errors(self, objective: Objective, parts: list[Observable]) -> Array:
        """What the control's uncertainty does to each column's mean and standard deviation."""
        state, study = self._state, self._study
        smaller = self._rules.smaller(FixedRule(objective.nodes, objective.weights), state)
        if not len(state.rivals):
            state.rivals = np.array([rival(objective, rule, state.z) for rule in smaller.rules])
            self._save()
        self._error = float(smaller.error(state.rivals[:, 0] - state.history[-1]["objective"]))
        ours, gains = self._controls.integrand(parts, state.z, study), list[Array]()
        for rule, z in zip(smaller.rules, state.rivals[:, 1:], strict=True):
            study.tick(len(gains), len(smaller.rules), "the control's error")
            theirs = self._controls.integrand(parts, z, study)
            gains.append(rule.moments(theirs, study.dealer) - rule.moments(ours, study.dealer))
            self._controls.solves += 4 * len(rule.weights)
        return smaller.error(np.array(gains))

    def _warn(self, objective: Objective, result: Result, level: Level) -> None:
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
        share, count = 1 - (self._risk.level or 0), len(objective.weights)
        if share < 1 and share * count < LEAST_TAIL - 1e-9 and self._controls.model.is_random:
            warn(too_few(share, count, f"cvar at {1 - share:g}"))
        warn_of_doubts(level, result.stopped, self._study.tolerance)

    def _checkpoint_file(self) -> Path | None:
        if self._study.store is None:
            return None
        controls, model = self._controls, self._controls.model
        # Rounded, as the ranks of one mesh may evaluate a bound differently in the last digit.
        digest = hashlib.sha256(np.array(controls.bounds, dtype="<f4").tobytes()).hexdigest()
        purpose = f"{in_full(self._study.method)} {in_full(self._risk)} {digest}"
        load = controls.load(np.cos(np.arange(len(controls.entries))))
        cost = Observable(Output("cost"), model.cost, "optimisation")
        with together(self._study.dealer.comm):
            integrand = QuantityIntegrand(model, [cost], load, purpose)
        return next(self._study.store.shelves(integrand)).folder / "optimisation.npz"

    def _save(self) -> None:
        if self._file:
            on_root(self._study.dealer.comm, partial(self._state.save, self._file))

    def _size(self, z: Array) -> float:
        return float(np.sqrt(z @ (self._controls.mass @ z)))
