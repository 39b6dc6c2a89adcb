"""Multi-indices nu = (nu_1, nu_2, ...), and downward closed sets Lambda of them.

The entry nu_j is the *level* of the univariate rule in dimension j. The *root* is nu = 0, and a
*unit index* is e_j. The *parents* of nu are the indices nu - e_j, and its *children* the nu + e_j.
An index is *admissible* if the set holds all its parents. The sparse quadrature (`sparse/`) grows
its set by admissible indices. Equation numbers are those of Chen and Ghattas, arXiv:1903.05547.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from lognormal_ocp.integrand import Array, Integers

type Index = tuple[tuple[int, int], ...]
"""A multi-index with finite support, (3.1). It lists the pairs (j, nu_j) with nu_j > 0, by rising
dimension j. Dimensions count from 0 here, and from 1 in the paper."""

ROOT: Index = ()
"""The index nu = 0, whose only node is y = 0."""


def unit(dimension: int) -> Index:
    """Returns the unit index e_j of this dimension."""
    return ((dimension, 1),)


def raised(index: Index, dimension: int) -> Index:
    """Returns the child nu + e_j in this dimension."""
    entries = dict(index)
    entries[dimension] = entries.get(dimension, 0) + 1
    return tuple(sorted(entries.items()))


def parents(index: Index) -> list[Index]:
    """Returns nu - e_j for each dimension j with nu_j > 0, by rising dimension."""
    return [
        index[:i] + (((j, level - 1),) if level > 1 else ()) + index[i + 1 :]
        for i, (j, level) in enumerate(index)
    ]


def levels(index: Index) -> tuple[int, ...]:
    """Returns the levels above zero, without their dimensions."""
    return tuple(level for _, level in index)


class IndexSet:
    """A downward closed set Lambda, which finds the indices that a new member makes admissible.

    Downward closed means that nu in Lambda implies mu in Lambda for every mu <= nu, (4.10).
    """

    def __init__(self) -> None:
        self._child_dimensions: dict[Index, set[int]] = defaultdict(set)
        """For each member nu, the dimensions j for which nu + e_j is a member too."""

    def add(self, index: Index) -> None:
        """Adds an admissible index."""
        for (j, _), parent in zip(index, parents(index), strict=True):
            self._child_dimensions[parent].add(j)

    def admit(self, index: Index, dim: int) -> list[Index]:
        """Adds an index, and returns the indices that thereby become reduced forward neighbours.

        This is line 5 of Algorithm 1, done as an update of

            N(Lambda) = {nu not in Lambda: nu - e_j in Lambda for all j with nu_j > 0,
                         and nu_j = 0 for all j > j(Lambda) + 1},                            (4.21)

        where j(Lambda) is the last dimension that Lambda uses. There are `dim` dimensions in all.
        """
        self.add(index)
        # The set uses the first `opened` dimensions. Only the last one's unit index opens another.
        opened = len(self._child_dimensions[ROOT])
        opens_next = index == (unit(opened - 1) if opened else ROOT) and opened < dim
        return ([unit(opened)] if opens_next else []) + self.children(index)

    def children(self, index: Index) -> list[Index]:
        """Returns the admissible children of a member. For the root, it returns none."""
        if index == ROOT:
            return []
        # index + e_k needs parent + e_k for every parent, so an intersection replaces a search.
        dimensions = sorted((self._child_dimensions[parent] for parent in parents(index)), key=len)
        return [raised(index, k) for k in sorted(set.intersection(*dimensions))]


@dataclass(frozen=True, eq=False, repr=False)
class IndexSets:
    """The index sets of a sparse run, as `result.index_sets`.

    An index is a tuple of (dimension, level) pairs, for the levels above zero: `()` is the root,
    and `((0, 2), (3, 1))` is 2 e_0 + e_3. Dimensions count from 0, as in y.

    Attributes:
        dim: The number of parameters.
        chosen: The paper's set Lambda, in the order in which its indices were chosen.
        solved: All indices of the result, in order. "a-posteriori" also solves the neighbours.
        solves: The number of nodes that each solved index added.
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
        """Yields Lambda and its reduced forward neighbours (4.21), as Algorithm 1 meets them.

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
            yield from (index for index in new if index not in met)
            met.update(new)

    def __repr__(self) -> str:
        return f"<IndexSets: {len(self.chosen)} chosen, {len(self.solved)} solved>"
