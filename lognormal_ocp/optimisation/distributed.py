"""The search for a shared control that is a function on the mesh.

`api/optimise.py` runs it. It fills in the outer loop of `search.py`: on each quadrature rule, it
minimises the objective of `objective.py` by the Newton method of `newton.py`. Each step solves at
all nodes many times, so every iterate is saved if the run has a store.

Each rule is one *round*. The early rounds have few nodes and only give a start, and the *full* ones
have all. A *replicate optimum* is the optimum on a smaller rule, and shows the control's error.
"""

import hashlib
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from lognormal_ocp.integrand import Array, Output
from lognormal_ocp.optimisation.controls import DistributedControls
from lognormal_ocp.optimisation.newton import CONTROL_TOLERANCE, Newton
from lognormal_ocp.optimisation.objective import Objective
from lognormal_ocp.optimisation.replicates import FixedRule
from lognormal_ocp.optimisation.risk import Risk, smoothing_std
from lognormal_ocp.optimisation.search import Search
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.reprs import in_full
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.study import Study

MAX_NEWTON_STEPS = 50
"""After this many iterates on one rule, the optimisation counts as stalled. A heuristic."""
EARLY_CONTROL_TOLERANCE = 1e-3
"""The relative error that is allowed in the early rounds, whose controls are only first guesses."""
REPLICATE_GRADIENT_REDUCTION = 0.02
"""A replicate optimum only serves an error estimate, so its gradient need only fall by this."""
MAX_REPLICATE_STEPS = 10
"""The most Newton iterates for a replicate optimum, which starts near its answer. A heuristic."""


class DistributedSearch(Search[DistributedControls]):
    """Finds a distributed shared control by Newton's method, with derivatives from adjoints."""

    _objective: Objective
    """The objective on the latest rule."""

    def __init__(self, study: Study, controls: DistributedControls, risk: Risk) -> None:
        super().__init__(study, controls, risk, risk.tail, _checkpoint_file(study, controls, risk))

    def _minimise(self, rule: FixedRule) -> None:
        self._objective = self._objective_on(rule)
        state, newton = self._state, Newton(self._objective)
        is_resumed = state.is_full_round and state.history[-1]["round"] == state.round
        if is_resumed and state.history[-1]["gradient_norm"] <= newton.gradient_goal(state.z):
            # A stored optimum is not improved, as the stored solves under it would then be lost.
            self._convex = self._converged = True
            return
        tolerance = CONTROL_TOLERANCE if state.is_full_round else EARLY_CONTROL_TOLERANCE
        self._converged = False
        for iterate in islice(newton.iterates(state.z, tolerance), MAX_NEWTON_STEPS):
            z, value = iterate.point.z, iterate.point.value
            self._record(rule, z, value, iterate.gradient_norm, iterate.cg_steps, iterate.active)
        self._convex, self._converged = iterate.convex, iterate.converged and state.is_full_round

    def _objective_on(self, rule: FixedRule) -> Objective:
        """Returns the objective on a rule. For CVaR, the first full round fixes the smoothing."""
        state, study = self._state, self._study
        objective = Objective(self._controls, study.scheduler, rule)
        objective = replace(objective, tick=lambda n, of: study.tick(n, of, f"round {state.round}"))
        if not state.is_full_round:
            return objective  # It is the mean, as the nodes are too few for a tail or a variance.
        if self._risk.kind == "cvar" and not state.misfit_std:
            state.misfit_std = smoothing_std(objective(state.z).misfits)
        return replace(objective, risk=self._risk, misfit_std=state.misfit_std)

    def _replicate(self, rule: FixedRule) -> Array:
        # Negative weights can leave a small rule without an optimum. Then y = 0 stands in for it.
        for candidate in (rule, self._rounds.origin):
            newton = Newton(replace(self._objective, rule=candidate))
            iterates = newton.iterates(self._state.z, reduction=REPLICATE_GRADIENT_REDUCTION)
            *_, last = islice(iterates, MAX_REPLICATE_STEPS)
            if last.convex:
                break
        return np.append(last.point.value, last.point.z)

    def _report(self) -> Optimisation:
        return replace(super()._report(), control=self._controls.to_global(self._state.z))


def _checkpoint_file(study: Study, controls: DistributedControls, risk: Risk) -> Path | None:
    """Returns the file for the search's state, or None if the run has no store.

    The file lies in a store entry of its own. That entry is recognised by the method, the risk, the
    bounds, and the cost under an arbitrary fixed control, so another problem never resumes from it.
    """
    if study.store is None:
        return None
    # The bounds are rounded, as the ranks may evaluate them differently in the last digit.
    digest = hashlib.sha256(np.array(controls.bounds, dtype="<f4").tobytes()).hexdigest()
    purpose = f"{in_full(study.method)} {in_full(risk)} {digest}"
    control = controls.control(np.cos(np.arange(len(controls.entries))))
    cost = Observable(Output("cost"), controls.model.cost, "optimisation")
    with together(study.scheduler.comm):
        integrand = QuantityIntegrand(controls.model, [cost], control, purpose)
    return next(study.store.entries_for(integrand)).folder / "optimisation.npz"
