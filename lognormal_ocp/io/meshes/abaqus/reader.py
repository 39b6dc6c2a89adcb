"""Reads Abaqus input files: every instance of every part, in its place, with the element sets."""

import re
from pathlib import Path

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.abaqus.cards import Card, cards_of
from lognormal_ocp.io.meshes.abaqus.cells import (
    elements_of,
    is_element_type,
    nodes_of,
    placed,
    with_middles_last,
)
from lognormal_ocp.io.meshes.abaqus.sets import ElementSets
from lognormal_ocp.io.meshes.contents import Block, Contents, DamageError, Ending
from lognormal_ocp.io.meshes.label import Label
from lognormal_ocp.io.meshes.parsing.lists import point_numbering
from lognormal_ocp.io.meshes.parsing.text import unmarked_ending

GENERATORS = {"ELCOPY", "ELGEN", "IMPORT", "NCOPY", "NFILL", "NGEN", "NMAP"}
NESTING = {"PART": "", "ASSEMBLY": "", "INSTANCE": "ASSEMBLY"}
"""The keywords that an *END closes, and what they stand in."""

type Instance = tuple[Card, list[Card]]
"""The card that places it, and those that make its mesh."""


def read(path: Path) -> Contents:
    cards = cards_of(path)
    _check_explicit(cards)
    _check_keywords(cards)
    contents, sets = Contents(np.empty((0, 3)), []), ElementSets()
    for instance, own_cards in _instances(cards):
        _add_instance(contents, sets, instance, own_cards)
    if not contents.blocks:
        raise DamageError("it has no *ELEMENT")
    _add_groups(contents.blocks, sets)
    if sets.undefined:
        contents.doubts.append(f"its sets list {sets.undefined:,} elements that it does not hold")
    contents.ending = _ending(cards, path)
    return contents


def _ending(cards: list[Card], path: Path) -> Ending:
    if any(card.keyword in ("ENDASSEMBLY", "STEP") for card in cards):
        return "marked"
    last = cards[-1].keyword
    if any(word != last and word.startswith(last) for word in ("ELEMENT", "ELSET", "NODE", "PART")):
        raise DamageError("it ends within a keyword")
    return unmarked_ending(path) if last == "ELEMENT" else "after a line"


def _check_explicit(cards: list[Card]) -> None:
    for card in cards:
        if card.keyword in GENERATORS or (card.keyword == "SYSTEM" and card.lines):
            raise InputError(
                f"*{card.keyword} is not supported; list every node and element, in rectangular "
                "coordinates, as Abaqus/CAE does"
            )


def _check_keywords(cards: list[Card]) -> None:
    """Unknown keywords are passed over, so a spoilt *ELEMENT would lose its cells in silence."""
    for card in cards:
        garbled = bool(card.lines and re.search(r"[^-A-Z0-9_/]|\d{3}", card.keyword))
        if garbled or (card.keyword != "ELEMENT" and is_element_type(card.options.get("TYPE", ""))):
            raise DamageError(
                f"{card.keyword[:40]!r} stands where a keyword such as *ELEMENT is due"
            )
        if card.keyword in ("ELEMENT", "NODE") and any(map(str.isdecimal, card.options)):
            raise DamageError(f"a *{card.keyword} runs into its data")


def _instances(cards: list[Card]) -> list[Instance]:
    """The last is the model itself, whose sets may refer to the others."""
    model, parts, instances = list[Card](), dict[str, list[Card]](), list[Instance]()
    inside = [("", model)]
    for card in cards:
        keyword, own = inside[-1]
        if card.keyword.removeprefix("END") not in NESTING:
            own.append(card)
        elif card.keyword == f"END{keyword}":
            inside.pop()
        elif NESTING.get(card.keyword) != keyword:
            raise DamageError(f"a *{card.keyword} is out of place")
        elif card.keyword == "PART":
            inside.append(("PART", parts.setdefault(card.option("NAME").upper(), [])))
        elif card.keyword == "INSTANCE":
            instances.append((card, _copy_of_part(parts, card)))
            inside.append(("INSTANCE", instances[-1][1]))
        else:
            inside.append(("ASSEMBLY", model))
    if len(inside) > 1:
        raise DamageError(f"a *{inside[-1][0]} has no end")
    if not instances and len(parts) > 1:
        raise DamageError(f"no *ASSEMBLY places its {len(parts)} parts")
    lone_part = [] if instances else [card for part in parts.values() for card in part]
    return [*instances, (Card("", {}), lone_part + model)]


def _copy_of_part(parts: dict[str, list[Card]], instance: Card) -> list[Card]:
    if (name := instance.option("PART").upper()) not in parts:
        raise InputError(f"an instance is of the part {name}, which the file does not hold")
    return list(parts[name])


def _add_instance(contents: Contents, sets: ElementSets, instance: Card, cards: list[Card]) -> None:
    scope = instance.option("NAME") if instance.keyword else ""
    nodes = [nodes_of(card) for card in [Card("NODE", {}), *cards] if card.keyword == "NODE"]
    numbers, points = (np.concatenate(each) for each in zip(*nodes, strict=True))
    numbering = point_numbering(numbers, points)
    elements = [(card, *elements_of(card)) for card in cards if card.keyword == "ELEMENT"]
    sets.add_scope(scope, np.concatenate([numbers[:0], *(e[2][:, 0] for e in elements)]), cards)
    for card, kind, rows in elements:
        cells = numbering.rows(rows[:, 1:])
        cells = with_middles_last(cells, points) if kind == "line3" else cells
        if name := card.options.get("ELSET"):
            first = sum(len(block.cells) for block in contents.blocks)
            sets.add(scope, name, first + np.arange(len(cells)))
        contents.blocks.append(Block(kind, len(contents.points) + cells))
    contents.points = np.vstack([contents.points, placed(points, instance)])
    for card in cards:
        if card.keyword == "ELSET":
            sets.read(scope, card)


def _add_groups(blocks: list[Block], sets: ElementSets) -> None:
    ends = np.cumsum([0, *(len(block.cells) for block in blocks)])
    for name, rows in sets.groups().items():
        cuts = np.searchsorted(rows, ends)
        for index in np.flatnonzero(np.diff(cuts)):
            own = rows[cuts[index] : cuts[index + 1]] - ends[index]
            blocks[index].groups[Label(name, None, blocks[index].dim)] = own
