"""What the titles of a table's columns mean: names, synonyms and units."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

LOGARITHM = r"log_?10|lg|ln|log_?e|log"
_LENGTH = r"(?:[kcm]?m|ft|feet|met(?:er|re)s?)\^?[23]?"
UNIT = (
    rf"(?:{_LENGTH}|m?l|gal)(?:[\s_/]|[\s_]per[\s_])?(?:s|sec|min|h|hr|d|day|a|yr|year)(?:\^?-1)?"
    rf"|{_LENGTH}(?:[\s_]?(?:a\.?m?\.?s\.?l\.?|aod|ahd|nn|nhn))?|gp[md]|cfs"
)
"""The units that are recognised without brackets: of lengths, and of flows."""
_STATISTIC = r"(?<!/)\b(?:min|max|minimum|maximum|lower|upper|std|sd|error|variance)\b"
"""In brackets, these words are no unit: "rate (max)" is not the rate."""
AXIS_SYNONYMS = {
    "x": r"(?:utm|coord|point)x|x(?:utm|coord|coordinate)|(?:utm)?east(?:ing)?|utme",
    "y": r"(?:utm|coord|point)y|y(?:utm|coord|coordinate)|(?:utm)?north(?:ing)?|utmn",
    "z": r"(?:coord|point)z|z(?:coord|coordinate)",
}


@dataclass(frozen=True)
class TableSchema:
    """What a table is read for."""

    key: str
    """The argument, with which messages begin."""
    known: Collection[str]
    """The columns that are read wherever a title is exactly their name, in any letter case."""
    most_rows: int
    synonyms: Mapping[str, str] = field(default_factory=dict)
    """For some columns, a regular expression for the other `stem`s that their titles may have."""
    texts: Collection[str] = ()
    """The columns that hold text. All others hold numbers."""
    alternatives: Collection[str] = ()
    """Columns that give one thing in different ways. Choosing one sets the others aside."""

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.known, *self.synonyms]))

    def meaning(self, title: str) -> str | None:
        """The column for which a title may stand."""
        if (word := stem(title)) in self.names:
            return word
        return next((n for n, words in self.synonyms.items() if re.fullmatch(words, word)), None)


def column_name(title: str) -> str:
    """NumPy writes a # before its header, which is no part of the first name."""
    return title.strip().removeprefix("#").strip().lower()


def stem(title: str) -> str:
    """A title's letters and digits, without its unit: "log10(K) [m/d]" gives "log10k".

    A logarithm in the unit changes what the numbers are, so "K (log10 m/d)" gives the same.
    """
    text = unicodedata.normalize("NFKC", column_name(title[:200]))
    text = re.sub(rf"^({LOGARITHM})\s*[(\[]", r"\1 ", text)
    words, *unit = re.split(rf"[(\[]|[\s_,/]+(?:in\s+)?(?=(?:{UNIT})\W*$)", text, maxsplit=1)
    if unit and re.search(_STATISTIC, unit[0]):
        words = text
    elif unit and (found := re.search(rf"\b(?:{LOGARITHM})\b", unit[0])):
        words = words if re.match(LOGARITHM, words) else found[0] + words
    return re.sub(r"[\W_]", "", words)


def is_unit(cell: str) -> bool:
    text = unicodedata.normalize("NFKC", cell).lower()
    return bool(re.fullmatch(rf"[(\[].*[)\]]|(?:(?:{LOGARITHM})[\s(]*)?(?:{UNIT})\)?|units?", text))
