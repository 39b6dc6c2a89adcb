"""Compiles forms safely when many ranks share a cache, or a killed run has left it half written."""

import fcntl
import os
import shlex
import shutil
import sysconfig
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem, jit

from lognormal_ocp.errors import InputError


@cache
def cache_folder() -> Path:
    """A folder of our own, so that we may delete what is stale in it."""
    folder = Path(jit.get_options()["cache_dir"]) / "lognormal_ocp"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):  # a read-only home, as in many containers
        folder = Path(tempfile.mkdtemp(prefix="lognormal_ocp-forms-"))
    return folder


def compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(command[0]):
        raise InputError(f"forms need the C compiler {command[0]}; install it, or set CC")
    return command


def compiled[T](comm: MPI.Intracomm, build: Callable[[dict[str, Any]], T]) -> T:
    """Calls `build(jit_options)` on all ranks of a mesh's communicator.

    Whoever finds a module unfinished waits for the exclusive lock. It is granted once nobody is
    compiling, so what is unfinished then is stale.
    """
    options = {"cache_dir": cache_folder(), "timeout": 1}
    with _lock(comm, fcntl.LOCK_SH), suppress(Exception):
        return build(options)
    with _lock(comm, fcntl.LOCK_EX):
        compiler()  # its absence is the likeliest cause that lasts
        if comm.rank == 0:
            _remove_unfinished()
        return build(options)


def compile_form(form: Any) -> Any:
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return compiled(comm, lambda options: fem.form(form, jit_options=options))


@contextmanager
def _lock(comm: MPI.Intracomm, kind: int) -> Iterator[None]:
    with (cache_folder() / "lock").open("a+") as file:
        if comm.rank == 0:
            with suppress(OSError):  # some file systems have no locks
                fcntl.flock(file, kind)
        yield


def _remove_unfinished() -> None:
    folder = cache_folder()
    for source in folder.glob("*.c"):
        if not (
            source.with_suffix(".c.cached").exists() and any(folder.glob(f"{source.stem}*.so"))
        ):
            for part in folder.glob(f"{source.stem}.*"):
                part.unlink(missing_ok=True)
