"""Meshes that are valid in their file format, but are refused or warned of for their cells."""

import meshio
import numpy as np
import pytest
from mesh_samples import SQUARE

import lognormal_ocp as lo
from lognormal_ocp.errors import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HALVES = [("triangle", [[0, 1, 2], [0, 2, 3]])]


@pytest.mark.parametrize(
    ("kind", "cells", "cause"),
    [
        ("quad", [[0, 1, 2, 3], [0, 1, 2, 4]], "shares more than one side"),
        ("triangle6", [[0, 1, 2, 4, 5, 6], [0, 2, 3, 7, 8, 9]], "disagree on the points"),
    ],
)
def test_cells_on_which_dolfinx_would_crash_are_refused(tmp_path, kind, cells, cause):
    points = np.vstack([SQUARE, np.random.default_rng(0).random((6, 3)) * [1, 1, 0]])
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, [(kind, cells)]))
    with pytest.raises(lo.InputError, match=cause):
        lo.Domain.read(tmp_path / "m.vtu")


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_slit_with_unmatched_points_is_found_but_a_thin_layer_is_no_slit(tmp_path, size):
    points = np.vstack([SQUARE, [[2, 0.5, 0], [1, 0.3, 0]]])
    cells = [("triangle", [[0, 1, 2], [0, 2, 3], [1, 4, 5], [5, 4, 2]])]
    meshio.write(path := tmp_path / "m.vtu", meshio.Mesh(size * points, cells))
    with pytest.warns(AccuracyWarning, match="slit: 3 facets"):
        lo.Domain.read(path)
    meshio.write(path, meshio.Mesh(size * SQUARE * [1, 1e-7, 0], HALVES))
    lo.Domain.read(path)


def test_every_rank_is_warned_or_refused(standby, tmp_path):
    points = np.concatenate([SQUARE + np.array([x, 0, 0]) for x in range(8)])
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, {"quad": np.arange(32).reshape(8, 4)}))
    (tmp_path / "m.med").write_text("anything")
    script = """
import os, sys, warnings, lognormal_ocp as lo
warnings.simplefilter("error", UserWarning)
for name in sys.argv[1:]:
    try: lo.Domain.read(name, ranks_per_solve=2)
    except (UserWarning, lo.InputError) as error: os.write(1, f"{error}\\n".encode())
"""
    out, _ = standby.python(script, tmp_path / "m.vtu", tmp_path / "m.med", ranks=2)
    assert (out.count("has a slit"), out.count("HDF5 rejects")) == (2, 2)


def test_a_line_off_the_cells_is_left_out_with_a_warning(tmp_path):
    points = np.vstack([SQUARE, [[2, 0, 0]]])
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, [*HALVES, ("line", [[1, 4]])]))
    with pytest.warns(AccuracyWarning, match="1 of its lines or faces do not lie on its 2D cells"):
        assert lo.Domain.read(tmp_path / "m.vtu").cells == 2
