"""Turns a parsed case file into calls of the Python API.

`commands.py` makes a `Job` of the `Case` that `reading.py` parsed, and then checks or runs it. The
API's error messages start with the name of an argument, such as "beta: ...". A job puts the case's
table before that name, as in "problem.beta: ...", so that users find the key in their file.
"""

import hashlib
import json
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py.MPI import COMM_WORLD

import numpy as np

import lognormal_ocp as lo
from lognormal_ocp.api.levels import check_for_levels
from lognormal_ocp.api.observables import observables
from lognormal_ocp.api.optimise import checked_search
from lognormal_ocp.api.validation import searching_method
from lognormal_ocp.case.base_tables import CaseTable, File, FileTable
from lognormal_ocp.case.schema import NEEDS_BETA, Case
from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.kriging import measurements
from lognormal_ocp.fields.memory import field_bytes
from lognormal_ocp.io.tables.spreadsheets import as_table
from lognormal_ocp.io.tables.table import Table
from lognormal_ocp.mesh.scattered import values_at
from lognormal_ocp.mesh.zones import on_zones
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.parallel.world import on_root
from lognormal_ocp.pde.data.wells import Entries, Well
from lognormal_ocp.store.entries import Store
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.stepping import first_batch
from lognormal_ocp.wells.limits import Limit
from lognormal_ocp.wells.tables import ENTRY_SCHEMAS, read_entries, read_entry, with_needed_columns

FIELD_CLASSES = {
    "sine": "SineField",
    "expressions": "ModeField",
    "matern": "MaternField",
    "wavelet": "WaveletField",
}
"""The name of the public class for each `field.kind`. Only the class that is used gets loaded."""
METHOD_CLASSES = {
    "multilevel": "Multilevel",
    "sparse": "SparseQuadrature",
    "monte-carlo": "MonteCarlo",
    "quasi-monte-carlo": "QuasiMonteCarlo",
}
"""The name of the public class for each `method.kind`."""
COARSE_MESH_WARNING = "the mesh cannot resolve"
"""The start of a warning that does not apply to a mesh that will be refined."""


class Job:
    """A case, ready to be checked or run. Its relative paths start from `folder`.

    Making a job reads the case's tables of data, and makes all checks that need no mesh.
    """

    def __init__(self, case: Case, folder: Path) -> None:
        self.case = case
        files = {"file": case.mesh.file, "facets": case.mesh.facets}
        paths = {key: Path(name).expanduser() for key, name in files.items() if name is not None}
        self._mesh_files = {key: folder / path for key, path in paths.items()}
        with self._errors_in_tables("method"):
            method_class = getattr(lo, METHOD_CLASSES[case.method.kind])
            self.method = method_class(**case.method.as_arguments("kind"))
        self._refines_mesh = case.method.kind == "multilevel"
        with self._errors_in_tables("field"):
            file = case.field.data
            self._measurements = None if file is None else _read_measurements(file, folder)
            data = {"data": self._measurements} if self._measurements else {}
            field_class = getattr(lo, FIELD_CLASSES[case.field.kind])
            self._field = field_class(**case.field.as_arguments("kind") | data)
        self._wells = _read_entries(Well, case.wells, folder)
        self._limits = _read_entries(Limit, case.limits, folder)
        self.quantities = {}
        for name, table in case.quantities.items():
            try:
                self.quantities[name] = lo.Quantity(**table.as_arguments())
            except InputError as error:
                raise InputError(f"quantities.{name}.{error}") from None
        with self._errors_in_tables("control"):
            self._risk = Risk(case.control.risk or "mean", case.control.weight, case.control.level)
            self._risk.check_suits(negative_weights=case.method.kind == "sparse")

    @cached_property
    def problem(self) -> "lo.Problem":
        """The case's problem. The first use reads or builds the mesh."""
        case = self.case
        tables = "mesh", "parallel", "field", "problem", "control"
        with self._errors_in_tables(*tables), warnings.catch_warnings():
            if self._refines_mesh and case.method.max_levels != 1:
                warnings.filterwarnings("ignore", COARSE_MESH_WARNING)
            options = {"refine": case.mesh.refine, **case.parallel.as_arguments()}
            if files := self._mesh_files:
                domain = lo.Domain.read(files["file"], facets=files.get("facets"), **options)
            else:
                domain = lo.Domain.unit(**case.mesh.as_arguments("degree", "refine"), **options)
            arguments = case.problem.as_arguments()
            leakage = {group: dict(keys) for group, keys in (case.problem.leakage or {}).items()}
            arguments.update(leakage=leakage, degree=case.mesh.degree, on=case.control.on)
            return lo.Problem(domain, self._field, wells=self._wells, **arguments)

    def origin(self) -> str:
        """Returns the mesh, field, problem and control region as text for a store's fingerprints.

        The wells are not in it; they enter a fingerprint through the model and its solve.
        Defaults are left out, so that a release can add keys without invalidating old stores.
        """
        tables = self.case.model_dump(include={"mesh", "field", "problem"}, exclude_defaults=True)
        for key, path in self._mesh_files.items():
            del tables["mesh"][key]  # A file counts by its content, and not by its name.
            with path.open("rb") as file:
                tables[key] = hashlib.file_digest(file, "sha256").hexdigest()
        if self.problem.controls_wells:  # The stored responses to wells do not depend on beta.
            tables.get("problem", {}).pop("beta", None)
        if self._measurements:
            located = measurements.with_coordinates(self._measurements, self.problem.domain)
            tables["field"]["data"] = located.digest()
        return json.dumps([tables, self.case.control.on], sort_keys=True)

    def check(self) -> None:
        """Makes the checks that need the mesh, without a solve."""
        problem, control, d = self.problem, self.case.control, self.problem.model.discretisation
        with self._errors_in_tables("control", "method"):
            # `d.wells.names` lists only the controlled wells, which are those without a rate.
            if d.wells.names and control.kind == "none":
                key = f"wells.{d.wells.names[0]}.rate"
                raise InputError(f'{key}: is missing, and control.kind = "none" needs it')
            if d.wells.names and control.kind == "adapted":
                d.actuators.read(None)  # This refuses controlled wells if there is no target.
            if control.kind != "none" and not (d.wells.names or problem.beta or self._limits):
                raise InputError(NEEDS_BETA)
            if control.kind == "shared":
                options = control.lower, control.upper, self._limits, control.reliability
                rule = searching_method(self.method, problem, self._risk, control.reliability)
                checked_search(problem, rule, self._risk, *options)
            if self._refines_mesh:
                check_for_levels(problem, self.quantities)
            else:
                observables(problem.model, self.quantities)
                first_batch(self.method, d.dim, d.expansion.has_seed)

    def run(self, store: Store, progress: bool) -> Result:
        """Calls `optimise` for a shared control, and `expectation` otherwise."""
        arguments = self.problem, self.quantities, self.method
        with self._errors_in_tables("control", "method", "field"):
            if self.case.control.kind != "shared":
                return lo.expectation(*arguments, store=store, progress=progress)
            options = self.case.control.as_arguments("kind", "on")
            options["limits"] = self._limits
            return lo.optimise(*arguments, **options, store=store, progress=progress)

    def facts(self) -> dict[str, Any]:
        """Returns the sizes of the mesh, the field and the solver, and the water budget.

        The `check` command shows them, and `run` writes them to result.json.
        """
        domain, model = self.problem.domain, self.problem.model
        mesh = {key: getattr(domain, key) for key in ("dimension", "cells", "measure")}
        box = domain.box.T[: domain.mesh.geometry.dim].tolist()
        plan, unknowns = model.plan, model.plan.size.unknowns
        return {
            "mesh": mesh | {"box": box, "groups": domain.groups},
            "field": self._field_facts(),
            "budget": model.discretisation.water_budget(),
            "solver": {"name": plan.name, "unknowns": unknowns, "bytes": round(plan.bytes)},
        }

    def entries(self) -> dict[str, list[tuple[str, str]]]:
        """Returns the input as it was read, for `check` to show: lines (name, text) by title."""
        d = self.problem.model.discretisation
        fixed = [(name, f"at {_span(*ends, 7)}") for name, ends in d.dirichlet.ranges.items()]
        limits = read_entries(Limit, self._limits, self.problem.domain)
        return {
            "tables": self._table_lines(),
            "kappa": self._kappa_lines(),
            "dirichlet": fixed or [("nothing", "")],
            "wells": [(name, _arguments_of(d.wells.given[name])) for name in d.wells.names],
            "limits": [(name, _arguments_of(limit)) for name, limit in limits.items()],
        }

    def _table_lines(self) -> list[tuple[str, str]]:
        """Returns a line for each table that was read from a file."""
        domain, measured = self.problem.domain, self._measurements
        tables = [measurements.with_coordinates(measured, domain)] if measured else []
        from_files = [table for table in (self._wells, self._limits) if isinstance(table, Table)]
        tables += [with_needed_columns(table, domain) for table in from_files]
        return [(table.schema.key, table.description()) for table in tables]

    def _kappa_lines(self) -> list[tuple[str, str]]:
        """Returns lines that compare the measurements of kappa with the prior at their points."""
        if not self._measurements:
            return []
        field, domain = self._field, self.problem.domain
        data = measurements.Measurements.on(domain, self._measurements, field.noise)
        mean = on_zones(domain, "mean", field.mean, covering=True)
        prior, two_std = values_at(domain.mesh, "mean", mean, data.points), 2 * field.std
        measured = _describe_kappa(data.kappa.mean(), data.kappa.min(), data.kappa.max())
        expected = _describe_kappa(prior.mean(), prior.min() - two_std, prior.max() + two_std)
        noise = _span(data.noise.min(), data.noise.max(), 3)
        return [("measured", f"{measured}, noise {noise}"), ("prior", f"{expected} within 2 std")]

    def _field_facts(self) -> dict[str, object]:
        d = self.problem.model.discretisation
        # The field is evaluated for the solver, and at the mesh nodes too if a quantity needs that.
        point_counts = [len(d.coefficient.sites)]
        if any(q.of == "kappa" and q.at is None for q in self.quantities.values()):
            point_counts.append(len(d.space.sites))
        # An empty list of modes counts as no terms. A table's `places` name its rows.
        return {
            "terms": 0 if self.case.field.modes == () else d.expansion.terms,
            "captured": d.expansion.captured,
            "whole": d.expansion.remainder is not None,  # Whether the field is untruncated.
            "measurements": len(self._measurements.places) if self._measurements else 0,
            "bytes": round(field_bytes(d.expansion, point_counts)),
        }

    @contextmanager
    def _errors_in_tables(self, *tables: str) -> Iterator[None]:
        """Prefixes an `InputError` with the first of these `tables` that has its leading key."""
        try:
            yield
        except InputError as error:
            key = re.split(r"[:.\[]", str(error))[0]
            for table in tables:
                if key in type(getattr(self.case, table)).model_fields:
                    raise InputError(f"{table}.{error}") from None
            raise


def _span(low: float, high: float, digits: int) -> str:
    """Returns "low to high", or one number if both are the same to so many `digits`."""
    return " to ".join(dict.fromkeys(f"{end:.{digits}g}" for end in (low, high)))


def _arguments_of(well_or_limit: Well | Limit) -> str:
    """Returns the text between the brackets of the object's repr."""
    return repr(well_or_limit).partition("(")[2][:-1]


def _describe_kappa(mean: float, low: float, high: float) -> str:
    """Returns a mean and a range of kappa as text, and of k = exp(kappa), which users know best."""
    with np.errstate(over="ignore"):
        k, k_low, k_high = np.exp([mean, low, high])
    ends = f"{_span(low, high, 3)} (k = {_span(k_low, k_high, 4)})"
    return f"mean {mean:.3g} (k = {k:.4g}), range {ends}"


def _read_entries[T: (Well, Limit)](
    cls: type[T], source: Mapping[str, CaseTable] | File | None, folder: Path
) -> Entries[T] | None:
    """Returns the wells or the limits, which a case gives in a file or as TOML tables by name."""
    if isinstance(source, str | FileTable):
        return on_root(COMM_WORLD, lambda: as_table(ENTRY_SCHEMAS[cls], _file_keys(source, folder)))
    tables = source or {}
    return {name: read_entry(cls, name, table.as_arguments()) for name, table in tables.items()}


def _read_measurements(file: File, folder: Path) -> Table:
    """Returns the table of measured kappa. One rank reads it, so that all get the same content."""
    return on_root(COMM_WORLD, lambda: measurements.measurements_table(_file_keys(file, folder)))


def _file_keys(file: File, folder: Path) -> dict[str, object]:
    """Returns a table's file as the Python API takes it, with a path from the case's `folder`."""
    table = FileTable(file=file) if isinstance(file, str) else file
    return table.as_arguments() | {"file": folder / Path(table.file).expanduser()}
