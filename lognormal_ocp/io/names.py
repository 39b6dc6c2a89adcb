"""Respells the names that users give to quantities and groups, for files and terminals.

A name may be any text, but a CSV header, an XML attribute or a file name cannot hold every
character. Respelling can make two names equal, and `distinct` then separates them again.
"""

import re
from collections.abc import Callable, Mapping
from itertools import chain, count


def printable(name: str) -> str:
    """Returns the name with the characters that would break a line or XML escaped as in Python."""
    unprintable = "[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]"
    return re.sub(unprintable, lambda match: ascii(match[0])[1:-1], name)  # This drops the quotes.


def distinct(spellings: Mapping[str, str], key: Callable[[str], str] = str) -> dict[str, str]:
    """Returns a unique spelling for each name, given a proposed spelling for each.

    Two spellings collide if their `key` is the same. The name that its spelling has changed least
    then keeps it, and the others get the suffixes ~2, ~3 and so on.
    """

    def change(name: str) -> tuple[bool, int]:
        """Returns whether the spelling does more than add a prefix, and how much longer it is."""
        return not spellings[name].endswith(name), len(spellings[name]) - len(name)

    # The least changed name comes last, and so overwrites the others as the owner of a spelling.
    owners = {key(spellings[name]): name for name in sorted(spellings, key=change)[::-1]}
    unique = {}
    for name, spelling in spellings.items():
        options = chain([spelling], (f"{spelling}~{number}" for number in count(2)))
        unique[name] = next(text for text in options if owners.setdefault(key(text), name) == name)
    return unique
