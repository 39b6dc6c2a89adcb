"""Runs a mesh reader so that whatever goes wrong becomes an `InputError` that the user can act on.

A damaged file can make a parser or a library raise almost any exception. The readers do not guard
against each one, but run inside `reader_errors`.

`choice.read` runs some readers in a child process with limited time and memory, for two reasons. A
library may crash, hang or exhaust the memory on a damaged file, and in a child that is harmless.
Also, h5py and netCDF4 bring their own builds of HDF5, which crash in a process that has loaded
PETSc's. The child runs this module as a script, and answers with a pickle on its standard output.
"""

import os
import pickle
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import Contents

BASE_CPU_SECONDS = 5
"""The processor time that the child may spend on a file of any size. A heuristic."""
CPU_SECONDS_PER_BYTE = 1e-5
"""The child may spend this much more time for each byte of the files. A heuristic."""
BASE_MEMORY_BYTES = 2**30
"""The memory that the child may use for a file of any size. A heuristic."""
MEMORY_PER_FILE_BYTE = 500
"""The child may use this many more bytes for each byte of the files. A heuristic."""
ANSWER_MARKER = b"\0answer\0"
"""These bytes separate the child's answer from anything that a library has printed before it."""
CHILD_ENVIRONMENT = {
    "MPI4PY_RC_INITIALIZE": "0",  # The child is not a rank of the parent's MPI job.
    "OPENBLAS_NUM_THREADS": "1",
    "HDF5_USE_FILE_LOCKING": "FALSE",
}
"""The environment variables that are set for the child, on top of the parent's."""


def read_here(reader: str, format_name: str, path: Path) -> Contents:
    """Reads a file in this process. `reader` names a module of this package, as "vtk.vtu" does."""
    with reader_errors(format_name):
        return import_module(f"{__package__}.{reader}").read(path)


def read_in_child(reader: str, format_name: str, path: Path, size: int) -> Contents:
    """Runs `read_here` in a child process, whose limits grow with the files' `size` in bytes."""
    # The option -P keeps Python from putting the working folder first on the path of imports.
    command = [sys.executable, "-P", "-m", __name__, reader, format_name, str(path), str(size)]
    env = os.environ | CHILD_ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    child = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True)
    # A negative return code is the number of the signal that ended the child.
    if child.returncode == -signal.SIGXCPU:
        raise _damaged_file(format_name, "its reader does not come to an end")
    if child.returncode == -signal.SIGKILL:
        raise InputError("its reader was killed, perhaps for want of memory")
    if child.returncode < 0:
        cause = signal.strsignal(-child.returncode)
        raise _damaged_file(format_name, f"its reader crashed: {cause}")
    if child.returncode:
        last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"the process that reads it failed: {last_line}")
    answer = pickle.loads(child.stdout.partition(ANSWER_MARKER)[2])
    if isinstance(answer, InputError):
        raise answer
    return answer


@contextmanager
def reader_errors(format_name: str) -> Iterator[None]:
    """Converts every exception in its body into an `InputError`.

    An exception with no other explanation is taken as evidence that the file is damaged.
    """
    try:
        with np.errstate(all="ignore"):  # Coordinates that are not finite are refused later.
            yield
    except InputError:
        raise
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        raise InputError(f"reading it needs the package {package}: pip install {package}") from None
    except ImportError as error:
        raise InputError(f"a package that reads it cannot be loaded ({error})") from None
    except PermissionError as error:
        raise InputError(f"there is no permission to read {error.filename}") from None
    except MemoryError:
        raise InputError("it declares more data than the memory holds; is it damaged?") from None
    except Exception as error:
        evidence = " ".join(str(error).split())[:200]
        # The text of a KeyError is only the key, which means nothing without the error's name.
        if not evidence or isinstance(error, LookupError):
            evidence = f"{type(error).__name__} {evidence}".strip()
        raise _damaged_file(format_name, evidence) from None


def _damaged_file(format_name: str, evidence: str) -> InputError:
    """Returns the error for a file that is not valid in its format."""
    return InputError(f"it is damaged or cut short, or no {format_name} file ({evidence})")


def _limit_resources(size: int) -> None:
    """Limits this process's time and memory for files of `size` bytes, and forbids core dumps."""
    seconds = int(time.process_time() + BASE_CPU_SECONDS + CPU_SECONDS_PER_BYTE * size)
    physical_memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    memory = min(BASE_MEMORY_BYTES + MEMORY_PER_FILE_BYTE * size, physical_memory)
    limits = {resource.RLIMIT_CPU: seconds, resource.RLIMIT_DATA: memory, resource.RLIMIT_CORE: 0}
    # The time limit works by this signal, which the child ignores if the parent does.
    signal.signal(signal.SIGXCPU, signal.SIG_DFL)
    # Only the soft limit is set, and the hard limit stays as it is.
    for limited, limit in limits.items():
        with suppress(ValueError, OSError):  # A stricter hard limit is already in force.
            resource.setrlimit(limited, (limit, resource.getrlimit(limited)[1]))


def _child_main(reader: str, format_name: str, path: str, size: str) -> None:
    """Reads the file, and writes its contents or the error to the standard output."""
    _limit_resources(int(size))
    try:
        answer = pickle.dumps(read_here(reader, format_name, Path(path)))
    except InputError as error:
        answer = pickle.dumps(error)
    sys.stdout.buffer.write(ANSWER_MARKER + answer)
    sys.stdout.flush()
    os._exit(0)  # A library that has met a damaged file may crash during a normal shutdown.


if __name__ == "__main__":
    _child_main(*sys.argv[1:])
