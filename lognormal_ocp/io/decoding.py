"""The text of a file, however it was saved."""

import codecs
import re
from collections.abc import Iterable

from lognormal_ocp.errors import warn

_MARKS = dict.fromkeys([codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE], "utf-32")
_MARKS |= dict.fromkeys([codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE], "utf-16")
_ACCENTED = "\xaa\xb0\xba\xc0-\xd6\xd8-\xf6\xf8-\xff\u0153\u0161\u017e\u2019"
"""The letters of Western languages beyond ASCII, with the signs that their words may hold."""
_WESTERN_WORD = re.compile(rf"(?=.*[A-Za-z])(?!.*[{_ACCENTED}]{{3}})[A-Za-z{_ACCENTED}]+")
_WESTERN_SIGNS = "\xe0", "\xb2", "\xb3", "\xb0", "\u2013", "\u2014", "\u20ac"
"""These stand alone in Western text: a French word, powers, degrees, dashes and the euro."""


def decoded(content: bytes, encoding: str | None = None) -> str:
    """Without an `encoding`, what is not Unicode is taken for Windows-1252."""
    encoding = encoding or unicode_encoding(content)
    text = content.decode(encoding) if encoding else content.decode("cp1252", errors="replace")
    return re.sub("\r\n?", "\n", text.lstrip("\ufeff").replace("\xa0", " "))


def unicode_encoding(content: bytes) -> str | None:
    """None for a code page, of which the bytes do not tell which it is."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:  # This is UTF-16 without its mark.
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return None
    return encoding


def warn_if_garbled(texts: Iterable[tuple[str, str]], remedy: str) -> None:
    """Takes places with their texts, which were read as Windows-1252 for want of better.

    Cyrillic and East Asian code pages then give runs of accented letters and of signs, which no
    Western language has.
    """
    for place, text in texts:
        words = re.findall(r"[A-Za-z\x80-\U0010ffff]+", text)
        foreign = (each for each in words if not each.isascii() and each not in _WESTERN_SIGNS)
        if not all(map(_WESTERN_WORD.fullmatch, foreign)):
            warn(
                f"{place}: {text.strip()[:40]!r} looks garbled, as the file is not Unicode and was "
                f"read as Windows-1252; {remedy}"
            )
            return
