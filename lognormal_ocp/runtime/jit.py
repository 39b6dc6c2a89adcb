"""Compiles forms safely when many ranks share a cache, or a killed run has left it half written.

It takes no locks: a cluster's file system may have none, or ones that bind only one machine.
"""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, jit

from lognormal_ocp.runtime.toolchain import (
    cache_folders,
    check_runs_code,
    check_scalars,
    compile_failure,
)

PATIENCE = 3
"""Seconds to wait for a module that another process has begun."""
ABANDONED = 60
"""Seconds after which an unfinished module is taken for that of a killed run."""


def compiled[T](comm: MPI.Intracomm, build: Callable[..., T]) -> T:
    """Calls `build(jit_options=...)` on all ranks of a mesh's communicator.

    Of all who need a module, the first compiles it. Whoever tires of waiting makes a private copy.
    """
    check_scalars(dolfinx.default_scalar_type)
    folders = cache_folders(Path(jit.get_options()["cache_dir"]))
    cache = folders[-1]

    def build_in(folder: Path) -> T:
        with _stderr_held_back([]):
            return build(jit_options={"cache_dir": folder, "timeout": PATIENCE})

    # Each attempt is collective, so the ranks have to agree on which to make.
    if comm.bcast(len(folders) > 1):
        with suppress(Exception):
            return build_in(folders[0])
    try:
        return build_in(cache)
    except Exception as error:
        complaint = str(error)
    check_runs_code(cache)
    if comm.bcast(comm.rank == 0 and _remove_damaged(cache, complaint)):
        with suppress(Exception):
            return build_in(cache)
    return _built_privately(comm, cache, build)


def _built_privately[T](comm: MPI.Intracomm, cache: Path, build: Callable[..., T]) -> T:
    said: list[str] = []
    try:
        with _private_folder(cache) as private, _stderr_held_back(said):
            if comm.rank == 0:
                # The files' times are the file server's, whose clock may not be ours.
                _remove_unfinished(cache, before=private.stat().st_mtime - ABANDONED)
            return build(jit_options={"cache_dir": private})
    except Exception as error:
        # DOLFINx passes on only the text of a rank's error, so its type tells nothing.
        if any(sign in str(error) for sign in ("CompileError", "LinkError", "[Errno")):
            raise compile_failure(cache, "".join(said) or str(error)) from None
        raise


def compile_form(form: ufl.Form) -> fem.Form[np.float64]:
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return compiled(comm, partial(fem.form, form))


@contextmanager
def _private_folder(cache: Path) -> Iterator[Path]:
    """Not under TMPDIR, from which many clusters load no code."""
    with tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def _remove_unfinished(cache: Path, before: float) -> None:
    for source in cache.glob("*.c"):
        with suppress(OSError):  # another process may be clearing it too
            finished = source.with_suffix(".c.cached").exists()
            if finished and any(cache.glob(f"{source.stem}*.so")):
                continue
            if source.stat().st_mtime < before:
                _remove_module(source)


def _remove_damaged(cache: Path, complaint: str) -> bool:
    """Removes the finished module whose library the loader complains of, if there is one."""
    for library in cache.glob("*.so"):
        source = cache / f"{library.name.partition('.')[0]}.c"
        if library.name in complaint and source.with_suffix(".c.cached").exists():
            with suppress(OSError):  # Another process may be removing it too.
                _remove_module(source)
            return True
    return False


def _remove_module(source: Path) -> None:
    # The source goes last: while it is there, nobody begins the module again.
    for part in [*set(source.parent.glob(f"{source.stem}.*")) - {source}, source]:
        part.unlink()


@contextmanager
def _stderr_held_back(said: list[str]) -> Iterator[None]:
    """Adds to `said` what the C compiler prints. Only a block that succeeds passes that on."""
    if sys.__stderr__ is None:  # it is closed, and its number may be another file's
        yield
        return
    stderr, (reader, writer) = os.dup(2), os.pipe()  # a file would need room on a disk
    for end in reader, writer:
        os.set_blocking(end, False)
    os.dup2(writer, 2)
    try:
        yield
    finally:
        os.dup2(stderr, 2)
        with os.fdopen(reader, "rb") as pipe:
            said.append((pipe.read() or b"").decode(errors="replace"))
        os.close(stderr)
        os.close(writer)
    sys.stderr.write(said[-1])
