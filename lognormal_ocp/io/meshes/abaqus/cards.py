"""Splits an Abaqus input file into cards, for `reader.py`.

A *card* is a keyword line with its options, and the comma-separated data lines that follow it:

    *Element, type=CPS3, elset=clay
    1, 1, 2, 3

Lines that begin with ** are comments. The option INPUT of *INCLUDE, *NODE or *ELEMENT names another
file, whose lines are read as if they stood in that place.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.paths import referenced_file
from lognormal_ocp.io.meshes.parsing.text import decode_text, file_bytes

CONTINUED_KEYWORD_LINE = re.compile(r"(?m)^(\*[A-Za-z].*,)((?:[ \t\r]*\n(?!\*)(?=.*=).*)+)")
"""This matches a keyword line that ends in a comma, with the lines of options that continue it."""


@dataclass
class Card:
    """A keyword with its options and its data lines.

    The keyword and the options' names are in capitals and have no blanks, as in "ENDPART".
    """

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def option(self, name: str) -> str:
        """Returns the value of an option that the card must have."""
        if not self.options.get(name):
            raise DamageError(f"a *{self.keyword} does not give its {name}")
        return self.options[name]

    def rows(self) -> list[list[str]]:
        """Returns the fields of each data line, ignoring commas at its end."""
        return [line.rstrip(", \t").split(",") for line in self.lines]


def read_cards(path: Path) -> list[Card]:
    """Returns the cards of a file and of the files that it includes.

    The first card has an empty keyword, and holds any lines before the first keyword line.
    """
    cards = [Card("", {})]
    _append_cards(path, cards, included_by=[])
    return cards


def _append_cards(path: Path, cards: list[Card], included_by: list[Path]) -> None:
    """Appends a file's cards. Data lines at its beginning continue the last card in the list."""
    if path.resolve() in included_by:
        raise InputError(f"{path.name} includes itself")
    for line in _logical_lines(path):
        if not line.startswith("*"):
            cards[-1].lines.append(line)
            continue
        card = _parse_keyword_line(line)
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
            included = referenced_file(path, card.option("INPUT"))
            _append_cards(included, cards, [*included_by, path.resolve()])


def _logical_lines(path: Path) -> list[str]:
    """Returns all lines but blank ones and comments, with continued keyword lines joined."""
    text = decode_text(file_bytes(path))
    text = CONTINUED_KEYWORD_LINE.sub(lambda match: re.sub(r"[\r\n]", " ", match[0]), text)
    lines = (line.strip() for line in re.split(r"[\r\n]", text))
    return [line for line in lines if line and not line.startswith("**")]


def _parse_keyword_line(line: str) -> Card:
    """Returns a card that has no data lines yet. Commas within quotes do not separate options."""
    keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', line)
    pairs = (option.partition("=") for option in options)
    values = {_normalised(name): value.strip().strip('"') for name, _, value in pairs}
    return Card(_normalised(keyword[1:]), values)


def _normalised(word: str) -> str:
    """Returns the word in capitals and without blanks, as Abaqus ignores both case and blanks."""
    return "".join(word.split()).upper()
