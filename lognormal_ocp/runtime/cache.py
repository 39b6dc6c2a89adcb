"""The folders in which compiled forms and C kernels are cached, for `jit.py` and `toolchain.py`.

Containers and clusters may have no home folder, a read-only one, or one from which no code may be
loaded. A temporary folder stands in for the first two, and the third gets a clear message.
"""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from lognormal_ocp.errors import InputError


def ensure_home() -> None:
    """Points HOME to a temporary folder if there is no usable home folder.

    DOLFINx looks for its configuration there as it loads, and fails if it cannot look.
    """
    try:
        with suppress(FileNotFoundError):
            (Path.home() / ".config/dolfinx").stat()
    except (RuntimeError, OSError):
        os.environ["HOME"] = str(_scratch_folder())


@cache
def cache_folders(parent: Path | None = None) -> tuple[Path, ...]:
    """Returns the folders to search for compiled code. New code goes to the last, a writable one.

    `parent` is the cache of FEniCS by default. The package has a subfolder of its own in it, so
    that it may delete stale files there.
    """
    parent = parent or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fenics"
    folder = parent / "lognormal_ocp"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    # A read-only folder is still searched, as some containers come with a filled cache.
    return (folder,) if os.access(folder, os.W_OK) else (folder, _scratch_folder())


def check_not_noexec(folder: Path) -> None:
    """Checks that the folder's file system allows compiled code to be loaded from it."""
    if os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0):
        raise InputError(
            f"compiled code cannot be loaded from {folder}, whose file system is mounted noexec; "
            "point XDG_CACHE_HOME to a folder that you can write to and run programs from"
        )


@cache
def _scratch_folder() -> Path:
    """Returns a temporary folder that is removed when this process ends."""
    folder = tempfile.mkdtemp(prefix="lognormal_ocp-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
