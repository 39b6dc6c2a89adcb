"""The statistics of a problem's quantities."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lognormal_ocp.control.problem import Problem
from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import generic_node
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.parallel.dealer import Dealer
from lognormal_ocp.parallel.world import one_thread, together
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.quantities import Meter, Quantities, QuantityIntegrand
from lognormal_ocp.quadrature.method import Method, Outcome
from lognormal_ocp.store.shelves import Fingerprint, Store, open_store
from lognormal_ocp.study.driver import Progress, check_method, run, warn_if_short
from lognormal_ocp.study.result import Result


def expectation(
    problem: Problem,
    quantities: Quantities,
    method: Method,
    *,
    control: Data | None = None,
    store: str | os.PathLike[str] | Store | None = None,
    progress: Progress | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """The statistics of `quantities` under the adapted control, or under a given `control`.

    All ranks of `comm` call this and get the same result. With `store`, a folder, solved nodes are
    kept on disk, and later calls for the same problem reuse them.
    """
    check_method(method)
    with Study.open(problem, store, comm) as study:
        with together(comm):
            meters, load = problem._meters.all(quantities), problem._load(control)
        result, _ = study.integrate(meters, load, control is None, method, progress)
    warn_if_short(result, method)
    return result


@dataclass(frozen=True)
class Study:
    """A problem with ranks to solve it on and, perhaps, a store."""

    problem: Problem
    dealer: Dealer
    store: Store | None

    @staticmethod
    @contextmanager
    def open(
        problem: Problem, store: str | os.PathLike[str] | Store | None, comm: MPI.Intracomm
    ) -> Iterator["Study"]:
        if not isinstance(problem, Problem):
            raise InputError(f"problem: needs to be a Problem, not {problem!r}")
        with ExitStack() as stack:
            stack.enter_context(one_thread())
            opened = stack.enter_context(open_store(store, comm))
            yield Study(
                problem, stack.enter_context(Dealer.open(comm, problem.domain.mesh.comm)), opened
            )

    def integrate(
        self,
        meters: Sequence[Meter],
        load: Load,
        adapted: bool,
        method: Method,
        progress: Progress | None,
    ) -> tuple[Result, Outcome]:
        with together(self.dealer.comm):
            integrand = QuantityIntegrand(self.problem._model, meters, load, adapted)
        shelf = self.shelf(meters, load, adapted) if self.store else None
        return run(integrand, method, self.dealer, shelf, progress)

    def shelf(self, meters: Sequence[Meter], load: Load, adapted: bool, purpose: str = "") -> Path:
        """The store's folder for these values, recognised by one solve at a generic node."""
        assert self.store is not None
        model, comm = self.problem._model, self.dealer.comm
        state = self.problem._meters.whole_field("", lambda solved: solved.state)
        with together(comm):
            integrand = QuantityIntegrand(model, [*meters, state], load, adapted)
            head = integrand(generic_node(model.dim) / 2)[0, : integrand.layout.head]
        layout = integrand.layout
        # Each number is compared by its channel's norm, as a sketch's entry may be next to zero.
        scales = np.repeat(layout.norms(head), layout.per_channel(np.ones(layout.head)).astype(int))
        facts = [model.dim, model.space.total, model.beta, model.solver_name, adapted, purpose]
        text = " ".join(map(str, [*facts, *(meter.description for meter in meters)]))
        return self.store.shelf(Fingerprint(text, head, scales))
