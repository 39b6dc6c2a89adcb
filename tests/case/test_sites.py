"""Sites through the command: the references, spreadsheets, ranks and the store."""

import json

import pytest
from helpers import SHARED, means, needs_shared, python, run, run_arguments, write_case

import lognormal_ocp as lo
from lognormal_ocp.case.building import Job
from lognormal_ocp.case.reading import parse_case

SITES = SHARED / "cases/sites"
SITE = """
wells = "wells.csv"
[mesh]
shape = "square"
cells = 12
[field]
kind = "sine"
decay = 1.5
amplitude = 0.4
terms = 4
[problem]
dirichlet = { left = 10, bottom = 10 }
inflow = { right = "1 + y" }
leakage = { top = { conductance = 2, head = 11 } }
[control]
kind = "shared"
reliability = 0.8
[limits]
pit = { at = [0.5, 0.5], upper = 9.5 }
shaft = { at = [0.8, 0.5], upper = 9.8 }
[method]
max_solves = 64
[quantities]
pumped = { of = "control", integral = true }
left = { of = "flux", through = "left" }
bottom = { of = "flux", through = "bottom" }
top = { of = "flux", through = "top" }
head = { of = "state", at = [0.5, 0.5], quantiles = [0.2, 0.8] }
wet = { of = "state", above = 9.5 }
"""
WELLS = "name;x;y;on;rate;upper\nP1;0,3;0,7;;;0\nP2;;;right;;0\nfarm;0,7;0,2;;-0,5;\n"


def reference(name):
    return json.loads((SHARED / "reference.json").read_text())[f"sites/{name}.toml"]


@needs_shared
def test_the_valley_matches_its_reference_and_check_prints_its_budget(tmp_path):
    result = run(SITES / "valley.toml", tmp_path, "--quiet")
    for name, exact in reference("valley").items():
        assert result["quantities"][name]["mean"] == pytest.approx(exact["mean"], rel=1e-7)
        assert result["quantities"][name]["variance"] == pytest.approx(exact["variance"], rel=1e-4)
    assert result["warnings"] == []
    printed = " ".join(python("-m", "lognormal_ocp", "check", SITES / "valley.toml")[0].split())
    assert "source.sand 850 inflow.hills 300 wells.farm -600 wells.drain -40 in all 510" in printed


@needs_shared
def test_dewater_matches_its_reference(tmp_path):
    result, exact = run(SITES / "dewater.toml", tmp_path, "--quiet"), reference("dewater")
    found = result["optimisation"]
    assert found["rates"] == pytest.approx(exact["rates"], abs=1e-5 * -exact["pumped"]["mean"])
    assert result["quantities"]["pumped"]["mean"] == pytest.approx(-2865.7, rel=5e-3)
    assert found["reliability"] == {"mean": 1, "error": 0}


@needs_shared
def test_dewater_in_uncertain_ground_and_then_at_other_terms(tmp_path):
    case = SITES / "dewater_uncertain.toml"
    result, exact = run(case, tmp_path, "--quiet"), reference("dewater_uncertain")["pumped"]["mean"]
    assert result["quantities"]["pumped"]["mean"] == pytest.approx(exact, rel=0.02)
    assert 0.885 <= result["optimisation"]["reliability"]["mean"] <= 0.915
    again = run(
        case, tmp_path, "control.reliability=0.5", "wells.Q1.price=3", "wells.Q7.lower=-500"
    )
    assert (again["reused"], again["optimisation"]["pde_solves"]) == (4096, 0)
    assert again["optimisation"]["rates"]["Q7"] == -500


def test_a_site_gives_the_same_on_any_ranks_and_survives_a_refusal(tmp_path):
    case, out = write_case(tmp_path, SITE), tmp_path / "out"
    (tmp_path / "wells.csv").write_text(WELLS)
    printed = python("-m", "lognormal_ocp", "check", case)[0]
    assert "wells   P1  at=(0.3, 0.7), upper=0.0\n        P2  on='right', upper=0.0\n" in printed
    one = run(case, out, ranks=2)
    assert sum(means(one)[:4]) == pytest.approx(0.5 - 1.5, abs=1e-9)
    assert one["quantities"]["head"]["quantiles"][1] < 9.5
    assert one["warnings"] == []
    split = run(case, tmp_path / "split", "parallel.ranks_per_solve=2", ranks=2)
    assert means(split) == pytest.approx(means(one), rel=1e-8)
    assert split["optimisation"]["rates"] == pytest.approx(one["optimisation"]["rates"], rel=1e-8)

    _, said = python(
        *run_arguments(case, out, "limits.lake={at=[0,0.5], upper=9}"), status=2, ranks=2
    )
    assert said.count("limits: no rates within the wells' bounds keep lake with") == 1
    again = run(case, out)
    assert (again["reused"], again["optimisation"]["rates"]) == (64, one["optimisation"]["rates"])


def test_zones_and_a_creek_inside_on_ranks_that_share_the_mesh():
    script = """
import numpy as np, lognormal_ocp as lo
west, creek = lambda x: x[0] < 0.5 + 1e-9, lambda x: abs(x[0] - 0.5) < 1e-9
screen = lambda x: abs(x[0] - 0.75) + abs(x[1] - 0.5) < 1e-9
found = []
for ranks, solver in (1, "auto"), (3, "auto"), (3, "direct"):
    problem = lo.Problem(
        lo.Domain.unit("cube", 4, ranks_per_solve=ranks),
        lo.ModeField([0.3], mean={lambda x: x[0] > -1: 0.0, west: 1.0}),
        source={west: 1.0},
        dirichlet=["left", "top"],
        leakage={creek: {"conductance": lambda x: 1 + x[2], "head": 2}},
        wells={"P": lo.Well(on=screen, upper=0), "Q": lo.Well([0.25, 0.25, 0.25], rate=1)},
        beta=0.1, target=-1.0, solver=solver,
    )
    asked = {str(n): lo.Quantity("flux", through=g) for n, g in enumerate([creek, "left", "top"])}
    asked |= {"P": lo.Quantity("rate", well="P"), "kappa": lo.Quantity("kappa")}
    result = lo.expectation(problem, asked, lo.MonteCarlo(max_solves=4))
    found.append([np.sum(result[name].mean) for name in result])
assert np.allclose(found, found[0], rtol=1e-9), found
assert abs(sum(found[1][:4]) + 1.5) < 1e-9 and found[0][3] < 0
"""
    python("-m", "mpi4py", "-c", script, ranks=3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("control={kind='adapted'}", 'limits: need control.kind = "shared"'),
        ("control={kind='shared'}", r"control\.reliability: is missing"),
        ("control.upper=0", r"control\.upper: .* each well its own"),
        ("control.on=top", r"control\.on: "),
        ("method.kind=sparse", "method: limits in random ground need samples"),
        ("wells=absent.csv", "wells: .*absent.csv cannot be read"),
        ("wells={P={at=[0.5,0.5], rte=1}}", r"wells\.P\.rte: unknown key; did you mean 'rate'"),
        ("wells={P={at=[0.5,0.5], rate=1}}", "limits: need wells"),
        ("wells={P={rate=1}}", r"wells\.P\.at: give either"),
        ("limits.pit.lower=12", r"limits\.pit\.lower: 12 is above upper"),
        ("problem.leakage.top={conductance=1}", r"problem\.leakage\.top\.head: is missing"),
        ("problem.inflow.left=1", r"problem\.inflow\.left: the state is held"),
        ("problem.source={sand=1}", r"problem\.source: no group 'sand'"),
        ("field.mean={sand='lg(3)'}", r"field\.mean\.sand: unknown function"),
        ("quantities.wet.quantiles=[0.5]", r"quantities\.wet\.quantiles: "),
    ],
)
def test_bad_input_is_refused_by_name_without_a_solve(tmp_path, setting, message):
    (tmp_path / "wells.csv").write_text(WELLS)
    with pytest.raises(lo.InputError, match=f"^{message}"):
        Job(parse_case(SITE, [setting]), tmp_path).check()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["control={kind='none'}"], r"wells\.P1\.rate: is missing"),
        (["control={kind='adapted'}"], r"wells\.P1: has no rate"),
        (["control={kind='adapted'}", "wells={P={at=[0.5,0.5], rate=1}}"], r"problem\.beta: is"),
    ],
)
def test_wells_have_to_fit_the_kind_of_control(tmp_path, settings, message):
    (tmp_path / "wells.csv").write_text(WELLS)
    with pytest.raises(lo.InputError, match=f"^{message}"):
        Job(parse_case(SITE, ["limits={}", *settings]), tmp_path).check()
