"""Replaces a file in one step, so that a reader or a crash never meets half of it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields the path of a draft, which takes the place of `path` once the block has written it."""
    # Every rank of a script may save the same result to the same place.
    draft = path.with_name(f".{path.name}.{MPI.COMM_WORLD.rank}.part")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        # The system names no file when a disk is full, so the error gets the path here.
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
