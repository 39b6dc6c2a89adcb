"""Solved nodes as records in append-only files. docs/clusters.md gives the format."""

import errno
import hashlib
import uuid
import zlib
from collections.abc import Callable
from itertools import batched, pairwise
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lognormal_ocp.integrand import Array, Layout, Nodes, Traits
from lognormal_ocp.parallel.world import together

KEY_BYTES, CHECK_BYTES = 16, 4
MOST_HELD = 256
"""A wider summary is not held in memory, but read again when it is asked for."""

type Place = tuple[Path, int]
"""A file, and the offset of a record in it."""


def node_keys(nodes: Nodes) -> list[bytes]:
    dimensions, ends = nodes.indices.astype("<i4"), nodes.indptr.tolist()
    # Single precision tells nodes apart, and survives a library that rounds a root differently.
    values = nodes.data.astype("<f4")
    bodies = (dimensions[a:b].tobytes() + values[a:b].tobytes() for a, b in pairwise(ends))
    return [hashlib.blake2b(body, digest_size=KEY_BYTES).digest() for body in bodies]


def scan(folder: Path, layout: Layout, comm: MPI.Intracomm) -> dict[bytes, tuple[Array, Place]]:
    """The summary and the place of every whole record in a folder. The ranks share the reading."""
    found, size = {}, KEY_BYTES + 8 * (layout.summary_width + layout.field_width) + CHECK_BYTES
    held = layout.summary_width * (layout.summary_width <= MOST_HELD)
    with together(comm):
        for path in comm.bcast(sorted(folder.glob("*.nodes")))[comm.rank :: comm.size]:
            with path.open("rb") as file:
                for offset in range(0, path.stat().st_size - size + 1, size):
                    record = file.read(size)
                    if record[-CHECK_BYTES:] == _check(record[:-CHECK_BYTES]):
                        summary = np.frombuffer(record, "<f8", layout.summary_width, KEY_BYTES)
                        found[record[:KEY_BYTES]] = summary[:held].copy(), (path, offset)
    return {key: entry for part in comm.allgather(found) for key, entry in part.items()}


def _check(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(CHECK_BYTES, "little")


class Records:
    """Answers from a folder where it can, and adds to it what has to be solved.

    Each writer of each run has a file of its own, so that nothing follows a torn record.
    """

    def __init__(
        self, folder: Path, traits: Traits, comm: MPI.Intracomm, writes: bool, lasts: bool
    ) -> None:
        self._if_full = (
            "the nodes stored so far are kept for the next run"
            if lasts
            else "fields are kept there during a run, so set TMPDIR to a folder with more room"
        )
        self._width, self._block = traits.layout.summary_width, traits.block
        self._known, self._writes = scan(folder, traits.layout, comm), writes
        self._path = folder / f"{uuid.uuid4().hex}.nodes"
        self._written = 0
        self.places: list[Place] = []
        """Of the nodes that were asked for here, in order."""

    def summaries(self, nodes: Nodes, solve: Callable[[Nodes], Array]) -> Array:
        keys = node_keys(nodes)
        entries = [self._entry(key) for key in keys]
        # A block at a time, so that a failure loses only the solves in flight.
        for missing in batched((i for i, entry in enumerate(entries) if not entry), self._block):
            rows = solve(nodes if len(missing) == len(keys) else nodes[list(missing)])
            places = self._append([keys[i] for i in missing], rows)
            for i, row, place in zip(missing, rows, places, strict=True):
                entries[i] = row[: self._width].copy(), place
        self.places += [entry[1] for entry in entries if entry]
        return np.array([entry[0] for entry in entries if entry])

    def stored(self, nodes: Nodes) -> tuple[list[int], Array]:
        """Which of the nodes an earlier run has solved, and their summaries."""
        entries = map(self._entry, node_keys(nodes) if self._known else [])
        found = {row: entry[0] for row, entry in enumerate(entries) if entry}
        return list(found), np.array(list(found.values()))

    def has(self, key: bytes) -> bool:
        return key in self._known

    def some_stored(self, count: int) -> Array:
        return np.array([e[0] for e in map(self._entry, sorted(self._known)[:count]) if e])

    def withdraw(self) -> None:
        """Takes back what this run has added."""
        self._path.unlink(missing_ok=True)

    def count_reused(self, places: list[Place]) -> int:
        return sum(path != self._path for path, _ in places)

    def read_fields(self, places: list[Place], columns: range) -> Array:
        return self._read(places, range(self._width + columns.start, self._width + columns.stop))

    def _entry(self, key: bytes) -> tuple[Array, Place] | None:
        entry = self._known.get(key)
        if entry and not len(entry[0]):
            return self._read([entry[1]], range(self._width))[0], entry[1]
        return entry

    def _read(self, places: list[Place], columns: range) -> Array:
        values = np.empty((len(places), len(columns)), "<f8")
        skip = KEY_BYTES + 8 * columns.start
        by_file: dict[Path, list[tuple[int, int]]] = {}
        for row, (path, offset) in enumerate(places):
            by_file.setdefault(path, []).append((row, offset + skip))
        for path, rows in by_file.items():
            with path.open("rb", buffering=0) as file:
                for row, offset in rows:
                    file.seek(offset)
                    if file.readinto(values[row].data) != values[row].nbytes:
                        raise OSError(errno.EIO, "the file shrank during the run", str(path))
        return values

    def _append(self, keys: list[bytes], rows: Array) -> list[Place]:
        bodies = [key + row.astype("<f8").tobytes() for key, row in zip(keys, rows, strict=True)]
        if self._writes:
            try:
                with self._path.open("ab") as file:
                    file.write(b"".join(body + _check(body) for body in bodies))
            except OSError as error:
                advice = f"{error.strerror}; {self._if_full}"
                raise OSError(error.errno, advice, str(self._path)) from None
        size, start = len(bodies[0]) + CHECK_BYTES, self._written
        self._written += size * len(bodies)
        return [(self._path, offset) for offset in range(start, self._written, size)]
