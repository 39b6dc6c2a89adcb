"""Words and numbers from the bytes of a file, whichever system wrote it."""

import codecs
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import DamageError, Ending


def content_of(path: Path, most: int = -1) -> bytes:
    """Without a byte order mark, and with UTF-16 turned into UTF-8."""
    with path.open("rb") as file:
        content = file.read(most)
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def unmarked_ending(path: Path) -> Ending:
    return "after a line" if content_of(path).endswith((b"\n", b"\r")) else "within a line"


def decoded(text: bytes) -> str:
    """What is not UTF-8 is taken to come from a Western Windows."""
    with suppress(UnicodeDecodeError):
        return text.decode()
    return text.decode("cp1252", errors="replace")


def padded_name(letters: bytes) -> str:
    """A name that is stored in a field of fixed width."""
    return decoded(letters.partition(b"\0")[0]).strip()


def numbers_in(text: str | bytes) -> Array:
    if not text.strip():  # NumPy would make a number of it
        return np.empty(0)
    try:
        return np.fromstring(text, sep=" ")
    except ValueError:
        raise DamageError("other text stands where numbers are due") from None


def whole(numbers: ArrayLike) -> Integers:
    given = np.asarray(numbers)
    with np.errstate(invalid="ignore"):
        integers = given.astype(np.int64)
    if given.dtype.kind == "f" and (integers != given).any():
        raise DamageError(f"{given[integers != given][0]} stands where a whole number is due")
    return integers


def check_count(what: str, found: int, declared: int) -> None:
    if found != declared:
        raise DamageError(f"it declares {declared:,} {what}, but holds {found:,}")
