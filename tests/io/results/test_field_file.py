"""What a run writes to its output folder and its terminal, and the cells of fields.vtu."""

import csv
import os
import pty
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import SMALL_CASE, run, run_arguments, write_case
from matplotlib.image import imread

import lognormal_ocp as lo
from lognormal_ocp.io.results.field_file import GlobalMesh
from lognormal_ocp.pde.space import Space


def test_a_run_writes_its_result_its_history_and_its_pictures(tmp_path):
    case = write_case(tmp_path, SMALL_CASE + '"a/b $" = { of = "state" }')
    result = run(case, tmp_path / "out", "method.goal=surrogate")
    assert (result["format"], result["stopped"], result["reused"]) == (1, "max_solves", 0)
    assert result["mesh"]["cells"] == 512
    assert result["case"]["problem"]["target"] == "x*(1 - x)*sin(pi*y)"
    sobol = result["quantities"]["z"]["sobol"]
    assert len(sobol["first"]) == 12
    assert sum(sobol["first"]) <= 1 <= sum(sobol["total"])

    with (tmp_path / "out/history.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert int(last["solves"]) == result["solves"]
    assert float(last["z"]) == pytest.approx(result["quantities"]["z"]["mean"], rel=1e-14)
    assert float(last["z_error"]) == result["quantities"]["z"]["error"]
    for name in ("convergence.png", "field_a_b__.png"):
        assert imread(tmp_path / "out" / name).std() > 0.05


def test_a_terminal_gets_a_bar(tmp_path):
    reader, writer = pty.openpty()
    command = [sys.executable, *run_arguments(write_case(tmp_path, SMALL_CASE), tmp_path / "out")]
    subprocess.run(command, stdout=writer, env=os.environ | {"TERM": "xterm"}, check=True)
    os.set_blocking(reader, False)
    shown = b"".join(iter(lambda: _read(reader), b""))
    assert b"\x1b[" in shown
    assert b" solves, finished: z = " in shown


def _read(descriptor):
    try:
        return os.read(descriptor, 4096)
    except BlockingIOError:
        return b""


def test_written_tetrahedra_have_positive_volume_and_their_edges_in_vtks_order(tmp_path):
    GlobalMesh(Space(lo.Domain.unit("cube", 2), 2)).write(tmp_path / "m.vtu", {}, ())
    written = meshio.read(tmp_path / "m.vtu")
    nodes = written.points[written.cells_dict["tetra10"]]
    assert np.linalg.det(nodes[:, 1:4] - nodes[:, :1]) == pytest.approx(1 / 8)
    edges = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]
    assert nodes[:, 4:] == pytest.approx(nodes[:, edges].mean(axis=2))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="/dev/full is needed as a full disk")
def test_a_full_disk_is_reported_with_the_file_name_and_leaves_no_draft(tmp_path):
    (tmp_path / ".fields.vtu.0.part").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"No space left on device: .*/fields\.vtu'"):
        GlobalMesh(Space(lo.Domain.unit("square", 2), 1)).write(tmp_path / "fields.vtu", {}, ())
    assert not list(tmp_path.iterdir())
