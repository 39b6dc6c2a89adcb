"""Reads Abaqus input files: every instance of every part, in its place, with the element sets.

The file is a list of *cards*, each a keyword line with its data lines (see `cards.py`). A flat file
has *NODE, *ELEMENT and *ELSET cards at its top level. Abaqus/CAE nests them instead:

    *Part, name=P                  a mesh, with its own numbers for nodes and elements
    *Node ... *Element ... *Elset ...
    *End Part
    *Assembly, name=A
    *Instance, name=I, part=P      a copy of the part, which data lines may move and rotate
    *End Instance
    *Elset, elset=S, instance=I    a set of that instance's elements
    *End Assembly

All instances together make the mesh, and each element set becomes a named group (see `sets.py`).
Other keywords, such as those of materials, node sets and surfaces, are ignored.
"""

import re
from pathlib import Path

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.abaqus import cells
from lognormal_ocp.io.meshes.abaqus.cards import Card, read_cards
from lognormal_ocp.io.meshes.abaqus.sets import ElementSets
from lognormal_ocp.io.meshes.contents import CellBlock, Contents, DamageError, Ending
from lognormal_ocp.io.meshes.parsing.lists import PointNumbering
from lognormal_ocp.io.meshes.parsing.text import unmarked_ending

GENERATING_KEYWORDS = {"ELCOPY", "ELGEN", "IMPORT", "NCOPY", "NFILL", "NGEN", "NMAP"}
"""These keywords create or move nodes and elements. To ignore them would give a wrong mesh."""
ENCLOSING_KEYWORD = {"PART": "", "ASSEMBLY": "", "INSTANCE": "ASSEMBLY"}
"""The keywords that an *END closes, each with the keyword it must be in; "" is the top level."""


def read(path: Path) -> Contents:
    """Returns the contents of an Abaqus input file."""
    cards = read_cards(path)
    _check_mesh_is_explicit(cards)
    _check_keywords_are_intact(cards)
    contents = Contents(np.empty((0, 3)), [])
    sets = ElementSets()
    for instance, mesh_cards in _instances(cards):
        _add_instance(contents, sets, instance, mesh_cards)
    if not contents.blocks:
        raise DamageError("it has no *ELEMENT")
    sets.add_groups_to(contents.blocks)
    if sets.undefined:
        contents.warnings.append(f"its sets list {sets.undefined:,} elements that it does not hold")
    contents.ending = _ending(cards, path)
    return contents


def _ending(cards: list[Card], path: Path) -> Ending:
    """Returns how the list of elements ends, and refuses a file that ends within a keyword.

    The list is "marked" as complete only by *END ASSEMBLY or *STEP. Otherwise the file may be cut
    short, and the result says whether a line of elements may be incomplete too.
    """
    if any(card.keyword in ("ENDASSEMBLY", "STEP") for card in cards):
        return "marked"
    last = cards[-1].keyword
    if any(word != last and word.startswith(last) for word in ("ELEMENT", "ELSET", "NODE", "PART")):
        raise DamageError("it ends within a keyword")
    return unmarked_ending(path) if last == "ELEMENT" else "after a line"


def _check_mesh_is_explicit(cards: list[Card]) -> None:
    """Refuses keywords that generate nodes or elements, or that change the coordinate system."""
    for card in cards:
        if card.keyword in GENERATING_KEYWORDS or (card.keyword == "SYSTEM" and card.lines):
            raise InputError(
                f"*{card.keyword} is not supported; list every node and element, in rectangular "
                "coordinates, as Abaqus/CAE does"
            )


def _check_keywords_are_intact(cards: list[Card]) -> None:
    """Refuses keyword lines that look damaged.

    Unknown keywords are ignored, so a damaged *ELEMENT line would silently lose its cells.
    """
    for card in cards:
        # A keyword with an odd character or three digits in a row, has probably run into data.
        is_garbled = bool(card.lines and re.search(r"[^-A-Z0-9_/]|\d{3}", card.keyword))
        has_element_type = cells.is_element_type(card.options.get("TYPE", ""))
        if is_garbled or (has_element_type and card.keyword != "ELEMENT"):
            raise DamageError(f"it has {card.keyword[:40]!r} in place of a keyword like *ELEMENT")
        if card.keyword in ("ELEMENT", "NODE") and any(map(str.isdecimal, card.options)):
            raise DamageError(f"a *{card.keyword} runs into its data")


def _instances(cards: list[Card]) -> list[tuple[Card, list[Card]]]:
    """Returns each *INSTANCE card, with the cards that define its mesh and its sets.

    A last entry, whose card has an empty keyword, stands for the model itself. It has the cards of
    the top level and of the assembly, whose sets may refer to the instances before it. If the file
    has no instances, it may have one part, whose cards then belong to that entry too.
    """
    model: list[Card] = []
    parts: dict[str, list[Card]] = {}
    instances: list[tuple[Card, list[Card]]] = []
    open_sections = [("", model)]
    for card in cards:
        section, section_cards = open_sections[-1]
        if card.keyword.removeprefix("END") not in ENCLOSING_KEYWORD:
            section_cards.append(card)
        elif card.keyword == f"END{section}":
            open_sections.pop()
        elif ENCLOSING_KEYWORD.get(card.keyword) != section:
            raise DamageError(f"a *{card.keyword} is out of place")
        elif card.keyword == "PART":
            open_sections.append(("PART", parts.setdefault(card.option("NAME").upper(), [])))
        elif card.keyword == "INSTANCE":
            if (name := card.option("PART").upper()) not in parts:
                raise InputError(f"an instance is of the part {name}, which the file does not hold")
            instances.append((card, list(parts[name])))
            open_sections.append(("INSTANCE", instances[-1][1]))
        else:
            open_sections.append(("ASSEMBLY", model))
    if len(open_sections) > 1:
        raise DamageError(f"a *{open_sections[-1][0]} has no end")
    if not instances and len(parts) > 1:
        raise DamageError(f"no *ASSEMBLY places its {len(parts)} parts")
    single_part = [] if instances else [card for part in parts.values() for card in part]
    return [*instances, (Card("", {}), single_part + model)]


def _add_instance(contents: Contents, sets: ElementSets, instance: Card, cards: list[Card]) -> None:
    """Appends an instance's nodes and elements to `contents`, and its element sets to `sets`."""
    # Element numbers and set names hold within a scope: an instance, or "" for the model itself.
    scope = instance.option("NAME") if instance.keyword else ""
    # The empty card gives the arrays their shapes if the instance has no nodes.
    nodes = [cells.parse_nodes(c) for c in [Card("NODE", {}), *cards] if c.keyword == "NODE"]
    node_numbers, points = map(np.concatenate, zip(*nodes, strict=True))
    numbering = PointNumbering(node_numbers, points)
    elements = [(card, *cells.parse_elements(card)) for card in cards if card.keyword == "ELEMENT"]
    element_numbers = [np.empty(0, dtype=int), *(rows[:, 0] for _, _, rows in elements)]
    sets.add_scope(scope, np.concatenate(element_numbers), cards)
    for card, kind, rows in elements:
        connectivity = numbering.rows(rows[:, 1:])
        if kind == "line3":
            connectivity = cells.with_midpoints_last(connectivity, points)
        if name := card.options.get("ELSET"):
            first_row = sum(len(block.cells) for block in contents.blocks)
            sets.add(scope, name, first_row + np.arange(len(rows)))
        contents.blocks.append(CellBlock(kind, len(contents.points) + connectivity))
    contents.points = np.vstack([contents.points, cells.positioned(points, instance)])
    for card in cards:
        if card.keyword == "ELSET":
            sets.add_card(scope, card)
