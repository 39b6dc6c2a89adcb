"""One control for all realisations: Newton's method around a rule that is adapted in rounds."""

import hashlib
import io
import json
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lognormal_ocp.control.newton import Iterate, Newton
from lognormal_ocp.control.objective import Controls, Objective
from lognormal_ocp.control.problem import Problem, group_of
from lognormal_ocp.control.risk import Risk, RiskName
from lognormal_ocp.errors import Interrupted, warn
from lognormal_ocp.integrand import Array, Layout, Nodes, Output, Traits
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.parallel.world import on_root, together
from lognormal_ocp.pde.integrand import QuantityIntegrand
from lognormal_ocp.pde.observables import Observable, observables, whole_field
from lognormal_ocp.pde.quantities import Quantities
from lognormal_ocp.quadrature.method import Method, Run
from lognormal_ocp.quadrature.sampling import Sampling
from lognormal_ocp.quadrature.sparse import SparseQuadrature
from lognormal_ocp.reprs import in_full
from lognormal_ocp.store.shelves import write_atomically
from lognormal_ocp.study.driver import Folder, Progress, Study, open_study
from lognormal_ocp.study.result import Optimisation, Result

TOLERANCE = 1e-7
"""Of the control, relative, on a fixed rule."""
MOST_NEWTON_STEPS = 50
MOST_FULL_ROUNDS = 3


def optimise(
    problem: Problem,
    quantities: Quantities,
    method: Method,
    *,
    lower: Data | None = None,
    upper: Data | None = None,
    risk: RiskName = "mean",
    weight: float | None = None,
    level: float | None = None,
    store: Folder | None = None,
    progress: Progress | bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """The one control that minimises a risk of the cost, and the statistics under that control.

    Args:
        problem: The `Problem`.
        quantities: As for `expectation`.
        method: Gives the rule on which the risk is minimised, and then the statistics.
        lower: Data that bound the control from below, at the mesh's nodes.
        upper: Likewise from above.
        risk: "mean", "mean-variance", or "cvar", which needs positive weights.
        weight: For "mean-variance": the objective is the mean plus this times the variance.
        level: For "cvar": the objective is the mean of the costs above this quantile.
        store: A folder in which solved nodes and the last iterate are kept, for later calls.
        progress: True shows it. A function is called with each new row of either history.
        comm: The ranks that share the work. All of them call this, and get the same result.

    Example:
        >>> import lognormal_ocp as lo
        >>> domain = lo.Domain.unit("interval", 8)
        >>> problem = lo.Problem(domain, lo.ModeField([0.5]), beta=1e-3, target=1.0)
        >>> method = lo.SparseQuadrature(max_solves=9)
        >>> result = lo.optimise(problem, {"J": lo.Quantity("cost")}, method, upper=5.0)
        >>> float(result.optimisation.control.max())
        5.0
    """
    measure = Risk(risk, weight, level)
    measure.check_suits(negative_weights=isinstance(method, SparseQuadrature))
    with open_study(method, store, progress, comm, group_of(problem, comm)) as study:
        with together(comm):
            controls = Controls(problem.model, lower, upper)
            any_load = controls.load(np.ones(len(controls.entries)))
            parts = observables(problem.model, quantities, any_load)
        result = Search(study, controls, measure).run(parts)
    return result


@dataclass
class State:
    """All that is needed to go on after an interruption."""

    z: Array
    anchor: Array
    """The control at which the current round's rule was adapted."""
    round: int = 0
    spread: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)

    def save(self, path: Path) -> None:
        buffer = io.BytesIO()
        rest = json.dumps([self.round, self.spread, self.history])
        np.savez(buffer, z=self.z, anchor=self.anchor, rest=rest)
        write_atomically(path, buffer.getvalue())

    @staticmethod
    def load(path: Path) -> "State":
        with np.load(path, allow_pickle=False) as saved:
            return State(saved["z"], saved["anchor"], *json.loads(str(saved["rest"])))


class Search:
    def __init__(self, study: Study, controls: Controls, risk: Risk) -> None:
        self._study, self._method, self._risk = study, study.method, risk
        self._controls, self._model = controls, controls.model
        self._file: Path | None = None
        self._converged = False

    def run(self, parts: list[Observable]) -> Result:
        state = self._start()
        try:
            self._rounds(state)
            result, _ = self._integrate(self._study, parts, state.z)
        except Interrupted:
            if not state.history:
                raise
            result = Result({}, 0, 0, "interrupted", [], {})
        control, solves = self._controls.whole(state.z), self._controls.solves
        value, norm = state.history[-1]["objective"], state.history[-1]["gradient_norm"]
        summary = Optimisation(control, value, norm, self._converged, solves, state.history)
        return replace(result, optimisation=summary)

    def _rounds(self, state: State) -> None:
        """Round 0 has the node y = 0 alone, round 1 an eighth of the budget, the rest all of it."""
        adapts = not isinstance(self._method, Sampling)
        while True:
            last = self._minimise(state, *self._rule(state))
            change = self._size(state.z - state.anchor) / max(self._size(state.z), 1e-300)
            # A rule that was adapted this close to the optimum would hardly change any more.
            settled = not adapts or (last.convex and change <= 1e-3)
            if state.round >= 2 and (settled or state.round > MOST_FULL_ROUNDS):
                break
            # What a rule without convexity has led to is no place to go on from.
            state.z = state.anchor = state.z if last.convex else state.anchor
            state.round += 1
        if not last.convex:
            warn(
                "the objective is not convex on this rule, through negative weights or too large "
                "a weight of the variance; raise max_solves, or use quasi-monte-carlo"
            )
        elif not last.converged:
            warn(f"the optimisation stalled at a gradient of {last.gradient_norm:.2g}")
        elif not settled:
            warn(f"the control changes by {change:.1%} with each new rule; raise max_solves")

    def _rule(self, state: State) -> tuple[Nodes, Array]:
        if state.round == 0:
            return self._model.origin, np.ones(1)
        method, budget = self._method, self._study.budget
        if not isinstance(method, Sampling | SparseQuadrature):
            # A method from outside may have no batch that fits an eighth of its budget.
            return self._adapted_rule(state.anchor, method, budget)
        if state.round == 1:
            budget = max(budget // 8, min(budget, 32))
        if isinstance(method, SparseQuadrature):
            return self._adapted_rule(state.anchor, replace(method, goal="moments"), budget)
        points = method.start(Traits(self._model.dim, Layout([]))).draw(budget)
        return sparse.csr_array(points), np.full(len(points), 1 / len(points))

    def _adapted_rule(self, z: Array, method: Method, budget: int) -> tuple[Nodes, Array]:
        """The rule has to serve the objective and its gradient."""
        model = self._model
        misfit = Observable(Output("misfit"), model.misfit, "misfit")
        gradient = whole_field(model, "gradient", lambda solved: solved.adjoint * model.controlled)
        study = replace(self._study, method=method, budget=budget, notify=lambda *_: None)
        result, run = self._integrate(study, [misfit, Observable(*gradient, "field")], z)
        if result.stopped == "interrupted":
            raise Interrupted
        weights = np.asarray(run.weights())
        used = np.flatnonzero(np.abs(weights) > 1e-14 * np.abs(weights).max())
        self._risk.check_suits(negative_weights=bool(weights[used].min() < 0))
        return run.nodes().tocsr()[used], weights[used]

    def _integrate(self, study: Study, parts: list[Observable], z: Array) -> tuple[Result, Run]:
        with together(self._study.dealer.comm):
            integrand = QuantityIntegrand(self._model, parts, self._controls.load(z))
        result, level = study.run(integrand)
        self._controls.solves += 2 * (result.solves - result.reused)
        return result, level.run

    def _minimise(self, state: State, nodes: Nodes, weights: Array) -> Iterate:
        objective = Objective(self._controls, self._study.dealer, nodes, weights)
        # The early rounds have too few nodes for a tail or a variance, and minimise the mean.
        if state.round >= 2:
            if self._risk.kind == "cvar" and not state.spread:
                misfits = objective(state.z).misfits
                state.spread = float(max(misfits.std(), 1e-6 * misfits.mean(), 1e-300))
            objective = replace(objective, risk=self._risk, spread=state.spread)
        newton = Newton(objective)
        tolerance, self._converged = TOLERANCE if state.round >= 2 else 1e-3, False
        for iterate in islice(newton.iterates(state.z, tolerance), MOST_NEWTON_STEPS):
            state.z = iterate.point.z
            row = {
                "round": state.round,
                "nodes": len(weights),
                "objective": iterate.point.value,
                "gradient_norm": iterate.gradient_norm,
                "cg_steps": iterate.cg_steps,
                "active_bounds": iterate.active,
                "pde_solves": self._controls.solves,
            }
            state.history.append(row)
            if self._file:
                on_root(self._study.dealer.comm, partial(state.save, self._file))
            self._study.notify({**row}, None)
        self._converged = iterate.converged and state.round >= 2
        return iterate

    def _start(self) -> State:
        z = np.clip(0.0, *self._controls.bounds)
        if self._study.store is None:
            return State(z, z)
        # Rounded, as the ranks of one mesh may evaluate a bound differently in the last digit.
        bounds = np.array(self._controls.bounds, dtype="<f4").tobytes()
        digest = hashlib.sha256(bounds).hexdigest()
        purpose = f"{in_full(self._method)} {in_full(self._risk)} {digest}"
        load, comm = self._controls.load(np.cos(np.arange(len(z)))), self._study.dealer.comm
        cost = Observable(Output("cost"), self._model.cost, "optimisation")
        with together(comm):
            integrand = QuantityIntegrand(self._model, [cost], load, purpose)
        self._file = file = self._study.store.shelf(integrand) / "optimisation.npz"
        return on_root(comm, lambda: State.load(file) if file.exists() else State(z, z))

    def _size(self, z: Array) -> float:
        return float(np.sqrt(z @ (self._controls.mass @ z)))
