"""Sparse multi-indices and downward-closed sets of them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from lognormal_ocp.integrand import Array, Integers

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


@dataclass(frozen=True, eq=False, repr=False)
class IndexSets:
    """The index sets of a sparse run, as `result.index_sets`.

    An index is a tuple of (dimension, level) pairs, for the levels above zero: `()` is the root,
    and `((0, 2), (3, 1))` is 2 e_0 + e_3. Dimensions count from 0, as in y.

    Attributes:
        dim: The number of parameters.
        chosen: The paper's Lambda, in the order of choice.
        solved: All indices of the result, in order. "a-posteriori" also solves the neighbours.
        solves: The nodes that each solved index added.
        contributions: For each quantity but fields, what each solved index added to its mean.

    Example:
        >>> import lognormal_ocp as lo
        >>> method = lo.SparseQuadrature(indicator="a-priori", max_indices=4)
        >>> sets = lo.integrate(lambda y: y[0] ** 4, 3, method).index_sets
        >>> sets.chosen
        [(), ((0, 1),), ((0, 2),), ((1, 1),)]
        >>> sets.contributions["f"].round(9).tolist()
        [0.0, 1.0, 2.0, 0.0]
    """

    dim: int
    chosen: list[Index]
    solved: list[Index]
    solves: Integers
    contributions: dict[str, Array]

    def with_neighbours(self) -> Iterator[Index]:
        """Lambda and its reduced forward neighbours, in the order in which Algorithm 1 meets them.

        Example:
            >>> import lognormal_ocp as lo
            >>> method = lo.SparseQuadrature(indicator="a-priori", max_indices=2)
            >>> list(lo.integrate(sum, 3, method).index_sets.with_neighbours())
            [(), ((0, 1),), ((1, 1),), ((0, 2),)]
        """
        members, met = IndexSet(), set[Index]()
        for chosen in self.chosen:
            # The default indicator may open dimensions out of turn.
            new = dict.fromkeys([chosen, *members.admit(chosen, self.dim)])
            yield from (each for each in new if each not in met)
            met.update(new)

    def __repr__(self) -> str:
        return f"<IndexSets: {len(self.chosen)} chosen, {len(self.solved)} solved>"
