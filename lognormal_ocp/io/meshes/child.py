"""Runs a reader in a process of its own, where a crash, a hang or a greed for memory is harmless.

It also keeps the HDF5 of h5py and netCDF4 apart from that of PETSc, beside which they crash.
"""

import os
import pickle
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import Contents
from lognormal_ocp.io.meshes.faults import damaged, explained

LEAST_SECONDS, SECONDS_PER_BYTE = 5, 1e-5
LEAST_MEMORY, MEMORY_PER_BYTE = 2**30, 500
MARK = b"\0answer\0"
"""What a library prints before it is no part of the answer."""
SETTINGS = {
    "MPI4PY_RC_INITIALIZE": "0",  # the child is no rank of the parent's job
    "OPENBLAS_NUM_THREADS": "1",
    "HDF5_USE_FILE_LOCKING": "FALSE",
}


def read_here(reader: str, title: str, path: Path) -> Contents:
    """`reader` names a module of this package, and `title` its format."""
    with explained(title):
        return import_module(f"{__package__}.{reader}").read(path)


def read_in_child(reader: str, title: str, path: Path, size: int) -> Contents:
    """The child's time and memory are in proportion to the `size` of the files, in bytes."""
    command = [sys.executable, "-P", "-m", __name__, reader, title, str(path), str(size)]
    settings = os.environ | SETTINGS | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    child = subprocess.run(command, env=settings, stdin=subprocess.DEVNULL, capture_output=True)
    if child.returncode == -signal.SIGXCPU:
        raise damaged(title, "its reader does not come to an end")
    if child.returncode == -signal.SIGKILL:
        raise InputError("its reader was killed, perhaps for want of memory")
    if child.returncode < 0:
        raise damaged(title, f"its reader crashed: {signal.strsignal(-child.returncode)}")
    if child.returncode:
        last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"the process that reads it failed: {last_words}")
    answer = pickle.loads(child.stdout.partition(MARK)[2])
    if isinstance(answer, InputError):
        raise answer
    return answer


def _limit(size: int) -> None:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = {
        resource.RLIMIT_CPU: int(time.process_time() + LEAST_SECONDS + SECONDS_PER_BYTE * size),
        resource.RLIMIT_DATA: min(LEAST_MEMORY + MEMORY_PER_BYTE * size, memory),
        resource.RLIMIT_CORE: 0,
    }
    signal.signal(signal.SIGXCPU, signal.SIG_DFL)  # though the parent may ignore it
    for kind, most in limits.items():
        with suppress(ValueError, OSError):  # a stricter limit holds already
            resource.setrlimit(kind, (most, resource.getrlimit(kind)[1]))


def _answer(reader: str, title: str, path: str, size: str) -> None:
    _limit(int(size))
    answer: Contents | InputError
    try:
        answer = read_here(reader, title, Path(path))
    except InputError as error:
        answer = error
    sys.stdout.buffer.write(MARK + pickle.dumps(answer))
    sys.stdout.flush()
    os._exit(0)  # a library that has met a damaged file may crash as it is unloaded


if __name__ == "__main__":
    _answer(*sys.argv[1:])
