"""The C compiler, and the folder for what it makes. Forms and the solvers' loops need both."""

import os
import shlex
import shutil
import sysconfig
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from lognormal_ocp.errors import InputError


@cache
def cache_folder(parent: Path | None = None) -> Path:
    """A folder of our own, so that we may delete what is stale in it."""
    parent = parent or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fenics"
    folder = parent / "lognormal_ocp"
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
