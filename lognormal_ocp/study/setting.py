"""What all runs of one call share: ranks to solve on and, perhaps, a store."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from lognormal_ocp.integrand import Integrand
from lognormal_ocp.parallel.dealer import Dealer
from lognormal_ocp.parallel.world import one_thread, together
from lognormal_ocp.quadrature.method import Method, Run
from lognormal_ocp.store.shelves import Store, locked
from lognormal_ocp.study.driver import Driver, Progress
from lognormal_ocp.study.level import Level
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.spread import Spread

type Folder = str | os.PathLike[str] | Store


@dataclass(frozen=True)
class Study:
    dealer: Dealer
    store: Store | None

    def run(
        self,
        integrand: Integrand,
        method: Method,
        progress: Progress | None = None,
        budget: int = 0,
    ) -> tuple[Result, Run]:
        """A `budget` takes the place of the method's own."""
        with ExitStack() as stack:
            folder = None
            if self.store:
                with together(self.dealer.comm):
                    fingerprint = integrand.fingerprint()
                folder = self.store.shelf(fingerprint)
            elif integrand.traits.layout.field_width:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            level = Level(Spread(integrand, self.dealer, folder), method.start(integrand.traits))
            driver = Driver(level, budget or int(method.max_solves), method.tolerance, progress)
            return driver.run(), level.run


@contextmanager
def open_study(store: Folder | None, comm: MPI.Intracomm, group: MPI.Intracomm) -> Iterator[Study]:
    """The ranks of `comm` share the nodes, and those of one `group` share each solve."""
    with one_thread(), ExitStack() as stack:
        if store is not None and not isinstance(store, Store):
            store = Store(Path(store), comm)
            stack.enter_context(locked(store.folder, comm))
        # Without `together`, one failed rank would wait for ever to close the dealer.
        with closing(Dealer(comm, group)) as dealer, together(comm):
            yield Study(dealer, store)
