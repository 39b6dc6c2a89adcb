"""Untruncated, anisotropic and measured fields in a case file, and what `check` shows."""

import contextlib
import io
import json
import re

import numpy as np
import pytest
from helpers import SHARED, needs_shared
from scipy import sparse

import lognormal_ocp as lo
from lognormal_ocp.case.building import Job
from lognormal_ocp.case.reading import parse_case, read_text
from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.io.terminal import summary
from lognormal_ocp.mesh.sites import Sites

CASE = """
mesh = { shape = "square", cells = 8 }
field = { kind = "matern", std = 1, length = [0.8, 0.2], smoothness = 0.5, data = "a.csv" }
control = { kind = "none" }
"""
BOREHOLES = "x,y,k\n0.2,0.3,2\n0.8,0.6,0.5\n"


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
def test_an_untruncated_field_is_multilevel_by_default(settings, kind):
    assert parse_case(CASE, settings).method.kind == kind


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("field.length=[1, 'a']", "field.length: must be a finite number, or a list"),
        ("field.length=[1]", "field.length: needs one number, or one for each axis"),
        ("field.data=b.csv", "field.data: .*b.csv cannot be read"),
        ("mesh.shape=interval", "field.length: "),
        ("field.mean=log(x - 0.5)", r"field.mean: is nan at the point \(0.2, 0.3"),
        ("method.kind=sparse", "method: .*untruncated"),
    ],
)
def test_bad_input_is_refused_by_name(tmp_path, setting, message):
    (tmp_path / "a.csv").write_text(BOREHOLES)
    with pytest.raises(InputError, match=f"^{message}"):
        Job(parse_case(CASE, [setting]), tmp_path).check()


def test_the_store_hashes_the_measurements_and_not_their_file_name(tmp_path):
    def origin(name, text):
        (tmp_path / name).write_text(text)
        return Job(parse_case(CASE, [f"field.data={name}"]), tmp_path).origin()

    assert (
        origin("a.csv", BOREHOLES)
        == origin("b.csv", BOREHOLES)
        != origin("a.csv", BOREHOLES + "0,0,1")
    )


@needs_shared
def test_the_boreholes_match_the_reference(capsys):
    path = SHARED / "cases/sites/boreholes.toml"
    job = Job(parse_case(path.read_text(), ["method.max_solves=512"]), path.parent)
    result = job.run(None, progress=False)
    reference = json.loads((SHARED / "reference.json").read_text())["sites/boreholes.toml"]
    for name, exact in reference.items():
        assert result[name].mean == pytest.approx(exact["mean"], abs=1e-6)
        assert abs(result[name].std - exact["variance"] ** 0.5) < 1.5 * result[name].std_error
    # Samples without solves are cheap enough to pin the variances to four standard errors.
    points = np.array([[*job.quantities[name].at, 0] for name in reference]).T
    y = np.random.default_rng(0).standard_normal((12_800, job.problem.dim))
    kappa = FieldValues(job.problem.model.discretisation.expansion, Sites(points, None, None))(
        sparse.csr_array(y)
    )
    variances = [exact["variance"] for exact in reference.values()]
    assert kappa.var(axis=0) == pytest.approx(variances, rel=0.05)
    summary.print_case_report("", "matern", job.facts(), 0)
    assert "matern, untruncated, conditioned on 5 measurements\n" in capsys.readouterr().out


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


def test_the_memory_that_check_shows_counts_the_modes_and_the_set_up(tmp_path, capsys):
    settings = ["field={kind='sine', decay=2, amplitude=1, terms=3000}", "mesh.cells=64"]
    facts = Job(parse_case(CASE, settings), tmp_path).facts()
    assert 1 <= facts["field"]["bytes"] / (8 * 3000 * 2 * 64**2) < 1.6
    for peak in 0, 3e9:
        summary.print_case_report("", "sine", facts, peak)
    without_peak, with_peak = map(float, re.findall(r"about (\S+) GB", capsys.readouterr().out))
    assert without_peak == pytest.approx(facts["solver"]["bytes"] / 1e9 + 0.3, abs=0.06)
    assert with_peak == 3


def test_check_shows_the_columns_the_measurements_and_the_dirichlet_values(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("Hole,Easting,y,Kf\nA,0.2,0.3,2\n#B,0,0,1\nC,0.8,0.6,8\n")
    (tmp_path / "w.csv").write_text("x,y,Q\n0.5,0.5,-3\n")
    settings = [
        "field.data={file='a.csv', columns={k='Kf'}}",
        "wells={file='w.csv', columns={rate='Q'}}",
        "field.mean=1",
        "problem.dirichlet={left=5, right='2 + y'}",
    ]
    job = Job(parse_case(CASE, settings), tmp_path)
    summary.print_case_report("", "matern", job.facts() | job.entries(), 0)
    assert (
        "tables data a.csv, line 1: x from 'Easting', y, k from 'Kf'; ignored: 'Hole'; 1 comment "
        "wells w.csv, line 1: x, y, rate from 'Q' "
        "kappa measured mean 1.39 (k = 4), range 0.693 to 2.08 (k = 2 to 8), noise 0 "
        "prior mean 1 (k = 2.718), range -1 to 3 (k = 0.3679 to 20.09) within 2 std "
        "dirichlet left at 5 right at 2 to 3 budget wells.1 -3"
    ) in " ".join(capsys.readouterr().out.split())
    written = json.loads(json.dumps(job.case.model_dump(exclude_none=True)))
    assert written["wells"] == {"file": "w.csv", "columns": {"rate": "Q"}}


def test_check_escapes_letters_that_the_terminal_cannot_show(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,k,Höhe\n0,0,1,7", encoding="utf-8")
    job = Job(parse_case(CASE), tmp_path)
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")) as out:
        summary.print_case_report("", "matern", job.facts() | job.entries(), 0)
    out.seek(0)
    assert r"ignored: 'H\xf6he'" in out.read()


def test_the_store_hashes_coordinates_that_were_read_from_a_synonym(tmp_path):
    def origin(text):
        (tmp_path / "a.csv").write_text(text)
        return Job(parse_case(CASE), tmp_path).origin()

    eastings = BOREHOLES.replace("x", "Easting")
    assert origin(BOREHOLES) == origin(eastings) != origin(eastings.replace("0.2", "0.1"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("field.data={file='a.csv', colums={k='T'}}", "field.data.colums: unknown key; did you"),
        ("field.data={columns={k='T'}}", "field.data.file: is missing"),
        ("field.data=3", "field.data: must be the name of a file"),
        ("wells={file='a.csv', columns={rate=3}}", "wells.columns.rate: must be a valid string"),
        ("control={}", 'problem.beta: is missing.*kind = "none"'),
        ("method={kind='sparse', max_memory=2}", 'method.max_memory: needs kind = "multilevel"'),
    ],
)
def test_bad_keys_are_refused_by_name(setting, message):
    with pytest.raises(InputError, match=f"^{message}"):
        parse_case(CASE, [setting])


def test_a_case_in_another_code_page_is_not_garbled_in_silence(tmp_path):
    (tmp_path / "a.toml").write_text('# Скважины\n[wells."Скв"]', encoding="cp1251")
    with pytest.warns(UserWarning, match="line 2: .* looks garbled"):
        read_text(tmp_path / "a.toml")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_river_without_dirichlet_is_warned_of():
    river = {lambda x: x[0] < 0.51: {"conductance": 1.0, "head": 30.0}}
    arguments = lo.Domain.unit("square", 4), lo.ModeField([])
    with pytest.warns(UserWarning, match=r"whole boundary is fixed at 0; write dirichlet = \[\]"):
        lo.Problem(*arguments, leakage=river)
    state = lo.Problem(*arguments, leakage=river, dirichlet=[]).solve([0]).state
    assert state.x.array == pytest.approx(30)
