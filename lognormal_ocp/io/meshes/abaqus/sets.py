"""The element sets of an Abaqus model, as rows among the elements of all its instances."""

from collections import defaultdict

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.abaqus.cards import Card
from lognormal_ocp.io.meshes.contents import DamageError


class ElementSets:
    """A `scope` is an instance's name, or empty for the model itself. Abaqus ignores case."""

    def __init__(self) -> None:
        self.undefined = 0
        """How many of the listed elements do not exist."""
        self._numbers: dict[str, Integers] = {}
        self._first_rows: dict[str, int] = {}
        self._members: dict[tuple[str, str], list[Integers]] = defaultdict(list)
        self._spelling: dict[tuple[str, str], tuple[str, str]] = {}

    def add_scope(self, scope: str, numbers: Integers, cards: list[Card]) -> None:
        """`numbers` are those of its elements. Their rows follow those of the earlier scopes."""
        self._first_rows[scope.upper()] = sum(map(len, self._numbers.values()))
        self._numbers[scope.upper()] = numbers
        for card in cards:  # the groups are listed in this order
            if card.keyword == "ELSET":
                self.add(scope, card.option("ELSET"), np.empty(0, dtype=int))

    def add(self, scope: str, name: str, rows: Integers) -> None:
        key = scope.upper(), name.upper()
        self._spelling.setdefault(key, (scope, name))
        self._members[key].append(rows)

    def read(self, scope: str, card: Card) -> None:
        home = card.options.get("INSTANCE", scope).upper()
        if home not in self._numbers:
            raise InputError(f"the set {card.option('ELSET')} is of an unknown instance, {home}")
        found = (
            self._generated(home, card) if "GENERATE" in card.options else self._listed(home, card)
        )
        for rows in found:
            self.add(scope, card.option("ELSET"), rows)

    def groups(self) -> dict[str, Integers]:
        """A part's set stands for all its instances, unless the assembly has one of that name."""
        groups: dict[str, list[Integers]] = defaultdict(list)
        several = len(self._numbers) > 2  # the model itself is one scope
        for key, (scope, name) in self._spelling.items():
            hidden = scope and ("", key[1]) in self._spelling
            if not hidden:
                groups[name] += self._members[key]
            if scope and (hidden or several):
                groups[f"{scope}.{name}"] += self._members[key]
        return {name: np.unique(np.concatenate(rows)) for name, rows in groups.items()}

    def _generated(self, home: str, card: Card) -> list[Integers]:
        numbers, found = self._numbers[home], list[Integers]()
        for row in card.rows():
            if len(row) not in (2, 3):
                raise DamageError(f"the set {card.option('ELSET')} lacks its range of elements")
            first, last, step = [*map(int, row), 1][:3]
            inside = (first <= numbers) & (numbers <= last) & ((numbers - first) % (step or 1) == 0)
            found.append(self._first_rows[home] + np.flatnonzero(inside))
        return found

    def _listed(self, home: str, card: Card) -> list[Integers]:
        found, numbers = [], defaultdict(list)
        for word in filter(None, (w.strip().strip('"').upper() for r in card.rows() for w in r)):
            instance, dot, rest = word.partition(".")
            scope, entry = (instance, rest) if dot and instance in self._numbers else (home, word)
            if entry.isdecimal():
                numbers[scope].append(int(entry))
            elif (scope, entry) in self._members:
                found.append(np.unique(np.concatenate(self._members[scope, entry])))
            else:
                raise InputError(f"the set {card.option('ELSET')} lists an unknown set, {word}")
        for scope, wanted in numbers.items():
            self.undefined += len(np.setdiff1d(wanted, self._numbers[scope]))
            rows = np.flatnonzero(np.isin(self._numbers[scope], wanted))
            found.append(self._first_rows[scope] + rows)
        return found
