"""Compiles UFL forms safely when many ranks share a cache, or a killed run has left it damaged.

DOLFINx compiles each form just in time, through FFCx, into a module in a cache folder. The first
process that needs a module creates its source NAME.c, builds the library NAME*.so, and then marks
it as finished by a file NAME.c.cached. Any other process that finds the source waits for the mark,
which never comes if the first was killed. This module wraps those compilations, and recovers from
unfinished and damaged modules.

It takes no locks: a cluster's file system may have none, or ones that bind only one machine.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, jit

from lognormal_ocp.runtime.cache import cache_folders, check_not_noexec
from lognormal_ocp.runtime.toolchain import check_scalars, compile_failure

MODULE_WAIT_SECONDS = 3
"""How long to wait for a module that another process has begun to compile. A heuristic."""
ABANDONED_SECONDS = 60
"""The age from which an unfinished module is taken for that of a killed run. A heuristic."""


def compile_form(form: ufl.Form) -> fem.Form[np.float64]:
    """Returns `dolfinx.fem.form(form)`. All ranks of the form's mesh must call this."""
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return compiled(comm, partial(fem.form, form))


def compiled[T](comm: MPI.Intracomm, build: Callable[..., T]) -> T:
    """Returns `build(jit_options=...)`. All ranks of the mesh's communicator must call this.

    The attempts are, in order: a read-only cache if there is one, the writable cache, that cache
    again if a damaged module could be removed from it, and a private folder.
    """
    check_scalars(dolfinx.default_scalar_type)
    folders = cache_folders(Path(jit.get_options()["cache_dir"]))
    cache = folders[-1]

    def build_in(folder: Path) -> T:
        with _capturing_stderr([]):
            return build(jit_options={"cache_dir": folder, "timeout": MODULE_WAIT_SECONDS})

    # Each attempt is collective, so the ranks have to agree on which to make.
    if comm.bcast(len(folders) > 1):
        with suppress(Exception):
            return build_in(folders[0])
    try:
        return build_in(cache)
    except Exception as error:
        message = str(error)
    check_not_noexec(cache)
    if comm.bcast(comm.rank == 0 and _remove_damaged(cache, message)):
        with suppress(Exception):
            return build_in(cache)
    return _build_privately(comm, cache, build)


def _build_privately[T](comm: MPI.Intracomm, cache: Path, build: Callable[..., T]) -> T:
    """Builds in a new temporary folder, and clears the cache of abandoned modules."""
    captured: list[str] = []
    try:
        # The folder lies in the cache, since many clusters load no code from TMPDIR.
        folder = TemporaryDirectory(dir=cache, ignore_cleanup_errors=True)
        with folder as private, _capturing_stderr(captured):
            if comm.rank == 0:
                # The new folder's time is that of the file server, whose clock may differ.
                _remove_unfinished(cache, before=Path(private).stat().st_mtime - ABANDONED_SECONDS)
            return build(jit_options={"cache_dir": Path(private)})
    except Exception as error:
        # DOLFINx passes on only the text of a rank's error, so its type cannot be tested.
        if any(sign in str(error) for sign in ("CompileError", "LinkError", "[Errno")):
            raise compile_failure(cache, "".join(captured) or str(error)) from None
        raise


def _remove_unfinished(cache: Path, before: float) -> None:
    """Removes the modules that were begun before this time and never finished."""
    for source in cache.glob("*.c"):
        with suppress(OSError):  # Another process may be removing the module too.
            is_marked = source.with_suffix(".c.cached").exists()
            is_finished = is_marked and any(cache.glob(f"{source.stem}*.so"))
            if not is_finished and source.stat().st_mtime < before:
                _remove_module(source)


def _remove_damaged(cache: Path, message: str) -> bool:
    """Removes the finished module that an error message names, and returns whether there is one."""
    for library in cache.glob("*.so"):
        source = cache / f"{library.name.partition('.')[0]}.c"
        if library.name in message and source.with_suffix(".c.cached").exists():
            with suppress(OSError):  # Another process may be removing the module too.
                _remove_module(source)
            return True
    return False


def _remove_module(source: Path) -> None:
    """Removes a module's files. The source goes last, as it keeps others from starting anew."""
    for file in [*set(source.parent.glob(f"{source.stem}.*")) - {source}, source]:
        file.unlink()


@contextmanager
def _capturing_stderr(captured: list[str]) -> Iterator[None]:
    """Appends to `captured` what the block and its child processes write to stderr.

    The text is printed afterwards only if the block succeeds. What does not fit into a pipe's
    buffer is lost.
    """
    if sys.__stderr__ is None:  # The stream is closed, so descriptor 2 may be another file's.
        yield
        return
    stderr = os.dup(2)
    reader, writer = os.pipe()  # Unlike a file, a pipe also works when the disk is full.
    os.set_blocking(reader, False)
    os.set_blocking(writer, False)
    os.dup2(writer, 2)
    try:
        yield
    finally:
        os.dup2(stderr, 2)
        with os.fdopen(reader, "rb") as pipe:
            captured.append((pipe.read() or b"").decode(errors="replace"))
        os.close(stderr)
        os.close(writer)
    sys.stderr.write(captured[-1])
