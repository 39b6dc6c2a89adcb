"""Whole, layered and measured fields in a case file."""

import json
import re

import numpy as np
import pytest
from helpers import SHARED, needs_shared
from scipy import sparse

from lognormal_ocp.case.building import Job
from lognormal_ocp.case.reading import parse_case
from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.mesh.sites import Sites
from lognormal_ocp.report import terminal

CASE = """
mesh = { shape = "square", cells = 8 }
field = { kind = "matern", std = 1, length = [0.8, 0.2], smoothness = 0.5, data = "a.csv" }
control = { kind = "none" }
"""
HOLES = "x,y,k\n0.2,0.3,2\n0.8,0.6,0.5\n"


@pytest.mark.parametrize(
    ("settings", "kind"),
    [
        ([], "multilevel"),
        (["method.seed=3"], "multilevel"),
        (["field={kind='Sine', decay=2, amplitude=1}"], "multilevel"),
        (["field={kind='wavelet', decay=2, amplitude=1}"], "multilevel"),
        (["method.kind=monte-carlo"], "monte-carlo"),
        (["field.captured=0.9"], "sparse"),
        (["field={kind='wavelet', decay=2, amplitude=1, levels=2}"], "sparse"),
    ],
)
def test_a_whole_field_is_multilevel_by_default(settings, kind):
    assert parse_case(CASE, settings).method.kind == kind


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("field.length=[1, 'a']", "field.length: must be a finite number, or a list"),
        ("field.length=[1]", "field.length: needs one number, or one for each axis"),
        ("field.data=b.csv", "field.data: .*b.csv cannot be read"),
        ("mesh.shape=interval", "field.length: "),
        ("field.mean=log(x - 0.5)", r"field.mean: is nan at the point \(0.2, 0.3"),
        ("method.kind=sparse", "method: .*whole"),
    ],
)
def test_bad_input_is_refused_by_name(tmp_path, setting, message):
    (tmp_path / "a.csv").write_text(HOLES)
    with pytest.raises(InputError, match=f"^{message}"):
        Job(parse_case(CASE, [setting]), tmp_path).check()


def test_the_origin_has_the_measurements_and_not_their_name(tmp_path):
    def origin(name, text):
        (tmp_path / name).write_text(text)
        return Job(parse_case(CASE, [f"field.data={name}"]), tmp_path).origin()

    assert origin("a.csv", HOLES) == origin("b.csv", HOLES) != origin("a.csv", HOLES + "0,0,1")


@needs_shared
def test_the_boreholes_match_the_reference(capsys):
    path = SHARED / "cases/sites/boreholes.toml"
    job = Job(parse_case(path.read_text(), ["method.max_solves=512"]), path.parent)
    result = job.run(None, progress=False)
    reference = json.loads((SHARED / "reference.json").read_text())["sites/boreholes.toml"]
    for name, right in reference.items():
        assert result[name].mean == pytest.approx(right["mean"], abs=1e-6)
        assert abs(result[name].std - right["variance"] ** 0.5) < 1.5 * result[name].std_error
    # Samples without solves are cheap enough to pin the variances to four standard errors.
    points = np.array([[*job.quantities[name].at, 0] for name in reference]).T
    y = np.random.default_rng(0).standard_normal((12_800, job.problem.dim))
    kappa = FieldValues(job.problem.model.expansion, Sites(points, None, None))(sparse.csr_array(y))
    variances = [right["variance"] for right in reference.values()]
    assert kappa.var(axis=0) == pytest.approx(variances, rel=0.05)
    terminal.description("", "matern", job.facts(), 0)
    assert "matern, whole, conditioned on 5 measurements\n" in capsys.readouterr().out


@pytest.mark.slow
def test_the_ranks_of_a_solve_agree_with_one_alone(standby):
    program = """
from mpi4py import MPI
import numpy as np, ufl, lognormal_ocp as lo
data = [[0.1, 0.2], [0.9, 0.8], [0.5, 0.5], [1.1, 0.2]], [1, 0, 0.5, 0]
for cut in {}, {"captured": 0.85}:
    costs = []
    for ranks in 1, 2:
        domain = lo.Domain.unit("square", 8, ranks_per_solve=ranks)
        mean = ufl.SpatialCoordinate(domain.mesh)[0] ** 2
        ground = dict(std=1, length=[0.8, 0.4], angle=20, smoothness=1.5, data=data, noise=0.1)
        field = lo.MaternField(**ground, mean=mean, **cut)
        problem = lo.Problem(domain, field, beta=1e-3, target=1.0, solver="direct")
        costs += MPI.COMM_WORLD.allgather(problem.solve(np.cos(np.arange(problem.dim))).cost)
    assert np.ptp(costs) < 1e-9 * costs[0], costs
"""
    standby.python(program, ranks=2)


def test_checks_memory_counts_the_modes_and_the_set_up(tmp_path, capsys):
    settings = ["field={kind='sine', decay=2, amplitude=1, terms=3000}", "mesh.cells=64"]
    facts = Job(parse_case(CASE, settings), tmp_path).facts()
    assert 1 <= facts["field"]["bytes"] / (8 * 3000 * 2 * 64**2) < 1.6
    for peak in 0, 3e9:
        terminal.description("", "sine", facts, peak)
    few, many = map(float, re.findall(r"about (\S+) GB", capsys.readouterr().out))
    assert few == pytest.approx(facts["solver"]["bytes"] / 1e9 + 0.3, abs=0.06)
    assert many == 3
