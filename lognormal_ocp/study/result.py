"""The `Result` that `expectation`, `optimise` and `integrate` return, and its table as text.

The driver makes it. The functions below the class serve the terminal, the files and the plots.
"""

import html
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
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
from lognormal_ocp.study import formatting, statistics
from lognormal_ocp.study.optimisation import Optimisation, control_remarks
from lognormal_ocp.study.statistics import LevelReport, Row, Statistics, is_field

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE_HEADER = ("quantity", "mean", "error", "std", "std_error")
"""The titles of the columns in a result's table."""
MAX_REPR_ROWS = 12
"""A result shows no more quantities than this in its repr."""


@dataclass(frozen=True, repr=False)
class Result:
    """The statistics of every quantity, by name, and how the run ended.

    `result[name]`, `name in result` and `for name in result` work as for a dict. With one
    quantity, `result.mean` is short for `result[name].mean`, and so on.

    Attributes:
        quantities: The `Statistics` of each quantity. The one of `integrate` is called "f".
        solves: The number of quadrature nodes.
        reused: How many of them came from the store.
        stopped: Why the run ended.
        history: A dict for each error estimate, which follows one or more batches: "solves", NAME
            and NAME_error of each quantity, and "seconds".
        seconds: The time spent on solves, on bookkeeping and on the reduction of fields.
        optimisation: For a shared control, its `Optimisation`.
        weights: The quadrature weight of each of the `nodes`.
        index_sets: For a sparse run, its `IndexSets`.
        levels: For a multilevel run, a dict for each mesh: its "cells", "solves", "method" and
            "seconds"; and by quantity, the "means", "errors" and "spreads" (standard deviations) of
            the difference from the mesh before.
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
        """The mean of the only quantity."""
        return self._only().mean

    @property
    def error(self) -> Value:
        """The error of the only quantity."""
        return self._only().error

    @property
    def variance(self) -> Value:
        """The variance of the only quantity."""
        return self._only().variance

    @property
    def std(self) -> Value:
        """The standard deviation of the only quantity."""
        return self._only().std

    @property
    def std_error(self) -> Value:
        """The error of the standard deviation of the only quantity."""
        return self._only().std_error

    @property
    def chaos(self) -> Chaos:
        """The chaos of the only quantity."""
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
        """Returns the result that `save` has written, in this or an earlier version.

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
        """Plots each quantity's error against the solves, and the steps of an optimisation.

        For a multilevel run it plots each level's mean, standard deviation and cost instead.
        It returns a Matplotlib figure, which needs no display, and which a notebook shows.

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
        table = _html_row("th", rows[0]) + "".join(_html_row("td", row) for row in rows[1:])
        text = "<br>".join(map(html.escape, notes))
        return f'<table>{table}</table><p style="white-space: pre-wrap">{text}</p>'

    def _table(self) -> tuple[list[tuple[str, ...]], list[str]]:
        """Returns the rows of the table, starting with its header, and the notes on the run."""
        names = list(self)[:MAX_REPR_ROWS]
        rows: list[tuple[str, ...]] = [TABLE_HEADER]
        for name in names:
            title = statistics.name_with_event(str(name), self[name])
            rows.append((title, *statistics.statistics_texts(self[name])))
        notes = [f"{formatting.solves(self.solves)} ({self.reused} reused), {stop_reason(self)}"]
        if len(names) < len(self.quantities):
            notes.append(f"and {len(self.quantities) - len(names)} more quantities")
        return rows, notes + remarks(self, names)

    def _only(self) -> Statistics:
        if len(self.quantities) != 1:
            raise InputError(f"choose one of the quantities {list(self)}, as in result[name].mean")
        return next(iter(self.quantities.values()))


SAVED_CLASSES = Result, Statistics, Optimisation, Chaos, IndexSets, Samples
"""Loading a saved result makes objects of these classes, and of no others.

The file holds their names and those of their fields, so neither may change. A field that they gain
needs a default, for older files.
"""


def stop_reason(result: Result) -> str:
    """Returns a phrase that says why the run ended."""
    # Without randomness a rule is exhausted by one solve, which is a success.
    is_certain = result.solves == 1 and not any(np.any(result[name].error) for name in result)
    if is_certain and result.stopped == "rule_exhausted":
        return "finished without randomness"
    return f"stopped at {result.stopped}"


def remarks(result: Result, names: Sequence[str]) -> list[str]:
    """Returns the lines that follow a table of the quantities with these names."""
    lines = []
    for remarks_on in statistics.quantile_remarks, statistics.norm_remarks:
        for name in names:
            lines += remarks_on(printable(str(name)), result[name])
    if result.levels and names:
        errors: list[tuple[str, ...]] = [("error of", "quadrature", "mesh", "field")]
        for name in names:
            if parts := result[name].error_parts:
                title = printable(str(name)) + (", in norm" if is_field(result[name]) else "")
                errors.append((title, *(formatting.error_text(np.max(p)) for p in parts.values())))
        levels = [("level", "cells", "solves", "method")]
        for number, level in enumerate(result.levels):
            levels.append((str(number), str(level["cells"]), str(level["solves"]), level["method"]))
        lines += ["", *formatting.aligned(errors), "", *formatting.aligned(levels), ""]
    if result.optimisation:
        lines += control_remarks(result.optimisation)
    return [*lines, *result.scope]


def fields_of(result: Result) -> dict[str, Array]:
    """Returns the result's arrays on the mesh, by the names that they have in a file."""
    optimum = result.optimisation
    fields = {"control": optimum.control} if optimum and optimum.rates is None else {}
    for name in result:
        if is_field(result[name]):
            fields[f"{name}_mean"] = np.asarray(result[name].mean)
            fields[f"{name}_std"] = np.asarray(result[name].std)
    return fields


def controls_of(result: Result) -> set[str]:
    """Returns the names of those `fields_of` that vanish where the control does not act."""
    names = [name for name in result if result[name].of_control]
    return {"control", *(f"{name}_{part}" for name in names for part in ("mean", "std"))}


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
