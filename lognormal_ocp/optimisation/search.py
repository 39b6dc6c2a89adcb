"""The outer loop that finds a *shared* control: one control z for all realisations y of the field.

    min over z of  risk[Q(y, z)] + the price of z,    with the misfit Q = 1/2 |u(y, z) - u_d|^2

The expectations in the risk are replaced by a quadrature rule, which leaves a deterministic
problem. For samples this is the sample average approximation; see Shapiro, Dentcheva and
Ruszczynski, "Lectures on Stochastic Programming". `api/optimise.py` runs these steps:

1. Minimise in *rounds*, each on a better rule than the last (`rounds.py`).
2. Minimise on smaller rules too. These *replicate optima* show the control's error
   (`replicates.py`).
3. Integrate the user's quantities, the *observables*, under the control, and add its error to
   theirs. If they miss the tolerance, enlarge the rule and go back to step 1.

Round 0 has the rule y = 0, and the rounds from 2 on are *full*: they have all the nodes. A rule
that adapts does so at the *anchor*, which is the control of the round before. `distributed.py` and
`wells/search.py` supply the minimisation on one rule.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lognormal_ocp.errors import Interrupted, warn
from lognormal_ocp.integrand import Array
from lognormal_ocp.optimisation.checkpoint import SearchState
from lognormal_ocp.optimisation.controls import ControlSpace
from lognormal_ocp.optimisation.replicates import FixedRule, ReplicateRules
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.optimisation.rounds import rounds_for
from lognormal_ocp.parallel.world import on_root
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.study.diagnostics import warn_at_the_end
from lognormal_ocp.study.distribution import warn_of_thin_tail
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.study import Study

MAX_FULL_ROUNDS = 3
"""A rule is adapted with all its nodes at most this often while the control still moves."""
SETTLED_CONTROL_CHANGE = 1e-3
"""Once a round changes the control by less than this share, a new rule would hardly differ."""


class Search[C: ControlSpace](ABC):
    """The steps that all kinds of shared control have in common. All ranks take them together.

    `tail` is the share of the samples that decides the optimum, such as 0.1 for CVaR at the level
    0.9. If a `checkpoint` file is named, the search resumes from it, and saves each iterate to it.
    """

    def __init__(
        self, study: Study, controls: C, risk: Risk, tail: float, checkpoint: Path | None = None
    ) -> None:
        self._study, self._controls, self._risk = study, controls, risk
        self._checkpoint = checkpoint
        start = np.clip(0.0, *controls.bounds)
        saved = checkpoint and on_root(study.scheduler.comm, partial(SearchState.load, checkpoint))
        self._state = saved or SearchState(start, start)
        self._rounds = rounds_for(study, controls, risk, self._state, tail)
        self._convex, self._converged = True, False
        self._unsettled_change = 0.0
        """The control's relative change with the latest adapted rule, or 0 if that was small."""
        self._errors = np.full(1 + len(start), np.nan)
        """The error of the objective, followed by the error of each entry of the control."""

    def run(self, observables: list[Observable]) -> Result:
        """Returns the statistics under the optimal control, which is in `result.optimisation`."""
        try:
            result = self._until_tolerance(observables)
        except Interrupted:
            if not self._state.history:
                raise
            result = Result({}, 0, 0, "interrupted", [], {})
        return replace(result, optimisation=self._report())

    @abstractmethod
    def _minimise(self, rule: FixedRule) -> None:
        """Minimises on a rule, passes each iterate to `_record`, and sets two flags.

        These are `_convex` and `_converged`.
        """

    @abstractmethod
    def _replicate(self, rule: FixedRule) -> Array:
        """Returns the least objective on a smaller rule, followed by the control that gives it."""

    def _report(self) -> Optimisation:
        history, solves = self._state.history, self._controls.pde_solves
        outcome = history[-1]["objective"], history[-1]["gradient_norm"], self._converged
        return Optimisation(self._state.z, *outcome, solves, history, float(self._errors[0]))

    def _record(
        self, rule: FixedRule, z: Array, value: float, gradient: float, cg_steps: int, active: int
    ) -> None:
        """Makes z the latest control, adds its row to the history, saves it, and shows it.

        `value` is its objective, `gradient` the gradient's norm, and `active` counts active bounds.
        """
        state = self._state
        state.z = z
        # The replicate optima and the errors belonged to the control before.
        state.replicates, self._errors[:] = np.empty(0), np.nan
        row = {"round": state.round, "nodes": len(rule.weights), "objective": value}
        row |= {"gradient_norm": gradient, "cg_steps": cg_steps, "active_bounds": active}
        state.history.append(row | {"pde_solves": self._controls.pde_solves})
        self._save()
        self._study.notify({**state.history[-1]}, None, "")

    def _save(self) -> None:
        if self._checkpoint:
            on_root(self._study.scheduler.comm, partial(self._state.save, self._checkpoint))

    def _until_tolerance(self, observables: list[Observable]) -> Result:
        """Repeats the three steps until the tolerance is met, or a larger rule cannot help."""
        state, tolerance = self._state, self._study.tolerance
        while True:
            rule = self._minimise_in_rounds()
            added_errors = self._control_errors(rule, observables)
            study = replace(self._rounds.study_for_statistics(), added_errors=added_errors)
            result, estimator = self._controls.integrate(study, observables, state.z)
            if tolerance is None or result.stopped == "interrupted":
                break
            # Both errors are in units of the tolerance. Only the first includes the control's.
            total_error = estimator.relative_errors().max() / tolerance
            quadrature_error = estimator.relative_errors(quadrature_only=True).max() / tolerance
            if total_error <= 1 and estimator.confirm():
                result = replace(result, stopped="tolerance")
                break
            if not (self._convex and self._rounds.grow(state, total_error, quadrature_error)):
                if result.stopped == "tolerance":  # Only the quadrature alone has met it.
                    result = replace(result, stopped="max_solves")
                break
            state.anchor, state.round = state.z, state.round + 1
        self._warn(rule, result)
        warn_at_the_end(estimator, result.stopped, tolerance)
        return result

    def _minimise_in_rounds(self) -> FixedRule:
        """Minimises on one rule after another until the rule suits its optimum, and returns it."""
        state, small_change = self._state, max(SETTLED_CONTROL_CHANGE, self._study.tolerance or 0)
        while True:
            rule = self._rounds.rule(state) if state.round else self._rounds.origin
            self._minimise(rule)
            change = self._norm(state.z - state.anchor) / max(self._norm(state.z), 1e-300)
            self._unsettled_change = change if self._rounds.adapts and change > small_change else 0
            is_settled = not self._rounds.adapts or (self._convex and not self._unsettled_change)
            if state.is_full_round and (is_settled or state.round > MAX_FULL_ROUNDS):
                return rule
            # If the objective was not convex, its control is dropped for that of the round before.
            state.z = state.anchor = state.z if self._convex else state.anchor
            state.round += 1

    def _control_errors(self, rule: FixedRule, observables: list[Observable]) -> Array:
        """Returns the errors that the control's uncertainty causes in the observables.

        The first row is for their means, and the second for their standard deviations. This also
        sets the errors of the objective and of the control itself.
        """
        state, smaller = self._state, self._rounds.replicate_rules(rule, self._state)
        if not len(state.replicates):
            state.replicates = np.array([self._replicate(small) for small in smaller.rules])
            self._save()
        # Like this optimum, a row of the replicates has the objective and then the control.
        optimum = np.append(state.history[-1]["objective"], state.z)
        self._errors = self._error_from(smaller, state.replicates - optimum)
        differences: list[Array] = []
        for small_rule, replicate in zip(smaller.rules, state.replicates[:, 1:], strict=True):
            self._study.tick(len(differences), len(smaller.rules), "the control's error")
            moments = partial(self._controls.moments, self._study, observables, rule=small_rule)
            differences.append(moments(replicate) - moments(state.z))
        return self._error_from(smaller, np.array(differences))

    def _error_from(self, smaller: ReplicateRules, differences: Array) -> Array:
        """Returns the errors for the differences to the replicate optima. Wells add to them."""
        return smaller.error(differences)

    def _warn(self, rule: FixedRule, result: Result) -> None:
        """Warns if the optimum was not reached, or if the last rule is too small for the risk."""
        if not self._convex:
            warn(
                "the objective is not convex on this rule, through negative weights or too large "
                "a weight of the variance; raise max_solves, or use quasi-monte-carlo"
            )
        elif not self._converged:
            gradient = self._state.history[-1]["gradient_norm"]
            warn(f"the optimisation stalled at a gradient of {gradient:.2g}")
        elif (change := self._unsettled_change) and result.stopped != "tolerance":
            warn(f"the control changes by {change:.1%} with each new rule; raise max_solves")
        tail, count = self._risk.tail, len(rule.weights)
        is_random = self._controls.model.discretisation.coefficient.is_random
        if is_random and tail < 1:
            warn_of_thin_tail(tail, count, f"cvar at {1 - tail:g}")

    def _norm(self, z: Array) -> float:
        return float(np.sqrt(z @ (self._controls.mass @ z)))
