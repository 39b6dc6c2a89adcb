"""Collects the element sets of an Abaqus model, and makes named groups of them for `reader.py`.

An *ELSET card lists element numbers and the names of earlier sets. An entry may have an instance's
name as a prefix, as in "Plate-1.7". With the option GENERATE, each data line is a range instead:
"first, last, step". Cards with the same name add to one set, and names ignore case.

Element numbers and set names hold within a *scope*, which is an instance's name, or "" for the
model itself. A set's members are kept as *rows*, which number the elements of all scopes from 0.
"""

from collections import defaultdict

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.abaqus.cards import Card
from lognormal_ocp.io.meshes.contents import CellBlock, DamageError, block_offsets


class ElementSets:
    """The element sets of all scopes. Its dictionaries have their keys in capitals."""

    def __init__(self) -> None:
        self.undefined = 0
        """How many element numbers that do not exist are listed, summed over the cards."""
        self._element_numbers: dict[str, Integers] = {}
        self._first_row: dict[str, int] = {}
        self._members: dict[tuple[str, str], list[Integers]] = defaultdict(list)
        """The rows of each set, by (scope, name)."""
        self._spelling: dict[tuple[str, str], tuple[str, str]] = {}
        """Each set's (scope, name) as the file first spells them."""

    def add_scope(self, scope: str, element_numbers: Integers, cards: list[Card]) -> None:
        """Registers a scope's elements, whose rows follow those of the earlier scopes."""
        self._first_row[scope.upper()] = sum(map(len, self._element_numbers.values()))
        self._element_numbers[scope.upper()] = element_numbers
        # The sets start out empty here, so that the groups come in the order of their cards.
        for card in cards:
            if card.keyword == "ELSET":
                self.add(scope, card.option("ELSET"), np.empty(0, dtype=int))

    def add(self, scope: str, name: str, rows: Integers) -> None:
        """Adds rows to a set, which is created if it is new."""
        key = scope.upper(), name.upper()
        self._spelling.setdefault(key, (scope, name))
        self._members[key].append(rows)

    def add_card(self, scope: str, card: Card) -> None:
        """Adds the members that an *ELSET card gives."""
        element_scope = card.options.get("INSTANCE", scope).upper()
        name = card.option("ELSET")
        if element_scope not in self._element_numbers:
            raise InputError(f"the set {name} is of an unknown instance, {element_scope}")
        parse = self._generated_rows if "GENERATE" in card.options else self._listed_rows
        for rows in parse(element_scope, card):
            self.add(scope, name, rows)

    def add_groups_to(self, blocks: list[CellBlock]) -> None:
        """Makes a group of each set, in the blocks that hold the elements of all scopes."""
        offsets = block_offsets(blocks)
        for name, rows in self._groups().items():
            bounds = np.searchsorted(rows, offsets)  # Block i has rows[bounds[i] : bounds[i + 1]].
            for i in np.flatnonzero(np.diff(bounds)):
                blocks[i].set_group(name, None, rows[bounds[i] : bounds[i + 1]] - offsets[i])

    def _groups(self) -> dict[str, Integers]:
        """Returns the sorted rows of each group, by its name.

        The name of a part's set stands for that set in all instances, unless the assembly has a set
        of the same name. In that case, or if there are several instances, each instance's set is
        available as "instance.set".
        """
        groups: dict[str, list[Integers]] = defaultdict(list)
        has_several_instances = len(self._element_numbers) > 2  # The model itself is one scope.
        for key, (scope, name) in self._spelling.items():
            is_shadowed = scope and ("", name.upper()) in self._spelling
            if not is_shadowed:
                groups[name] += self._members[key]
            if scope and (is_shadowed or has_several_instances):
                groups[f"{scope}.{name}"] += self._members[key]
        return {name: np.unique(np.concatenate(rows)) for name, rows in groups.items()}

    def _generated_rows(self, scope: str, card: Card) -> list[Integers]:
        """Returns the rows of each range. A range may be huge, so it is never written out."""
        numbers = self._element_numbers[scope]
        rows: list[Integers] = []
        for fields in card.rows():
            if len(fields) not in (2, 3):
                raise DamageError(f"the set {card.option('ELSET')} lacks its range of elements")
            first, last, step = [*map(int, fields), 1][:3]  # The default step is 1.
            inside = (first <= numbers) & (numbers <= last) & ((numbers - first) % (step or 1) == 0)
            rows.append(self._first_row[scope] + np.flatnonzero(inside))
        return rows

    def _listed_rows(self, default_scope: str, card: Card) -> list[Integers]:
        """Returns the rows of the sets and the elements that a card lists."""
        rows, numbers_by_scope = [], defaultdict(list)
        words = (text.strip().strip('"').upper() for fields in card.rows() for text in fields)
        for word in filter(None, words):
            scope, dot, entry = word.partition(".")
            if not dot or scope not in self._element_numbers:
                scope, entry = default_scope, word
            if entry.isdecimal():
                numbers_by_scope[scope].append(int(entry))
            elif (scope, entry) in self._members:
                rows.append(np.unique(np.concatenate(self._members[scope, entry])))
            else:
                raise InputError(f"the set {card.option('ELSET')} lists an unknown set, {word}")
        for scope, numbers in numbers_by_scope.items():
            self.undefined += len(np.setdiff1d(numbers, self._element_numbers[scope]))
            is_listed = np.isin(self._element_numbers[scope], numbers)
            rows.append(self._first_row[scope] + np.flatnonzero(is_listed))
        return rows
