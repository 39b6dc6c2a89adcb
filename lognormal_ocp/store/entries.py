"""Finds the folder in which a store keeps one problem's solves, and locks the store.

A store is a folder with one subfolder, an entry, for each problem. A problem is recognised by its
fingerprint, which has a text that describes it, its values at one generic quadrature node, and
hashes of the user's UFL forms and of what the user's functions depend on. An entry is named
HASH-N, where HASH is a digest of the text and N numbers the problems that share it. The rest of the
fingerprint is the entry's metadata, in the file problem.json. docs/clusters.md gives the format.

`study/driver.py` asks for the entries that match an integrand. The solves in an entry are read and
written by `records.py`.
"""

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

STORE_FORMAT = 1
"""The version of an entry's layout. An entry of another version is refused."""


@dataclass(frozen=True)
class StoreEntry:
    """A folder of stored solves that may belong to the current problem."""

    folder: Path
    fingerprint: Fingerprint
    """The fingerprint of the current problem, and not the stored one."""
    has_hashes: bool = True
    """Whether the metadata has hashes of forms and dependencies. Release 1.0 wrote neither."""
    changes: tuple[str, ...] = ()
    """The paths of the dependencies whose hashes differ from the stored ones."""

    def write_metadata(self) -> None:
        """Writes the current fingerprint to problem.json, which assigns the entry to it."""
        metadata = {"format": STORE_FORMAT, "numbers": self.fingerprint.numbers.tolist()}
        # On disk the dependency hashes have the key "clues".
        metadata |= {"forms": self.fingerprint.forms, "clues": self.fingerprint.dependency_hashes}
        write_atomically(self.folder / "problem.json", json.dumps(metadata).encode())


@dataclass(frozen=True)
class Store:
    """A store's folder, which the caller has `locked`. All ranks of `comm` must make every call."""

    folder: Path
    comm: MPI.Intracomm
    origin: str = ""
    """The problem of a case file as text, which is hashed with the text of each fingerprint.

    It describes the problem completely, so the entries of such a store need no revalidation.
    """
    fresh: bool = False
    """Whether to delete the matching entries of earlier runs, and not to reuse them."""
    _created: set[Path] = field(default_factory=set)
    """The entries that this run has made, which `fresh` must not delete."""

    def entries_for(self, integrand: Integrand) -> Iterator[StoreEntry]:
        """Yields the entries that match the integrand, the likeliest first, and then a new one.

        The new one is created only when it is asked for. If the store is `fresh`, the matching
        entries of earlier runs are deleted, and not yielded.
        """
        stem, fingerprint = self._identify(integrand)
        for entry in on_root(self.comm, partial(self._matching_entries, stem, fingerprint)):
            if self.fresh and entry.folder not in self._created:
                on_root(self.comm, partial(shutil.rmtree, entry.folder))
            else:
                yield entry
        entry = on_root(self.comm, partial(self._create_entry, stem, fingerprint))
        self._created.add(entry.folder)
        yield entry

    def has_entry_for(self, integrand: Integrand) -> bool:
        """Returns whether any entry matches the integrand, without creating one."""
        return bool(on_root(self.comm, partial(self._matching_entries, *self._identify(integrand))))

    def _identify(self, integrand: Integrand) -> tuple[str, Fingerprint]:
        """Returns the 16 digits that start the names of its entries, and its fingerprint."""
        with together(self.comm):
            fingerprint = integrand.fingerprint()
        stem = hashlib.sha256((self.origin + fingerprint.text).encode()).hexdigest()[:16]
        return stem, fingerprint

    def _matching_entries(self, stem: str, fingerprint: Fingerprint) -> list[StoreEntry]:
        """Returns the entries whose numbers and forms agree with the fingerprint.

        Those with equal dependency hashes come first, and those with changed ones last.
        """
        entries = []
        for folder in sorted(self.folder.glob(f"{stem}-*")):
            try:
                metadata = json.loads((folder / "problem.json").read_bytes())
                version, numbers = metadata["format"], metadata.get("numbers", [])
            except (FileNotFoundError, ValueError, KeyError, TypeError):
                continue  # Without its metadata, an entry cannot be matched to any problem.
            if version != STORE_FORMAT:
                raise InputError(f"{folder} has store format {version}; upgrade lognormal_ocp")
            has_hashes = "clues" in metadata
            agrees = _numbers_agree(numbers, fingerprint, 0 if has_hashes else fingerprint.drift)
            if agrees and not _changed_keys(metadata.get("forms", {}), fingerprint.forms):
                changes = _changed_keys(metadata.get("clues", {}), fingerprint.dependency_hashes)
                entries.append(StoreEntry(folder, fingerprint, has_hashes, changes))
        return sorted(entries, key=lambda entry: (bool(entry.changes), not entry.has_hashes))

    def _create_entry(self, stem: str, fingerprint: Fingerprint) -> StoreEntry:
        """Creates an empty entry, with its metadata, under the first free number."""
        folders = (self.folder / f"{stem}-{number}" for number in count())
        entry = StoreEntry(next(folder for folder in folders if not folder.exists()), fingerprint)
        entry.folder.mkdir()
        entry.write_metadata()
        return entry


def _numbers_agree(stored: list[float], current: Fingerprint, drift: float) -> bool:
    """Returns whether stored values at the generic node equal the current ones up to rounding.

    They may differ by 1e-9, a heuristic, times `current.scales`, which has the size of each value.
    `drift` widens that relative tolerance for the values that release 1.0 computed.
    """
    bounds = (1e-9 + drift) * current.scales
    return len(stored) == len(bounds) and bool(np.all(np.abs(stored - current.numbers) <= bounds))


def _changed_keys(stored: dict[str, str], current: dict[str, str]) -> tuple[str, ...]:
    """Returns the keys that both mappings have, but with different hashes."""
    return tuple(key for key, digest in current.items() if stored.get(key, digest) != digest)


@contextmanager
def locked(folder: Path, comm: MPI.Intracomm) -> Iterator[None]:
    """Creates the folder, and keeps other runs out of it if its file system has locks.

    The lock ends if the process dies. If another run keeps its own lock for a second, this raises
    an InputError.
    """
    with ExitStack() as stack:
        on_root(comm, partial(_lock, folder, stack))
        yield


def _lock(folder: Path, stack: ExitStack) -> None:
    """Locks a file in the folder until the `stack` is closed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = stack.enter_context((folder / ".lock").open("a"))
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    for _ in range(20):  # The ranks of a job that was just killed take a moment to end.
        try:
            return fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.05)
        except OSError as error:
            # Some cluster file systems have no locks. That is harmless, as runs share no file.
            if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                return None
            raise
    raise InputError(f"another run is using {folder}; wait for it, or choose another folder")
