"""A spread whose shelf may be another problem's. It raises `Stale` as soon as that shows."""

from pathlib import Path

from lognormal_ocp.integrand import Array, Integrand, Nodes
from lognormal_ocp.parallel.scheduler import Dealer
from lognormal_ocp.parallel.world import on_root
from lognormal_ocp.store.entries import Shelf
from lognormal_ocp.store.revalidation import Stale, audit_of, warn_if_unsure
from lognormal_ocp.study.evaluator import Spread


class Audited(Spread):
    """A record has only its node's key, so the audit picks from the nodes that the run asks for.

    It solves them again before the first new solve, and at the end for what was reused since.
    """

    def __init__(
        self, integrand: Integrand, dealer: Dealer, shelf: Shelf, refuted: set[Path]
    ) -> None:
        """The shelf's folder joins the `refuted` if it fails."""
        super().__init__(integrand, dealer, shelf.folder, lasts=True)
        assert self._records
        self._shelf, self._stored, self._refuted = shelf, self._records, refuted
        self._audit, self._has_solved = audit_of(shelf, self._stored, self.traits.layout), False

    def summaries(self, nodes: Nodes) -> Array:
        rows, values = self._stored.stored(nodes)
        if rows:
            self._audit.consider(nodes[rows], values)
        if len(rows) < nodes.shape[0] and not self._has_solved:
            self._has_solved = True
            self._check()
        return super().summaries(nodes)

    def settle(self) -> None:
        """A shelf that passes is this problem's from now on."""
        self._check()
        if self._audit.passed:
            on_root(self._dealer.comm, self._shelf.label)
            warn_if_unsure(self._shelf, self._stored, len(self._audit.passed))

    def _check(self) -> None:
        try:
            self._audit.check(self.afresh)
        except Stale:
            self._stored.withdraw()
            self._refuted.add(self._shelf.folder)
            raise
