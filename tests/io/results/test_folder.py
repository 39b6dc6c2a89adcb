"""The output folder holds the files of one run, with safe names, and keeps the user's own."""

import csv
import json
from pathlib import Path

import meshio
import pytest
from helpers import write_case

import lognormal_ocp as lo
from lognormal_ocp.case import commands
from lognormal_ocp.io.results import folder
from lognormal_ocp.plot import convergence, figures, maps

CASE = """
mesh = { shape = "interval", cells = 8 }
field = { kind = "expressions", modes = [0.3] }
problem = { beta = 1, target = 1 }
method = { max_solves = 5 }
[quantities]
"""
USER_FILES = {"notes.txt", "field_notes.png"}
BASIC_FILES = {"result.json", "history.csv", "convergence.png", "store"}
OPTIMISATION_FILES = {"optimisation.csv", "optimisation.png", "control.png", "fields.vtu"}


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    for name in USER_FILES:
        (tmp_path / "out" / name).touch()
    return tmp_path / "out"


@pytest.fixture
def run(out, monkeypatch):
    """Returns a function that runs a case in this process, with titles in place of pictures."""
    monkeypatch.setattr(commands.signals, "listen", lambda deferred: None)
    monkeypatch.setattr(convergence, "figure", lambda *_: "")
    monkeypatch.setattr(maps.MapPlotter, "figure", lambda _, panels: panels[0].title)
    monkeypatch.setattr(figures, "png", str.encode)

    def run(fields=(), *settings):
        lines = [f'{json.dumps(name)} = {{ of = "state" }}' for name in fields]
        case = write_case(out.parent, CASE + "\n".join([*lines, 'J = { of = "cost" }']))
        commands.run(case, settings, out, fresh=False, quiet=True)
        return listing(out)

    return run


def listing(out):
    """Returns the names in the folder apart from the user's files, which must still be there."""
    assert all((out / name).exists() for name in USER_FILES)
    return {path.name for path in out.iterdir()} - USER_FILES


def test_only_this_runs_files_and_the_users_own_are_left(run, out):
    assert run(["u"], "control.kind=shared") == BASIC_FILES | OPTIMISATION_FILES | {"field_u.png"}
    assert run() == BASIC_FILES
    (out / "control.png").touch()
    assert run() == BASIC_FILES | {"control.png"}


def test_a_refused_case_loses_nothing_and_a_failed_run_leaves_no_result(run, out):
    before = run(["u"])
    with pytest.raises(lo.InputError):
        run([], "problem.target=1/0")
    assert listing(out) == before
    with pytest.raises(lo.NumericalError):
        run([], "field.modes=[1000]")
    assert listing(out) == {"store"}


def test_the_files_of_a_run_that_failed_while_writing_are_removed_by_the_next(run, out):
    (out / "field_v.png").mkdir()
    with pytest.raises(OSError):
        run(["u", "v"])
    (out / "field_v.png").rmdir()
    (out / ".field_v.png.0.part").touch()
    assert {"field_u.png", "result.json"} & listing(out) == {"field_u.png"}
    assert run() == BASIC_FILES


@pytest.mark.parametrize("overwritten", [False, True])
def test_files_of_the_first_release_go_even_if_the_clearing_is_cut_short(
    run, out, monkeypatch, overwritten
):
    run(["a&b"], "control.kind=shared")
    old = json.loads((out / "result.json").read_text())
    del old["files"]
    if overwritten:  # A later run without fields has left the files of the first.
        del old["optimisation"], old["quantities"]["a&b"]
    (out / "result.json").write_text(json.dumps(old))

    def die_at_a_table(path, missing_ok=False, unlink=Path.unlink):
        if path.suffix == ".csv":
            raise KeyboardInterrupt
        unlink(path, missing_ok)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "unlink", die_at_a_table)
        folder.clear(out)
    assert "result.json" not in listing(out)
    assert run() == BASIC_FILES


@pytest.mark.parametrize(
    "text", ["{", "[]", '{"files": ["notes.txt", "../case.toml", "store", 1]}']
)
def test_a_malformed_result_file_causes_no_other_file_to_be_removed(run, out, text):
    (out / "result.json").write_text(text)
    assert run() == BASIC_FILES
    assert (out.parent / "case.toml").exists()


def test_awkward_names_stay_distinct_and_harmless(run, out):
    names = ["a/b", "a b", "a_b", "a\nb", "a\\nb", "\x01", "=1+1", "'=1+1", "-x", " @x", "x" * 237]
    pictures = [name for name in run(names) if name.startswith("field_")]
    assert {(out / name).read_text() for name in pictures} == {f"{name}: mean" for name in names}
    assert (out / "field_a_b.png").read_text() == "a_b: mean"

    header, *rows = csv.reader((out / "history.csv").read_text().splitlines())
    assert len(set(header)) == len(rows[0]) == 2 * len(names) + 4
    assert {"a\\nb", "\\x01", "'=1+1", "'-x", "' @x"} < set(header)
    assert not [name for name in header if name.strip()[0] in "=+-@"]
    assert len(meshio.read(out / "fields.vtu").point_data) == 2 * len(names)


def test_names_that_differ_in_case_get_a_number_where_files_cannot():
    assert [*folder.picture_files("uU", True).values()] == ["field_u.png", "field_U.png"]
    assert [*folder.picture_files("uU", False).values()] == ["field_u.png", "field_U~2.png"]


@pytest.mark.parametrize("name", ["x" * 238, "x" * 260, "ß" * 130])
def test_a_name_too_long_for_a_file_is_refused_before_any_work(run, out, name):
    with pytest.raises(lo.InputError, match="shorten"):
        run([name])
    assert not listing(out)
    with pytest.raises(lo.InputError, match="shorten"):
        commands.check(out.parent / "case.toml", [])
