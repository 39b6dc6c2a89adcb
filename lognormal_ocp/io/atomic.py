"""Replaces a file in one step, so that neither a reader nor a crash can leave or see half of it.

The content is written to a hidden draft in the same folder, `.NAME.RANK.part`, which is then
renamed. Results, checkpoints and the metadata of the store are all written in this way.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields the path of a draft, which takes the place of `path` once the block has written it.

    After an `OSError` the draft is removed. After any other exception it stays.
    """
    # Each MPI rank has its own draft, as all ranks of a script may save to the same path.
    draft = path.with_name(f".{path.name}.{MPI.COMM_WORLD.rank}.part")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        # The error of a full disk names no file, so the path is added here.
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_atomically(path: Path, content: bytes) -> None:
    """Writes the content, and forces it to disk before it replaces the file at `path`."""
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
