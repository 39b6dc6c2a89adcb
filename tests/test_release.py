"""The two promises: programs keep working, and stored runs keep opening.

The tables say what was released. Additions to the package pass; only a release adds to the tables.
"""

import dataclasses
import inspect
import json
import re
import shutil
from operator import attrgetter

from mpi4py import MPI

import pytest
from helpers import ROOT, means, python, run

import lognormal_ocp as lo
from lognormal_ocp import cli
from lognormal_ocp.case import schema
from lognormal_ocp.case.reading import example, parse_case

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
    "Multilevel": "*, tolerance=None, max_solves=0, max_levels=None, seed=0",
    "Limit": "at, *, lower=None, upper=None",
    "Problem.refined": "self, times=1",
    "Problem.sample": "self, count, seed=0",
    "Problem.plot": "self, result",
    "Result.save": "self, path",
    "Result.load": "path",
    "Chaos.truncate": "self, terms",
    "Chaos.sample": "self, count=100000, seed=0",
    "Chaos.quantile": "self, level, count=100000, seed=0",
    "Chaos.density": "self, values, count=100000, seed=0",
}
SIGNATURES_OF_1_1 = {
    "integrate": f"f, dim, method, *, vectorized=False, {STUDY}",
    "optimise": "problem, quantities, method, *, limits=None, reliability=None",
    "Domain.read": "file, *, facets=None",
    "Domain.refined": "self, times=1",
    "SineField": "*, decay, amplitude, terms=None",
    "WaveletField": "*, decay, amplitude, levels=None",
    "MaternField": "*, std, length, smoothness, angle=0.0, data=None, noise=0.0",
    "Problem": "mesh, field, *, beta=None, inflow=None, leakage=None, wells=None",
    "Problem.replace": "self, **changes",
    "Quantity": "of, at=None, integral=False, *, through=None, well=None, above=None, "
    "below=None, quantiles=None",
    "Well": "at=None, *, on=None, rate=None, lower=None, upper=None, price=1.0",
    "Limit": "at=None, *, lower=None, upper=None",
    "Expansion": "mean, mode, sizes, captured=None, finest=None, remainder=None, "
    "inaccuracy=0.0, sharper=None",
    "Traits": "dim, layout, sizes=None, noise=2e-16, block=1, has_seed=False",
    "Result.plot": "self",
    "IndexSets.with_neighbours": "self",
    "Run": "traits",
    "Run.accept": "self, nodes, values",
    "Run.chaos": "self, output, reduce",
    "Run.confirm": "self, constant",
    "Run.moments": "self, values",
    "Run.propose": "self, room",
    "Run.target": "self, error",
}
"""The signatures that release 1.1 extended or introduced."""
MEMBERS = {
    "Chaos": "coefficients degrees density mean norms quantile sample sobol_first sobol_total "
    "truncate variance",
    "Domain": "box cells dimension ds dx groups measure read unit refined",
    "Expansion": "mean mode sizes captured finest remainder inaccuracy sharper terms",
    "Field": "expand",
    "IndexSets": "chosen contributions dim solved solves with_neighbours",
    "Limit": "at lower upper",
    "Method": "max_solves start tolerance",
    "Rule": "points top_level",
    "Run": "accept chaos chaos_error confirm error exhausted growth index_sets mean moments nodes "
    "propose solves std_error stopped summary_moments target weights",
    "Traits": "block dim has_seed is_random layout noise sizes",
    "Optimisation": "control converged gradient_norm history objective pde_solves error rates "
    "rate_errors reliability limits",
    "Well": "at on rate lower upper price",
    "Problem": "captured dim function solve target write domain field plot refined replace "
    "sample wells",
    "Result": "chaos error history mean optimisation quantities reused seconds solves std stopped "
    "variance std_error nodes weights index_sets levels scope plot",
    "Solution": "adjoint control cost kappa state rates",
    "Statistics": "chaos error mean std variance std_error error_parts event quantiles "
    "quantile_errors sobol_error",
}
KEYS = {
    "Case": "format mesh field problem control method quantities parallel wells limits",
    "MeshTable": "shape cells file degree refine facets",
    "FieldTable": "kind mean decay amplitude terms modes std length smoothness captured levels "
    "angle data noise",
    "ProblemTable": "beta source target target_from_control dirichlet observe solver "
    "inflow leakage",
    "ControlTable": "kind on lower upper risk weight level reliability",
    "MethodTable": "kind max_solves tolerance indicator rule max_indices goal rho seed max_levels",
    "QuantityTable": "of at integral through well above below quantiles",
    "WellTable": "at on rate lower upper price",
    "LimitTable": "at lower upper",
    "LeakageTable": "conductance head",
    "ParallelTable": "ranks_per_solve",
}
DEFAULTS = {
    "mesh": {"degree": 1, "refine": 0},
    "field": {"mean": 0},
    "problem": {"source": 0, "solver": "auto"},
    "control": {"kind": "adapted"},
    "method": {"kind": "sparse"},
    "quantities": {"cost": {"of": "cost", "integral": False}},
    "parallel": {"ranks_per_solve": 1},
}
BARE_CASE = """
mesh = { shape = "interval", cells = 4 }
field = { kind = "expressions", modes = [1] }
problem = { beta = 1, target = 1 }
"""
STORED = ROOT / "tests/format_1"


def broken_calls(released, function):
    """Returns the arguments by which a call of the released signature fails or changes meaning."""
    old = inspect.signature(eval(f"lambda {released}: None", {"WORLD": MPI.COMM_WORLD})).parameters
    new = inspect.signature(function).parameters

    def kept(name, before):
        now = new.get(name)
        if now is None or now.kind not in (before.kind, now.POSITIONAL_OR_KEYWORD):
            return False
        in_place = before.kind == before.KEYWORD_ONLY or [*old].index(name) == [*new].index(name)
        return in_place and before.default in (before.empty, now.default)

    needed = [name for name, each in new.items() if each.default is each.empty and name not in old]
    return [name for name, each in old.items() if not kept(name, each)] + needed


def holds(whole, part):
    """Returns whether the nested tables `whole` have all the keys of `part`."""
    return not isinstance(part, dict) or all(k in whole and holds(whole[k], part[k]) for k in part)


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: 0, []),
        (lambda a=None, b=1, c=2: 0, []),
        (lambda a, new=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b=1, *, d: 0, ["c", "d"]),
    ],
)
def test_additions_pass_and_changes_do_not(function, broken):
    assert broken_calls("a, b=1, *, c=2", function) == broken


def test_the_released_names_are_still_public():
    pinned = {name.split(".")[0] for name in [*SIGNATURES, *SIGNATURES_OF_1_1, *MEMBERS]}
    assert set(lo.__all__) >= pinned | {"InputError", "NumericalError"}
    assert issubclass(lo.InputError, ValueError)
    assert issubclass(lo.NumericalError, RuntimeError)


@pytest.mark.parametrize(("name", "released"), [*SIGNATURES.items(), *SIGNATURES_OF_1_1.items()])
def test_released_calls_keep_their_meaning(name, released):
    assert broken_calls(released, attrgetter(name)(lo)) == []


@pytest.mark.parametrize(
    "words",
    [
        "run case.toml -o out --set a=1 --set b=2 --fresh --quiet",
        "run case.toml --output out",
        "check case.toml --set a=1",
        "example",
    ],
)
def test_released_commands_and_flags_are_accepted(words):
    assert cli.parser().parse_args(words.split()).command == words.split()[0]


@pytest.mark.parametrize("name", ["paper", "square", "cube", "shared", "site"])
def test_released_examples_are_valid_cases(name):
    assert parse_case(example(name)).quantities


@pytest.mark.parametrize("name", MEMBERS)
def test_released_classes_keep_their_members(name):
    kind = getattr(lo, name)
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    assert {*dir(kind), *fields} >= set(MEMBERS[name].split())


def test_case_keys_are_kept_and_all_are_documented():
    manual = (ROOT / "docs/case-file.md").read_text()
    for table, released in KEYS.items():
        keys = getattr(schema, table).model_fields
        assert set(keys) >= set(released.split())
        assert all(re.search(rf"[`\[ ]{key}(`|\]| =)", manual) for key in keys)


def test_case_keys_keep_their_released_defaults():
    tables = parse_case(BARE_CASE).model_dump()
    tables["quantities"]["cost"] = {k: tables["quantities"]["cost"][k] for k in ("of", "integral")}
    assert {name: {k: tables[name][k] for k in keys} for name, keys in DEFAULTS.items()} == DEFAULTS


def assert_reused(now, then):
    """Checks that a run has reused nearly all nodes of the stored one.

    Sparse runs of release 1.0 had no random validation nodes, which may displace a few nodes.
    """
    assert now["solves"] - now["reused"] <= max(3, then["solves"] / 16)
    assert now["reused"] >= then["solves"] * 15 / 16


def assert_same(now, then, same_rule):
    if same_rule:
        found = now["mean"], now["variance"]
        assert found == pytest.approx((then["mean"], then["variance"]), rel=1e-10)
    else:
        assert abs(now["mean"] - then["mean"]) <= then["error"]


@pytest.mark.parametrize("name", ["matern", "sampling", "shared", "shared_cvar", "multilevel"])
def test_a_stored_run_is_reused_and_goes_on(tmp_path, name):
    shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    case, out = tmp_path / "case.toml", tmp_path / "out"
    stored, entries_for = json.loads((out / "result.json").read_text()), set(out.glob("store/*-*"))
    again = run(case, out)
    assert_reused(again, stored)
    assert set(out.glob("store/*-*")) == entries_for
    assert holds(again, stored)
    for quantity, entry in stored["quantities"].items():
        assert_same(again["quantities"][quantity], entry, again["reused"] == stored["solves"])
    if "optimisation" in stored:  # The stored optimum is taken as it is.
        assert again["optimisation"]["history"] == stored["optimisation"]["history"]
    else:
        longer = run(case, out, "method.max_solves=200")
        assert longer["solves"] > longer["reused"] >= stored["solves"]


@pytest.mark.parametrize("name", ["measured", "wells", "multilevel_probe", "multilevel_wells"])
def test_a_run_of_release_1_1_is_reused_in_full(tmp_path, name):
    shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    out = tmp_path / "out"
    stored, entries_for = json.loads((out / "result.json").read_text()), set(out.glob("store/*-*"))
    again = run(tmp_path / "case.toml", out)
    assert again["reused"] == again["solves"] == stored["solves"]
    assert set(out.glob("store/*-*")) == entries_for
    assert holds(again, stored)
    assert again["warnings"] == stored["warnings"]
    for quantity, entry in stored["quantities"].items():
        assert_same(again["quantities"][quantity], entry, same_rule=True)
    if "optimisation" in stored:
        now, then = again["optimisation"], stored["optimisation"]
        assert now["pde_solves"] == 0
        assert now["rates"] == pytest.approx(then["rates"], rel=1e-9)
        assert now["reliability"] == pytest.approx(then["reliability"], rel=1e-9)


def test_a_run_with_a_probe_between_vertices_keeps_level_0_and_says_why_it_solves_anew(tmp_path):
    shutil.copytree(STORED / "multilevel_between", tmp_path, dirs_exist_ok=True)
    case, out = tmp_path / "case.toml", tmp_path / "out"
    stored, files = json.loads((out / "result.json").read_text()), set(out.glob("store/*/*"))
    again = run(case, out)
    assert again["reused"] == stored["levels"][0]["solves"]
    assert [("between vertices" in each, "new solves" in each) for each in again["warnings"]] == [
        (True, True)
    ]
    assert set(out.glob("store/*/*")) > files
    assert_same(again["quantities"]["head"], stored["quantities"]["head"], same_rule=False)
    once_more = run(case, out)
    assert (once_more["reused"], once_more["warnings"]) == (again["solves"], [])


def test_a_result_that_release_1_1_saved_opens_with_all_its_parts():
    saved = lo.Result.load(STORED / "archives/multilevel_wells.npz")
    stored = json.loads((STORED / "multilevel_wells/out/result.json").read_text())
    head, plan = stored["quantities"]["head"], stored["optimisation"]
    assert (saved.mean, saved.error) == pytest.approx((head["mean"], head["error"]))
    assert saved["head"].error_parts == pytest.approx(head["error_parts"])
    assert [each["cells"] for each in saved.levels] == [each["cells"] for each in stored["levels"]]
    assert saved.optimisation.rates == pytest.approx(plan["rates"])
    assert saved.optimisation.reliability.mean == pytest.approx(plan["reliability"]["mean"])
    assert "all levels" in repr(saved)


@pytest.mark.parametrize(("change", "is_reused"), [(3e-8, True), (1e-6, False)])
def test_a_matern_store_tolerates_the_rounding_of_its_smallest_modes(tmp_path, change, is_reused):
    shutil.copytree(STORED / "matern", tmp_path, dirs_exist_ok=True)
    (file,) = tmp_path.glob("out/store/*/problem.json")
    label = json.loads(file.read_text())
    file.write_text(json.dumps(label | {"numbers": [n * (1 + change) for n in label["numbers"]]}))
    assert bool(run(tmp_path / "case.toml", tmp_path / "out")["reused"]) == is_reused


def test_a_program_written_for_release_1_0_runs_and_reuses_its_store(tmp_path):
    shutil.copytree(STORED / "python/out", tmp_path, dirs_exist_ok=True)
    printed = json.loads(python(STORED / "python/program.py", tmp_path / "store")[0])
    for now, then in zip(printed, json.loads((tmp_path / "printed.json").read_text()), strict=True):
        assert now["stopped"] == then["stopped"]
        assert now["reused"] >= then["solves"]
        # Release 1.0 claimed a tolerance on fewer samples, so only such a run's answer may move.
        assert_same(now, then, same_rule=now["stopped"] != "tolerance")


def test_a_run_of_format_1_opens_and_resumes(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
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
