"""Compiles forms safely when many ranks share a cache, or a killed run has left it half written."""

import fcntl
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit

from lognormal_ocp.toolchain import cache_folder, compiler


def compiled[T](comm: MPI.Intracomm, build: Callable[..., T]) -> T:
    """Calls `build(jit_options=...)` on all ranks of a mesh's communicator.

    Whoever finds a module unfinished waits for the exclusive lock. It is granted once nobody is
    compiling, so what is unfinished then is stale.
    """
    folder = cache_folder(Path(jit.get_options()["cache_dir"]))
    options = {"cache_dir": folder, "timeout": 1}
    with _lock(folder, comm, fcntl.LOCK_SH), suppress(Exception):
        return build(jit_options=options)
    with _lock(folder, comm, fcntl.LOCK_EX):
        compiler()  # its absence is the likeliest cause that lasts
        if comm.rank == 0:
            _remove_unfinished(folder)
        return build(jit_options=options)


def compile_form(form: ufl.Form) -> fem.Form[np.float64]:
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return compiled(comm, partial(fem.form, form))


@contextmanager
def _lock(folder: Path, comm: MPI.Intracomm, kind: int) -> Iterator[None]:
    with (folder / "lock").open("a+") as file:
        if comm.rank == 0:
            with suppress(OSError):  # some file systems have no locks
                fcntl.flock(file, kind)
        yield


def _remove_unfinished(folder: Path) -> None:
    for source in folder.glob("*.c"):
        built = any(folder.glob(f"{source.stem}*.so"))
        if not (built and source.with_suffix(".c.cached").exists()):
            for part in folder.glob(f"{source.stem}.*"):
                part.unlink(missing_ok=True)
