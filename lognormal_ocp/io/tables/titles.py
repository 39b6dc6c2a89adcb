"""Works out which column a title in a user's table stands for.

A title is what the user wrote above a column, such as "Easting (m)". A name is what the program
calls that column, such as "x". The code that reads measurements, wells or limits lists its names,
and the synonyms for them, in a `TableSchema`. Units are recognised only so that they can be
stripped from a title, and no value is converted.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

LOGARITHM = r"log_?10|lg|ln|log_?e|log"
"""A regular expression for the ways to write a logarithm in a title."""
_LENGTH = r"(?:[kcm]?m|ft|feet|met(?:er|re)s?)\^?[23]?"
"""A regular expression for a unit of length, area or volume."""
UNIT = (
    rf"(?:{_LENGTH}|m?l|gal)(?:[\s_/]|[\s_]per[\s_])?(?:s|sec|min|h|hr|d|day|a|yr|year)(?:\^?-1)?"
    rf"|{_LENGTH}(?:[\s_]?(?:a\.?m?\.?s\.?l\.?|aod|ahd|nn|nhn))?|gp[md]|cfs"
)
"""A regular expression for the units that are recognised without brackets: lengths and flows."""
_STATISTIC = r"(?<!/)\b(?:min|max|minimum|maximum|lower|upper|std|sd|error|variance)\b"
"""Words that are not a unit even in brackets, since "rate (max)" is not the rate."""
AXIS_SYNONYMS = {
    "x": r"(?:utm|coord|point)x|x(?:utm|coord|coordinate)|(?:utm)?east(?:ing)?|utme",
    "y": r"(?:utm|coord|point)y|y(?:utm|coord|coordinate)|(?:utm)?north(?:ing)?|utmn",
    "z": r"(?:coord|point)z|z(?:coord|coordinate)",
}
"""For each coordinate, a regular expression for the stems of other titles that mean it."""


@dataclass(frozen=True)
class TableSchema:
    """The columns that one sort of table may have, such as a table of wells."""

    key: str
    """The argument or case key that gives the table, such as "wells". Messages start with it."""
    known: Collection[str]
    """The columns that are read wherever a title is their name, apart from case and a leading #."""
    max_rows: int
    """A table with more rows is refused."""
    synonyms: Mapping[str, str] = field(default_factory=dict)
    """For some columns, a regular expression for the other `stem`s that their titles may have."""
    texts: Collection[str] = ()
    """The columns that hold text. All others hold numbers."""
    alternatives: Collection[str] = ()
    """Columns that give the same thing. If the user chooses one, no other is read."""

    @property
    def names(self) -> list[str]:
        """The names of all columns that can be read."""
        return list(dict.fromkeys([*self.known, *self.synonyms]))

    def meaning(self, title: str) -> str | None:
        """Returns the name of the column for which a title may stand, or None if there is none.

        The title's `stem` must be that name, or match the column's synonyms.
        """
        if (word := stem(title)) in self.names:
            return word
        return next((n for n, regex in self.synonyms.items() if re.fullmatch(regex, word)), None)


def column_name(title: str) -> str:
    """Returns the title in lower case, and without the # that NumPy writes before a header."""
    return title.strip().removeprefix("#").strip().lower()


def stem(title: str) -> str:
    """Returns a title's letters and digits without its unit: "log10(K) [m/d]" gives "log10k".

    A logarithm in the unit changes what the numbers mean, so "K (log10 m/d)" gives the same.
    """
    # A long text is no title, and is cut to bound the time of the regular expressions.
    text = unicodedata.normalize("NFKC", column_name(title[:200]))
    # The brackets of "log(K)" hold no unit, so the opening one is removed.
    text = re.sub(rf"^({LOGARITHM})\s*[(\[]", r"\1 ", text)
    # `unit` is a list with the text of the unit, or is empty if the title has none.
    words, *unit = re.split(rf"[(\[]|[\s_,/]+(?:in\s+)?(?=(?:{UNIT})\W*$)", text, maxsplit=1)
    if unit and re.search(_STATISTIC, unit[0]):
        words = text
    elif unit and (logarithm := re.search(rf"\b(?:{LOGARITHM})\b", unit[0])):
        words = words if re.match(LOGARITHM, words) else logarithm[0] + words
    return re.sub(r"[\W_]", "", words)


def is_unit(cell: str) -> bool:
    """Returns whether a cell could belong to a row of units, as "m/d" and all in brackets do."""
    text = unicodedata.normalize("NFKC", cell).lower()
    return bool(re.fullmatch(rf"[(\[].*[)\]]|(?:(?:{LOGARITHM})[\s(]*)?(?:{UNIT})\)?|units?", text))
