"""A study: the method, the ranks and the store with which one call of the API integrates."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lognormal_ocp.integrand import Array, Integrand
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.quadrature.deterministic import DeterministicRun
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.store.entries import Store
from lognormal_ocp.store.revalidation import StaleEntry
from lognormal_ocp.study.driver import Driver, Estimator, Notify
from lognormal_ocp.study.evaluator import Evaluator, ParallelEvaluator
from lognormal_ocp.study.progress import ProgressState
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.revalidating import RevalidatingEvaluator
from lognormal_ocp.study.single_level import SingleLevelEstimator

type Tick = Callable[[int, int, str], object]
"""Tells a display of work between rows: how much of how much is done, and of what."""
type EvaluatorFor = Callable[[Integrand], ParallelEvaluator]


@dataclass(frozen=True)
class Study:
    """What a call was given: a method, ranks to solve on and, perhaps, a store."""

    method: Method
    budget: int
    tolerance: float | None
    scheduler: Scheduler
    store: Store | None
    notify: Notify
    tick: Tick
    added_errors: Array | None = None
    """As for `SingleLevelEstimator`. They are reported, but more nodes cannot lower them."""

    def run(self, integrand: Integrand) -> tuple[Result, SingleLevelEstimator]:
        """Integrates an integrand by the study's method."""
        return self.with_evaluators(lambda evaluator_for: self.integrate(evaluator_for(integrand)))

    def integrate(self, evaluator: Evaluator) -> tuple[Result, SingleLevelEstimator]:
        """Integrates the values of an evaluator by the study's method."""
        start = self.method.start if evaluator.traits.is_random else DeterministicRun
        estimator = SingleLevelEstimator(evaluator, start(evaluator.traits), self.added_errors)
        return self.drive(estimator), estimator

    def drive(self, estimator: Estimator) -> Result:
        """Advances an estimator until the study's tolerance is met, or its budget is spent."""
        # The rounds of an optimisation have budgets of their own, but all serve its tolerance.
        shown = ProgressState(self.budget, self.tolerance or self.method.tolerance)
        return Driver(estimator, self.budget, self.tolerance, self.notify, shown).drive()

    def with_evaluators[T](self, job: Callable[[EvaluatorFor], T]) -> T:
        """Runs a `job`, which is given the means to make an evaluator for each of its integrands.

        The job starts anew if a store entry that it draws on turns out to be another problem's.
        """
        refuted: set[Path] = set()
        while True:
            with ExitStack() as stack, suppress(StaleEntry):
                return job(partial(self._evaluator, refuted=refuted, stack=stack))

    def _evaluator(
        self, integrand: Integrand, refuted: set[Path], stack: ExitStack
    ) -> ParallelEvaluator:
        for entry in self.store.entries_for(integrand) if self.store else ():
            if self.store and self.store.origin:
                return ParallelEvaluator(integrand, self.scheduler, entry.folder, lasts=True)
            if entry.folder not in refuted:  # the last shelf is a new one
                with suppress(StaleEntry):
                    return RevalidatingEvaluator(integrand, self.scheduler, entry, refuted)
        if not integrand.traits.layout.field_width:
            return ParallelEvaluator(integrand, self.scheduler)
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        return ParallelEvaluator(integrand, self.scheduler, Path(folder))
