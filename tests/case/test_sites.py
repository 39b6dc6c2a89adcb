"""Groundwater sites as case files: reference answers, tables of wells, ranks and the store."""

import json

import pytest
from helpers import SHARED, means, needs_shared, write_case

import lognormal_ocp as lo
from lognormal_ocp.case.building import Job
from lognormal_ocp.case.reading import parse_case
from lognormal_ocp.io.terminal import summary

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
"""
WELLS = "name;x;y;on;rate;upper\nP1;0,3;0,7;;;0\nP2;;;right;;0\nfarm;0,7;0,2;;-0,5;\n"


def reference(name):
    return json.loads((SHARED / "reference.json").read_text())[f"sites/{name}.toml"]


def job_of(name):
    return Job(parse_case((SITES / f"{name}.toml").read_text()), SITES)


def printed_by_check(job, capsys):
    summary.print_case_report("", "", job.facts() | job.entries(), 0)
    return " ".join(capsys.readouterr().out.split())


@needs_shared
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_valley_matches_its_reference_and_check_prints_its_budget(capsys):
    result = (job := job_of("valley")).run(None, progress=False)
    for name, exact in reference("valley").items():
        assert result[name].mean == pytest.approx(exact["mean"], rel=1e-7)
        assert result[name].variance == pytest.approx(exact["variance"], rel=1e-4)
    budget = "source.sand 850 inflow.hills 300 wells.farm -600 wells.drain -40 in all 510"
    assert budget in printed_by_check(job, capsys)


@needs_shared
def test_dewater_matches_its_reference():
    result, exact = job_of("dewater").run(None, progress=False), reference("dewater")
    optimum = result.optimisation
    assert optimum.rates == pytest.approx(exact["rates"], abs=1e-5 * -exact["pumped"]["mean"])
    assert result["pumped"].mean == pytest.approx(-2865.7, rel=5e-3)
    assert (optimum.reliability.mean, optimum.reliability.error) == (1, 0)


@needs_shared
def test_dewatering_in_uncertain_ground_matches_its_reference():
    result, exact = job_of("dewater_uncertain").run(None, False), reference("dewater_uncertain")
    assert result["pumped"].mean == pytest.approx(exact["pumped"]["mean"], rel=0.02)
    assert 0.885 <= result.optimisation.reliability.mean <= 0.915


def test_check_lists_the_wells_as_they_were_read(tmp_path, capsys):
    (tmp_path / "wells.csv").write_text(WELLS)
    printed = printed_by_check(Job(parse_case(SITE), tmp_path), capsys)
    assert "wells P1 at=(0.3, 0.7), upper=0.0 P2 on='right', upper=0.0 limits pit" in printed


@pytest.mark.slow
def test_a_site_gives_the_same_on_any_ranks_and_other_limits_reuse_its_store(standby, tmp_path):
    case, out = write_case(tmp_path, SITE), tmp_path / "out"
    (tmp_path / "wells.csv").write_text(WELLS)
    split = standby.run(case, out, "parallel.ranks_per_solve=2", ranks=2)
    assert sum(means(split)[:4]) == pytest.approx(0.5 - 1.5, abs=1e-9)
    assert split["quantities"]["head"]["quantiles"][1] < 9.5
    assert split["warnings"] == []
    alone = Job(parse_case(SITE), tmp_path).run(None, progress=False)
    assert means(split) == pytest.approx([alone[name].mean for name in alone], rel=1e-8)
    assert split["optimisation"]["rates"] == pytest.approx(alone.optimisation.rates, rel=1e-8)

    (tmp_path / "wells.csv").write_text(WELLS.replace(";0\n", ";-0,1\n"))
    settings = "control.reliability=0.7", "limits.pit.upper=9.4"
    again = standby.run(case, out, *settings, ranks=2)
    assert (again["reused"], again["optimisation"]["pde_solves"]) == (64, 0)
    _, err = standby.command(case, out, "limits.pit.lower=9.5", status=2, ranks=2)
    assert err.count("limits: no rates within the wells' bounds keep pit") == 1


@pytest.mark.slow
def test_a_site_with_a_map_gives_the_same_however_ranks_share_it(standby, tmp_path):
    case = write_case(tmp_path, SITE + 'wet = { of = "state", above = 9.5 }')
    (tmp_path / "wells.csv").write_text(WELLS)
    by_nodes = standby.run(case, tmp_path / "nodes", ranks=2)
    by_cells = standby.run(case, tmp_path / "cells", "parallel.ranks_per_solve=2", ranks=2)
    assert means(by_cells) == pytest.approx(means(by_nodes), rel=1e-8)
    assert by_cells["quantities"]["wet"]["error"] == pytest.approx(
        by_nodes["quantities"]["wet"]["error"]
    )
    assert (by_cells["warnings"], "field_wet.png" in by_cells["files"]) == ([], True)


@pytest.mark.slow
def test_zones_and_an_interior_creek_give_the_same_on_a_distributed_mesh(standby):
    script = """
import numpy as np, lognormal_ocp as lo
west, creek = lambda x: x[0] < 0.5 + 1e-9, lambda x: abs(x[0] - 0.5) < 1e-9
screen = lambda x: abs(x[0] - 0.75) + abs(x[1] - 0.5) < 1e-9
totals = []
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
    groups = [creek, "left", "top"]
    quantities = {str(n): lo.Quantity("flux", through=group) for n, group in enumerate(groups)}
    quantities["P"] = lo.Quantity("rate", well="P")
    quantities["kappa"] = lo.Quantity("kappa")
    result = lo.expectation(problem, quantities, lo.MonteCarlo(max_solves=4))
    totals.append([np.sum(result[name].mean) for name in result])
assert np.allclose(totals, totals[0], rtol=1e-9), totals
assert abs(sum(totals[1][:4]) + 1.5) < 1e-9 and totals[0][3] < 0
"""
    standby.python(script, ranks=3)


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
        ("problem.inflow.left=1", r"problem\.inflow\.left: the state is fixed"),
        ("problem.source={sand=1}", r"problem\.source: no group 'sand'"),
        ("field.mean={sand='lg(3)'}", r"field\.mean\.sand: unknown function"),
        ("quantities.head.above=9", r"quantities\.head\.quantiles: "),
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
