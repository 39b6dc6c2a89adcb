"""A case file is read however it was saved or typed, and a fault is reported by its key."""

import pytest
from helpers import SMALL_CASE, quiet_about_fields

from lognormal_ocp.case.building import Job
from lognormal_ocp.case.reading import example, parse_case, read_text
from lognormal_ocp.errors import InputError


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_a_case_is_read_in_any_encoding(tmp_path, encoding):
    text = "# Gr\xf6\xdfe in \xb5m\n" + SMALL_CASE
    (tmp_path / "case.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_text(tmp_path / "case.toml") == text


def test_letter_case_and_counts_written_as_floats_do_not_matter():
    typed = (
        SMALL_CASE.replace("= 200", "= 2e2").replace('"sine"', '"Sine"').replace('"cost"', '"COST"')
    )
    assert parse_case(typed).model_dump() == parse_case(SMALL_CASE).model_dump()


def test_set_takes_toml_values_and_bare_words():
    case = parse_case(
        SMALL_CASE, ["method.indicator=A_Priori", "quantities.z.at=[0, 1]", "problem.source=x + 1"]
    )
    assert (case.method.indicator, case.quantities["z"].at) == ("a-priori", (0, 1))
    assert case.problem.source.text == "x + 1"


@quiet_about_fields
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("problem.betta=1", "problem.betta: unknown key; did you mean 'beta'"),
        ("metod.kind=sparse", "metod: unknown key; did you mean 'method'"),
        ("problem.beta=-1", "problem.beta: must be a finite number above 0"),
        ("problem.beta=nan", "problem.beta: must be a finite"),
        ("problem.beta=true", "problem.beta: must be a number"),
        ("problem.source=inf", "problem.source: must be a finite"),
        ("problem.source=log(x)", "problem.source: is -inf at the point"),
        ("problem.target_from_control=1", "problem.target: give either"),
        ("problem.dirichlet=['up']", "problem.dirichlet: no group 'up'.*'left'"),
        ("problem.dirichlet=[]", "problem.dirichlet: the state must be fixed"),
        ("problem.observe=left", "problem.observe: the group 'left' is of the wrong kind"),
        ("problem.solver=fast", "problem.solver: 'fast' is unknown"),
        ("mesh.cells=1e9", "mesh.cells: .* past the limit"),
        ("mesh.cells=2.5", "mesh.cells: must be a valid integer"),
        ("mesh.refine=20", "mesh.cells: .* past the limit"),
        ("mesh.degree=3", "mesh.degree: 3 is past the limit"),
        ("mesh.file=a.msh", "mesh.shape: give either"),
        ("mesh={file='a.msh'}", "mesh.file: there is no mesh file"),
        ("field.terms=1e9", "field.terms: .* past the limit"),
        ("field.kind=sin", "field.kind: 'sin' is unknown; did you mean 'sine'"),
        ("field.std=1", 'field.std: needs kind = "matern"'),
        ("field={kind='wavelet'}", "field.decay: is missing"),
        ("field={kind='expressions', modes=['x', 'w']}", r"field.modes\[1\]: unknown name 'w'"),
        ("method.max_solves=0", "method.max_solves: must be at least 1"),
        ("method={indicator='a-priori', rho=[1]}", "method.rho: needs one weight per parameter"),
        ("control.upper=1", "control.upper: .* admits no bounds"),
        ("control={kind='shared', risk='cvar', level=0.9}", "control.risk: .* positive weights"),
        ("control.on=left", "control.on: the state is fixed"),
        ("quantities.z.at=[2, 0]", "quantities.z.at: .* outside the mesh"),
        ("quantities.cost.integral=true", "quantities.cost.of"),
        ("quantities.z_error.of=cost", "quantities.z_error: the history"),
        ("parallel.ranks_per_solve=2", "parallel.ranks_per_solve: 2 does not divide"),
        ("format=2", "format: this version reads format 1"),
        ("mesh=3", "mesh: must be a table"),
        ("mesh.cells", "--set mesh.cells: write it as"),
    ],
)
def test_bad_input_is_refused_by_name(tmp_path, setting, message):
    with pytest.raises(InputError, match=f"^{message}"):
        Job(parse_case(SMALL_CASE, [setting]), tmp_path).check()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["square", "cube", "shared"])
def test_the_examples_pass_their_checks_without_a_warning(tmp_path, name):
    job = Job(parse_case(example(name)), tmp_path)
    job.check()
    assert job.facts()["field"]["captured"] > 0.98
