"""Sparse multi-indices and downward-closed sets of them."""

from collections import defaultdict
from collections.abc import Iterator

type Index = tuple[tuple[int, int], ...]
"""The (dimension, level) pairs with a level above zero, by rising dimension."""

ROOT: Index = ()


def unit(dimension: int) -> Index:
    return ((dimension, 1),)


def raised(index: Index, dimension: int) -> Index:
    for i, (j, level) in enumerate(index):
        if j == dimension:
            return (*index[:i], (j, level + 1), *index[i + 1 :])
        if j > dimension:
            return (*index[:i], (dimension, 1), *index[i:])
    return (*index, (dimension, 1))


def parents(index: Index) -> list[Index]:
    """The indices one level lower in one dimension, in the order of the dimensions."""
    return [
        index[:i] + (((j, level - 1),) if level > 1 else ()) + index[i + 1 :]
        for i, (j, level) in enumerate(index)
    ]


def levels(index: Index) -> tuple[int, ...]:
    return tuple(level for _, level in index)


class IndexSet:
    """A downward-closed set that tells which indices an addition makes admissible."""

    def __init__(self) -> None:
        self._steps: dict[Index, set[int]] = defaultdict(set)
        """For each member, the dimensions in which the next index is a member too."""

    def add(self, index: Index) -> None:
        for (j, _), parent in zip(index, parents(index), strict=True):
            self._steps[parent].add(j)

    def admit(self, index: Index, dim: int) -> list[Index]:
        """Adds an index, and returns those that join the paper's reduced forward neighbours."""
        self.add(index)
        opened = len(self._steps[ROOT])
        opens_next = index == (unit(opened - 1) if opened else ROOT) and opened < dim
        return [unit(opened)] * opens_next + list(self.children(index))

    def children(self, index: Index) -> Iterator[Index]:
        """The forward neighbours of a member whose parents are all members."""
        if index == ROOT:
            return
        # index + e_k needs parent + e_k for every parent: an intersection, not a search.
        steps = sorted((self._steps[parent] for parent in parents(index)), key=len)
        for k in sorted(steps[0].intersection(*steps[1:])):
            yield raised(index, k)
