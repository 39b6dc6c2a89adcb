"""What a run returns."""

import html
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lognormal_ocp.errors import InputError, suggestion
from lognormal_ocp.integrand import Array, Value
from lognormal_ocp.io import archive
from lognormal_ocp.io.names import printable
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.quadrature.indices import IndexSets
from lognormal_ocp.quadrature.method import NodeSource, Stopped
from lognormal_ocp.quadrature.sampling import Samples
from lognormal_ocp.study import formatting
from lognormal_ocp.study.optimisation import Optimisation, on_control
from lognormal_ocp.study.statistics import (
    LevelReport,
    Row,
    Statistics,
    in_words,
    is_field,
    labelled,
    on_norms,
    on_quantiles,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HEADER = ("quantity", "mean", "error", "std", "std_error")
MOST_ROWS = 12
"""A result shows no more quantities than this in its repr."""


@dataclass(frozen=True, repr=False)
class Result:
    """The statistics of every quantity, by name, and how the run ended.

    `result[name]`, `name in result` and `for name in result` work as for a dict. With one
    quantity, `result.mean` is short for `result[name].mean`, and so on.

    Attributes:
        quantities: The `Statistics` of each. That of `integrate` is called "f".
        solves: The nodes of the rule.
        reused: How many of them came from the store.
        stopped: Why the run ended.
        history: A dict for each batch: "solves", NAME and NAME_error of each quantity, "seconds".
        seconds: The time spent on solves, on bookkeeping and on the reduction of fields.
        optimisation: For a shared control, its `Optimisation`.
        weights: One for each of the `nodes`.
        index_sets: For a sparse run, its `IndexSets`.
        levels: For a multilevel run, a dict for each mesh: its "cells", "solves", "method" and
            "seconds"; and by quantity, the "means", "errors" and "spreads" of what it changes.
        scope: Sentences on what the errors cover.

    Example:
        >>> import lognormal_ocp as lo
        >>> result = lo.integrate(lambda y: y[0] ** 2, 2, lo.SparseQuadrature(max_solves=9))
        >>> "f" in result, result.stopped
        (True, 'max_solves')
        >>> print(f"{result.mean:.3f} {result.weights @ result.nodes[:, 0] ** 2:.3f}")
        1.000 1.000
    """

    quantities: Mapping[str, Statistics]
    solves: int
    reused: int
    stopped: Stopped
    history: list[Row]
    seconds: dict[str, float]
    optimisation: Optimisation | None = None
    weights: Array = field(default_factory=lambda: np.empty(0), compare=False)
    index_sets: IndexSets | None = field(default=None, compare=False)
    _nodes: NodeSource | None = field(default=None, compare=False)
    levels: list[LevelReport] | None = field(default=None, compare=False)
    scope: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Statistics:
        if name not in self.quantities:
            raise KeyError(f"no quantity {name!r}; {suggestion(str(name), self.quantities)}")
        return self.quantities[name]

    def __contains__(self, name: object) -> bool:
        return name in self.quantities

    def __iter__(self) -> Iterator[str]:
        return iter(self.quantities)

    @cached_property
    def nodes(self) -> Array:
        """The rule's nodes, of shape (solves, dim). The array is made when first asked for."""
        return np.empty((0, 0)) if self._nodes is None else self._nodes.tocsr().toarray()

    @property
    def mean(self) -> Value:
        """That of the only quantity."""
        return self._only().mean

    @property
    def error(self) -> Value:
        """That of the only quantity."""
        return self._only().error

    @property
    def variance(self) -> Value:
        """That of the only quantity."""
        return self._only().variance

    @property
    def std(self) -> Value:
        """That of the only quantity."""
        return self._only().std

    @property
    def std_error(self) -> Value:
        """That of the only quantity."""
        return self._only().std_error

    @property
    def chaos(self) -> Chaos:
        """That of the only quantity."""
        return self._only().chaos

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes all of the result, without pickles, for `Result.load`.

        Args:
            path: The file, which is replaced atomically. It is an archive of NumPy's: ".npz".

        Example:
            >>> import tempfile, lognormal_ocp as lo
            >>> result = lo.integrate(sum, 2, lo.MonteCarlo(max_solves=10))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.save(f"{folder}/run.npz")
            ...     lo.Result.load(f"{folder}/run.npz").mean == result.mean
            True
        """
        archive.save(self, Path(path))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """The result that `save` has written, in this or an earlier version.

        Args:
            path: The file.

        Example:
            >>> import tempfile, lognormal_ocp as lo
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     lo.integrate(sum, 2, lo.MonteCarlo(max_solves=10)).save(f"{folder}/run.npz")
            ...     lo.Result.load(f"{folder}/run.npz").nodes.shape
            (10, 2)
        """
        return archive.load(Path(path), Result, SAVED_CLASSES)

    def plot(self) -> "Figure":
        """Each quantity's error against the solves, and the steps of an optimisation.

        Of a multilevel run it shows the levels instead: each one's mean, spread and cost.
        Returns a Matplotlib figure. It needs no display, and a notebook shows it.

        Example:
            >>> import lognormal_ocp as lo
            >>> figure = lo.integrate(sum, 2, lo.MonteCarlo(max_solves=300)).plot()
            >>> figure.axes[0].get_xlabel()
            'solves'
        """
        from lognormal_ocp.plot import convergence, levels

        if self.levels:
            return levels.figure(self.levels, list(self))
        return convergence.figure(self.quantities, self.history, self.optimisation)

    def __repr__(self) -> str:
        rows, notes = self._table()
        return "\n".join([f"Result: {notes[0]}", *formatting.aligned(rows), *notes[1:]])

    def _repr_html_(self) -> str:
        rows, notes = self._table()
        cells = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
        )
        table = "".join(f"<tr>{row}</tr>" for row in cells)
        text = "<br>".join(map(html.escape, notes))
        return f'<table>{table}</table><p style="white-space: pre-wrap">{text}</p>'

    def _table(self) -> tuple[list[tuple[str, ...]], list[str]]:
        """Rows of text, the first the header; and notes on the run."""
        rows = [
            (labelled(str(name), self[name]), *in_words(self[name]))
            for name in islice(self, MOST_ROWS)
        ]
        notes = [f"{formatting.solves(self.solves)} ({self.reused} reused), {ending(self)}"]
        if len(rows) < len(self.quantities):
            notes.append(f"and {len(self.quantities) - len(rows)} more quantities")
        return [HEADER, *rows], notes + remarks(self, list(islice(self, MOST_ROWS)))

    def _only(self) -> Statistics:
        if len(self.quantities) != 1:
            raise InputError(f"choose one of the quantities {list(self)}, as in result[name].mean")
        return next(iter(self.quantities.values()))


SAVED_CLASSES = Result, Statistics, Optimisation, Chaos, IndexSets, Samples
"""Only these are ever made from a saved result.

The file holds their names and those of their fields, so neither may change. A field that they gain
needs a default, for older files.
"""


def ending(result: Result) -> str:
    """Without randomness a rule is exhausted by one solve, which is a success."""
    is_certain = result.solves == 1 and not any(np.any(result[name].error) for name in result)
    if is_certain and result.stopped == "rule_exhausted":
        return "finished without randomness"
    return f"stopped at {result.stopped}"


def remarks(result: Result, names: Sequence[str]) -> list[str]:
    """The lines that follow a table of these quantities."""
    lines = [
        line
        for about in (on_quantiles, on_norms)
        for name in names
        for line in about(printable(str(name)), result[name])
    ]
    if result.levels and names:
        errors = [
            (
                printable(str(name)) + ", in norm" * is_field(result[name]),
                *(formatting.error_text(np.max(part)) for part in parts.values()),
            )
            for name in names
            if (parts := result[name].error_parts)
        ]
        levels = [
            (str(number), str(each["cells"]), str(each["solves"]), each["method"])
            for number, each in enumerate(result.levels)
        ]
        lines += ["", *formatting.aligned([("error of", "quadrature", "mesh", "field"), *errors])]
        lines += ["", *formatting.aligned([("level", "cells", "solves", "method"), *levels]), ""]
    if result.optimisation:
        lines += on_control(result.optimisation)
    return [*lines, *result.scope]


def fields_of(result: Result) -> dict[str, Array]:
    """The arrays that belong to the mesh, by their names in a file."""
    found = result.optimisation
    fields = {"control": found.control} if found and found.rates is None else {}
    for name, each in result.quantities.items():
        if is_field(each):
            fields |= {f"{name}_mean": np.asarray(each.mean), f"{name}_std": np.asarray(each.std)}
    return fields


def controls_of(result: Result) -> set[str]:
    """Those of `fields_of` that vanish where the control does not act."""
    names = [name for name, each in result.quantities.items() if each.of_control]
    return {"control", *(f"{name}_{part}" for name in names for part in ("mean", "std"))}
