"""Turns a case into calls of the Python API, and their complaints into the case's keys."""

import hashlib
import json
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import lognormal_ocp as lo
from lognormal_ocp.api.levels import check_for_levels
from lognormal_ocp.api.observables import observables
from lognormal_ocp.api.optimise import checked_search
from lognormal_ocp.api.validation import searching_method
from lognormal_ocp.case import schema
from lognormal_ocp.case.schema import Case
from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.kriging.measurements import Measurements, located, measurements_table
from lognormal_ocp.fields.memory import field_bytes
from lognormal_ocp.io.tables.spreadsheets import as_table
from lognormal_ocp.io.tables.table import Table
from lognormal_ocp.mesh.scattered import values_at
from lognormal_ocp.mesh.zones import on_zones
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.parallel.world import on_root
from lognormal_ocp.pde.data.dirichlet import dirichlet_ranges
from lognormal_ocp.pde.data.wells import Entries, Well
from lognormal_ocp.pde.quantities.budget import budget
from lognormal_ocp.store.entries import Store
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.stepping import first_batch
from lognormal_ocp.wells.limits import Limit
from lognormal_ocp.wells.tables import FORMS, completed, entries_of, entry

FIELDS = {
    "sine": "SineField",
    "expressions": "ModeField",
    "matern": "MaternField",
    "wavelet": "WaveletField",
}
METHODS = {
    "multilevel": "Multilevel",
    "sparse": "SparseQuadrature",
    "monte-carlo": "MonteCarlo",
    "quasi-monte-carlo": "QuasiMonteCarlo",
}


COARSE_MESH = "the mesh cannot resolve"
"""The start of a warning that does not hold for a mesh that will be refined."""


class Job:
    """What can be checked without a mesh is checked when this is made."""

    def __init__(self, case: Case, folder: Path) -> None:
        self.case, named = case, {"file": case.mesh.file, "facets": case.mesh.facets}
        self._mesh_files = {
            key: folder / Path(name).expanduser() for key, name in named.items() if name is not None
        }
        with self._keys_of("method"):
            self.method = getattr(lo, METHODS[case.method.kind])(**case.method.given("kind"))
        self._refines = case.method.kind == "multilevel"
        with self._keys_of("field"):
            self._data = _measurements(case.field.data, folder)
            arguments = case.field.given("kind") | ({"data": self._data} if self._data else {})
            self._field = getattr(lo, FIELDS[case.field.kind])(**arguments)
        self._wells = _entries(Well, case.wells, folder)
        self._limits = _entries(Limit, case.limits, folder)
        self.quantities = {}
        for name, table in case.quantities.items():
            try:
                self.quantities[name] = lo.Quantity(**table.given())
            except InputError as error:
                raise InputError(f"quantities.{name}.{error}") from None
        with self._keys_of("control"):
            self._risk = Risk(case.control.risk or "mean", case.control.weight, case.control.level)
            self._risk.check_suits(negative_weights=case.method.kind == "sparse")

    @cached_property
    def problem(self) -> "lo.Problem":
        case = self.case
        keys = self._keys_of("mesh", "parallel", "field", "problem", "control")
        with keys, warnings.catch_warnings():
            if self._refines and case.method.max_levels != 1:
                warnings.filterwarnings("ignore", COARSE_MESH)
            layout = {"refine": case.mesh.refine, **case.parallel.given()}
            if not self._mesh_files:
                domain = lo.Domain.unit(**case.mesh.given("degree", "refine"), **layout)
            else:
                file, facets = self._mesh_files["file"], self._mesh_files.get("facets")
                domain = lo.Domain.read(file, facets=facets, **layout)
            degree, on = case.mesh.degree, case.control.on
            leakage = {group: each.given() for group, each in (case.problem.leakage or {}).items()}
            rest = case.problem.given("leakage")
            return lo.Problem(
                domain,
                self._field,
                degree=degree,
                on=on,
                leakage=leakage,
                wells=self._wells,
                **rest,
            )

    def origin(self) -> str:
        """What determines the values, as text. Defaults are left out, so keys can be added."""
        tables = self.case.model_dump(include={"mesh", "field", "problem"}, exclude_defaults=True)
        for key, path in self._mesh_files.items():
            del tables["mesh"][key]  # its content counts, and not its name
            with path.open("rb") as file:
                tables[key] = hashlib.file_digest(file, "sha256").hexdigest()
        if self.problem.controls_wells:  # their responses serve any beta
            tables.get("problem", {}).pop("beta", None)
        if self._data:
            tables["field"]["data"] = located(self._data, self.problem.domain).digest()
        return json.dumps([tables, self.case.control.on], sort_keys=True)

    def check(self) -> None:
        """Makes the remaining checks, without a solve."""
        problem, control = self.problem, self.case.control
        with self._keys_of("control", "method"):
            self._check_wells()
            if control.kind == "shared":
                options = control.lower, control.upper, self._limits, control.reliability
                single = searching_method(self.method, problem, self._risk, control.reliability)
                checked_search(problem, single, self._risk, *options)
            if self._refines:
                check_for_levels(problem, self.quantities)
            else:
                observables(problem.model, self.quantities)
                first_batch(
                    self.method, problem.dim, problem.model.discretisation.expansion.has_seed
                )

    def facts(self) -> dict[str, Any]:
        problem, domain = self.problem, self.problem.domain
        plan, unknowns = problem.model.plan, problem.model.plan.size.unknowns
        mesh = {key: getattr(domain, key) for key in ("dimension", "cells", "measure")}
        box = domain.box.T[: domain.mesh.geometry.dim].tolist()
        return {
            "mesh": mesh | {"box": box, "groups": domain.groups},
            "field": self._field_facts(),
            "budget": budget(problem.model.discretisation),
            "solver": {"name": plan.name, "unknowns": unknowns, "bytes": round(plan.bytes)},
        }

    def entries(self) -> dict[str, list[tuple[str, str]]]:
        """What `check` shows of the input as it was read, as named lines under titles."""
        wells = {
            name: self.problem.wells[name] for name in self.problem.model.discretisation.wells.names
        }
        limits = entries_of(Limit, self._limits, self.problem.domain)
        tables: dict[str, Mapping[str, object]] = {"wells": wells, "limits": limits}
        read = {"tables": self._tables_read(), "kappa": self._kappa_read(), "held": self._held()}
        return read | {
            key: [(name, repr(each).partition("(")[2][:-1]) for name, each in table.items()]
            for key, table in tables.items()
        }

    def run(self, store: Store, progress: bool) -> Result:
        arguments = self.problem, self.quantities, self.method
        with self._keys_of("control", "method", "field"):
            if self.case.control.kind != "shared":
                return lo.expectation(*arguments, store=store, progress=progress)
            options = self.case.control.given("kind", "on")
            return lo.optimise(
                *arguments, **options, limits=self._limits, store=store, progress=progress
            )

    def _check_wells(self) -> None:
        kind, controlled = self.case.control.kind, self.problem.model.discretisation.wells.names
        if controlled and kind == "none":
            raise InputError(
                f'wells.{controlled[0]}.rate: is missing, and control.kind = "none" needs it'
            )
        if controlled and kind == "adapted":
            self.problem.model.discretisation.actuators.read(
                None
            )  # refuses wells that have nothing to aim at
        if kind != "none" and not (controlled or self.problem.beta or self._limits):
            raise InputError(schema.NEEDS_BETA)

    def _tables_read(self) -> list[tuple[str, str]]:
        domain, entries = self.problem.domain, (self._wells, self._limits)
        tables = [located(self._data, domain)] if self._data else []
        tables += [completed(each, domain) for each in entries if isinstance(each, Table)]
        return [(each.form.key, each.description()) for each in tables]

    def _kappa_read(self) -> list[tuple[str, str]]:
        """The measurements, beside what the field expects at their points."""
        if not self._data:
            return []
        field, domain = self._field, self.problem.domain
        data = Measurements.on(domain, self._data, field.noise)
        mean = on_zones(domain, "mean", field.mean, covering=True)
        prior, reach = values_at(domain.mesh, "mean", mean, data.points), 2 * field.std
        measured = _in_words(data.kappa.mean(), data.kappa.min(), data.kappa.max())
        expected = _in_words(prior.mean(), prior.min() - reach, prior.max() + reach)
        return [
            ("measured", f"{measured}, noise {_span(data.noise.min(), data.noise.max(), 3)}"),
            ("prior", f"{expected} within 2 std"),
        ]

    def _held(self) -> list[tuple[str, str]]:
        ranges = dirichlet_ranges(self.problem.model.discretisation.space, self.problem.dirichlet)
        held = [(name, f"at {_span(*ends, 7)}") for name, ends in ranges.items()]
        return held or [("nothing", "")]

    def _field_facts(self) -> dict[str, object]:
        d = self.problem.model.discretisation
        sites = [len(d.coefficient.sites)]
        if any(each.of == "kappa" and each.at is None for each in self.quantities.values()):
            sites.append(len(d.space.sites))
        return {
            "terms": 0 if self.case.field.modes == () else d.expansion.terms,
            "captured": d.expansion.captured,
            "whole": d.expansion.remainder is not None,
            "measurements": len(self._data.places) if self._data else 0,
            "bytes": round(field_bytes(d.expansion, sites)),
        }

    @contextmanager
    def _keys_of(self, *tables: str) -> Iterator[None]:
        """The API's messages begin with an argument's name, which is a key in one of the tables."""
        try:
            yield
        except InputError as error:
            key = re.split(r"[:.\[]", str(error))[0]
            for table in tables:
                if key in type(getattr(self.case, table)).model_fields:
                    raise InputError(f"{table}.{error}") from None
            raise


def _span(low: float, high: float, digits: int) -> str:
    return " to ".join(dict.fromkeys(f"{end:.{digits}g}" for end in (low, high)))


def _in_words(mean: float, low: float, high: float) -> str:
    """Of kappa, and of k, in which users know their ground."""
    with np.errstate(over="ignore"):
        k, k_low, k_high = np.exp([mean, low, high])
    ends = f"{_span(low, high, 3)} (k = {_span(k_low, k_high, 4)})"
    return f"mean {mean:.3g} (k = {k:.4g}), range {ends}"


def _entries[T: (Well, Limit)](
    kind: type[T], given: Mapping[str, schema.CaseTable] | schema.File | None, folder: Path
) -> Entries[T] | None:
    if isinstance(given, str | schema.FileTable):
        return on_root(MPI.COMM_WORLD, lambda: as_table(FORMS[kind], _file(given, folder)))
    return {name: entry(kind, name, each.given()) for name, each in (given or {}).items()}


def _measurements(given: schema.File | None, folder: Path) -> Table | None:
    """One rank reads, as with the case file."""
    if given is None:
        return None
    return on_root(MPI.COMM_WORLD, lambda: measurements_table(_file(given, folder)))


def _file(given: schema.File, folder: Path) -> dict[str, object]:
    """The keys for the Python API, with a path that starts from the case's folder."""
    table = schema.FileTable(file=given) if isinstance(given, str) else given
    return table.given() | {"file": folder / Path(table.file).expanduser()}
