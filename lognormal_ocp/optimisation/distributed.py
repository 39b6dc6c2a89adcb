"""The search for a distributed shared control, by Newton's method with adjoints."""

import hashlib
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from lognormal_ocp.integrand import Array, Output
from lognormal_ocp.optimisation.checkpoint import SearchState
from lognormal_ocp.optimisation.controls import DistributedControls
from lognormal_ocp.optimisation.newton import TOLERANCE, Newton
from lognormal_ocp.optimisation.objective import Objective
from lognormal_ocp.optimisation.replicates import FixedRule
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.optimisation.search import Search
from lognormal_ocp.parallel.world import on_root, together
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.reprs import in_full
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.study import Study

MOST_NEWTON_STEPS = 50
REPLICATE_REDUCTION, REPLICATE_STEPS = 0.02, 10
"""A rival need not be exact: Newton's method stops when the gradient has fallen by this."""


class DistributedSearch(Search[DistributedControls]):
    _objective: Objective
    """On the latest rule."""

    def __init__(self, study: Study, controls: DistributedControls, risk: Risk) -> None:
        self._file, start = _checkpoint_file(study, controls, risk), np.clip(0.0, *controls.bounds)
        state = SearchState(start, start)
        if self._file:
            state = on_root(study.scheduler.comm, partial(SearchState.load, self._file, start))
        super().__init__(study, controls, risk, state, risk.tail)

    def _minimise(self, rule: FixedRule) -> None:
        self._objective = self._objective_on(rule)
        state, newton = self._state, Newton(self._objective)
        last = state.history[-1] if state.history else {"round": -1}
        if last["round"] == state.round >= 2 and last["gradient_norm"] <= newton.goal(state.z):
            # A stored optimum stands as it is, or the solves under it would be lost.
            self._convex = self._converged = True
            return
        tolerance, self._converged = TOLERANCE if state.round >= 2 else 1e-3, False
        for iterate in islice(newton.iterates(state.z, tolerance), MOST_NEWTON_STEPS):
            self._record(
                rule,
                iterate.point.z,
                objective=iterate.point.value,
                gradient_norm=iterate.gradient_norm,
                cg_steps=iterate.cg_steps,
                active_bounds=iterate.active,
            )
        self._convex, self._converged = iterate.convex, iterate.converged and state.round >= 2

    def _objective_on(self, rule: FixedRule) -> Objective:
        state, study = self._state, self._study
        objective = Objective(self._controls, study.scheduler, rule.nodes, rule.weights)
        objective = replace(objective, tick=lambda n, of: study.tick(n, of, f"round {state.round}"))
        if state.round < 2:  # too few nodes for a tail or a variance, so the mean is minimised
            return objective
        if self._risk.kind == "cvar" and not state.spread:
            misfits = objective(state.z).misfits
            state.spread = float(max(misfits.std(), 1e-6 * misfits.mean(), 1e-300))
        return replace(objective, risk=self._risk, spread=state.spread)

    def _replicate(self, rule: FixedRule) -> Array:
        origin = self._rules.origin
        for each in (rule, origin):  # negative weights can leave a small rule without an optimum
            newton = Newton(replace(self._objective, nodes=each.nodes, weights=each.weights))
            *_, last = islice(
                newton.iterates(self._state.z, TOLERANCE, REPLICATE_REDUCTION), REPLICATE_STEPS
            )
            if last.convex:
                break
        return np.append(last.point.value, last.point.z)

    def _summary(self) -> Optimisation:
        return replace(super()._summary(), control=self._controls.to_global(self._state.z))

    def _save(self) -> None:
        if self._file:
            on_root(self._study.scheduler.comm, partial(self._state.save, self._file))


def _checkpoint_file(study: Study, controls: DistributedControls, risk: Risk) -> Path | None:
    if study.store is None:
        return None
    # Rounded, as the ranks of one mesh may evaluate a bound differently in the last digit.
    digest = hashlib.sha256(np.array(controls.bounds, dtype="<f4").tobytes()).hexdigest()
    purpose = f"{in_full(study.method)} {in_full(risk)} {digest}"
    control = controls.control(np.cos(np.arange(len(controls.entries))))
    cost = Observable(Output("cost"), controls.model.cost, "optimisation")
    with together(study.scheduler.comm):
        integrand = QuantityIntegrand(controls.model, [cost], control, purpose)
    return next(study.store.entries_for(integrand)).folder / "optimisation.npz"
