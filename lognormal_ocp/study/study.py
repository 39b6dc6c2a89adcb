"""A study: the method, the ranks and the store with which one call of the API integrates.

`api/open_study.py` makes it. It gives each integrand an evaluator, which solves on the ranks and
reuses the store, and hands the estimator on that evaluator to the driver.
"""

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
from lognormal_ocp.study.driver import Estimator, Notify, drive
from lognormal_ocp.study.evaluator import Evaluator, ParallelEvaluator, RevalidatingEvaluator
from lognormal_ocp.study.progress import ProgressState
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.single_level import SingleLevelEstimator

type Tick = Callable[[int, int, str], object]
"""Reports work between two rows of the history: the count done, the total, and a description."""
type EvaluatorFor = Callable[[Integrand], ParallelEvaluator]
"""Makes the evaluator of an integrand, with the study's ranks and store."""


@dataclass(frozen=True)
class Study:
    """A method with its budget of solves, the ranks to solve on and, perhaps, a store."""

    method: Method
    budget: int
    tolerance: float | None
    scheduler: Scheduler
    store: Store | None
    notify: Notify
    tick: Tick
    added_errors: Array | None = None
    """Errors that are reported but that more nodes cannot lower; see `SingleLevelEstimator`."""

    def run(self, integrand: Integrand) -> tuple[Result, SingleLevelEstimator]:
        """Integrates an integrand by the study's method."""
        return self.with_evaluators(lambda evaluator_for: self.integrate(evaluator_for(integrand)))

    def integrate(self, evaluator: Evaluator) -> tuple[Result, SingleLevelEstimator]:
        """Integrates an evaluator's values by the study's method, or at y = 0 if none is random."""
        start = self.method.start if evaluator.traits.is_random else DeterministicRun
        estimator = SingleLevelEstimator(evaluator, start(evaluator.traits), self.added_errors)
        return self.drive(estimator), estimator

    def drive(self, estimator: Estimator) -> Result:
        """Advances an estimator until the study's tolerance is met, or its budget is spent."""
        # The rounds of an optimisation have budgets of their own, but all serve its tolerance.
        state = ProgressState(self.budget, self.tolerance or self.method.tolerance)
        return drive(estimator, self.budget, self.tolerance, self.notify, state)

    def with_evaluators[T](self, job: Callable[[EvaluatorFor], T]) -> T:
        """Runs a `job`, which is given the means to make an evaluator for each of its integrands.

        The job starts anew if a store entry that it draws on turns out to be another problem's.
        """
        stale: set[Path] = set()
        while True:
            with ExitStack() as stack, suppress(StaleEntry):
                return job(partial(self._evaluator, stale=stale, stack=stack))

    def _evaluator(
        self, integrand: Integrand, stale: set[Path], stack: ExitStack
    ) -> ParallelEvaluator:
        """Makes an evaluator on the first matching store entry whose folder is not `stale`.

        The last such entry is a new one, so one is always found. Without a store, fields go to a
        temporary folder, which the `stack` removes.
        """
        if self.store:
            for entry in self.store.entries_for(integrand):
                # A store has an `origin` if a case file identifies the problem. Otherwise some
                # stored nodes are solved again, to see that the entry is this problem's.
                if self.store.origin:
                    return ParallelEvaluator(integrand, self.scheduler, entry.folder, is_store=True)
                if entry.folder not in stale:
                    with suppress(StaleEntry):
                        return RevalidatingEvaluator(integrand, self.scheduler, entry, stale)
        if not integrand.traits.layout.field_width:
            return ParallelEvaluator(integrand, self.scheduler)
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        return ParallelEvaluator(integrand, self.scheduler, Path(folder))
