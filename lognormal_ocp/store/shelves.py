"""The node store: a locked folder with one shelf, a folder of records, for each problem."""

import errno
import fcntl
import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Fingerprint, Integrand
from lognormal_ocp.parallel.world import on_root, together

FORMAT = 1


@dataclass(frozen=True)
class Store:
    """A folder that this run has locked."""

    folder: Path
    comm: MPI.Intracomm
    origin: str = ""
    """Joins each fingerprint's text: what the caller knows of where the problem came from."""
    fresh: bool = False
    _cleared: set[Path] = field(default_factory=set)

    def shelf(self, integrand: Integrand) -> Path:
        """The folder of one problem, which is made if there is none."""
        with together(self.comm):
            fingerprint = integrand.fingerprint()
        return on_root(self.comm, lambda: self._prepare(fingerprint))

    def _prepare(self, fingerprint: Fingerprint) -> Path:
        folder = self._find(fingerprint)
        if self.fresh and folder not in self._cleared and folder.exists():
            shutil.rmtree(folder)
        self._cleared.add(folder)
        if not folder.exists():
            folder.mkdir()
            label = {"format": FORMAT, "numbers": fingerprint.numbers.tolist()}
            write_atomically(folder / "problem.json", json.dumps(label).encode())
        return folder

    def _find(self, fingerprint: Fingerprint) -> Path:
        stem = hashlib.sha256((self.origin + fingerprint.text).encode()).hexdigest()[:16]
        for folder in sorted(self.folder.glob(f"{stem}-*")):
            try:
                label = json.loads((folder / "problem.json").read_bytes())
                version, numbers = label["format"], label.get("numbers", [])
            except (FileNotFoundError, ValueError, KeyError, TypeError):
                continue  # without its label nobody knows whose nodes these are
            if version != FORMAT:
                raise InputError(f"{folder} has store format {version}; upgrade lognormal_ocp")
            ours, slack = fingerprint.numbers, 1e-9 * fingerprint.scales
            if len(numbers) == len(ours) and np.all(np.abs(numbers - ours) <= slack):
                return folder
        return next(f for n in count() if not (f := self.folder / f"{stem}-{n}").exists())


@contextmanager
def locked(folder: Path, comm: MPI.Intracomm) -> Iterator[None]:
    """Keeps other runs out of a folder. The system drops the lock if the process dies."""
    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    file = stack.enter_context((folder / ".lock").open("a"))
                except OSError as error:
                    raise InputError(f"cannot write to {folder}: {error.strerror}") from None
                _lock(file.fileno(), folder)
        yield


def _lock(descriptor: int, folder: Path) -> None:
    for _ in range(20):  # the ranks of a job that was just killed take a moment to go
        try:
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.05)
        except OSError as error:
            # Some cluster file systems have no locks. Runs never share a file, so none is harmed.
            if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                return None
            raise
    raise InputError(f"another run is using {folder}; wait for it, or choose another folder")


def write_atomically(path: Path, content: bytes) -> None:
    # Every rank of a script may save the same result to the same place.
    draft = path.with_name(f".{path.name}.{MPI.COMM_WORLD.rank}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None
