"""Turns the bytes of a case file or a table into text, whichever encoding they were saved in.

UTF-8, UTF-16 and UTF-32 can be recognised from the bytes, but a legacy code page cannot. A file
that is not Unicode is therefore read as Windows-1252, and `warn_if_garbled` looks for signs that
this guess was wrong.
"""

import codecs
import re
from collections.abc import Iterable

from lognormal_ocp.errors import warn

_ACCENTED = "\xaa\xb0\xba\xc0-\xd6\xd8-\xf6\xf8-\xff\u0153\u0161\u017e\u2019"
"""The letters of Western languages beyond ASCII, and the signs that their words may hold."""
_WESTERN_WORD = re.compile(rf"(?=.*[A-Za-z])(?!.*[{_ACCENTED}]{{3}})[A-Za-z{_ACCENTED}]+")
"""A word with at least one ASCII letter, and never three accented letters in a row."""
_WESTERN_SIGNS = "\xe0", "\xb2", "\xb3", "\xb0", "\u2013", "\u2014", "\u20ac"
"""The characters that may stand alone: a French word, powers, degrees, dashes and the euro."""


def decoded(content: bytes, encoding: str | None = None) -> str:
    """Returns the text with Unix line ends, plain spaces and no byte order mark.

    Without an `encoding`, content that is not Unicode is read as Windows-1252.
    """
    encoding = encoding or unicode_encoding(content)
    text = content.decode(encoding) if encoding else content.decode("cp1252", errors="replace")
    return re.sub("\r\n?", "\n", text.lstrip("\ufeff").replace("\xa0", " "))


def unicode_encoding(content: bytes) -> str | None:
    """Returns the name of the content's Unicode encoding, or None if it is not valid Unicode."""
    encoding = "utf-8"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:  # This is UTF-16 without a byte order mark.
        # An ASCII character has its zero byte last in little-endian order, and otherwise first.
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return None
    return encoding


def warn_if_garbled(texts: Iterable[tuple[str, str]], remedy: str) -> None:
    """Warns of the first text that was probably not written in Windows-1252, though read as such.

    `texts` are pairs of a place, such as "line 2", and the text there. Cyrillic and East Asian
    code pages turn into runs of accented letters and signs, which no Western language has.
    `remedy` is the advice with which the warning ends.
    """
    for place, text in texts:
        words = re.findall(r"[A-Za-z\x80-\U0010ffff]+", text)
        non_ascii = (word for word in words if not word.isascii() and word not in _WESTERN_SIGNS)
        if not all(map(_WESTERN_WORD.fullmatch, non_ascii)):
            warn(
                f"{place}: {text.strip()[:40]!r} looks garbled, as the file is not Unicode and was "
                f"read as Windows-1252; {remedy}"
            )
            return
