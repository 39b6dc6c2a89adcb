"""The node store: a locked folder with one shelf, a folder of records, for each problem."""

import errno
import fcntl
import hashlib
import json
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Fingerprint, Integrand
from lognormal_ocp.io.atomic import write_atomically
from lognormal_ocp.parallel.world import on_root, together

FORMAT = 1


@dataclass(frozen=True)
class StoreEntry:
    """A folder of records that may be this problem's."""

    folder: Path
    fingerprint: Fingerprint
    has_hashes: bool = True
    """Whether its label has forms and clues. Those of release 1.0 have neither."""
    changes: tuple[str, ...] = ()
    """The paths of the clues that differ from the label's."""

    def label(self) -> None:
        mark = self.fingerprint
        label = {"format": FORMAT, "numbers": mark.numbers.tolist()}
        label |= {"forms": mark.forms, "clues": mark.dependency_hashes}
        write_atomically(self.folder / "problem.json", json.dumps(label).encode())


@dataclass(frozen=True)
class Store:
    """A folder that this run has locked."""

    folder: Path
    comm: MPI.Intracomm
    origin: str = ""
    """Joins each fingerprint's text: all of a case file's problem, which then needs no audit."""
    fresh: bool = False
    _cleared: set[Path] = field(default_factory=set)

    def entries_for(self, integrand: Integrand) -> Iterator[StoreEntry]:
        """Those that may hold the integrand's nodes, the likeliest first, and then a new one."""
        stem, fingerprint = self._recognise(integrand)
        for entry in on_root(self.comm, partial(self._candidates, stem, fingerprint)):
            if self.fresh and entry.folder not in self._cleared:
                on_root(self.comm, partial(shutil.rmtree, entry.folder))
            else:
                yield entry
        entry = on_root(self.comm, partial(self._new, stem, fingerprint))
        self._cleared.add(entry.folder)
        yield entry

    def holds(self, integrand: Integrand) -> bool:
        """Whether any shelf may have its nodes. This makes no new one."""
        return bool(on_root(self.comm, partial(self._candidates, *self._recognise(integrand))))

    def _recognise(self, integrand: Integrand) -> tuple[str, Fingerprint]:
        """With the start of its shelves' names."""
        with together(self.comm):
            fingerprint = integrand.fingerprint()
        stem = hashlib.sha256((self.origin + fingerprint.text).encode()).hexdigest()[:16]
        return stem, fingerprint

    def _candidates(self, stem: str, ours: Fingerprint) -> list[StoreEntry]:
        found = []
        for folder in sorted(self.folder.glob(f"{stem}-*")):
            try:
                label = json.loads((folder / "problem.json").read_bytes())
                version, numbers = label["format"], label.get("numbers", [])
            except (FileNotFoundError, ValueError, KeyError, TypeError):
                continue  # without its label nobody knows whose nodes these are
            if version != FORMAT:
                raise InputError(f"{folder} has store format {version}; upgrade lognormal_ocp")
            drift = 0 if "clues" in label else ours.drift
            if _agree(numbers, ours, drift) and not _changes(label.get("forms", {}), ours.forms):
                changes = _changes(label.get("clues", {}), ours.dependency_hashes)
                found.append(StoreEntry(folder, ours, "clues" in label, changes))
        return sorted(found, key=lambda entry: (bool(entry.changes), not entry.has_hashes))

    def _new(self, stem: str, fingerprint: Fingerprint) -> StoreEntry:
        folder = next(f for n in count() if not (f := self.folder / f"{stem}-{n}").exists())
        folder.mkdir()
        (entry := StoreEntry(folder, fingerprint)).label()
        return entry


def _agree(numbers: list[float], ours: Fingerprint, drift: float) -> bool:
    slack = (1e-9 + drift) * ours.scales
    return len(numbers) == len(slack) and bool(np.all(np.abs(numbers - ours.numbers) <= slack))


def _changes(then: dict[str, str], now: dict[str, str]) -> tuple[str, ...]:
    return tuple(path for path, digest in now.items() if then.get(path, digest) != digest)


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
