"""Splits an Abaqus input file into keywords with their data, and follows what it includes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.paths import named_file
from lognormal_ocp.io.meshes.parsing.text import content_of, decoded


@dataclass
class Card:
    """The keyword and the options' names are in capitals, without blanks."""

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise DamageError(f"a *{self.keyword} does not give its {name}")
        return self.options[name]

    def rows(self) -> Iterator[list[str]]:
        for line in self.lines:
            yield line.rstrip(", \t").split(",")


def cards_of(path: Path) -> list[Card]:
    cards = [Card("", {})]
    _gather(path, cards, including=[])
    return cards


def _gather(path: Path, cards: list[Card], including: list[Path]) -> None:
    if path.resolve() in including:
        raise InputError(f"{path.name} includes itself")
    for line in _lines(path):
        if not line.startswith("*"):
            cards[-1].lines.append(line)
            continue
        card = _card(line)
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
            _gather(named_file(path, card.option("INPUT")), cards, [*including, path.resolve()])


def _lines(path: Path) -> Iterator[str]:
    text = decoded(content_of(path))
    # A keyword's options go on in the next line after a comma.
    text = re.sub(r"(?m)^(\*[A-Za-z].*,)((?:[ \t\r]*\n(?!\*)(?=.*=).*)+)", _in_one_line, text)
    lines = (line.strip() for line in re.split(r"[\r\n]", text))
    return (line for line in lines if line and not line.startswith("**"))


def _in_one_line(found: re.Match[str]) -> str:
    return re.sub(r"[\r\n]", " ", found[0])


def _card(line: str) -> Card:
    keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', line)
    pairs = (option.partition("=") for option in options)
    return Card(_capitals(keyword[1:]), {_capitals(k): v.strip().strip('"') for k, _, v in pairs})


def _capitals(word: str) -> str:
    return "".join(word.split()).upper()
