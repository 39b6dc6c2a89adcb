"""Keeps the values at solved quadrature nodes as records in append-only files.

An integrand gives one row of values for each node. The row starts with the summary, the few numbers
that steer the quadrature method, and goes on with the fields, which have a value for each degree of
freedom. A record is the node's key, that row as little-endian float64, and a CRC-32 of both. A
record that is incomplete or damaged is skipped, and its node is solved again. docs/clusters.md
gives the format.

`study/evaluator.py` keeps the records in an entry of the store. Without a store it uses a temporary
folder, because the fields of all nodes need not fit in memory.
"""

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

KEY_BYTES = 16
"""The length of the hash of a node, with which its record starts."""
CHECKSUM_BYTES = 4
"""The length of the CRC-32 with which a record ends."""
MAX_CACHED_SUMMARY_WIDTH = 256
"""A stored summary with more numbers is not kept in memory, but read when it is needed."""

type RecordLocation = tuple[Path, int]
"""A file, and the offset in bytes of a record in it."""
type StoredRecord = tuple[Array, RecordLocation]
"""A node's summary, and the place of its record."""


def node_keys(nodes: Nodes) -> list[bytes]:
    """Returns a key for each node: a hash of the indices and the values of its nonzero entries."""
    indices, ends = nodes.indices.astype("<i4"), nodes.indptr.tolist()
    # Single precision is enough to tell nodes apart, and gives the same key if another version of
    # a library rounds a quadrature point differently.
    values = nodes.data.astype("<f4")
    contents = (indices[a:b].tobytes() + values[a:b].tobytes() for a, b in pairwise(ends))
    return [hashlib.blake2b(content, digest_size=KEY_BYTES).digest() for content in contents]


def scan(folder: Path, layout: Layout, comm: MPI.Intracomm) -> dict[bytes, StoredRecord]:
    """Returns the summary and the place of every intact record in a folder, by its node's key.

    The ranks share the reading. A summary that is too wide to keep is returned as an empty array.
    """
    index = {}
    # A row has `summary_width` and then `field_width` numbers, of 8 bytes each.
    size = KEY_BYTES + 8 * (layout.summary_width + layout.field_width) + CHECKSUM_BYTES
    cached_width = layout.summary_width if layout.summary_width <= MAX_CACHED_SUMMARY_WIDTH else 0
    with together(comm):
        for path in comm.bcast(sorted(folder.glob("*.nodes")))[comm.rank :: comm.size]:
            with path.open("rb") as file:
                for offset in range(0, path.stat().st_size - size + 1, size):
                    record = file.read(size)
                    if record[-CHECKSUM_BYTES:] == _checksum(record[:-CHECKSUM_BYTES]):
                        summary = np.frombuffer(record, "<f8", cached_width, KEY_BYTES)
                        index[record[:KEY_BYTES]] = summary.copy(), (path, offset)
    return {key: record for part in comm.allgather(index) for key, record in part.items()}


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(CHECKSUM_BYTES, "little")


class Records:
    """The records in one folder. Stored nodes are looked up, and others are solved and appended.

    Each writing rank of each run has a file of its own, so nothing ever follows a partial record.

    Args:
        folder: The folder of the record files.
        traits: The integrand's description, which gives the layout of its rows, and its `block`,
            the number of nodes that it solves side by side.
        comm: The ranks that construct this together, to share the reading.
        writes: Whether this rank writes. Of the ranks that share a solve, only one does.
        lasts: Whether the folder outlasts the run, which changes the advice for a full disk.
    """

    def __init__(
        self, folder: Path, traits: Traits, comm: MPI.Intracomm, writes: bool, lasts: bool
    ) -> None:
        self._writes, self._lasts = writes, lasts
        self._width, self._block = traits.layout.summary_width, traits.block
        self._index = scan(folder, traits.layout, comm)
        self._path = folder / f"{uuid.uuid4().hex}.nodes"
        self._bytes_written = 0
        self.places: list[RecordLocation] = []
        """The places of the records of all nodes that were passed to `summaries`, in order."""

    def summaries(self, nodes: Nodes, solve: Callable[[Nodes], Array]) -> Array:
        """Returns the nodes' summaries as (nodes, summary width), and adds to `places`.

        For the nodes that were not in the folder when it was opened, it calls `solve`, which
        returns their whole rows, and appends their records.
        """
        keys = node_keys(nodes)
        records = [self._look_up(key) for key in keys]
        # Each block of side-by-side solves is written at once, so that a failure loses only one.
        for missing in batched((i for i, record in enumerate(records) if not record), self._block):
            rows = solve(nodes if len(missing) == len(keys) else nodes[list(missing)])
            places = self._append([keys[i] for i in missing], rows)
            for i, row, place in zip(missing, rows, places, strict=True):
                records[i] = row[: self._width].copy(), place
        self.places += [record[1] for record in records if record]
        return np.array([record[0] for record in records if record])

    def stored(self, nodes: Nodes) -> tuple[list[int], Array]:
        """Returns the row numbers of the nodes that were stored before, and their summaries."""
        records = map(self._look_up, node_keys(nodes) if self._index else [])
        summaries = {row: record[0] for row, record in enumerate(records) if record}
        return list(summaries), np.array(list(summaries.values()))

    def has(self, key: bytes) -> bool:
        """Returns whether the node with this key was in the folder when it was opened."""
        return key in self._index

    def sample_summaries(self, count: int) -> Array:
        """Returns the summaries of up to `count` stored nodes, those with the smallest keys."""
        records = map(self._look_up, sorted(self._index)[:count])
        return np.array([record[0] for record in records if record])

    def discard_appended(self) -> None:
        """Deletes the records that this object has appended."""
        self._path.unlink(missing_ok=True)

    def count_reused(self, places: list[RecordLocation]) -> int:
        """Returns how many of the records at these places were not appended by this object."""
        return sum(path != self._path for path, _ in places)

    def read_fields(self, places: list[RecordLocation], columns: range) -> Array:
        """Returns field values of shape (places, columns). Column 0 is the first field value."""
        return self._read(places, range(self._width + columns.start, self._width + columns.stop))

    def _look_up(self, key: bytes) -> StoredRecord | None:
        """Returns the summary and the place of a stored node, or None if it is not stored."""
        record = self._index.get(key)
        if record and not len(record[0]):  # The summary was too wide to keep, so it is read.
            return self._read([record[1]], range(self._width))[0], record[1]
        return record

    def _read(self, places: list[RecordLocation], columns: range) -> Array:
        """Returns these columns of the rows at the places, opening each file only once."""
        values = np.empty((len(places), len(columns)), "<f8")
        by_file: dict[Path, list[tuple[int, int]]] = {}
        for row, (path, offset) in enumerate(places):
            by_file.setdefault(path, []).append((row, offset))
        for path, rows in by_file.items():
            with path.open("rb", buffering=0) as file:
                for row, offset in rows:
                    file.seek(offset + KEY_BYTES + 8 * columns.start)
                    if file.readinto(values[row].data) != values[row].nbytes:
                        raise OSError(errno.EIO, "the file shrank during the run", str(path))
        return values

    def _append(self, keys: list[bytes], rows: Array) -> list[RecordLocation]:
        """Appends a record for each key and row, and returns their places.

        On a rank that does not write, the places are only counted, and must not be read.
        """
        bodies = [key + row.astype("<f8").tobytes() for key, row in zip(keys, rows, strict=True)]
        try:
            if self._writes:
                with self._path.open("ab") as file:
                    file.write(b"".join(body + _checksum(body) for body in bodies))
        except OSError as error:
            advice = "fields are kept there during a run, so set TMPDIR to a folder with more room"
            if self._lasts:
                advice = "the nodes stored so far are kept for the next run"
            raise OSError(error.errno, f"{error.strerror}; {advice}", str(self._path)) from None
        size, start = len(bodies[0]) + CHECKSUM_BYTES, self._bytes_written
        self._bytes_written += size * len(bodies)
        return [(self._path, offset) for offset in range(start, self._bytes_written, size)]
