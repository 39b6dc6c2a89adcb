"""The user's names, as files and terminals can hold them."""

import re
from collections.abc import Callable, Mapping
from itertools import chain, count


def printable(name: str) -> str:
    """With what would break a line, or XML, spelled as in Python: \\n, \\x01."""
    unfit = "[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]"
    return re.sub(unfit, lambda found: ascii(found[0])[1:-1], name)


def distinct(spellings: Mapping[str, str], key: Callable[[str], str] = str) -> dict[str, str]:
    """Where names are spelled alike, all but the one that changed least get ~2, ~3, ..."""

    def change(name: str) -> tuple[bool, int]:
        return not spellings[name].endswith(name), len(spellings[name]) - len(name)

    owners = {key(spellings[name]): name for name in sorted(spellings, key=change)[::-1]}
    found = {}
    for name, spelling in spellings.items():
        options = chain([spelling], (f"{spelling}~{number}" for number in count(2)))
        found[name] = next(each for each in options if owners.setdefault(key(each), name) == name)
    return found
