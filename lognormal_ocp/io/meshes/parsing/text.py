"""Turns the bytes of a mesh file into text and numbers, whichever operating system wrote it."""

import codecs
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import DamageError, Ending


def file_bytes(path: Path, max_bytes: int = -1) -> bytes:
    """Returns a file's bytes without a byte order mark, and with UTF-16 converted to UTF-8.

    At most `max_bytes` are read, where -1 means all.
    """
    with path.open("rb") as file:
        content = file.read(max_bytes)
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def unmarked_ending(path: Path) -> Ending:
    """Returns whether a file's last line is complete, for formats that do not mark their end."""
    return "after a line" if file_bytes(path).endswith((b"\n", b"\r")) else "within a line"


def decode_text(text: bytes) -> str:
    """Decodes UTF-8, or else Windows-1252, the code page of Western versions of Windows."""
    with suppress(UnicodeDecodeError):
        return text.decode()
    return text.decode("cp1252", errors="replace")


def padded_name(field: bytes) -> str:
    """Returns the name in a field of fixed width, which is padded with zero bytes or blanks."""
    return decode_text(field.partition(b"\0")[0]).strip()


def parse_numbers(text: str | bytes) -> Array:
    """Returns the numbers in a text that holds only numbers and white space."""
    if not text.strip():  # NumPy would read one number from a blank text.
        return np.empty(0)
    try:
        return np.fromstring(text, sep=" ")
    except ValueError:
        raise DamageError("it has other text where numbers are expected") from None


def as_integers(numbers: ArrayLike) -> Integers:
    """Converts numbers to int64, and refuses any float that is not a whole number."""
    values = np.asarray(numbers)
    with np.errstate(invalid="ignore"):
        integers = values.astype(np.int64)
    if values.dtype.kind == "f" and (integers != values).any():
        raise DamageError(f"it has {values[integers != values][0]} where an integer is expected")
    return integers


def check_count(what: str, actual: int, declared: int) -> None:
    """Checks that the file holds as many items as it declares. `what` names them in the plural."""
    if actual != declared:
        raise DamageError(f"it declares {declared:,} {what}, but holds {actual:,}")
