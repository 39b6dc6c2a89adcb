"""Compiles the package's C kernels on first use, and explains why a compilation has failed.

The batched solvers and the random fields call `c_library` with their C sources. The code is built
on the user's machine, so that it can use the vector instructions of that processor.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

from lognormal_ocp.errors import InputError
from lognormal_ocp.runtime.cache import cache_folders, check_not_noexec
from lognormal_ocp.runtime.memory import read_system_file


@cache
def c_library(source: Path, *options: str) -> ctypes.CDLL:
    """Returns the shared library of a C file, or of a folder of them, from the cache if possible.

    `options` are further flags for the compiler.
    """
    flags = ["-O2", "-shared", "-fPIC", *options]
    match = re.search("^(flags|Features).*", read_system_file(Path("/proc/cpuinfo")), re.M)
    cpu_features = match[0] if match else ""
    # Machines that share the cache must not load code that was tuned for another processor.
    key = hashlib.sha256(f"{flags} {platform.machine()} {cpu_features}".encode())
    files = sorted(source.glob("*.[ch]")) if source.is_dir() else [source]
    key.update(b"".join(file.read_bytes() for file in files))
    for folder in cache_folders():
        library = folder / f"{source.stem}-{key.hexdigest()[:16]}.so"
        with suppress(OSError):  # The library is missing or damaged.
            return ctypes.CDLL(str(library))
    check_not_noexec(library.parent)
    sources = [str(file) for file in files if file.suffix == ".c"]
    _compile([*flags, *sources], library, is_tuned=bool(cpu_features))
    return ctypes.CDLL(str(library))


def compile_failure(folder: Path, output: str) -> InputError:
    """Returns an error with the likeliest cause and its remedy, given the compiler's output."""
    name = _compiler()[0]
    if re.search(r"\b(Python|pyconfig)\.h\W+[A-Za-z]", output):
        return InputError(
            f"forms need Python's headers, and {name} finds no Python.h in "
            f"{sysconfig.get_path('include')}; install them, as by apt install python3-dev"
        )
    if disk_full := re.search("No space left on device|Disk quota exceeded|File too large", output):
        return InputError(
            f"cannot compile: {disk_full[0]}; make room in {folder} and under TMPDIR, or point "
            "XDG_CACHE_HOME and TMPDIR elsewhere"
        )
    tail = " ".join(output.split())[-300:]  # The message has to stay short.
    return InputError(f"{name} cannot compile in {folder}; check it, or set CC. It said: {tail}")


def check_scalars(scalar_type: type) -> None:
    """Checks that PETSc or DOLFINx was built for real double precision, given its scalar type."""
    if (name := scalar_type.__name__) != "float64":
        raise InputError(
            f"this PETSc and DOLFINx are built for {name}, and real double precision is "
            "needed; install dolfinx-solver-real alone, or a real build from conda or Spack"
        )


def _compiler() -> list[str]:
    """Returns the command of the C compiler: CC, or else the one that built Python, or `cc`."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(command[0]):
        raise InputError(f"forms need the C compiler {command[0]}; install it, or set CC")
    return command


def _compile(arguments: list[str], library: Path, is_tuned: bool) -> None:
    """Builds the library, first with -march=native if `is_tuned`, and without it if that fails."""
    # Several ranks may compile at once, so each writes a draft of its own and then renames it.
    draft = library.with_suffix(f".{uuid.uuid4().hex}")
    command = [*_compiler(), *arguments, "-o", str(draft)]
    for tuning in (["-march=native"] if is_tuned else [], []):
        process = subprocess.run(command + tuning, capture_output=True, start_new_session=True)
        if process.returncode == 0:
            draft.replace(library)
            return
    raise compile_failure(library.parent, process.stderr.decode(errors="replace"))
