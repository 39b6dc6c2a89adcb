"""Tests multilevel runs of the command: stopped, resumed on other ranks, and on shared cases."""

import json
import signal
import time

import meshio
import numpy as np
import pytest
from helpers import SHARED, launch, means, needs_shared, run, run_arguments, write_case
from standby import no_pictures

CASE = """
mesh = { shape = "square", cells = 4 }
field = { kind = "matern", std = 1, length = 0.5, smoothness = 0.5 }
problem = { dirichlet = { left = 1, right = 0 } }
control = { kind = "none" }
method = { tolerance = 1e-2 }
quantities = { flow = { of = "flux", through = "left" }, u = { of = "state" } }
"""


def stopped_by(signal_number, case, folder, levels):
    """Starts a run, and sends it a signal once this many `levels` have stored nodes."""
    with launch(*run_arguments(case, folder)) as process:
        while len({path.parent for path in folder.rglob("*.nodes")}) < levels:
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(signal_number)
        process.communicate(timeout=60)


@pytest.mark.slow
def test_a_stopped_run_ends_on_other_ranks_with_the_same_answer(standby, tmp_path):
    case, out = write_case(tmp_path, CASE), tmp_path / "out"
    clean = run(case, tmp_path / "clean")
    assert (clean["case"]["method"]["kind"], clean["stopped"]) == ("multilevel", "tolerance")
    assert "levels.png" in clean["files"]

    stopped_by(signal.SIGTERM, case, out, levels=2)
    so_far = json.loads((out / "result.json").read_text())
    flow = so_far["quantities"]["flow"]
    assert so_far["stopped"] == "interrupted"
    assert abs(flow["mean"] - means(clean)[0]) < flow["error"]
    stopped_by(signal.SIGKILL, case, out, levels=4)

    for ranks, per_solve, folder in (2, 1, out), (2, 2, tmp_path / "split"):
        setting = f"parallel.ranks_per_solve={per_solve}"
        resumed = standby.run(case, folder, setting, ranks=ranks, pictures=False)
        assert (resumed["solves"], resumed["reused"] > 0) == (clean["solves"], folder == out)
        assert means(resumed) == pytest.approx(means(clean), rel=1e-9)
        ours, theirs = (
            meshio.read(f / "fields.vtu").point_data for f in (folder, tmp_path / "clean")
        )
        assert np.abs(ours["u_mean"] - theirs["u_mean"]).max() < 1e-9


@needs_shared
@pytest.mark.parametrize("name", ["total/square.toml", "total/flow_cell.toml", "total/paper.toml"])
def test_the_errors_cover_the_limits_of_an_independent_code(tmp_path, name):
    with no_pictures():
        result = run(SHARED / "cases" / name, tmp_path)
    assert (result["stopped"], result["warnings"]) == ("tolerance", [])
    for quantity, limit in json.loads((SHARED / "reference.json").read_text())[name].items():
        statistics = result["quantities"][quantity]
        assert abs(statistics["mean"] - limit["mean"]) < statistics["error"]
        assert sum(statistics["error_parts"].values()) == pytest.approx(statistics["error"])
