"""A spread whose shelf may be another problem's. It raises `StaleEntry` as soon as that shows."""

from pathlib import Path

from lognormal_ocp.integrand import Array, Integrand, Nodes
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.parallel.world import on_root
from lognormal_ocp.store.entries import StoreEntry
from lognormal_ocp.store.revalidation import StaleEntry, revalidation_for, warn_if_unsure
from lognormal_ocp.study.evaluator import ParallelEvaluator


class RevalidatingEvaluator(ParallelEvaluator):
    """A record has only its node's key, so the audit picks from the nodes that the run asks for.

    It solves them again before the first new solve, and at the end for what was reused since.
    """

    def __init__(
        self, integrand: Integrand, scheduler: Scheduler, entry: StoreEntry, refuted: set[Path]
    ) -> None:
        """The shelf's folder joins the `refuted` if it fails."""
        super().__init__(integrand, scheduler, entry.folder, lasts=True)
        assert self._records
        self._entry, self._stored, self._refuted = entry, self._records, refuted
        self._revalidation, self._has_solved = (
            revalidation_for(entry, self._stored, self.traits.layout),
            False,
        )

    def summaries(self, nodes: Nodes) -> Array:
        rows, values = self._stored.stored(nodes)
        if rows:
            self._revalidation.consider(nodes[rows], values)
        if len(rows) < nodes.shape[0] and not self._has_solved:
            self._has_solved = True
            self._check()
        return super().summaries(nodes)

    def settle(self) -> None:
        """A shelf that passes is this problem's from now on."""
        self._check()
        if self._revalidation.passed:
            on_root(self._scheduler.comm, self._entry.label)
            warn_if_unsure(self._entry, self._stored, len(self._revalidation.passed))

    def _check(self) -> None:
        try:
            self._revalidation.check(self.solve_afresh)
        except StaleEntry:
            self._stored.withdraw()
            self._refuted.add(self._entry.folder)
            raise
