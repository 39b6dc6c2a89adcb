"""Opens a `Study` from the arguments that `expectation`, `optimise` and `integrate` share.

A study is what a run needs apart from its integrand: the method and its budget, the scheduler that
distributes nodes to ranks, the store of solved nodes, and the display of progress.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from mpi4py.MPI import Intracomm as Comm

from lognormal_ocp.errors import InputError, as_count
from lognormal_ocp.parallel import signals
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.parallel.world import one_thread, together
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.store.entries import Store, locked
from lognormal_ocp.study.driver import Notify
from lognormal_ocp.study.progress import ProgressState
from lognormal_ocp.study.statistics import Row
from lognormal_ocp.study.study import Study, Tick

type Folder = str | os.PathLike[str] | Store
"""The argument `store`: a path, or a store that the caller has already locked."""
type Progress = Callable[[Row], object]
"""A user's function that is called with each new row of the history."""


@contextmanager
def open_study(
    method: Method, store: Folder | None, progress: Progress | bool | None, comm: Comm, group: Comm
) -> Iterator[Study]:
    """Yields the study, and releases its store, scheduler and display afterwards.

    The ranks of `comm` share the nodes, and those of one `group` share each solve.
    """
    _check_method(method)
    budget = as_count("max_solves", method.max_solves)
    with one_thread(), ExitStack() as stack:
        if store is not None and not isinstance(store, Store):
            store = Store(Path(store), comm)
            stack.enter_context(locked(store.folder, comm))
        start = ProgressState(budget, method.tolerance)
        notify, tick = stack.enter_context(_callbacks(progress, start, is_root=comm.rank == 0))
        # Without `together`, one failed rank would wait for ever to close the scheduler.
        with closing(Scheduler(comm, group)) as scheduler, together(comm):
            yield Study(method, budget, method.tolerance, scheduler, store, notify, tick)


@contextmanager
def _callbacks(
    progress: Progress | bool | None, start: ProgressState, is_root: bool
) -> Iterator[tuple[Notify, Tick]]:
    """Yields the callbacks for a new row of the history, and for progress within a batch."""
    if callable(progress):
        yield (lambda row, *_: progress(row)), lambda *_: None
    elif progress not in (None, False, True):
        raise InputError(f"progress: must be True, or a function of a row, not {progress!r}")
    elif progress and is_root:
        from lognormal_ocp.io.terminal.progress import display

        with display(start) as shown:
            yield shown.row, shown.tick
            shown.close(interrupted=bool(signals.received))
    else:
        yield (lambda *_: None), lambda *_: None


def _check_method(method: object) -> None:
    """Checks that the user gave an instance with the members of the `Method` protocol."""
    members = ["max_solves", "tolerance", "start"]
    if isinstance(method, type):
        raise InputError(f"method: needs to be like {method.__name__}(), with the brackets")
    if not all(hasattr(method, name) for name in members):
        example = f"SparseQuadrature(...), with {', '.join(members)}"
        raise InputError(f"method: needs to be like {example}, not {method!r}")
