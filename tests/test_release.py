"""The two promises: programs keep working, and stored runs keep opening. Only add to this file."""

import dataclasses
import inspect
import json
import re
import shutil
from operator import attrgetter

from mpi4py import MPI

import pytest
from helpers import ROOT, means, run

import lognormal_ocp as lo
from lognormal_ocp.case import schema

STUDY = "store=None, progress=None, comm=WORLD"
SAMPLING = "*, max_solves=10000, tolerance=None, seed=0"
SIGNATURES = {
    "integrate": f"f, dim, method, *, {STUDY}",
    "expectation": f"problem, quantities, method, *, control=None, {STUDY}",
    "optimise": "problem, quantities, method, *, lower=None, upper=None, risk='mean', "
    f"weight=None, level=None, {STUDY}",
    "SparseQuadrature": "*, max_solves=10000, tolerance=None, indicator='predicted', "
    "rule='gauss-hermite', max_indices=None, goal='moments', rho=None",
    "MonteCarlo": SAMPLING,
    "QuasiMonteCarlo": SAMPLING,
    "Domain": "mesh, tags=(), names=None",
    "Domain.unit": "shape, cells, *, refine=0, ranks_per_solve=1",
    "Domain.read": "file, *, refine=0, ranks_per_solve=1",
    "Domain.dx": "self, where",
    "Domain.ds": "self, where",
    "SineField": "*, decay, amplitude, terms, mean=0.0",
    "WaveletField": "*, decay, amplitude, levels, mean=0.0",
    "MaternField": "*, std, length, smoothness, terms=None, captured=None, mean=0.0",
    "ModeField": "modes, mean=0.0",
    "Problem": "mesh, field, *, beta, target=None, target_from_control=None, source=0.0, "
    "dirichlet=None, observe=None, on=None, degree=1, form=None, solver='auto'",
    "Problem.solve": "self, y, *, control=None",
    "Problem.function": "self, values",
    "Problem.write": "self, file, result",
    "Quantity": "of, at=None, integral=False",
    "Chaos.truncate": "self, terms",
    "Chaos.sample": "self, count=100000, seed=0",
    "Chaos.quantile": "self, level, count=100000, seed=0",
    "Chaos.density": "self, values, count=100000, seed=0",
}
MEMBERS = {
    "Chaos": "coefficients degrees density mean norms quantile sample sobol_first sobol_total "
    "truncate variance",
    "Domain": "box cells dimension ds dx groups measure read unit",
    "Optimisation": "control converged gradient_norm history objective pde_solves",
    "Problem": "captured dim function solve target write",
    "Result": "chaos error history mean optimisation quantities reused seconds solves std stopped "
    "variance",
    "Solution": "adjoint control cost kappa state",
    "Statistics": "chaos error mean std variance",
}
KEYS = {
    "Case": "format mesh field problem control method quantities parallel",
    "MeshTable": "shape cells file degree refine",
    "FieldTable": "kind mean decay amplitude terms modes std length smoothness captured levels",
    "ProblemTable": "beta source target target_from_control dirichlet observe solver",
    "ControlTable": "kind on lower upper risk weight level",
    "MethodTable": "kind max_solves tolerance indicator rule max_indices goal rho seed",
    "QuantityTable": "of at integral",
    "ParallelTable": "ranks_per_solve",
}


def test_the_public_names():
    pinned = {name.split(".")[0] for name in [*SIGNATURES, *MEMBERS]}
    assert set(lo.__all__) == pinned | {"InputError", "NumericalError"}
    assert issubclass(lo.InputError, ValueError)
    assert issubclass(lo.NumericalError, RuntimeError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    parameters = inspect.signature(attrgetter(name)(lo)).parameters.values()
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert str(plain).replace(repr(MPI.COMM_WORLD), "WORLD") == f"({SIGNATURES[name]})"


@pytest.mark.parametrize("name", MEMBERS)
def test_members(name):
    kind = getattr(lo, name)
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    public = {member for member in [*dir(kind), *fields] if not member.startswith("_")}
    assert public == set(MEMBERS[name].split())


def test_case_keys_are_pinned_and_documented():
    manual = (ROOT / "docs/case-file.md").read_text()
    for table, keys in KEYS.items():
        assert set(getattr(schema, table).model_fields) == set(keys.split())
        assert all(re.search(rf"[`\[ ]{key}(`|\]| =)", manual) for key in keys.split())


def test_a_run_of_format_1_opens_and_resumes(tmp_path):
    shutil.copytree(ROOT / "tests/format_1", tmp_path, dirs_exist_ok=True)
    stored = json.loads((tmp_path / "out/result.json").read_text())
    resumed = run(tmp_path / "case.toml", tmp_path / "out", "method.max_solves=200")
    assert resumed["reused"] == stored["solves"]
    assert resumed.keys() >= stored.keys()
    assert all(resumed["quantities"][n].keys() >= q.keys() for n, q in stored["quantities"].items())
    fresh = run(tmp_path / "case.toml", tmp_path / "fresh", "method.max_solves=200")
    assert means(resumed) == pytest.approx(means(fresh), rel=1e-10)
    assert resumed["quantities"]["u"]["std_range"] == pytest.approx(
        fresh["quantities"]["u"]["std_range"]
    )
