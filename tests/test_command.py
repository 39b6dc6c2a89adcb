"""The `lognormal-ocp` command from end to end: reference answers, exit statuses, messages."""

import json
from functools import partial

import pytest
from helpers import SHARED, SMALL_CASE, needs_shared, python, run, run_arguments, write_case

import lognormal_ocp as lo
from lognormal_ocp.case.reading import example


@needs_shared
@pytest.mark.parametrize(
    ("name", "accuracy", "ranks"),
    [
        ("annulus.toml", 1e-7, 1),
        ("box.toml", 1e-7, 1),
        ("shared_control.toml", 1e-6, 1),
        ("shared_control.toml", 1e-6, 2),
        ("shared_control_bounded.toml", 1e-6, 1),
        ("shared_control_bounded.toml", 1e-6, 2),
    ],
)
@pytest.mark.slow
def test_the_reference_cases_give_their_known_answers(standby, tmp_path, name, accuracy, ranks):
    start = run if ranks == 1 else partial(standby.run, ranks=ranks)
    result = start(SHARED / "cases" / name, tmp_path)
    for quantity, expected in json.loads((SHARED / "reference.json").read_text())[name].items():
        entry = result["quantities"][quantity]
        assert entry["mean"] == pytest.approx(expected["mean"], rel=accuracy)
        assert entry["variance"] == pytest.approx(expected["variance"], rel=1e-4, abs=1e-20)


def test_bad_input_is_one_line_and_status_2(tmp_path):
    arguments = run_arguments(write_case(tmp_path), tmp_path / "out", "problem.beta=-1")
    out, err = python(*arguments, status=2)
    assert (out, err.count("\n")) == ("", 1)
    assert "case.toml: problem.beta" in err
    assert not (tmp_path / "out").exists()


def test_a_numerical_failure_is_status_1(tmp_path):
    arguments = run_arguments(write_case(tmp_path), tmp_path / "out", "field.amplitude=1000")
    _, err = python(*arguments, ranks=2, status=1)
    assert (err.count("\n"), "at the node y[0]" in err) == (1, True)


def test_a_missed_tolerance_is_reported_even_when_quiet(tmp_path):
    case = write_case(tmp_path, SMALL_CASE)
    out, err = python(*run_arguments(case, tmp_path / "out", "method.tolerance=1e-13", "--quiet"))
    assert out == ""
    assert err.startswith("warning: the tolerance 1e-13 was not reached")


@pytest.mark.slow
def test_the_site_example_keeps_its_pit_dry_without_a_warning(tmp_path):
    result = run(write_case(tmp_path, example("site")), tmp_path / "out")
    assert result["warnings"] == []
    assert result["optimisation"]["reliability"]["mean"] == pytest.approx(0.9, abs=0.04)
    assert {"control.png", "field_wet.png"} <= set(result["files"])


@pytest.mark.slow
def test_an_example_passes_check_and_the_version_is_printed(tmp_path):
    case = write_case(tmp_path, python("-m", "lognormal_ocp", "example", "square")[0])
    shown, _ = python("-m", "lognormal_ocp", "check", case)
    assert all(word in shown for word in ("288 cells", "'left'", "untruncated", "GB"))
    assert lo.__version__ in python("-m", "lognormal_ocp", "--version")[0]
